"""Daily switching budgets, and what remains of them over a planning horizon."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Ints
from rvsim.scenario.study import Count


def charge(count: Count, change: Ints) -> Ints:
    """Return the budget that moves of these numbers of steps use."""
    return np.abs(change) if count == "steps" else (change != 0).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Allowance:
    """The moves that each device may still make. A schedule is positions, (hours, devices)."""

    positions: Ints  # where the devices stand before the first hour
    remaining: Ints  # until the first new day
    per_day: Ints  # on each new day
    new_day: Bools  # by hour: budgets refill before it. Never the first hour.
    count: Count
    cyclic: bool  # the plan chooses its start, and the move from last hour to first counts
    wait_hours: Ints  # no move before this hour; the whole horizon for a device that is held
    gap_hours: Ints  # least distance between two moves, 1 or more

    def charges(self, schedule: Ints) -> Ints:
        """Return the budget used by hour and device. A cyclic plan's closing move adds a row."""
        first = schedule[0] if self.cyclic else self.positions
        path = [first, schedule, first] if self.cyclic else [first, schedule]
        return charge(self.count, np.diff(np.vstack(path), axis=0))

    def frozen(self, hour: int) -> Bools:
        """Return, by device, whether it can have made no move up to and including this hour."""
        left = self.remaining + self.per_day * self.new_day[: hour + 1].any()
        return (self.wait_hours > hour) | ((left <= 0) & (not self.cyclic))

    def overspent(self, schedule: Ints) -> Bools:
        """Return, by device, whether the schedule breaks its budget, its wait or its gap."""
        charges, hours = self.charges(schedule), len(schedule)
        starts = np.flatnonzero(self.new_day[:hours])
        by_day = np.add.reduceat(charges, [0, *starts], axis=0)
        broken = (by_day[0] > self.remaining) | (by_day[1:] > self.per_day).any(axis=0)
        waiting = np.arange(hours)[:, None] < self.wait_hours
        broken |= (waiting & (schedule != self.positions)).any(axis=0)
        for device in np.flatnonzero(self.gap_hours > 1):
            moves = np.flatnonzero(charges[:, device])
            if self.cyclic:  # yesterday's closing move may have come at the start
                moves = np.append(0, moves)
            broken[device] |= bool((np.diff(moves) < self.gap_hours[device]).any())
        return broken
