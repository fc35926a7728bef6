"""Generation, the exchange at the infeeds, and branch loadings, hour by hour."""

from array import array
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import LOADING_TOLERANCE
from rvsim.flow.result import loading
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.report.charts import chart, series
from rvsim.report.journal import clock
from rvsim.report.markup import Html, table
from rvsim.report.security import Reserves
from rvsim.results.export.point import stored_start
from rvsim.results.states import HourState
from rvsim.scheduling.pool import SolverCache

_MOST_INFEEDS, _WORST_BRANCHES = 6, 8
_KINDS = {"pv": "PV", "wind": "wind", "storage": "storage", "dc_link": "DC links"}


class BranchFlows(NamedTuple):
    """By branch: an hour's highest share of the rating, and its mean MW in at the first bus."""

    loading: Floats
    from_mw: Floats


class FlowCharts:
    """Each hour's mean generation and highest loadings. Its states are solved again for them."""

    def __init__(self, system: System, reserves: Reserves | None = None) -> None:
        self._reserves = reserves
        self._system, self._solvers, grid = system, SolverCache(system), system.grid
        units = grid.generators
        at_infeed = units.regulates & np.isin(units.bus, units.bus[units.slack & units.in_service])
        names = [_KINDS.get(grid.unit_kinds.get(g, ""), "generators") for g in range(len(units))]
        kinds = np.where(at_infeed, "infeed", names)
        present = dict.fromkeys(kinds[units.in_service].tolist())
        self._groups = {kind: kinds == kind for kind in sorted(present, key="infeed".__ne__)}
        infeeds = np.unique(units.bus[at_infeed & units.in_service])[:_MOST_INFEEDS]
        self._infeeds = {
            f"bus {grid.buses.number[bus]}": at_infeed & (units.bus == bus) for bus in infeeds
        }
        self._peak, self._hours_over = np.zeros((2, len(grid.branches)))
        self._peak_time = np.full(len(grid.branches), "", object)
        self._series = defaultdict[str, array](lambda: array("d"))

    def add(self, hour: HourRecord, states: list[HourState]) -> BranchFlows | None:
        """Add an hour. Return its flows, unless one of its states has no solution."""
        from_mw = np.zeros_like(self._peak)
        gen_mva, shares = (
            np.zeros(len(self._system.grid.generators), complex),
            np.zeros_like(self._peak),
        )
        start = stored_start(self._solvers.flow(hour.moment.outages).network, hour)
        for share, moment, setting in reversed(states):
            engine = self._solvers.flow(moment.outages)
            flow = start and engine.solve(moment.injections, setting, start)
            if not flow or not flow.converged:
                for name in (*self._groups, *self._infeeds, "loading"):
                    self._series[name].append(np.nan)
                return None
            if self._reserves:
                self._reserves.see(hour.time, engine.network, flow)
            from_mw += share * flow.s_from_mva.real
            gen_mva += share * (flow.gen_p_mw + 1j * flow.gen_q_mvar)
            shares = np.maximum(shares, loading(engine.network, flow))
        for name, units in self._groups.items():
            self._series[name].append(np.nansum(gen_mva.real[units]))
        for name, units in self._infeeds.items():
            self._series[name].append(np.nansum(gen_mva.imag[units]))
        self._peak_time[shares > self._peak] = hour.time
        self._peak = np.maximum(self._peak, shares)
        self._hours_over += shares > 1 + LOADING_TOLERANCE
        self._series["loading"].append(100 * shares.max() if engine.network.rated.any() else np.nan)
        return BranchFlows(shares, from_mw)

    def charts(self) -> list[Html]:
        band = self._system.infeed_q_mvar or ()
        generation = [series(name, self._series[name]) for name in self._groups]
        exchange = [series(name, self._series[name]) for name in self._infeeds]
        exchange += [series("band", [mvar], "limit") for mvar in band]
        loadings = [series("most loaded branch", self._series["loading"])]
        loadings.append(series("rating", [100], "limit"))
        infeeds = ", ".join(self._infeeds) if len(self._infeeds) == 1 else ""
        remark = f"{infeeds}; " * bool(infeeds) + "above 0, the infeed gives Mvar to the grid"
        return [
            chart("Generation", "MW", generation),
            chart("Mvar at the infeed", "Mvar", exchange, remark=remark),
            chart("Worst loading", "% of rating", loadings),
        ]

    def worst_branches(self) -> Html:
        grid = self._system.grid
        rows = [
            [
                f"{grid.branch_labels[k]} {grid.branches.name[k]}".strip(),
                round(100 * float(self._peak[k]), 1),
                clock(self._peak_time[k]),
                int(self._hours_over[k]),
            ]
            for k in np.argsort(-self._peak, kind="stable")[:_WORST_BRANCHES]
            if self._peak[k] > 0
        ]
        columns = ("branch", "peak, % of rating", "at", "hours overloaded")
        return table("The most loaded branches", columns, rows)
