"""The master problem: maximising the least of the cuts, subject to the hour's AC equations.

Neither measure is concave, so a cut holds only near the setting that gave it. A step is kept when a
full solution shows that it is better; otherwise its cut stays and the trust region shrinks.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.margins import demand_pu
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.cases import with_least_cost_caps
from rvsim.methods.benders_reserve.cut import BendersCut
from rvsim.methods.benders_reserve.scoring import (
    Candidate,
    Cut,
    ReserveCase,
    assess,
    best_of,
    better,
    violates_less,
)
from rvsim.opf.problem import Goal, Problem
from rvsim.scheduling.hourly import pinned
from rvsim.scheduling.pool import SolverCache

# Carrying 1 MW more is worth this many MW, as is 1 Mvar of reserve: less than the price of the
# units' reactive reserve, which must not be traded for it.
_WORTH = 0.05
_REQUIRED_WORTH = 0.5  # up to a required margin: well above its cost in loss, below a limit's price
# Loss settles the controls on which the measure hardly depends. A large grid needs more of it, or
# the margin's cuts send them from bound to bound, which is slow to solve and gains less margin.
_LOSS_WEIGHT = {"reserve": _WORTH / 50, "margin": _WORTH / 10}
_LARGE_BUSES, _LARGE_LOSS_WEIGHT = 100, 0.2
_TOLERANCE = 1e-4  # of the load margin, or of the demand for Mvar
_SETTLED_LOSS = 1e-4
_SMALLEST_REGION = 0.01  # of each control's range
_OVERSHOOT = 2e-4  # aim past a required margin, which the cuts approach from below


def _pinned(solvers: SolverCache, case: ReserveCase, positions: Ints) -> ReserveCase:
    low, high = pinned(solvers.system, (case.low, case.high), positions)
    return with_least_cost_caps(solvers, replace(case, low=low, high=high))


def _placed(system: System, case: ReserveCase, setting: Floats, positions: Ints) -> Floats:
    """Return the setting with the devices at `positions` and with the case's curtailment caps."""
    setting, p = system.placed(setting, positions), system.part["p"]
    setting[p] = np.where(system.p_is_cap, case.high[p], setting[p])
    return setting


def _solved(
    solvers: SolverCache, case: ReserveCase, near: Candidate, problem: Problem
) -> Candidate:
    solution = solvers.opf(case.hour.outages).solve(problem)
    if not solution.solved:
        return Candidate(near.setting, no_margin_reason=near.no_margin_reason, solver_failed=True)
    return assess(solvers, case, solution.setting, near.flow_start, solution.start)


def least_loss(solvers: SolverCache, case: ReserveCase, near: Candidate) -> Candidate:
    problem = Problem(case.hour, case.low, case.high, case.margins, near.opf_start)
    return _solved(solvers, case, near, problem)


def master(
    solvers: SolverCache,
    case: ReserveCase,
    near: Candidate,
    positions: Ints,
    cuts: Sequence[BendersCut],
) -> Candidate:
    """Set the generators for the most Q_RS plus what the devices could add (steps b and c)."""
    system, case = solvers.system, _pinned(solvers, case, positions)
    point = assess(solvers, case, _placed(system, case, near.setting, positions), near.flow_start)
    if point.cut is None:
        point = best_of(case, point, least_loss(solvers, case, near))
    if point.cut is None:
        return point
    goal = _goal(case, point, [point.cut] * max(len(cuts), 1), 1.0)
    if cuts:
        values = system.values(positions)
        goal = replace(
            goal,
            constant_mw=goal.constant_mw + [_WORTH * cut.at_devices(values) for cut in cuts],
            by_vm_pu=_WORTH * np.array([cut.by_vm_pu for cut in cuts]),
        )
    start = near.opf_start or point.opf_start
    problem = Problem(case.hour, case.low, case.high, case.margins, start, goal)
    found = _solved(solvers, case, point, problem)
    return point if found.cut is None or violates_less(point.violation, found.violation) else found


def maximise(solvers: SolverCache, case: ReserveCase, best: Candidate, rounds: int) -> Candidate:
    """Solve up to `rounds` master problems in a trust region, and return the best candidate."""
    if best.cut is None:
        best = best_of(case, best, least_loss(solvers, case, best))
    network = solvers.flow(case.hour.outages).network
    demand_mw = demand_pu(network) * network.grid.base_mva
    tolerance = _TOLERANCE * (1 + best.margin if case.measure == "margin" else demand_mw)
    span = np.nan_to_num(case.high - case.low, posinf=demand_mw)
    cuts, region, latest = [*best.other_cuts, best.cut], 1.0, best
    failed = list[bool]()
    for _ in range(rounds):
        if best.cut is None or best.q_mvar is None:
            break
        # A cut that passes below the best point was made where the measure bends the other way.
        kept = [c for c in cuts if c and c.at(best.setting, best.q_mvar) > best.value - tolerance]
        low, high = case.low, case.high
        if region < 1:
            low = np.maximum(low, best.setting - region * span)
            high = np.minimum(high, best.setting + region * span)
        goal = _goal(case, best, kept, demand_mw)
        start = latest.opf_start or best.opf_start
        problem = Problem(case.hour, low, high, case.margins, start, goal)
        latest = _solved(solvers, case, best, problem)
        failed.append(latest.solver_failed)
        done = _done(case, best, latest, kept, tolerance)
        cuts.append(latest.cut)
        if better(case, latest, best):
            best = latest
        elif latest.cut is None:
            region /= 4
        else:
            moved = np.abs(np.nan_to_num(latest.setting - best.setting)) / np.where(span, span, 1)
            region = min(region, float(moved.max(initial=0))) / 2
        if done or region < _SMALLEST_REGION:
            break
    others = [cut for cut in cuts if cut and cut is not best.cut and cut.by_setting.any()]
    return replace(best, other_cuts=tuple(others), solver_failed=bool(failed) and all(failed))


def _goal(case: ReserveCase, best: Candidate, cuts: list[Cut], demand_mw: float) -> Goal:
    worth_mw = _WORTH if case.required is None else _REQUIRED_WORTH
    worth_mw *= demand_mw / (1 + best.margin) if case.measure == "margin" else 1.0
    goal = Goal(
        worth_mw * np.array([cut.constant - best.value for cut in cuts]),
        worth_mw * np.array([cut.by_setting for cut in cuts]),
        worth_mw * np.array([cut.by_q_mvar for cut in cuts]),
    )
    if case.required is None:
        large = case.measure == "margin" and goal.by_q_mvar.shape[1] > _LARGE_BUSES
        weight = _LARGE_LOSS_WEIGHT if large else _LOSS_WEIGHT[case.measure]
        return replace(goal, loss_weight=weight)
    return replace(goal, enough_mw=worth_mw * (case.required + _OVERSHOOT - best.value))


def _done(
    case: ReserveCase, best: Candidate, latest: Candidate, cuts: list[Cut], tolerance: float
) -> bool:
    """Return whether the master predicted no further gain, or its prediction was reached."""
    if (
        latest.cut is None
        or latest.q_mvar is None
        or violates_less(best.violation, latest.violation)
    ):
        return False
    predicted = min(cut.at(latest.setting, latest.q_mvar) for cut in cuts)
    reached = latest if better(case, latest, best) else best
    if case.required is not None and predicted >= case.required:
        saving = 1 - latest.cost_mw / (reached.cost_mw or 1.0)
        return reached.value >= case.required and saving < _SETTLED_LOSS
    return predicted - reached.value < tolerance


def maximise_at(
    solvers: SolverCache, case: ReserveCase, near: Candidate, positions: Ints, rounds: int
) -> Candidate:
    """Return the best continuous controls with the devices at `positions`."""
    case = _pinned(solvers, case, positions)
    setting = _placed(solvers.system, case, near.setting, positions)
    point = assess(solvers, case, setting, near.flow_start, near.opf_start)
    point = replace(point, other_cuts=near.other_cuts)
    return maximise(solvers, case, point, rounds)
