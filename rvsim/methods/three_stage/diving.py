"""Diving: fixing the devices in groups, so that those still free offset each group's rounding."""

import numpy as np

from rvsim.arrays import Ints
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon


def dive(horizon: Horizon, groups: int) -> Ints:
    """Return a schedule found by fitting one group's staircases at a time.

    Devices join the groups in turn. Neighbours, which stand together in files and can best offset
    each other, then fall in different groups.
    """
    system, schedule = horizon.system, horizon.free.copy()
    count = len(system.devices)
    for first in range(min(groups, count)):
        group = np.arange(first, count, groups)
        settings = np.array([solution.setting for solution in horizon.solve(schedule)])
        relaxed = system.relaxed_positions(settings)
        schedule[:, group] = staircase.fit(system, relaxed, horizon.request.allowance, group)
    return schedule.astype(np.int64)
