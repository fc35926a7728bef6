"""A scenario's history: the statuses of each time, and the settings and solutions on record.

Each divides the profile's hours into equal *parts*, none of them shorter than a tick.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.model import Outages
from rvsim.grid.system import System


@dataclass(frozen=True, eq=False)
class Statuses:
    """The branches and generators that are out at each time."""

    sets: tuple[Outages, ...]
    index: Ints  # (hours, parts), into `sets`

    @cached_property
    def switched_units(self) -> list[int]:
        """The generators that are out at some time."""
        return sorted({unit for out in self.sets for unit in out.generators})

    def at(self, hour: int, minute: float) -> Outages:
        return self.sets[self.index[hour, int(minute * self.index.shape[1] // 60)]]

    def in_hour(self, hour: int) -> Outages:
        """Return what an hour is planned with: half past's branches, and every unit that runs."""
        middle = self.at(hour, 30)
        if self.index.shape[1] == 1:
            return middle
        idle = middle.generators.intersection(*(self.sets[k].generators for k in self.index[hour]))
        return Outages(middle.branches, idle)

    def unplanned(self, hour: int, seen: Outages) -> Outages:
        """Return those of the outages `seen` in an hour that no part of it has."""
        own = [self.sets[k] for k in self.index[hour]]
        return Outages(
            seen.branches.difference(*(out.branches for out in own)),
            seen.generators.difference(*(out.generators for out in own)),
        )


@dataclass(frozen=True, eq=False)
class Solutions:
    """The power flow results that snapshots hold, as means over each hour. NaN: there is none."""

    vm_pu: Floats  # (hours, buses), of the hour's last tick
    loss_mw: Floats  # by hour


@dataclass(frozen=True, eq=False)
class Record:
    """The set points and device values that were in force. A value may lie between steps."""

    controls: Ints
    values: Floats  # (hours, parts, controls)
    solutions: Solutions | None = None

    def at(self, hour: int, minute: float) -> Floats:
        return self.values[hour, int(minute * self.values.shape[1] // 60)]

    def start(self, system: System, hour: int, on_steps: bool = True) -> Floats:
        """Return the setting from which a run starts in this hour."""
        setting = system.initial.copy()
        setting[self.controls] = self.at(hour, 0)
        return system.placed(setting, system.positions(setting)) if on_steps else setting


def starting_at(system: System, setting: Floats) -> System:
    """Return the system with these positions and voltage set points as its initial ones."""
    grid, positions = system.grid, system.positions(setting).tolist()
    steps = [replace(d.steps, initial=k) for d, k in zip(system.devices, positions, strict=True)]
    by_bus = np.full(len(grid.buses), np.nan)
    by_bus[system.vm_buses] = setting[system.part["vm"]]
    vm_pu = by_bus[grid.regulated_bus]
    units = replace(grid.generators, vm_pu=np.where(np.isnan(vm_pu), grid.generators.vm_pu, vm_pu))
    count = len(system.taps)
    return replace(
        system,
        grid=replace(grid, generators=units),
        taps=tuple(replace(t, steps=s) for t, s in zip(system.taps, steps[:count], strict=True)),
        banks=tuple(replace(b, steps=s) for b, s in zip(system.banks, steps[count:], strict=True)),
    )
