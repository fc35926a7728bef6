"""The devices that one relay drives: a bank, a tap changer, or parallel tap changers."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.model import Grid
from rvsim.grid.system import System


@dataclass(frozen=True, eq=False)
class Group:
    """The first device is the master, and the others follow it.

    A *level* is what the members have in common: a bank's Mvar, or the logarithm of a
    transformer's whole ratio. Parallel transformers at one level carry no circulating current.
    """

    devices: Ints
    levels: tuple[Floats, ...]  # by member, at each of its positions from the first
    terminals: Ints  # the user's buses that it is connected to
    branches: Ints  # the transformers' windings; none for a bank

    @property
    def is_bank(self) -> bool:
        return not len(self.branches)

    def level(self, offsets: Ints) -> float:
        """The members' mean level. `offsets` are all devices' positions, counted from the first."""
        members = zip(self.levels, self.devices, strict=True)
        return float(sum(levels[offsets[device]] for levels, device in members)) / len(self.levels)

    def follow(self, master: int) -> Ints:
        """Each member's offset that best matches this offset of the master."""
        wanted = self.levels[0][master]
        return np.array([np.abs(levels - wanted).argmin() for levels in self.levels])


def device_groups(system: System) -> list[Group]:
    """Every device is in one group. Tap changers come first."""
    grid, parallel = system.grid, defaultdict[tuple[object, ...], list[int]](list)
    for k, tap in enumerate(system.taps):
        branch = tap.windings[0].branch
        terminals = _terminals(grid, _windings(grid, branch))
        tapped = _terminals(grid, np.array([branch]))  # of three windings, the one with the tap
        parallel[tuple(terminals), tuple(tapped)].append(k)
    groups = [_tap_group(system, devices) for devices in parallel.values()]
    for k, bank in enumerate(system.banks, len(system.taps)):
        levels = (bank.steps.values,)
        groups.append(Group(np.array([k]), levels, np.array([bank.bus]), np.zeros(0, np.int64)))
    return groups


def _tap_group(system: System, devices: list[int]) -> Group:
    grid, taps = system.grid, [system.taps[k] for k in devices]
    branches = np.unique(
        np.concatenate([_windings(grid, w.branch) for tap in taps for w in tap.windings])
    )
    reference = _terminals(grid, np.array([taps[0].windings[0].branch]))[0]
    levels = []
    for tap in taps:
        winding, table = tap.windings[0], grid.branches
        tapped = np.log(winding.scale) + winding.exponent * np.log(tap.steps.values)
        if winding.side == "from":
            level = tapped - np.log(table.ratio_to[winding.branch])
        else:
            level = np.log(table.ratio[winding.branch]) - tapped
        levels.append(level if table.from_bus[winding.branch] == reference else -level)
    return Group(np.array(devices), tuple(levels), _terminals(grid, branches), branches)


def _windings(grid: Grid, branch: int) -> Ints:
    """The branch and, if it ends at a star point, the other windings there."""
    table = grid.branches
    ends = np.array([table.from_bus[branch], table.to_bus[branch]])
    if not len(star := ends[grid.buses.auxiliary[ends]]):
        return np.array([branch])
    return np.flatnonzero(np.isin(table.from_bus, star) | np.isin(table.to_bus, star))


def _terminals(grid: Grid, branches: Ints) -> Ints:
    ends = np.union1d(grid.branches.from_bus[branches], grid.branches.to_bus[branches])
    own = ends[~grid.buses.auxiliary[ends]]
    return own if len(own) else ends
