"""The dynamic program for one device's cheapest staircase within a switching budget.

With levels l, budget left b and hour t, the least cost from t on is

    free[t, l, b]   = min(cost[t, l] + free[t + 1, l, b],
                          min over m ≠ l of  price·n + wear + locked[t, m, b − n])
    locked[t, m, b] = cost[t, m] + ... + cost[t + gap − 1, m] + free[t + gap, m, b]

where n is the budget that the move uses, and b is refilled on a new day. The inner minimum is taken
for all l in one sweep up the levels and one down, so an hour takes O(levels × budget) work.

A cyclic day must close at its start. Ranges of starts are searched by branch and bound, where a
range's bound lets the day close anywhere in it. Python drives that search, so Ctrl-C is heard.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.numerics.compiled import kernel, subroutine

# The cost of each move and of each step, so that of equal staircases the one that wears least wins.
_WEAR = 1e-9


class Rules(NamedTuple):
    """A device's present level, and the budget and timing that its staircase must keep."""

    present: int  # the level before the first hour
    today: int  # the budget until the first new day
    daily: int
    first_move: int  # the first hour in which it may move
    gap: int  # the least hours between two moves
    by_steps: bool  # a move uses one unit of budget for each step, instead of one in all
    cyclic: bool  # the move from the last hour back to the start counts
    any_start: bool  # the start is free, and need not be `present`
    price: float  # of each unit of budget


def cheapest_levels(cost: Floats, new_day: Bools, rules: Rules) -> Ints:
    """Return the level for each hour that minimises `cost[hour, level]` plus the moves' price."""
    hours, levels = cost.shape
    tables = np.empty((2, hours + 1, levels, max(rules.today, rules.daily) + 1))
    path, best = np.full(hours, rules.present), (np.inf, 0)  # its cost, and its start
    ranges = [(-np.inf, 0, levels) if rules.any_start else (-np.inf, path[0], path[0] + 1)]
    while ranges and ranges[0][:2] < best:
        low, high = map(int, heappop(ranges)[1:])
        found = np.empty(hours, np.int64)
        bounds = _bounds(cost, new_day, rules, low, high, tables[0], tables[1], found)
        if high - low == 1:
            if (bounds[0], low) < best:
                path, best = found, (bounds[0], low)
            continue
        middle = (high - low) // 2
        for first, part in ((low, bounds[:middle]), (low + middle, bounds[middle:])):
            if len(alive := np.flatnonzero((part <= best[0]) & (part < np.inf))):
                heappush(ranges, (part.min(), first + alive[0], first + alive[-1] + 1))
    return path


@kernel
def _bounds(
    cost: Floats,
    new_day: Bools,
    rules: Rules,
    low: int,
    high: int,
    free: Floats,
    locked: Floats,
    path: Ints,
) -> Floats:
    """Return the least cost from each start in range(low, high), if the day may close at any.

    With one start, that cost is exact, and `path` gets its levels.
    """
    _fill(cost, new_day, rules, low, high - 1, free, locked)
    bounds = np.empty(high - low)
    for start in range(low, high):
        bounds[start - low] = free[0, start, rules.today] + _WEAR * abs(start - rules.present)
    if high - low == 1 and bounds[0] < np.inf:
        _trace(cost, new_day, rules, low, free, locked, path)
    return bounds


@subroutine
def _used(rules: Rules, steps: int) -> int:
    return abs(steps) if rules.by_steps else min(abs(steps), 1)


@subroutine
def _refills_within(new_day: Bools, after: int, before: int) -> bool:
    refills = False
    for t in range(after + 1, before):
        refills = refills or new_day[t]
    return refills


@subroutine
def _fill(
    cost: Floats, new_day: Bools, rules: Rules, low: int, top: int, free: Floats, locked: Floats
) -> None:
    hours, levels = cost.shape
    balances = free.shape[2]
    moved = np.empty(balances)  # the best move to any level that the sweep has passed
    for level in range(levels):
        closing = _used(rules, max(low - level, level - top, 0)) if rules.cyclic else 0
        for b in range(balances):
            free[hours, level, b] = (_WEAR + rules.price) * closing if closing <= b else np.inf
    for t in range(hours - 1, -1, -1):
        then = min(t + rules.gap, hours)
        refills = _refills_within(new_day, t, then)
        for level in range(levels):
            standing = 0.0
            for k in range(t, then):
                standing += cost[k, level]
            too_soon = t + rules.gap > hours and rules.cyclic and not low <= level <= top
            for b in range(balances):
                later = free[then, level, rules.daily if refills else b]
                locked[t, level, b] = np.inf if too_soon else standing + later
                free[t, level, b] = cost[t, level] + free[t + 1, level, b]
        for way in range(1, -2 if t >= rules.first_move else 1, -2):
            for b in range(balances):
                moved[b] = np.inf
            for k in range(1, levels):
                level = k if way > 0 else levels - 1 - k
                for b in range(balances - 1, 0, -1):
                    further = moved[b - 1] + rules.price if rules.by_steps else moved[b]
                    adjacent = locked[t, level - way, b - 1] + rules.price + _WEAR
                    moved[b] = min(adjacent, further) + _WEAR
                    free[t, level, b] = min(free[t, level, b], moved[b])
        if new_day[t]:
            for level in range(levels):
                for b in range(balances):
                    free[t, level, b] = free[t, level, rules.daily]


@subroutine
def _trace(
    cost: Floats, new_day: Bools, rules: Rules, at: int, free: Floats, locked: Floats, path: Ints
) -> None:
    hours, levels = cost.shape
    balance, t = rules.today, 0
    while t < hours:
        balance = rules.daily if new_day[t] else balance
        to, least = at, cost[t, at] + free[t + 1, at, balance]
        for level in range(levels if t >= rules.first_move else 0):
            used = _used(rules, level - at)
            if 0 < used <= balance:
                wear = _WEAR * abs(level - at) + _WEAR
                total = locked[t, level, balance - used] + wear + rules.price * used
                if total < least:
                    to, least = level, total
        then = t + 1 if to == at else min(t + rules.gap, hours)
        refills = _refills_within(new_day, t, then)
        balance = rules.daily if refills else balance - _used(rules, to - at)
        for k in range(t, then):
            path[k] = to
        at, t = to, then
