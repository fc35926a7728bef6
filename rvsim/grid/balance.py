"""A shared slack: the units that make up each island's imbalance of MW, and what each gives.

At a *level* λ, a unit adds clip(weight · λ, its room) to its schedule. The level is such that these
shares sum to the imbalance. What no unit has room for falls to the slack units at the reference.
"""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints, real_sum_by
from rvsim.grid.system import System


class Shares(NamedTuple):
    """How an imbalance is made up."""

    mw: Floats  # by generator: what it adds to its schedule
    slope: Floats  # by generator: its part of the next MW
    level_mw: Floats  # by island; where every unit is at a limit, that at which the last got there


class Balance:
    """The units that balance the MW of each live island. Islands go by their `reference` bus."""

    def __init__(
        self, system: System, island: Ints, reference: Ints, live_units: Bools, slack_units: Bools
    ) -> None:
        generators, self.islands = system.grid.generators, len(reference)
        place = np.full(island.max() + 1, -1)
        place[island[reference]] = np.arange(self.islands)
        self.island: Ints = place[island]  # by bus; -1 where it is dead
        self.units: Ints = np.flatnonzero(live_units & (system.balancing_weight > 0))
        self.bus: Ints = generators.bus[self.units]
        self.unit_island: Ints = self.island[self.bus]
        weight = system.balancing_weight[self.units]
        self.weight: Floats = weight / self._by_island(weight)[self.unit_island]
        self._limits_mw = np.array([generators.p_min_mw, generators.p_max_mw])[:, self.units]
        self.last_resort: Ints = np.flatnonzero(slack_units & np.isin(generators.bus, reference))
        self._resort_island = self.island[generators.bus[self.last_resort]]
        # Whether a share can move some plant's reactive limits.
        self.curved = bool(np.isin(system.grid.capability.units, self.units).any())

    def _by_island(self, by_unit: Floats) -> Floats:
        return real_sum_by(self.unit_island, by_unit, self.islands)

    def room_mw(self, p_mw: Floats) -> Floats:
        """Return how far each of `units` may fall and rise from its schedule, shaped (2, units).

        A unit that is scheduled beyond a limit goes no further that way.
        """
        low, high = self._limits_mw - p_mw[self.units]
        return np.array([np.minimum(low, 0.0), np.maximum(high, 0.0)])

    def imbalance_mw(self, needed_mw: Floats) -> Floats:
        """Sum by island what each bus needs beyond its units' schedules."""
        live = self.island >= 0
        return real_sum_by(self.island[live], needed_mw[live], self.islands)

    def shares(self, p_mw: Floats, imbalance_mw: Floats) -> Shares:
        """Share out each island's imbalance among units that are scheduled at `p_mw`."""
        island, (low, high) = self.unit_island, self.room_mw(p_mw)
        room = np.where(imbalance_mw[island] < 0, low, high)
        free, level = room != 0, np.zeros(self.islands)
        while True:
            weight = self._by_island(self.weight * free)
            left_mw = imbalance_mw - self._by_island(np.where(free, 0.0, room))
            level = np.divide(left_mw, weight, out=level, where=weight > 0)
            stopped = free & (np.abs(self.weight * level[island]) > np.abs(room))
            if not stopped.any():
                break
            free &= ~stopped
        slope, mw = np.zeros((2, len(p_mw)))
        slope[self.units[free]] = self.weight[free] / weight[island[free]]
        mw[self.units] = np.where(free, self.weight * level[island], room)
        own = self._resort_island
        rest = (weight == 0)[own] / np.bincount(own)[own]
        slope[self.last_resort] += rest
        mw[self.last_resort] += rest * left_mw[own]
        return Shares(mw, slope, level)

    def at_level(self, p_mw: Floats, level_mw: Floats) -> Floats:
        """Return each unit's MW at a level for each island. It rises with both arguments.

        At an infinite level the slack units give the rest, which may be anything.
        """
        given_mw, resort_mw = p_mw.copy(), level_mw[self._resort_island]
        share_mw = self.weight * level_mw[self.unit_island]
        given_mw[self.units] += np.clip(share_mw, *self.room_mw(p_mw))
        given_mw[self.last_resort[np.isinf(resort_mw)]] = resort_mw[np.isinf(resort_mw)]
        return given_mw

    def given_mw(self, p_mw: Floats, needed_mw: Floats) -> Floats:
        """Return each unit's MW with its share of what the buses need beyond the schedules."""
        return p_mw + self.shares(p_mw, self.imbalance_mw(needed_mw)).mw


def with_stand_ins(system: System, island: Ints, running: Bools) -> Bools:
    """Return the running slack units, and one more for each island whose own are all out.

    That is the unit of greatest weight that holds its own bus, and holds it alone.
    """
    grid, units = system.grid, system.grid.generators
    slack, own, target = running & units.slack, island[units.bus], grid.regulated_bus
    shared = target[target != units.bus]
    able = running & units.regulates & (target == units.bus) & ~np.isin(target, shared)
    weight = system.balancing_weight * able
    for label in np.setdiff1d(own[units.slack & units.in_service], own[slack]):
        best = (weight * (own == label)).argmax()
        slack[best] |= weight[best] > 0 and own[best] == label
    return slack
