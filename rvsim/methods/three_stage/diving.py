"""Diving: fixing the devices in groups, so that those still free offset each group's rounding."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon


def dive(horizon: Horizon, groups: int) -> list[Ints]:
    """Return a schedule found by diving and, if moves have a price, one that counts it."""
    rates = [None] if horizon.step_costs is None else [None, horizon.step_costs]
    return [_dive(horizon, groups, step_costs) for step_costs in rates]


def dive_first_hour(horizon: Horizon, groups: int) -> Ints:
    """Return a schedule found by diving in the first hour alone, which counts the price of moves.

    The later hours' relaxed positions are taken to shift as the first hour's do.
    """
    system, allowance, schedule = horizon.system, horizon.request.allowance, horizon.free.copy()
    relaxed, count = system.relaxed_positions(horizon.relaxed()[0]), len(system.devices)
    for first in range(min(groups, count)):
        group, (now,) = np.arange(first, count, groups), horizon.solve(schedule[:1])
        shifted = relaxed + np.nan_to_num(system.relaxed_positions(now.setting) - relaxed[0])
        schedule[:, group] = staircase.fit(
            system, shifted, allowance, group, horizon.safe_positions, horizon.step_costs
        )
    return schedule.astype(np.int64)


def _dive(horizon: Horizon, groups: int, step_costs: Floats | None) -> Ints:
    """Fit one group's staircases at a time.

    Devices join the groups in turn. Neighbours, which stand together in files and can best offset
    each other, then fall in different groups.
    """
    system, allowance, schedule = horizon.system, horizon.request.allowance, horizon.free.copy()
    count = len(system.devices)
    for first in range(min(groups, count)):
        group = np.arange(first, count, groups)
        settings = np.array([solution.setting for solution in horizon.solve(schedule)])
        relaxed = system.relaxed_positions(settings)
        schedule[:, group] = staircase.fit(system, relaxed, allowance, group, None, step_costs)
    return schedule.astype(np.int64)
