"""One hour's problem, and the evaluation of a setting by power flow and continuation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.checker import Checker
from rvsim.flow.continuation import Collapse, NoMargin, trace
from rvsim.flow.curve import Curve
from rvsim.flow.growth import Growth
from rvsim.flow.limits import LIMITS
from rvsim.flow.margins import Margins
from rvsim.flow.result import Flow, FlowStart, quantities
from rvsim.flow.stability import margin_slope, reserves_of
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.opf.problem import OpfStart
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.prices import objective_mw

Measure = Literal["reserve", "margin"]  # Q_RS in Mvar, or the load margin
_SAME_VIOLATION = 1e-4

_CURTAILMENT_PU = 0.05  # the violation that curtailing everything counts as


@dataclass(frozen=True, eq=False)
class ReserveCase:
    """One hour's reserve problem: its bounds, margins and direction of load growth."""

    hour: Moment
    low: Floats  # by control, as `Problem.low`
    high: Floats
    margins: Margins
    growth: Growth
    measure: Measure
    required: float | None = None  # if set, minimise loss while the measure stays at this
    cap_bounds: tuple[Floats, Floats] | None = None  # the `p` ranges before caps were pinned
    needed_caps_mw: float | None = None  # the caps' sum at least cost with the devices free


@dataclass(frozen=True, eq=False)
class Cut:
    """The measure near one setting: `constant + by_setting @ setting + by_q_mvar @ q_mvar`."""

    constant: float
    by_setting: Floats
    by_q_mvar: Floats

    def at(self, setting: Floats, q_mvar: Floats) -> float:
        moved = self.by_setting @ np.nan_to_num(setting) + self.by_q_mvar @ q_mvar
        return self.constant + float(moved)


@dataclass(frozen=True, eq=False)
class Candidate:
    """An evaluated setting. Its violation is inf with no power flow; `cut` needs a margin."""

    setting: Floats
    violation: float = np.inf
    cost_mw: float = np.nan  # the loss, or the scenario's objective
    q_mvar: Floats | None = None  # by bus, of its regulating units
    margin: float = np.nan
    value: float = -np.inf  # of the case's measure
    cut: Cut | None = None
    no_margin_reason: str = ""
    flow_start: FlowStart | None = None
    opf_start: OpfStart | None = None
    other_cuts: tuple[Cut, ...] = ()  # from the settings tried on the way here
    solver_failed: bool = False  # every master problem that should have improved it failed


def regulated_mvar(network: Network, flow: Flow) -> Floats:
    return network.by_bus(flow.gen_q_mvar * network.regulating)


def weighted_violation(network: Network, flow: Flow, setting: Floats, checker: Checker) -> float:
    """Return the penalty of a flow's broken limits and missed margins, in per cent of voltage.

    Any penalty at all is more than `violates_less` takes for noise.
    """
    if not flow.converged:
        return np.inf
    percent = 100 * float(checker.penalty_pu(quantities(network, flow), setting))
    return percent + 2 * _SAME_VIOLATION * (percent > 0)


def violates_less(a: float, b: float) -> bool:
    """Return whether violation `a` is less than `b` by more than a solver's noise."""
    return a * (1 + 1e-3) + _SAME_VIOLATION < b


def _merit(case: ReserveCase, point: Candidate) -> tuple[float, float]:
    return min(point.value, np.inf if case.required is None else case.required), -point.cost_mw


def better(case: ReserveCase, a: Candidate, b: Candidate) -> bool:
    """Return whether `a` beats `b`: on limits, then the measure up to `required`, then cost."""
    if violates_less(a.violation, b.violation) or violates_less(b.violation, a.violation):
        return a.violation < b.violation
    return _merit(case, a) > _merit(case, b)


def best_of(case: ReserveCase, first: Candidate, *others: Candidate) -> Candidate:
    for other in others:
        first = other if better(case, other, first) else first
    return first


def collapse_of(
    network: Network, case: ReserveCase, setting: Floats, flow: Flow, q_limits: bool = True
) -> Collapse:
    return trace(Curve(network, case.hour.injections, setting, case.growth), flow, q_limits)


def assess(
    solvers: SolverCache,
    case: ReserveCase,
    setting: Floats,
    flow_start: FlowStart | None = None,
    opf_start: OpfStart | None = None,
) -> Candidate:
    """Evaluate a setting by a power flow and a continuation, with the units' limits on."""
    engine = solvers.flow(case.hour.outages)
    network, flow = engine.network, engine.solve(case.hour.injections, setting, flow_start)
    q_mvar, starts = regulated_mvar(network, flow), (flow.start, opf_start)
    cost_mw = objective_mw(network.system, case.hour, setting, flow)
    checker = Checker(network, LIMITS, case.margins, (case.low, case.high))
    violation = weighted_violation(network, flow, setting, checker)
    if case.needed_caps_mw is not None:
        # Positions that call for more curtailment rank as if they broke a limit, though slightly.
        system = network.system
        extra_mw = case.needed_caps_mw - setting[system.part["p"]][system.p_is_cap].sum()
        violation += _CURTAILMENT_PU * max(extra_mw, 0.0) / (case.needed_caps_mw or 1.0)
    solved = (setting, violation, cost_mw, q_mvar)
    try:
        collapse = collapse_of(network, case, setting, flow)
    except NoMargin as error:
        return Candidate(*solved, np.nan, -np.inf, None, str(error), *starts)
    if case.measure == "margin":
        value, slope, by_q_mvar = collapse.margin, margin_slope(collapse), np.zeros(network.size)
    else:
        reserves = reserves_of(collapse)
        value, by_q_mvar = reserves.system_mvar, -reserves.participation
        slope = np.zeros(len(setting))  # as in the paper, Q_cr and the factors are held
    slope[np.isnan(setting)] = 0.0
    cut = Cut(value - Cut(0.0, slope, by_q_mvar).at(setting, q_mvar), slope, by_q_mvar)
    return Candidate(*solved, collapse.margin, value, cut, "", *starts)
