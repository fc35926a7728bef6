"""The grid as frozen arrays, in the state that its file gives.

Buses are addressed by index everywhere; `Buses.number` holds the user's numbers. Out-of-service
parts stay in the tables. Per-unit values are on `Grid.base_mva` and each bus's `base_kv`.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.errors import nearest, refuse
from rvsim.grid.capability import Capability, QCurve
from rvsim.grid.devices import Bank, TapChanger
from rvsim.grid.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Buses:
    """The grid's buses, as arrays with one entry for each."""

    number: np.ndarray  # whole numbers or, on a feeder, text such as `671.1`
    name: tuple[str, ...]
    in_service: Bools
    auxiliary: Bools  # added by the reader: a star point or an open line end. Never reported.
    area: Ints
    base_kv: Floats  # 0 where the file has none
    vm_min_pu: Floats
    vm_max_pu: Floats
    shunt_mva: Complexes  # G + jB at 1 pu, the file's banks included: +G draws MW, +B gives Mvar
    vm_start_pu: Floats
    va_start_deg: Floats  # at a slack, the reference angle
    zone: Ints | None = None  # 0 or None where the format has no zones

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
    ratio: Floats  # 1 on a line; the file's tap positions are included
    ratio_to: Floats
    shift_deg: Floats
    rating_mva: Floats  # at the from end; inf where there is none
    rated_by_current: Bools  # each end's rating is a current: its MVA at 1 pu of that end's bus
    rating_to_mva: Floats | None = None  # at the to end; None or NaN: the same as at the from end
    # (from or to end, branches): shunt admittance at the bus itself, which no ratio acts on
    y_outer_pu: Complexes | None = None

    def __len__(self) -> int:
        return len(self.from_bus)

    @cached_property
    def ratings_mva(self) -> Floats:
        """(from or to end, branches): the rating, or inf."""
        far = self.rating_mva if self.rating_to_mva is None else self.rating_to_mva
        return np.array([self.rating_mva, np.where(np.isnan(far), self.rating_mva, far)])

    @cached_property
    def outer_pu(self) -> Complexes:
        """`y_outer_pu`, or zeros."""
        return np.zeros((2, len(self)), complex) if self.y_outer_pu is None else self.y_outer_pu

    @cached_property
    def has_rating(self) -> Bools:
        return np.isfinite(self.ratings_mva.min(axis=0))


@dataclass(frozen=True, eq=False)
class Generators:
    """The grid's generating units, as arrays with one entry for each."""

    name: tuple[str, ...]
    bus: Ints
    in_service: Bools
    slack: Bools
    regulates: Bools  # holds `vm_pu` (every slack does); the others inject `q_mvar`
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats  # of units on one bus, the last in service sets it, as in MATPOWER
    p_min_mw: Floats
    p_max_mw: Floats
    q_min_mvar: Floats  # limits may be infinite, never NaN
    q_max_mvar: Floats
    rating_mva: Floats
    xs_pu: Floats  # synchronous reactance on the unit's own rating

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True)
class Regulation:
    """How a regulating unit differs from a machine that holds its own bus."""

    bus: int  # where it holds its `vm_pu`
    share: float = 100.0  # plants that hold one bus share its Mvar by their units' summed shares
    limit_exponent: int = 0  # its limits are times its own bus's V^this: 1 a STATCOM, 2 an SVC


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
class Sites:
    """The file's bus numbers for each element, by index, where they differ from the model's:
    closed switches merge buses, and open ends and star points have no number in the file.

    A leg of a three-winding transformer is `3-40-12/40`: the transformer's buses, and its own.
    """

    branches: dict[int, str] = field(default_factory=dict)
    generators: dict[int, str] = field(default_factory=dict)
    loads: dict[int, str] = field(default_factory=dict)
    # A PSS/E case's ids of its branches and generators, by which its outage lists name them.
    circuits: dict[int, str] = field(default_factory=dict)
    machines: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Outages:
    """Indices of the branches and generators that are out, beyond those out in the file."""

    branches: frozenset[int] = frozenset()
    generators: frozenset[int] = frozenset()

    def __or__(self, other: "Outages") -> "Outages":
        if not other.branches and not other.generators:
            return self
        return Outages(self.branches | other.branches, self.generators | other.generators)


INTACT = Outages()


@dataclass(frozen=True, eq=False)
class Grid:
    """A power grid's equipment and limits, in the state that its file gives."""

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads
    tap_changers: tuple[TapChanger, ...] = ()  # the file's own
    banks: tuple[Bank, ...] = ()
    aliases: dict[int, int] = field(default_factory=dict)  # number -> index, of merged buses
    notices: tuple[str, ...] = ()  # what the reader assumed or left out
    sites: Sites = field(default_factory=Sites)
    held_units: tuple[int, ...] = ()  # generators that the file marks as not controllable
    # What the file says of a generator: "pv", "wind", "storage" or "dc_link" (one end of a link).
    unit_kinds: dict[int, str] = field(default_factory=dict)
    # Devices whose steps the file gives, but which it does not let move. A scenario may free them.
    locked_taps: tuple[TapChanger, ...] = ()
    locked_banks: tuple[Bank, ...] = ()
    unlimited_buses: tuple[int, ...] = ()  # the file gives them neither voltage limit
    regulation: dict[int, Regulation] = field(default_factory=dict)  # by regulating generator
    clipped_units: tuple[
        int, ...
    ] = ()  # static generators whose Mvar the power flow keeps in range
    q_curves: dict[int, QCurve] = field(default_factory=dict)  # by generator
    shares_slack: bool = False  # the file asks for a shared slack
    slack_weights: dict[int, float] = field(default_factory=dict)  # the file's, by generator
    # By bus number: x and y, or longitude and latitude. They are only drawn.
    coordinates: dict[Any, tuple[float, float]] = field(default_factory=dict)
    # In service here only because a history runs them: the file has them off, or lacks them.
    idle: Outages = INTACT
    feeder: Feeder | None = None  # with one, the buses are phase nodes and OpenDSS solves them

    def require_balanced(self, what: str) -> None:
        """Refuse a feeder for something that works on rvsim's own equations."""
        if self.feeder is not None:
            cause = f"{what} needs rvsim's balanced model, and this is an unbalanced feeder"
            raise refuse(self.name, "", cause)

    @cached_property
    def limited(self) -> Bools:
        """By bus: whether its voltage limits count. On a feeder, only a load's do."""
        return self.feeder.loaded if self.feeder else ~self.buses.auxiliary

    def unit_vm_pu(self, vm_pu: Floats) -> Floats:
        """Return the voltage at each generator, given that at each bus."""
        return self.feeder.unit_vm_pu(vm_pu) if self.feeder else vm_pu[self.generators.bus]

    def buses_named(self, name: int | str) -> list[int]:
        """Return the bus with this number or, on a feeder, one phase node or all of a bus."""
        text = str(name).lower()
        if self.feeder:
            named = (self.buses.number == text) | (np.array(self.buses.name) == text)
            return np.flatnonzero(named & ~self.buses.auxiliary).tolist()
        number = int(text) if re.fullmatch(r"-?\d{1,19}", text) else None
        return [self.bus_index[number]] if number in self.bus_index else []

    @cached_property
    def bus_zones(self) -> Ints:
        """By bus: its zone, or its area in a format that has only those."""
        zone = self.buses.zone
        return zone if zone is not None and zone.any() else self.buses.area

    @cached_property
    def regulated_bus(self) -> Ints:
        """By generator: the bus whose voltage it holds, if it regulates.

        Of units on one bus, the last in service decides. A slack bus is held by its own units
        alone, and so they hold no other.
        """
        units, target = self.generators, np.arange(len(self.buses))
        eligible = self.buses.in_service.copy()
        eligible[units.bus[units.in_service & units.slack]] = False
        for unit in np.flatnonzero(units.in_service & units.regulates) if self.regulation else ():
            own = units.bus[unit]
            wanted = self.regulation.get(int(unit), Regulation(own)).bus
            target[own] = wanted if eligible[own] and eligible[wanted] else own
        return np.where(units.regulates, target[units.bus], units.bus)

    @cached_property
    def capability(self) -> Capability:
        units = self.generators
        return Capability(np.array([units.q_min_mvar, units.q_max_mvar]), self.q_curves)

    @cached_property
    def limit_exponent(self) -> Ints:
        """By generator: its `Regulation.limit_exponent`."""
        exponent = np.zeros(len(self.generators), np.int64)
        exponent[list(self.regulation)] = [r.limit_exponent for r in self.regulation.values()]
        return exponent

    @cached_property
    def bus_index(self) -> dict[Any, int]:
        """The index of each of the user's bus numbers."""
        own = np.flatnonzero(~self.buses.auxiliary)
        return dict(zip(self.buses.number[own].tolist(), own.tolist(), strict=True)) | self.aliases

    @cached_property
    def branch_ends(self) -> tuple[str, ...]:
        number, branches = self.buses.number, self.branches
        ends = zip(
            number[branches.from_bus].tolist(), number[branches.to_bus].tolist(), strict=True
        )
        return tuple(self.sites.branches.get(k, f"{f}-{t}") for k, (f, t) in enumerate(ends))

    @cached_property
    def generator_sites(self) -> tuple[str, ...]:
        numbers = self.buses.number[self.generators.bus].tolist()
        return tuple(self.sites.generators.get(k, str(n)) for k, n in enumerate(numbers))

    @cached_property
    def load_sites(self) -> tuple[str, ...]:
        numbers = self.buses.number[self.loads.bus].tolist()
        return tuple(self.sites.loads.get(k, str(n)) for k, n in enumerate(numbers))

    def on_bus(self, number: int, sites: tuple[str, ...], buses: Ints) -> Bools:
        """Select the elements at this bus of the file, or else those at a bus merged with it."""
        own = np.array(sites, str) == str(number)
        return own if own.any() else buses == self.bus_index.get(number, -1)

    @cached_property
    def branch_labels(self) -> tuple[str, ...]:
        """Labels `6-9`, then `6-9:2`, in file order; branches out of service come last."""
        return _labels(self.branch_ends, self.branches.in_service, self.idle.branches)

    @cached_property
    def generator_labels(self) -> tuple[str, ...]:
        """The bus number, then `BUS:2`, by the same rule as branches."""
        return _labels(self.generator_sites, self.generators.in_service, self.idle.generators)

    @cached_property
    def outage_labels(self) -> tuple[str, ...]:
        """By branch: its label, or its transformer's if it is a leg of a three-winding one."""
        if self.feeder:
            return self.feeder.branch_elements
        firsts = [k for k, ends in self.sites.branches.items() if "/" in ends][::3]
        wholes = [self.branch_ends[k].partition("/")[0] for k in firsts]
        on = np.array([self.branches.in_service[k : k + 3].any() for k in firsts], bool)
        labels = list(self.branch_labels)
        for k, label in zip(firsts, _labels(wholes, on), strict=True):
            labels[k : k + 3] = [label] * 3
        return tuple(labels)

    @cached_property
    def branches_named(self) -> dict[str, tuple[int, ...]]:
        """The branches behind each label that an outage may use: one, or three windings."""
        named: dict[str, tuple[int, ...]] = {}
        for k, label in enumerate(self.outage_labels):
            named[label] = (*named.get(label, ()), k)
        return named | {label: (k,) for k, label in enumerate(self.branch_labels)}

    def outages(self, branches: Iterable[str], generators: Iterable[str]) -> Outages:
        """Return the outages of the branches and generators with these labels."""
        return Outages(
            frozenset(k for label in branches for k in self.branches_named[label]),
            frozenset(map(self.generator_labels.index, generators)),
        )

    def unknown_bus_message(self, number: int | str) -> str:
        if self.feeder or isinstance(number, str):
            return f"there is no bus {number!r}; {nearest(str(number), map(str, self.bus_index))}"
        closest = min(self.bus_index, key=lambda known: abs(known - number))
        return f"there is no bus {number}; the nearest number is {closest}"


def numbered(label: str, seen: dict[str, int]) -> str:
    """Return `label` the first time and `label:2` the second, counting in `seen`."""
    seen[label] = seen.get(label, 0) + 1
    return label if seen[label] == 1 else f"{label}:{seen[label]}"


def bus_numbers(label: str) -> list[int]:
    """Return the bus numbers in a label or a control's id: 6 and 9 for `6-9:2` or `tap:6-9`."""
    site = re.split("[:/]", re.sub("^[a-z]+:", "", label))[0]
    return [int(number) for number in re.findall(r"(?<!\d)-?\d+", site)]


def _labels(sites: Sequence[str], in_service: Bools, idle: Iterable[int] = ()) -> tuple[str, ...]:
    in_service = in_service.copy()
    in_service[list(idle)] = False
    labels, seen = [""] * len(sites), dict[str, int]()
    for k in np.argsort(~in_service, kind="stable"):
        labels[k] = numbered(sites[k], seen)
    return tuple(labels)
