"""Improving the hour that a closed loop is about to apply, in a few solves.

The optimal power flow's slopes say which devices promise to pay. Those are set free together, and
rounded again. A change is kept only if the hour, solved at the new positions, costs less.
"""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.opf.problem import Solution
from rvsim.scheduling import staircase
from rvsim.scheduling.allowance import charge
from rvsim.scheduling.horizon import Horizon, cost_mw
from rvsim.scheduling.prices import move_prices_mwh

_ROUNDS, _FIRST_GROUP = 4, 4  # the group of free devices doubles in each round
_PAYING_HOURS = 4  # within which a move must save its price
# A penalty is left alone up to this share of the loss, plus this many times the relaxed hour's.
_SLIGHT, _UNAVOIDABLE = 1e-3, 1.02
_LEAST_SHIFT_STEPS = 0.05


def improve_first_hour(horizon: Horizon, schedule: Ints) -> Ints:
    """Return the schedule, changed where that keeps its first hour nearer to its limits."""
    (relaxed,), tried = horizon.solve(horizon.free[:1]), np.zeros(schedule.shape[1], bool)
    if not relaxed.solved:
        return schedule
    for done in range(_ROUNDS):
        (found,) = horizon.solve(schedule[:1])
        if not found.solved:
            rows = [horizon.system.positions(relaxed.setting)]
        elif found.penalty_mw - _UNAVOIDABLE * relaxed.penalty_mw <= _SLIGHT * abs(found.loss_mw):
            break
        else:
            promise_mw = np.where(tried, 0.0, _promise_mw(horizon, schedule[0], found))
            group = np.argsort(-promise_mw, kind="stable")[: _FIRST_GROUP << done]
            group = group[promise_mw[group] > 0]
            rows, tried[group] = _rounded(horizon, schedule[0], group), True
        better = _cheapest_now(
            horizon, [schedule, *(_starting_at(horizon, schedule, r) for r in rows)]
        )
        if better is not schedule:
            schedule, tried[:] = better, False
    return schedule


def _cheapest_now(horizon: Horizon, schedules: list[Ints]) -> Ints:
    """Return the schedule whose first hour costs least, with its moves; the first of equals."""
    solutions = horizon.solve_at([(0, schedule[0]) for schedule in schedules])
    moves_mw = [_moves_mw(horizon, schedule[0]).sum() for schedule in schedules]
    return schedules[int(np.argmin(np.add([cost_mw(s) for s in solutions], moves_mw)))]


def _starting_at(horizon: Horizon, schedule: Ints, positions: Ints) -> Ints:
    """Return the nearest schedule within the budgets whose first hour is at `positions`."""
    changed, fitted = np.flatnonzero(positions != schedule[0]), schedule.copy()
    bounds = horizon.safe_positions.copy()
    bounds[0] = positions
    allowance = horizon.request.allowance
    fitted[:, changed] = staircase.fit(
        horizon.system, schedule.astype(float), allowance, changed, bounds
    )
    return fitted


def _moves_mw(horizon: Horizon, positions: Ints) -> Floats:
    """Return, by device, an hour's share of the price of moving to `positions` now."""
    allowance = horizon.request.allowance
    charges = charge(allowance.count, positions - allowance.positions)
    return charges * move_prices_mwh(horizon.system, horizon.request) / _PAYING_HOURS


def _promise_mw(horizon: Horizon, positions: Ints, found: Solution) -> Floats:
    """Return what one step downhill would save for each device, by its slope and less its price."""
    system, count = horizon.system, len(positions)
    slope_mw = found.slope[:count] * system.step[:count]
    to = np.clip(positions - np.sign(slope_mw).astype(np.int64), system.first, system.last)
    saved_mw = slope_mw * (positions - to) + _moves_mw(horizon, positions) - _moves_mw(horizon, to)
    return np.where(horizon.request.allowance.frozen(0), 0.0, saved_mw)


def _rounded(horizon: Horizon, positions: Ints, group: Ints) -> list[Ints]:
    """Solve with a group of devices free. Return their nearest steps, and the steps just beyond."""
    system, free = horizon.system, positions.astype(float)
    free[group] = np.nan
    (found,) = horizon.solve(free[None])
    if not found.solved:
        return []
    shift = system.relaxed_positions(found.setting) - positions
    beyond = np.sign(shift) * np.ceil(np.abs(shift) - _LEAST_SHIFT_STEPS)
    return [positions + steps.astype(np.int64) for steps in (np.rint(shift), beyond)]
