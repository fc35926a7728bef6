"""Which of a run's bad hours no setting could have saved, and what the grid lacked in them.

An hour is *bad* if it had no solution or broke a voltage limit. It is *lost* if some setting keeps
those limits, with continuous devices and no budget, and *unsaveable* if none does.

Each is solved in its worst true state, without ratings or the slack's range. The search is bounded
and takes the worst hours first. The rest are *undecided*, as are those of an interrupted run or a
feeder.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import VM_TOLERANCE_PU, VOLTAGE
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import FlowStart, violations
from rvsim.grid.network import Network
from rvsim.loop.records import HourRecord
from rvsim.opf.problem import Problem
from rvsim.opf.shortfall import Compensation, ShortfallOpf, voltage_limits_only
from rvsim.plant.truth import true_system
from rvsim.results.export.point import stored_start
from rvsim.results.states import HourState, stored_states
from rvsim.store.store import Store
from rvsim.text import listed

_STORED = "unsaveable"
# The work is counted, not timed: optimal power flows times buses, and power flows for each of them.
_BUS_SOLVES, _FEWEST_SOLVES, _MOST_SOLVES, _FLOWS_A_SOLVE = 30_000, 4, 400, 25
_KEPT_SETTINGS, _NAMED_BUSES, _WORDED_BUSES = 3, 10, 5
_LEAST_NAMED_SHARE = 0.01


@dataclass(frozen=True)
class Shortfall:
    """What an unsaveable hour lacked. The figures by bus are negative for an excess."""

    step: int
    time: str
    failed: bool  # the run had no solution in it
    missing_mvar: float
    excess_mvar: float
    mvar_by_bus: dict[str, float]  # the largest
    mw_by_bus: dict[str, float]  # what the grid cannot carry, with any sensible Mvar
    held_buses: list[int]  # where no Mvar helps, as at a set point that is held beyond the limits

    def __str__(self) -> str:
        words = []
        for sign, mvar, what in (
            (1, self.missing_mvar, "missing"),
            (-1, self.excess_mvar, "in excess"),
        ):
            if mvar:
                words.append(f"about {_about(mvar)} Mvar are {what}{_at(self.mvar_by_bus, sign)}")
        for sign, way in ((1, "to"), (-1, "from")):
            if places := {bus: mw for bus, mw in self.mw_by_bus.items() if sign * mw > 0}:
                mw = _about(sign * sum(places.values()))
                words.append(f"about {mw} MW cannot be carried {way} bus {listed(places)}")
        if self.held_buses:
            words.append(f"bus {listed(self.held_buses)} is held beyond its limits")
        return f"no setting saves this hour: {', and '.join(words)}"


@dataclass(frozen=True)
class Findings:
    """What the search of a run's first `steps` hours found. Other bad hours were not decided."""

    steps: int = 0
    lost_hours: int = 0
    shortfalls: tuple[Shortfall, ...] = ()

    @property
    def notes(self) -> dict[int, str]:
        """By step: what is added to the hour's note."""
        return {one.step: f"; {one}" for one in self.shortfalls}

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return a summary that does not have these findings yet, with them."""
        notes, decided = self.notes, self.lost_hours + len(self.shortfalls)
        return summary | {
            "unsaveable_hours": len(self.shortfalls),
            "lost_hours": self.lost_hours,
            "undecided_hours": summary[VOLTAGE.hours_key] - decided,
            "unsaveable": [asdict(one) | {"note": str(one)} for one in self.shortfalls],
            "troubles": [
                hour | {"note": hour["note"] + notes.get(hour["step"], "")}
                for hour in summary["troubles"]
            ],
        }


def _about(amount: float) -> str:
    return np.format_float_positional(amount, 3, fractional=False, trim="-")


def _at(by_bus: dict[str, float], sign: int) -> str:
    places = {bus: sign * mvar for bus, mvar in by_bus.items() if sign * mvar > 0}
    if len(places) > 1:
        named = [f"{_about(mvar)} at bus {bus}" for bus, mvar in places.items()]
        return f" ({', '.join(named[:_WORDED_BUSES])}{', ...' * (len(named) > _WORDED_BUSES)})"
    return "".join(f" at bus {bus}" for bus in places)


def severity(hour: HourRecord) -> float:
    """Return an hour's worst voltage excess in pu: 0 if it has none, and inf with no solution."""
    if hour.status == "failed":
        return np.inf
    return max((abs(one.amount) for one in hour.violations if one.kind == "voltage"), default=0.0)


def stored_findings(store: Store) -> Findings:
    return store.get(_STORED, Findings) or Findings()


def examined(store: Store, steps: int, severities: dict[int, float]) -> Findings:
    """Return the findings for a run's `steps` closed hours, whose bad ones have these `severities`.

    They are kept in the store, so that nothing that reads the run has to search again.
    """
    stored = stored_findings(store)
    if not severities or stored.steps == steps or not store.is_writer:
        return stored
    if store.study.system.grid.feeder:  # the search needs the balanced model
        return stored
    search, lost, shortfalls = _Search(store), 0, []
    worst_first = sorted(severities, key=lambda step: -severities[step])
    for hour, state in _bad_states(store, search, worst_first):
        if search.is_saved(state) or ((least := search.least(state)) and search.is_saved(state)):
            lost += 1
        elif least and (found := _shortfall(search.network(state), hour, least)):
            shortfalls.append(found)
    findings = Findings(steps, lost, tuple(sorted(shortfalls, key=lambda one: one.step)))
    store.put(_STORED, findings)
    return findings


class _Search:
    """The solvers of the true plant, the settings that saved the last hours, and the work left."""

    def __init__(self, store: Store) -> None:
        self._system = system = voltage_limits_only(true_system(store.study, store.spec))
        self._flow = flow = lru_cache(4)(lambda out: PowerFlow(Network(system, out)))
        self._opf = lru_cache(2)(lambda out: ShortfallOpf(flow(out), store.spec.solver))
        self._settings: list[tuple[Floats, FlowStart | None]] = []
        size = len(system.grid.buses)
        self.solves_left = min(max(_BUS_SOLVES // size, _FEWEST_SOLVES), _MOST_SOLVES)
        self.flows_left = _FLOWS_A_SOLVE * self.solves_left

    def network(self, state: HourState) -> Network:
        return self._flow(state.moment.outages).network

    def excess_pu(self, state: HourState, start: FlowStart | None = None) -> float:
        """Return the worst voltage excess of a state's power flow; inf if it has no solution."""
        engine, self.flows_left = self._flow(state.moment.outages), self.flows_left - 1
        flow = engine.solve(state.moment.injections, state.setting, start)
        broken = violations(engine.network, flow, (VOLTAGE,))
        return max((abs(one.amount) for one in broken), default=0.0) if flow.converged else np.inf

    def is_saved(self, state: HourState) -> bool:
        """Return whether one of the last optimal settings keeps this state's voltage limits."""
        for k, (setting, start) in enumerate(self._settings):
            allowed = np.where(self._system.held, state.setting, setting)
            if not self.excess_pu(state._replace(setting=allowed), start):
                self._settings.insert(0, self._settings.pop(k))
                return True
        return False

    def least(self, state: HourState) -> Compensation | None:
        if not self.solves_left or not len(self.network(state).infeed):
            return None
        self.solves_left -= 1
        problem = Problem(state.moment, *self._system.bounds(state.setting))
        if least := self._opf(state.moment.outages).least(problem):
            start = FlowStart(least.v_pu, np.zeros(len(least.v_pu), np.int64))
            self._settings = [(least.solution.setting, start), *self._settings][:_KEPT_SETTINGS]
        return least


def _bad_states(
    store: Store, search: _Search, steps: Sequence[int]
) -> Iterator[tuple[HourRecord, HourState]]:
    """Yield each of these hours with its worst state, while there is work left."""
    several = set[int]()  # hours of several states, which only a walk through the journal gives
    for hour in filter(None, map(store.hour, steps[: search.flows_left])):
        if search.flows_left <= hour.states * len(several):
            break
        if hour.states > 1:
            several.add(hour.step)
        else:
            yield hour, HourState(1.0, hour.moment, hour.setting)
    for hour, states in stored_states(store, several):
        if search.flows_left > 0:
            yield hour, _worst_state(hour, states, search)


def _worst_state(hour: HourRecord, states: list[HourState], search: _Search) -> HourState:
    """Return the state of the largest excess, looking first at the ticks of extreme voltage."""
    start = stored_start(search.network(states[-1]), hour)
    if hour.status != "failed" and len(hour.ticks) == len(states):
        extremes = np.argmin([(-tick.vm_max_pu, tick.vm_min_pu) for tick in hour.ticks], axis=0)
        for k in dict.fromkeys(extremes.tolist()):
            if search.excess_pu(states[k], start) >= severity(hour) - VM_TOLERANCE_PU:
                return states[k]
    return max(states, key=partial(search.excess_pu, start=start))


def _shortfall(network: Network, hour: HourRecord, least: Compensation) -> Shortfall | None:
    """Describe a compensation. None: it is zero, but the plant did not confirm the setting."""
    buses, mvar, vm_pu = network.grid.buses, least.added_mva.imag, np.abs(least.v_pu)
    beyond_pu = np.maximum(buses.vm_min_pu - vm_pu, vm_pu - buses.vm_max_pu)
    held = buses.number[network.watched & (beyond_pu > VM_TOLERANCE_PU)].tolist()
    if not (held or least.added_mva.any()):
        return None

    def largest(amounts: Floats) -> dict[str, float]:
        named = []
        for side in (amounts, -amounts):
            first = np.argsort(-side, kind="stable")[:_NAMED_BUSES]
            named += first[side[first] > _LEAST_NAMED_SHARE * side.max(initial=0)].tolist()
        return {str(buses.number[bus]): _rounded(float(amounts[bus])) for bus in named}

    totals = (_rounded(side.clip(0).sum()) for side in (mvar, -mvar))
    return Shortfall(
        hour.step,
        hour.time,
        hour.status == "failed",
        next(totals),
        next(totals),
        largest(mvar),
        largest(least.added_mva.real),
        held,
    )


def _rounded(amount: float) -> float:
    return float(f"{amount:.4g}")


def bad_hours_sentence(summary: dict[str, Any]) -> str:
    """Say how many of a run's bad hours no setting saves; nothing if none was found to be so."""
    if not (count := summary.get("unsaveable_hours")):
        return ""
    words = f"no setting saves {count:,} of the {summary[VOLTAGE.hours_key]:,} hours"
    words += " with a voltage violation or no solution"
    if lost := summary["lost_hours"]:
        words += f"; some setting saves {lost:,}"
    if undecided := summary["undecided_hours"]:
        words += f"; the search did not decide {undecided:,}"
    return words
