"""Fixing the devices in groups, so that those still free make up for each group's rounding."""

import numpy as np

from rvsim.arrays import Ints
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon


def dive(horizon: Horizon, groups: int) -> Ints:
    """Devices are dealt out in turn. Neighbours, which stand together in files and can best make
    up for each other, then fall in different groups."""
    system, schedule = horizon.system, horizon.free.copy()
    count = len(system.devices)
    for first in range(min(groups, count)):
        group = np.arange(first, count, groups)
        ideal = system.relaxed_positions(
            np.array([solution.setting for solution in horizon.solve(schedule)])
        )
        schedule[:, group] = staircase.fit(system, ideal, horizon.request.allowance, group)
    return schedule.astype(np.int64)
