"""Diving: fixing the devices in groups, so that those still free offset each group's rounding."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon


def dive(horizon: Horizon, groups: int) -> list[Ints]:
    """Return a schedule found by diving and, if moves have a price, one that counts it."""
    rates = [None] if horizon.step_costs is None else [None, horizon.step_costs]
    return [_dive(horizon, groups, step_costs) for step_costs in rates]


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
