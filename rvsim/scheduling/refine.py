"""Improving any schedule, one device's staircase at a time, on the costs of re-solved hours.

The optimal power flow's slopes and one probe predict where a move may pay. They only choose what to
try: a staircase is kept when the hours that it changes have been solved again and cost less.
"""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon, cost_mw
from rvsim.scheduling.prices import curtailment_mw, move_prices_mwh, moves_mwh, moves_priced

_REACH_STEPS = 2
_TRIES = 3
_PRICED_EFFORT = 8
_WORTH_A_MOVE = 1e-7  # of the day's cost: less is rounding
_NO_PENALTY = 1e-4  # of the day's loss
_ROLLING_REPAIR_SOLVES = 48
_OPTIMISM = 0.6  # of the probed curvature, so that near misses are tried too


def effort(system: System) -> int:
    """Return the factor on a polish's solves. Pricing a move takes solving the rest of the day."""
    return _PRICED_EFFORT if moves_priced(system) else 1


def usual_solves(system: System) -> int:
    """Return a number of solves that is about equal work on any grid."""
    return min(24_000 // len(system.grid.buses), 800) * effort(system)


def polish(
    horizon: Horizon, schedule: Ints, most_solves: int, first_device: int = 0
) -> tuple[Ints, int]:
    """Improve each device's staircase in turn, until none improves or the solves are spent.

    Returns the schedule, never a worse one, and the device whose turn is next.
    """
    count, limit = schedule.shape[1], horizon.solves + most_solves
    device, unchanged = first_device % max(count, 1), 0
    while unchanged < count and horizon.solves < limit:
        better = _restep(horizon, schedule, device)
        schedule, unchanged = (schedule, unchanged + 1) if better is None else (better, 1)
        device = (device + 1) % count
    return schedule, device


def violates_more(horizon: Horizon, schedule: Ints, other: Ints | Floats) -> bool:
    """Return whether `schedule` breaks limits by more than `other` in the hours to be applied.

    Curtailment counts too, at its price: it is how a poor position keeps within the limits.
    """
    system, hours = horizon.system, 1 if horizon.request.rolling else len(schedule)

    def penalty_mwh(positions: Ints | Floats) -> float:
        solutions = zip(horizon.request.hours, horizon.solve(positions[:hours]), strict=False)
        return sum(
            s.penalty_mw + curtailment_mw(system, hour.injections, s.setting)
            if s.solved
            else cost_mw(s)
            for hour, s in solutions
        )

    ours = penalty_mwh(schedule)
    slight = _NO_PENALTY * sum(s.loss_mw for s in horizon.solve(schedule[:hours]) if s.solved)
    return ours > slight and ours > penalty_mwh(other) + slight


def repair_by_polish(horizon: Horizon, schedule: Ints) -> Ints:
    """Return the polished schedule if that breaks fewer limits, and otherwise the same one."""
    rolling, solves = horizon.request.rolling, usual_solves(horizon.system)
    if not any(
        s.solved and s.needs_repair for s in horizon.solve(schedule[: 1 if rolling else None])
    ):
        return schedule
    solves = min(solves, _ROLLING_REPAIR_SOLVES) if rolling else solves
    better, _ = polish(horizon, schedule, solves)
    return better if violates_more(horizon, schedule, better) else schedule


def _restep(horizon: Horizon, schedule: Ints, device: int) -> Ints | None:
    """Return the schedule with a cheaper staircase for this device, or None if none is found."""
    system, allowance = horizon.system, horizon.request.allowance
    solutions = horizon.solve(schedule)
    base_mw = np.array([cost_mw(solution) for solution in solutions])
    least_mw = _WORTH_A_MOVE * sum(s.loss_mw for s in solutions if s.solved)
    slope_mw = np.nan_to_num([s.slope[device] for s in solutions]) * system.step[device]
    positions = np.arange(system.first[device], system.last[device] + 1)
    away = positions - schedule[:, device, None]
    own, now = system.devices[device].steps, schedule[:, device, None] - positions[0]
    distance = (own.values - own.values[now]) / own.step if own.table else away
    hours, true_mw = np.arange(len(schedule)), np.where(away == 0, 0.0, np.nan)

    move_mwh = move_prices_mwh(system, horizon.request)[device]
    reachable = np.zeros(len(positions), bool)
    if move_mwh:  # a move may pay only as a long one, and undoing one may take many steps too
        relaxed = system.positions(np.nan_to_num(horizon.relaxed()[0]))[:, device]
        span = np.concatenate([relaxed, schedule[:, device], allowance.positions[[device]]])
        reachable = (span.min() <= positions) & (positions <= span.max())

    def moved(column: Ints) -> Ints:
        changed = schedule.copy()
        changed[:, device] = positions[column]
        return changed

    def best(curvature_mw: float, reach: int | None) -> tuple[Ints, float]:
        """Return the cheapest staircase and its change in cost. No `reach`: solved cells only."""
        allowed = False if reach is None else (abs(away) <= reach) | reachable
        guess_mw = np.where(
            allowed, slope_mw[:, None] * distance + curvature_mw * distance**2, np.inf
        )
        cost = np.where(np.isnan(true_mw), guess_mw, true_mw)
        first = int(positions[0])
        column = staircase.cheapest(cost, first, allowance, device, move_mwh) - first
        before, after = (moves_mwh(system, horizon.request, s) for s in (schedule, moved(column)))
        return column, float(cost[hours, column].sum()) + after - before

    def measure(changed: Ints, column: Ints) -> None:
        rows = schedule[changed]
        rows[:, device] = positions[column[changed]]
        solved = horizon.solve_at(list(zip(changed.tolist(), rows, strict=True)))
        true_mw[changed, column[changed]] = [cost_mw(s) for s in solved] - base_mw[changed]

    column, change_mw = best(0.0, 1)
    if change_mw >= -least_mw:
        return None
    steps = np.clip(away[hours, column], -_REACH_STEPS, _REACH_STEPS)
    probe = np.argmin(np.where(steps, slope_mw * steps, np.inf))
    measure(np.array([probe]), schedule[:, device] + steps - positions[0])
    for _ in range(_TRIES):
        column, change_mw = best(_OPTIMISM * _curvature_mw(true_mw, slope_mw, away), _REACH_STEPS)
        unknown = np.flatnonzero(np.isnan(true_mw[hours, column]))
        if change_mw >= -least_mw or not len(unknown):
            break
        measure(unknown, column)
    column, change_mw = best(0.0, None)
    return None if change_mw >= -least_mw else moved(column)


def _curvature_mw(true_mw: Floats, slope_mw: Floats, away: Ints) -> float:
    """Return the least curvature seen: a limit that one hour meets says little of the others."""
    seen = ~np.isnan(true_mw) & (away != 0)
    return max(0.0, float(((true_mw - slope_mw[:, None] * away)[seen] / away[seen] ** 2).min()))
