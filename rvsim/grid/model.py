"""The grid as frozen arrays, in the state that its file gives.

Buses are addressed by index everywhere; `Buses.number` holds the user's numbers. Out-of-service
parts stay in the tables. Per-unit values are on `Grid.base_mva` and each bus's `base_kv`.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.grid.devices import Bank, TapChanger


@dataclass(frozen=True, eq=False)
class Buses:
    number: Ints
    name: tuple[str, ...]
    in_service: Bools
    auxiliary: Bools  # ours, not the user's: a star point or an open line end. Never reported.
    area: Ints
    base_kv: Floats  # 0 where the file has none
    vm_min_pu: Floats
    vm_max_pu: Floats
    shunt_mva: Complexes  # G + jB at 1 pu, own banks included: +G draws MW, +B gives Mvar
    vm_start_pu: Floats
    va_start_deg: Floats  # at a slack, the reference angle

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections between two ideal transformers, `ratio`∠`shift_deg` : 1 and 1 : `ratio_to`."""

    name: tuple[str, ...]
    from_bus: Ints
    to_bus: Ints
    in_service: Bools
    transformer: Bools
    z_pu: Complexes  # the series impedance seen from the from end
    z_back_pu: Complexes  # and from the to end; it differs only in network equivalents
    y_from_pu: Complexes  # shunt admittance at each end, inside the ideal transformers
    y_to_pu: Complexes
    ratio: Floats  # 1 on a line; own tap changers' positions are included
    ratio_to: Floats
    shift_deg: Floats
    rating_mva: Floats  # inf where there is none
    rated_by_current: Bools  # the rating is a current: `rating_mva` at 1 pu

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(frozen=True, eq=False)
class Generators:
    name: tuple[str, ...]
    bus: Ints
    in_service: Bools
    slack: Bools
    regulates: Bools  # holds `vm_pu` (every slack does); the others inject `q_mvar`
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats  # where units on one bus disagree, the last in service holds, as in MATPOWER
    p_min_mw: Floats
    p_max_mw: Floats
    q_min_mvar: Floats  # limits may be infinite, never NaN
    q_max_mvar: Floats
    rating_mva: Floats
    xs_pu: Floats  # synchronous reactance on the unit's own rating

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Loads:
    """Demand at 1 pu. The shares hold the active share in `real` and the reactive in `imag`."""

    name: tuple[str, ...]
    bus: Ints
    in_service: Bools
    s_mva: Complexes
    current_share: Complexes
    impedance_share: Complexes

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads
    tap_changers: tuple[TapChanger, ...] = ()  # the file's own
    banks: tuple[Bank, ...] = ()
    aliases: dict[int, int] = field(default_factory=dict)  # number -> index, for switched-on buses
    notices: tuple[str, ...] = ()  # what the reader assumed or left out

    @cached_property
    def bus_index(self) -> dict[int, int]:
        """The index of each of the user's bus numbers."""
        own = np.flatnonzero(~self.buses.auxiliary)
        return dict(zip(self.buses.number[own].tolist(), own.tolist(), strict=True)) | self.aliases

    @cached_property
    def branch_labels(self) -> tuple[str, ...]:
        """`6-9`, then `6-9:2`, in file order; branches out of service are numbered last."""
        number, branches = self.buses.number, self.branches
        labels, seen = [""] * len(branches), dict[str, int]()
        for k in np.argsort(~branches.in_service, kind="stable"):
            ends = f"{number[branches.from_bus[k]]}-{number[branches.to_bus[k]]}"
            labels[k] = numbered(ends, seen)
        return tuple(labels)

    @cached_property
    def generator_labels(self) -> tuple[str, ...]:
        """The bus number, then `BUS:2`, by the same rule as branches."""
        units = self.generators
        labels, seen = [""] * len(units), dict[str, int]()
        for k in np.argsort(~units.in_service, kind="stable"):
            labels[k] = numbered(str(self.buses.number[units.bus[k]]), seen)
        return tuple(labels)


@dataclass(frozen=True)
class Outages:
    """Indices of the branches and generators that are out, beyond those out in the file."""

    branches: frozenset[int] = frozenset()
    generators: frozenset[int] = frozenset()


INTACT = Outages()


def numbered(label: str, seen: dict[str, int]) -> str:
    """`label` the first time, `label:2` the second; counts in `seen`."""
    seen[label] = seen.get(label, 0) + 1
    return label if seen[label] == 1 else f"{label}:{seen[label]}"
