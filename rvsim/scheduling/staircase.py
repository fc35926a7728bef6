"""The cheapest staircase within a device's budget, by dynamic programming.

Qin et al. (2018) minimise squared distance to an ideal curve under a count of operations. This
takes any cost for each hour and position, and also step counts, midnight and cyclic days.
"""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.numerics.staircase import Rules, cheapest_levels
from rvsim.scheduling.allowance import Allowance

# In squared steps: the cost of each step outside an hour's bounds, and the most that a move costs.
_OUT_OF_BOUNDS, _DEAREST_MOVE = 1e5, 4e4


def cheapest(
    cost: Floats, first: int, allowance: Allowance, device: int, move_price: float = 0.0
) -> Ints:
    """Return a device's positions by hour. `cost[hour, k]`, which may be inf, is for `first + k`.

    Each unit of budget that it uses adds `move_price` to the cost.
    """
    present = int(allowance.positions[device]) - first
    if not 0 <= present < cost.shape[1] or len(allowance.new_day) < len(cost):
        raise ValueError("the costs must cover the present position, and no more than the horizon")
    usable = np.append(np.flatnonzero((cost < np.inf).any(axis=0)), present)
    cost, first = cost[:, usable.min() : usable.max() + 1], first + int(usable.min())
    (hours, levels), cyclic = cost.shape, bool(allowance.cyclic)
    wait, gap = int(allowance.wait_hours[device]), int(allowance.gap_hours[device])
    by_steps = allowance.count == "steps"
    useful = (hours + 1) * (levels - 1 if by_steps else 1)
    rules = Rules(
        present=int(allowance.positions[device]) - first,
        today=min(max(int(allowance.remaining[device]), 0), useful),
        daily=min(int(allowance.per_day[device]), useful),
        first_move=max(wait, gap * cyclic),
        gap=gap,
        by_steps=by_steps,
        cyclic=cyclic,
        any_start=cyclic and not wait,
        price=float(move_price),
    )
    return (
        cheapest_levels(np.array(cost, float, order="C"), allowance.new_day.copy(), rules) + first
    )


def fit(
    system: System,
    relaxed: Floats,
    allowance: Allowance,
    devices: Ints | None = None,
    bounds: Floats | None = None,
    step_costs: Floats | None = None,
) -> Ints:
    """Return the least-squares staircases to relaxed positions, (hours, devices).

    Hours that are NaN are ignored. With `devices`, only their columns are returned. `bounds` are
    the lowest and highest positions, (hours, 2, devices), and are met as nearly as budgets allow.
    With `step_costs`, from `prices.step_costs`, a device moves only where that saves its price.
    """
    chosen = np.arange(len(system.devices)) if devices is None else devices
    schedule = np.empty((len(relaxed), len(chosen)), np.int64)
    known = ~np.isnan(relaxed)
    for column, device in enumerate(chosen.tolist()):
        positions = np.arange(system.first[device], system.last[device] + 1)
        away = np.where(known[:, device, None], np.abs(relaxed[:, device, None] - positions), 0.0)
        cost, price = away**2, 0.0
        if step_costs is not None and (move_mwh := system.weights.move_mwh[device]):
            linear, square = step_costs[:, device]
            unit_mw = max(linear + square, move_mwh / _DEAREST_MOVE)
            cost, price = (linear * away + square * cost) / unit_mw, move_mwh / unit_mw
        if bounds is not None:
            low, high = bounds[:, :, device].T[:, :, None]
            cost += _OUT_OF_BOUNDS * (np.fmax(low - positions, 0) + np.fmax(positions - high, 0))
        schedule[:, column] = cheapest(cost, int(positions[0]), allowance, device, price)
    return schedule


def carried(
    system: System, schedule: Ints, elapsed: int, allowance: Allowance, fallback: Ints | None = None
) -> Ints:
    """Return the rest of an earlier schedule after `elapsed` hours, padded with its last row.

    A device that can no longer follow it takes `fallback`, or else the nearest allowed staircase.
    """
    rest = schedule.take(elapsed + np.arange(len(allowance.new_day)), axis=0, mode="clip")
    off = np.flatnonzero(allowance.overspent(rest))
    if fallback is None:
        rest[:, off] = fit(system, rest.astype(float), allowance, off)
    else:
        rest[:, off] = fallback[:, off]
    return rest
