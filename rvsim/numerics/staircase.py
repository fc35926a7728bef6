"""The dynamic program for one device's cheapest staircase within a switching budget.

With levels l, budget left b and hour t, the least cost from t on is

    free[t, l, b]   = min(cost[t, l] + free[t + 1, l, b],
                          min over m ≠ l of  price·n + wear + locked[t, m, b − n])
    locked[t, m, b] = cost[t, m] + ... + cost[t + gap − 1, m] + free[t + gap, m, b]

where n is the budget that the move uses, and b is refilled on a new day. The inner minimum is taken
for all l in one sweep up the levels and one down, so an hour takes O(levels × budget) work.
"""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.numerics.compiled import kernel, subroutine

# The cost of each move and of each step, so that of equal staircases the one that wears least wins.
_WEAR = 1e-9


class Rules(NamedTuple):
    present: int  # the level before the first hour
    today: int  # the budget until the first new day
    daily: int
    first_move: int  # the first hour in which it may move
    gap: int  # the least hours between two moves
    by_steps: bool  # a move uses one unit of budget for each step, instead of one in all
    cyclic: bool  # the move from the last hour back to the start counts
    any_start: bool  # the start is free, and need not be `present`
    price: float  # of each unit of budget


@kernel
def cheapest_levels(cost: Floats, new_day: Bools, rules: Rules) -> Ints:
    """Return the level for each hour that minimises `cost[hour, level]` plus the moves' price."""
    hours, levels = cost.shape
    shape = (hours + 1, levels, max(rules.today, rules.daily) + 1)
    free, locked = np.empty(shape), np.empty(shape)
    path, least = np.empty(hours, np.int64), np.inf
    for t in range(hours):
        path[t] = rules.present
    for start in range(levels):
        if rules.any_start or start == rules.present:
            _fill(cost, new_day, rules, start, free, locked)
            total = free[0, start, rules.today] + _WEAR * abs(start - rules.present)
            if total < least:
                least = total
                _trace(cost, new_day, rules, start, free, locked, path)
    return path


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
    cost: Floats, new_day: Bools, rules: Rules, start: int, free: Floats, locked: Floats
) -> None:
    hours, levels = cost.shape
    balances = free.shape[2]
    moved = np.empty(balances)  # the best move to any level that the sweep has passed
    for level in range(levels):
        closing = _used(rules, level - start) if rules.cyclic else 0
        for b in range(balances):
            free[hours, level, b] = (_WEAR + rules.price) * closing if closing <= b else np.inf
    for t in range(hours - 1, -1, -1):
        then = min(t + rules.gap, hours)
        refills = _refills_within(new_day, t, then)
        for level in range(levels):
            standing = 0.0
            for k in range(t, then):
                standing += cost[k, level]
            too_soon = t + rules.gap > hours and rules.cyclic and level != start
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
