"""A run's security: its insecure outages, those that bind, and each plant's reactive reserve."""

from array import array
from collections import Counter

import numpy as np

from rvsim.flow.limits import LOADING
from rvsim.flow.result import Flow
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.plant.security import Breach
from rvsim.report.charts import chart, series, side_by_side
from rvsim.report.journal import clock
from rvsim.report.markup import Html, joined, note, table
from rvsim.results.security import breach_time, hour_counts
from rvsim.scenario.security import Security

_MOST_OUTAGES = 30


class OutageHistory:
    """What the listed outages would have done, hour by hour."""

    def __init__(self, security: Security) -> None:
        self._security = security
        self._insecure, self._overloading = array("d"), array("d")
        self._worst: dict[int, tuple[Breach, str]] = {}
        self._insecure_hours, self._overload_hours = Counter[int](), Counter[int]()
        self._binding_hours, self._lasting_hours = Counter[str](), Counter[str]()

    def add(self, hour: HourRecord) -> None:
        insecure, overloading, _ = (np.nan if n is None else n for n in hour_counts(hour))
        self._insecure.append(insecure)
        self._overloading.append(overloading)
        self._binding_hours.update(hour.binding_outages)
        self._lasting_hours.update(hour.lasting_outages)
        breaches = hour.security.breaches if hour.security else ()
        self._insecure_hours.update({one.outage for one in breaches if one.kind != LOADING.kind})
        self._overload_hours.update(one.outage for one in breaches if one.kind == LOADING.kind)
        for one in breaches:
            if one.outage not in self._worst or one.severity > self._worst[one.outage][0].severity:
                self._worst[one.outage] = one, breach_time(hour, one)

    def chart(self) -> Html:
        lines = [series("insecure", self._insecure, "bar")]
        lines += [series("overloading", self._overloading)] * any(self._overloading)
        remark = f"of {len(self._security.labels):,} listed"
        return chart("Insecure outages", "outages", lines, remark=remark)

    def tables(self) -> Html:
        labels = self._security.labels
        worst = sorted(self._worst.values(), key=lambda pair: pair[0].severity, reverse=True)
        rows = [
            [
                labels[one.outage],
                self._insecure_hours[one.outage],
                self._lasting_hours[labels[one.outage]],
                self._overload_hours[one.outage],
                str(one),
                clock(time),
            ]
            for one, time in worst[:_MOST_OUTAGES]
        ]
        columns = ("outage", "hours insecure", "hours that no setting secures", "hours overloading")
        binding = [list(pair) for pair in self._binding_hours.most_common(_MOST_OUTAGES)]
        return joined(
            table("The worst outages", (*columns, "worst", "at"), rows, len(worst), "security.csv"),
            table("The outages that bind", ("outage", "hours"), binding, len(self._binding_hours)),
            note(
                "An outage binds where its limits hold the method’s setting back." * bool(binding)
            ),
        )


class Reserves:
    """Each plant's room to its two reactive limits, at its least over the run's states."""

    def __init__(self, system: System) -> None:
        self._grid, size = system.grid, len(system.grid.buses)
        self._least_mvar, self._time = np.full((2, size), np.inf), np.full(size, "", object)
        self._hours_at_limit, self._at_limit = np.zeros(size, int), np.zeros(size, bool)
        self._total_mvar, self._totals = np.full(2, np.nan), (array("d"), array("d"))

    def see(self, time: str, network: Network, flow: Flow) -> None:
        """Add one solved state of the hour that began at `time`."""
        low, high = network.q_limits_mvar(flow.vm_pu, flow.gen_p_mw)
        given_mvar = network.by_bus(np.where(network.regulating, flow.gen_q_mvar, 0.0))
        room_mvar = np.where(network.regulated, [high - given_mvar, given_mvar - low], np.inf)
        self._time[room_mvar[0] < self._least_mvar[0] - 1e-6] = time
        self._least_mvar = np.minimum(self._least_mvar, room_mvar)
        self._at_limit |= flow.at_limit != 0
        total_mvar = room_mvar.clip(0).sum(axis=1, where=np.isfinite(room_mvar))
        self._total_mvar = np.fmin(self._total_mvar, total_mvar)

    def close_hour(self) -> None:
        self._hours_at_limit += self._at_limit
        for totals, mvar in zip(self._totals, self._total_mvar.tolist(), strict=True):
            totals.append(mvar)
        self._at_limit[:], self._total_mvar[:] = False, np.nan

    def chart(self) -> Html:
        lines = [series(*pair) for pair in zip(("to give", "to absorb"), self._totals, strict=True)]
        return chart("The plants’ room to their Mvar limits", "Mvar", lines, remark="in all")

    def table(self) -> Html:
        grid, units, (up, down) = self._grid, self._grid.generators, self._least_mvar.round(2) + 0.0
        sites = dict(zip(units.bus.tolist(), grid.generator_sites, strict=True))
        rows = [
            [
                f"{sites[bus]} {grid.buses.name[bus]}".strip(),
                *(
                    float(mvar) if np.isfinite(mvar) else "no limit"
                    for mvar in (up[bus], down[bus])
                ),
                clock(self._time[bus]) if self._time[bus] else "",
                int(self._hours_at_limit[bus]),
            ]
            for bus in np.argsort(up, kind="stable").tolist()
            if np.isfinite(up[bus]) or np.isfinite(down[bus])
        ]
        columns = ("plant", "least Mvar to give", "least Mvar to absorb", "least to give at")
        return table("Each plant’s reactive reserve", (*columns, "hours at a limit"), rows)


class SecuritySection:
    """The part of a run's page that `[security]` adds."""

    def __init__(self, security: Security, system: System) -> None:
        self._outages, self.reserves = OutageHistory(security), Reserves(system)

    def add(self, hour: HourRecord) -> None:
        """Add an hour, once `reserves` has seen its states."""
        self._outages.add(hour)
        self.reserves.close_hour()

    def render(self) -> Html:
        charts = side_by_side(self._outages.chart(), self.reserves.chart())
        return joined(charts, self._outages.tables(), self.reserves.table())
