"""The cheapest staircase within a device's budget, by dynamic programming.

Qin et al. (2018) minimise squared distance to an ideal curve under a count of operations. This
takes any cost for each hour and position, and also step counts, midnight and cyclic days.
"""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Allowance, charge

# Of staircases that cost the same, the one that wears least wins.
_WEAR = 1e-9
_OUT_OF_BOUNDS = 1e5  # the cost of each step outside an hour's bounds, in squared steps
_MOST_CELLS = 20_000_000  # in one table; a cyclic day of fine steps takes its starts in batches


def cheapest(cost: Floats, first: int, allowance: Allowance, device: int) -> Ints:
    """Return a device's positions by hour. `cost[hour, k]`, which may be inf, is for `first +
    k`."""
    hours, levels = cost.shape
    present, wait = int(allowance.positions[device]) - first, int(allowance.wait_hours[device])
    if wait >= hours:
        return np.full(hours, present + first)
    starts = np.arange(levels) if allowance.cyclic and not wait else np.array([present])
    batch = max(1, _MOST_CELLS // (levels**2 * (int(allowance.per_day[device]) + 1)))
    found = (
        _cheapest_from(starts[k : k + batch], present, cost, allowance, device)
        for k in range(0, len(starts), batch)
    )
    return min(found, key=lambda priced: priced[0])[1] + first


def _cheapest_from(
    starts: Ints, present: int, cost: Floats, allowance: Allowance, device: int
) -> tuple[float, Ints]:
    """Return the least cost from any of these starting levels, and its levels by hour."""
    hours, levels = cost.shape
    gap, new_day = int(allowance.gap_hours[device]), allowance.new_day[:hours]
    level = np.arange(levels)
    price = charge(allowance.count, level[:, None] - level)
    useful = (hours + 1) * int(price.max())
    today, daily = (min(int(b[device]), useful) for b in (allowance.remaining, allowance.per_day))
    left = np.arange(max(today, daily) + 1)
    # after[from, to, left]: the balance after a move, or -1, which indexes a column of inf
    after = np.maximum(left - price[:, :, None], -1)
    after[level, level] = -1
    wear = _WEAR * np.abs(level[:, None] - level)[:, :, None] + _WEAR
    first_move = max(int(allowance.wait_hours[device]), gap * allowance.cyclic)

    # free[t] and locked[t]: least cost from hour t on, by [start, level, left], before the day's
    # refill. A device is free to move at t, or locked: it has moved at t and must wait out the gap.
    shape = (len(starts), levels, len(left) + 1)
    free, locked = np.full((hours + 1, *shape), np.inf), np.full((hours, *shape), np.inf)
    closing = price[starts][:, :, None] if allowance.cyclic else np.zeros((1, levels, 1))
    free[hours, :, :, :-1] = np.where(closing <= left, _WEAR * closing, np.inf)
    too_soon = np.where(closing == 0, 0.0, np.inf)

    def earliest_after(t: int) -> int:
        return min(t + gap, hours)

    for t in range(hours - 1, -1, -1):
        then = earliest_after(t)
        later = free[then, :, :, :-1] if t + gap <= hours else too_soon
        if new_day[t + 1 : then].any():
            later = later[:, :, [min(daily, later.shape[2] - 1)]]
        locked[t, :, :, :-1] = cost[t:then].sum(axis=0)[:, None] + later
        best = cost[t][:, None] + free[t + 1, :, :, :-1]
        if t >= first_move:
            best = np.minimum(best, (locked[t][:, level[None, :, None], after] + wear).min(axis=2))
        free[t, :, :, :-1] = best[:, :, [daily]] if new_day[t] else best

    totals = free[0, np.arange(len(starts)), starts, today] + _WEAR * np.abs(starts - present)
    start = int(np.argmin(totals))
    at, balance, t, path = int(starts[start]), today, 0, np.empty(hours, np.int64)
    while t < hours:
        balance = daily if new_day[t] else balance
        moves = locked[t, start, level, after[at, :, balance]] + wear[at, :, 0]
        stay = cost[t, at] + free[t + 1, start, at, balance]
        if t >= first_move and moves.min() < stay:
            to, then = int(np.argmin(moves)), earliest_after(t)
            balance = daily if new_day[t + 1 : then].any() else int(after[at, to, balance])
            path[t:then], at, t = to, to, then
        else:
            path[t], t = at, t + 1
    return float(totals[start]), path


def fit(
    system: System,
    relaxed: Floats,
    allowance: Allowance,
    devices: Ints | None = None,
    bounds: Floats | None = None,
) -> Ints:
    """Return the least-squares staircases to relaxed positions, (hours, devices).

    Hours that are NaN are ignored. With `devices`, only their columns are returned. `bounds` are
    the lowest and highest positions, (hours, 2, devices), and are met as nearly as budgets allow.
    """
    chosen = np.arange(len(system.devices)) if devices is None else devices
    schedule = np.empty((len(relaxed), len(chosen)), np.int64)
    for column, device in enumerate(chosen):
        positions = np.arange(system.first[device], system.last[device] + 1)
        cost = np.nan_to_num((relaxed[:, device, None] - positions) ** 2)
        if bounds is not None:
            low, high = bounds[:, :, device].T[:, :, None]
            cost += _OUT_OF_BOUNDS * (np.fmax(low - positions, 0) + np.fmax(positions - high, 0))
        schedule[:, column] = cheapest(cost, int(positions[0]), allowance, int(device))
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
