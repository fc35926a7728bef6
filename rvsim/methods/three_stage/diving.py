"""Fixing the devices in groups, so that those still free make up for each group's rounding."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.methods import staircase
from rvsim.methods.horizon import Horizon


def ideal_positions(horizon: Horizon, schedule: Floats) -> Floats:
    return horizon.system.ideal(np.array([s.setting for s in horizon.solve(schedule)]))


def dive(horizon: Horizon, rounded: Ints, groups: int) -> Ints:
    """`rounded` is the schedule of fixing all at once. Its slopes show whose rounding hurts most,
    and those go first, while there is most freedom left to make up for them."""
    system, schedule = horizon.system, horizon.free.copy()
    slope = np.array([s.slope for s in horizon.solve(rounded)])[:, system.part["devices"]]
    harm = np.nansum(slope * system.step * (rounded - ideal_positions(horizon, schedule)), axis=0)
    for group in np.array_split(np.argsort(-harm, kind="stable"), min(groups, len(harm))):
        ideal = ideal_positions(horizon, schedule)
        schedule[:, group] = staircase.fit(system, ideal, horizon.request.allowance, group)
    return schedule.astype(np.int64)
