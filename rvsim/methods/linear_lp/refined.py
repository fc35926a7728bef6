"""The refined iteration: true gradients, coordinated subsystems, and steps checked by AC flows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.margins import Margins
from rvsim.methods.linear_lp import costs
from rvsim.methods.linear_lp.blocks import Blocks
from rvsim.methods.linear_lp.coordinator import SlpSteps
from rvsim.methods.linear_lp.iterate import Case, FlowTask, SlpIterate
from rvsim.methods.linear_lp.program import Costs
from rvsim.methods.linear_lp.slp import Proposal, Slp, SlpResult, SlpTask, run_slp
from rvsim.methods.linear_lp.steps import StepLimits
from rvsim.scheduling.pool import SolverCache

STEP_PU, DECAY = 0.04, 0.6
# By round: how far a tie's far end is taken to follow its near end. At first every subsystem moves;
# a later correction is one subsystem's own, and its neighbours resist it.
_FOLLOWING = (1.0, 0.7, 0.7)
_OVERSHOOT = 0.1  # of the step: how far a limit may be broken on the way
_PRICE_FACTOR, _RAISES = 4.0, 3
_LEAST_STEP_PU = 1e-4
_NEARLY_AS_BAD = 1.1  # curtailment must relieve a broken limit by more than this factor
_REPAIRS, _REPAIR_STEP_PU, _REPAIR_PRICE, _MOST_INSET_PU = 15, 0.02, 1e4, 0.002


@dataclass(frozen=True, eq=False)
class _Step:
    move: Proposal
    found: SlpIterate | None
    expected_mw: float
    gain_mw: float  # with the price of the broken limits
    price_too_low: bool  # the programs pay for a broken limit instead of removing it


def search(solvers: SolverCache, blocks: Blocks, task: SlpTask) -> SlpSteps[SlpResult]:
    """Optimise a case. Curtailment that chased a limit in vain is undone."""
    result = yield from run_slp(solvers, blocks, task, _optimise)
    if result.point is None or not result.point.curtailment_mw or result.meets_limits:
        return result
    system, low = solvers.system, task.case.low.copy()
    caps = system.part["p"].start + np.flatnonzero(system.p_is_cap)
    low[caps] = task.case.high[caps]
    uncurtailed = replace(task, case=replace(task.case, low=low))
    other = yield from run_slp(solvers, blocks, uncurtailed, _optimise)
    if other.point is None or other.point.cost_mw >= result.point.cost_mw:
        return result
    allowed = _NEARLY_AS_BAD * np.array(result.faults)
    if result.margin_missed_pu:  # one more bus's margin is not worth the energy
        allowed[2] += task.case.margins.widest_vm_pu
    return other if (np.array(other.faults) <= allowed).all() else result


def _optimise(slp: Slp, task: SlpTask) -> SlpSteps[None]:
    best = yield from _descend(slp, task)
    yield from _repair(slp)
    if best is not None and (not slp.point.feasible or best.cost_mw < slp.point.cost_mw):
        slp.move_to(best)
    # Many overloads are of active power, and chasing those must not spoil the voltages.
    if slp.point.overload_pu:
        yield from _give_way(slp, replace(slp.case, ratings=False))
    if not slp.point.feasible and slp.case.margins.has_reserve:
        yield from _give_way(slp, replace(slp.case, margins=slp.case.margins.without_reserve()))
    if not slp.point.feasible and slp.case.margins.cuts:
        slp.margin_missed_pu = slp.point.excess_pu()
        yield from _give_way(slp, replace(slp.case, margins=replace(slp.case.margins, cuts=None)))
    if not slp.point.feasible and slp.case.margins:
        slp.margin_missed_pu += slp.point.excess_pu()
        none = Margins(shift_pu=slp.case.margins.shift_pu)
        yield from _give_way(slp, replace(slp.case, margins=none))


def _give_way(slp: Slp, case: Case) -> SlpSteps[None]:
    """Drop some limits, and repair the others."""
    if point := (yield FlowTask(case, slp.point.setting, slp.point.start)):
        slp.case = case
        slp.move_to(point)
        yield from _repair(slp)


def _descend(slp: Slp, task: SlpTask) -> SlpSteps[SlpIterate | None]:
    """Take trust-region steps, and return the cheapest iterate that kept every limit."""
    limits, basic = StepLimits(slp.system, task.step_pu, task.decay), ~slp.point.free
    best = slp.point if slp.point.feasible else None
    gains_mw, raises = [np.inf], 0 if slp.split else _RAISES
    for _ in range(task.iterations):
        if limits.step_pu < _LEAST_STEP_PU or slp.singular:
            break
        step = yield from _step(slp, limits, basic)
        found, basic = step.found, step.move.proposed.basic
        if found and found.feasible and (best is None or found.cost_mw < best.cost_mw):
            best = found
        if step.gain_mw > 0:
            slp.record(found)
            delivered = step.gain_mw / step.expected_mw if step.expected_mw > 0 else 1.0
            limits.taken(step.move.change, delivered)
            gains_mw.append(step.gain_mw)
        else:
            slp.record(None)
            limits.refused()
        least_mw = slp.tolerance * abs(slp.point.cost_mw)
        idle = max(abs(step.gain_mw), abs(step.expected_mw)) < least_mw / 10
        if step.price_too_low and raises:
            slp.price, raises = slp.price * _PRICE_FACTOR, raises - 1
        elif idle or sum(gains_mw[-2:]) < 2 * least_mw:
            break
    else:
        slp.cut_short = task.iterations > 0
    return best


def _step(slp: Slp, limits: StepLimits, basic: Bools) -> SlpSteps[_Step]:
    point = slp.point
    # Subsystems never agree exactly, however small the step.
    allowed_pu = max(_OVERSHOOT * limits.step_pu, slp.tolerance if slp.split else 0.0)
    centre = slp.response(limits.drift(point))[1]
    priced = partial(_descent_costs, slp, limits.box(point, centre))
    move = yield from _coordinated(slp, priced, centre, basic, slp.price, allowed_pu / 2)
    found = yield from slp.correct(move)
    return _Step(
        move,
        found,
        _expected_mw(slp, move.change),
        _gain_mw(point, found, allowed_pu, slp.price * slp.system.grid.base_mva),
        slp.worst_after_pu(move.change) > 0.7 * point.worst_pu > 0.1 * allowed_pu,
    )


def _descent_costs(slp: Slp, box: Floats, centre: Floats) -> Costs:
    bounds = costs.step_bounds(slp.point, centre, box, 0.0, slp.price)
    return costs.with_objective(slp.system, slp.case.goal, slp.point, bounds, slp.slopes.reduced)


def _expected_mw(slp: Slp, change: Floats) -> float:
    point, base_mva = slp.point, slp.system.grid.base_mva
    objective_mw = point.objective_mw + base_mva * float(slp.slopes.reduced @ change)
    banks_mvar = base_mva * (point.value + change)[slp.size :][slp.system.part["shunt"]]
    return point.cost_mw - slp.case.goal.cost_mw(objective_mw, banks_mvar)


def _gain_mw(
    before: SlpIterate, after: SlpIterate | None, allowed_pu: float, price_mw: float
) -> float:
    if after is None:
        return -np.inf
    if before.relaxed and not after.relaxed:
        return np.inf
    relief_pu = before.excess_pu(allowed_pu) - after.excess_pu(allowed_pu)
    return before.cost_mw - after.cost_mw + price_mw * relief_pu


def _coordinated(
    slp: Slp,
    priced: Callable[[Floats], Costs],
    centre: Floats,
    basic: Bools,
    price: float,
    allowed_pu: float,
) -> SlpSteps[Proposal]:
    """Propose a step in rounds, each centred on the whole grid's response to the last."""
    moves: list[tuple[float, Proposal]] = []
    for following in _FOLLOWING:
        move = yield from slp.propose(priced(centre), centre, following, basic, price)
        moves.append((slp.worst_after_pu(move.change), move))
        if moves[-1][0] <= allowed_pu:
            break
        centre, basic = move.change, move.proposed.basic
    return min(reversed(moves), key=lambda pair: pair[0])[1]


def _repair(slp: Slp) -> SlpSteps[None]:
    """Move the controls as little as will meet the limits, or come nearest to them."""
    step_pu = max(_REPAIR_STEP_PU, slp.point.worst_pu)
    for _ in range(_REPAIRS):
        if slp.point.feasible or step_pu < _LEAST_STEP_PU or slp.singular:
            return
        point, nothing = slp.point, np.zeros(len(slp.point.value))
        priced = partial(_repair_costs, slp, step_pu * point.stiffness)
        move = yield from _coordinated(slp, priced, nothing, ~point.free, _REPAIR_PRICE, 0.0)
        found = yield from slp.correct(move)
        relief_pu = point.excess_pu() - found.excess_pu() if found else -np.inf
        rescued = found is not None and point.relaxed and not found.relaxed
        slp.record(found if relief_pu > 0 or rescued else None)
        if slp.split and relief_pu < point.excess_pu() / 2:
            slp.unsplit()  # the remedy may lie in another subsystem than the fault
        elif abs(relief_pu) < 0.005 * point.excess_pu() and not rescued:
            return
        elif slp.point is point:
            step_pu /= 4


def _repair_costs(slp: Slp, reach: Floats, centre: Floats) -> Costs:
    """Return costs that aim inside the limits, to leave room for the linear model's error."""
    point = slp.point
    inset_pu = min(0.3 * point.worst_pu, _MOST_INSET_PU)
    box = np.array([-reach, reach])
    bounds = costs.step_bounds(point, centre, box, inset_pu, _REPAIR_PRICE)
    return costs.with_least_movement(slp.system, slp.case.goal, point, bounds, centre)
