"""The refined iteration: true gradients, coordinated subsystems, and steps that a flow confirms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.methods.linear_lp import costs
from rvsim.methods.linear_lp.blocks import Blocks
from rvsim.methods.linear_lp.lockstep import Search
from rvsim.methods.linear_lp.point import Point, Trial
from rvsim.methods.linear_lp.program import Costs
from rvsim.methods.linear_lp.steps import StepLimits
from rvsim.methods.linear_lp.walk import Job, Move, Outcome, Walk, walked
from rvsim.scheduling.pool import Workbench

STEP_PU, DECAY = 0.04, 0.6
# By round: how far a tie's far end is taken to follow its near end. At first every subsystem moves;
# a later correction is one subsystem's own, and its neighbours resist it.
_FOLLOWING = (1.0, 0.7, 0.7)
_OVERSHOOT = 0.1  # of the step: how far a limit may be broken on the way
_DEARER, _RAISES = 4.0, 3
_LEAST_STEP_PU = 1e-4
_REPAIRS, _REPAIR_STEP_PU, _REPAIR_PRICE, _MOST_INSET_PU = 15, 0.02, 1e4, 0.002


@dataclass(frozen=True, eq=False)
class _Step:
    move: Move
    found: Point | None
    expected_mw: float
    gain_mw: float  # with the price of the broken limits
    stubborn: bool  # the programs would rather pay for a broken limit than mend it


def search(bench: Workbench, blocks: Blocks, job: Job) -> Search[Outcome]:
    return walked(bench, blocks, job, _optimise)


def _optimise(walk: Walk, job: Job) -> Search[None]:
    best = yield from _descend(walk, job)
    yield from _repair(walk)
    if best is not None and (not walk.point.feasible or best.cost_mw < walk.point.cost_mw):
        walk.stand_at(best)
    if not walk.point.feasible and walk.case.vm_margin_pu:
        case = replace(walk.case, vm_margin_pu=0.0)  # the margin gives way to the limits
        if point := (yield Trial(case, walk.point.setting, walk.point.start)):
            walk.case, walk.margin_missed_pu = case, walk.point.excess_pu()
            walk.stand_at(point)
            yield from _repair(walk)


def _descend(walk: Walk, job: Job) -> Search[Point | None]:
    """Returns the cheapest point on the way that kept every limit."""
    limits, basic = StepLimits(walk.system, job.step_pu, job.decay), ~walk.point.free
    best = walk.point if walk.point.feasible else None
    gains_mw, raises = [np.inf], 0 if walk.split else _RAISES
    for _ in range(job.iterations):
        if limits.step_pu < _LEAST_STEP_PU or walk.singular:
            break
        step = yield from _step(walk, limits, basic)
        found, basic = step.found, step.move.proposed.basic
        if found and found.feasible and (best is None or found.cost_mw < best.cost_mw):
            best = found
        if step.gain_mw > 0:
            walk.record(found)
            delivered = step.gain_mw / step.expected_mw if step.expected_mw > 0 else 1.0
            limits.taken(step.move.change, delivered)
            gains_mw.append(step.gain_mw)
        else:
            walk.record(None)
            limits.refused()
        least_mw = walk.tolerance * abs(walk.point.cost_mw)
        idle = max(abs(step.gain_mw), abs(step.expected_mw)) < least_mw / 10
        if step.stubborn and raises:
            walk.price, raises = walk.price * _DEARER, raises - 1
        elif idle or sum(gains_mw[-2:]) < 2 * least_mw:
            break
    return best


def _step(walk: Walk, limits: StepLimits, basic: Bools) -> Search[_Step]:
    point = walk.point
    # Subsystems never agree exactly, however small the step.
    allowed_pu = max(_OVERSHOOT * limits.step_pu, walk.tolerance if walk.split else 0.0)
    centre = walk.response(limits.drift(point))[1]
    priced = partial(_downhill, walk, limits.box(point, centre))
    move = yield from _coordinated(walk, priced, centre, basic, walk.price, allowed_pu / 2)
    found = yield from walk.tried(move)
    return _Step(
        move,
        found,
        _expected_mw(walk, move.change),
        _gain_mw(point, found, allowed_pu, walk.price * walk.system.grid.base_mva),
        walk.worst_after_pu(move.change) > 0.7 * point.worst_pu > 0.1 * allowed_pu,
    )


def _downhill(walk: Walk, box: Floats, centre: Floats) -> Costs:
    bounds = costs.bounded(walk.point, centre, box, 0.0, walk.price)
    return costs.towards(walk.system, walk.case.goal, walk.point, bounds, walk.slopes.reduced)


def _expected_mw(walk: Walk, change: Floats) -> float:
    point, base_mva = walk.point, walk.system.grid.base_mva
    loss_mw = point.loss_mw + base_mva * float(walk.slopes.reduced @ change)
    banks_mvar = base_mva * (point.value + change)[walk.size :][walk.system.part["shunt"]]
    return point.cost_mw - walk.case.goal.cost_mw(loss_mw, banks_mvar)


def _gain_mw(before: Point, after: Point | None, allowed_pu: float, price_mw: float) -> float:
    if after is None:
        return -np.inf
    if before.relaxed and not after.relaxed:
        return np.inf
    relief_pu = before.excess_pu(allowed_pu) - after.excess_pu(allowed_pu)
    return before.cost_mw - after.cost_mw + price_mw * relief_pu


def _coordinated(
    walk: Walk,
    priced: Callable[[Floats], Costs],
    centre: Floats,
    basic: Bools,
    price: float,
    allowed_pu: float,
) -> Search[Move]:
    """Each round tells the subsystems what the angles and their neighbours made of the last."""
    moves: list[tuple[float, Move]] = []
    for following in _FOLLOWING:
        move = yield from walk.propose(priced(centre), centre, following, basic, price)
        moves.append((walk.worst_after_pu(move.change), move))
        if moves[-1][0] <= allowed_pu:
            break
        centre, basic = move.change, move.proposed.basic
    return min(reversed(moves), key=lambda pair: pair[0])[1]


def _repair(walk: Walk) -> Search[None]:
    """Move the controls as little as will meet the limits, or come nearest to them."""
    step_pu = max(_REPAIR_STEP_PU, walk.point.worst_pu)
    for _ in range(_REPAIRS):
        if walk.point.feasible or step_pu < _LEAST_STEP_PU or walk.singular:
            return
        point, nothing = walk.point, np.zeros(len(walk.point.value))
        priced = partial(_inwards, walk, step_pu * point.stiffness)
        move = yield from _coordinated(walk, priced, nothing, ~point.free, _REPAIR_PRICE, 0.0)
        found = yield from walk.tried(move)
        relief_pu = point.excess_pu() - found.excess_pu() if found else -np.inf
        rescued = found is not None and point.relaxed and not found.relaxed
        walk.record(found if relief_pu > 0 or rescued else None)
        if walk.split and relief_pu < point.excess_pu() / 2:
            walk.unsplit()  # the remedy may lie in another subsystem than the fault
        elif abs(relief_pu) < 0.005 * point.excess_pu() and not rescued:
            return
        elif walk.point is point:
            step_pu /= 4


def _inwards(walk: Walk, reach: Floats, centre: Floats) -> Costs:
    """Aiming inside the limits leaves room for the error of the linear model."""
    point = walk.point
    inset_pu = min(0.3 * point.worst_pu, _MOST_INSET_PU)
    box = np.array([-reach, reach])
    bounds = costs.bounded(point, centre, box, inset_pu, _REPAIR_PRICE)
    return costs.staying(walk.system, walk.case.goal, point, bounds, centre)
