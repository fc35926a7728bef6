"""A grid with its controls.

A *setting* is one value for each control, in the order taps, banks, `vm`, `p`, `q`. The first two
kinds are the devices, and `positions` are whole numbers for those alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.devices import Bank, Device, TapChanger
from rvsim.grid.injections import Injections
from rvsim.grid.inverters import Inverter, InverterTable
from rvsim.grid.model import Grid, numbered
from rvsim.grid.objective import Objective, Weights, weights_of
from rvsim.grid.step_tables import StepTables

KINDS = ("tap", "shunt", "vm", "p", "q")
UNITS = {"tap": "ratio", "shunt": "Mvar", "vm": "pu", "p": "MW", "q": "Mvar"}


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class System:
    """A grid with the devices and set points that may be moved."""

    grid: Grid
    taps: tuple[TapChanger, ...] = ()
    banks: tuple[Bank, ...] = ()
    p_units: Ints = field(default_factory=_none)  # generators whose MW is a control
    q_units: Ints = field(default_factory=_none)  # unregulated generators whose Mvar is a control
    free_power: bool = False  # optimisers also keep the slack within its MW limits
    branch_limits: bool = True
    hold: tuple[str, ...] = ()  # ids of controls that no method moves
    release: tuple[str, ...] = ()  # ids that methods may move, whatever the grid or `hold` says
    objective: Objective | None = None  # None: least loss, and no cost is reported
    curtailable: Ints = field(default_factory=_none)  # the `p_units` whose control is a cap
    vm_ramp_pu: float | None = None  # the most that a method moves a set point in an hour
    infeed_q_mvar: tuple[float, float] | None = None  # for the regulating units of each slack bus
    inverters: tuple[Inverter, ...] = ()
    slack_range_scored: bool = False  # a slack beyond its own Mvar range is a violation
    # By generator: its weight in a shared slack. With none, the slack units balance the MW alone.
    participation: dict[int, float] = field(default_factory=dict)
    # A method orders no smaller change of a set point, unless a limit needs it.
    vm_dead_band_pu: float = 0.0
    q_dead_band_share: float = 0.0  # of each `q` control's range

    @classmethod
    def of_file(cls, grid: Grid) -> "System":
        """Return a grid with no devices, and with the slack that its file asks for."""
        if grid.feeder:
            return cls(grid, inverters=grid.feeder.inverters)
        return cls(grid, participation=grid.slack_weights if grid.shares_slack else {})

    @cached_property
    def balancing_weight(self) -> Floats:
        """By generator: its `participation`, or 0 if the weather or its Mvar is tied to its MW."""
        units, curved = self.grid.generators, self.grid.capability.units
        weight = np.zeros(len(units))
        weight[list(self.participation)] = list(self.participation.values())
        weight[self.curtailable] = weight[self.inverter_table.units] = 0.0
        weight[curved[~units.regulates[curved]]] = 0.0
        return weight

    @cached_property
    def inverter_table(self) -> InverterTable:
        return InverterTable(self.inverters)

    @cached_property
    def most_mw(self) -> Floats:
        """By generator: the most MW that its inverter passes, either way; inf if it has none."""
        most_mw = np.full(len(self.grid.generators), np.inf)
        for inverter in self.inverters:
            most_mw[inverter.unit] = inverter.rating_mva if inverter.clips_mw else np.inf
        return most_mw

    def available_mw(self, injections: Injections) -> Floats:
        """By generator: its scheduled MW within its inverter's rating, before any curtailment."""
        return np.minimum(np.maximum(injections.gen_p_mw, -self.most_mw), self.most_mw)

    @cached_property
    def devices(self) -> tuple[Device, ...]:
        return (*self.taps, *self.banks)

    @cached_property
    def vm_buses(self) -> Ints:
        """The buses with a voltage set point, in bus order."""
        units = self.grid.generators
        regulating = units.in_service & units.regulates & self.grid.buses.in_service[units.bus]
        return np.unique(self.grid.regulated_bus[regulating])

    @cached_property
    def part(self) -> dict[str, slice]:
        """The slice of a setting that holds each kind of control, and `devices`."""
        groups = (self.taps, self.banks, self.vm_buses, self.p_units, self.q_units)
        edges = np.cumsum([0, *map(len, groups)]).tolist()
        parts = {kind: slice(edges[k], edges[k + 1]) for k, kind in enumerate(KINDS)}
        return parts | {"devices": slice(0, edges[2])}

    @cached_property
    def ids(self) -> tuple[str, ...]:
        units, site, seen = self.grid.generators, self.grid.generator_sites, dict[str, int]()
        regulating = np.flatnonzero(units.in_service & units.regulates)[::-1]
        targets = self.grid.regulated_bus[regulating].tolist()
        local = {b: site[g] for b, g in zip(targets, regulating, strict=True) if units.bus[g] == b}
        return (
            *(device.id for device in self.devices),
            *(f"vm:{local.get(b, self.grid.buses.number[b])}" for b in self.vm_buses),
            *(numbered(f"p:{site[g]}", seen) for g in self.p_units),
            *(numbered(f"q:{site[g]}", seen) for g in self.q_units),
        )

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.ids)}

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        return tuple(k for k in KINDS for _ in range(self.part[k].start, self.part[k].stop))

    @cached_property
    def held(self) -> Bools:
        """By control: whether methods must leave it as it stands. Outside controllers need not."""
        units, by_file = self.grid.generators, np.array(self.grid.held_units, np.int64)
        held = np.zeros(len(self.ids), bool)
        held_buses = self.grid.regulated_bus[by_file[units.in_service[by_file]]]
        held[self.part["vm"]] = np.isin(self.vm_buses, held_buses)
        held[self.part["p"]] = np.isin(self.p_units, by_file)
        held[[self.index[name] for name in self.hold]] = True
        held[[self.index[name] for name in self.release]] = False
        held.flags.writeable = False
        return held

    def bounds(self, setting: Floats) -> tuple[Floats, Floats]:
        """The range that a method has for each control. Held ones are pinned at `setting`."""
        return np.where(self.held, setting, self.low), np.where(self.held, setting, self.high)

    @cached_property
    def p_is_cap(self) -> Bools:
        """By `p` control: whether its unit gives the lesser of it and the MW that are available."""
        return np.isin(self.p_units, self.curtailable)

    def bounds_at(self, injections: Injections, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Copies of the ranges, narrowed to what the units can give. NaN stays NaN."""
        low, high = low.copy(), high.copy()
        available_mw = np.maximum(injections.gen_p_mw[self.p_units], 0.0)
        for limit in (low[self.part["p"]], high[self.part["p"]]):
            np.minimum(limit, available_mw, out=limit, where=self.p_is_cap)
            if self.inverters:
                np.clip(limit, -self.most_mw[self.p_units], self.most_mw[self.p_units], out=limit)
        if self.inverters and len(self.q_units):
            p_mw, most_mw, table = (
                injections.gen_p_mw.copy(),
                high[self.part["p"]],
                self.inverter_table,
            )
            p_mw[self.p_units] = np.where(np.isnan(most_mw), p_mw[self.p_units], most_mw)
            most_mvar = np.full(len(p_mw), np.inf)
            most_mvar[table.units] = table.capability_mvar(p_mw[table.units])
            for limit in (low[self.part["q"]], high[self.part["q"]]):
                np.clip(limit, -most_mvar[self.q_units], most_mvar[self.q_units], out=limit)
        return low, high

    @cached_property
    def move_prices(self) -> Floats:
        """By device: the money that one unit of its budget costs."""
        prices = self.objective or Objective()
        return np.array([prices.move_prices.get(d.id, prices.move) for d in self.devices], float)

    @property
    def order_price(self) -> float:
        """The money that each change of a set point costs."""
        return self.objective.set_point if self.objective else 0.0

    @cached_property
    def is_set_point(self) -> Bools:
        """By control: whether it is a `vm` or a `q`, whose changes are counted as orders."""
        return np.isin(np.array(self.kinds, str), ("vm", "q"))

    def orders(self, before: Floats, after: Floats) -> Bools:
        """Return which set points differ between settings. To follow a schedule is a value too."""
        return self.is_set_point & (before != after) & ~(np.isnan(before) & np.isnan(after))

    @cached_property
    def dead_bands(self) -> Floats:
        """By control: the least change that a method orders. It is never more than the ramp."""
        bands, q = np.zeros(len(self.ids)), self.part["q"]
        bands[self.part["vm"]] = min(self.vm_dead_band_pu, self.vm_ramp_pu or np.inf)
        bands[q] = self.q_dead_band_share * np.nan_to_num(self.high[q] - self.low[q], posinf=0.0)
        return bands

    @cached_property
    def weights(self) -> Weights:
        return weights_of(self.objective or Objective(), self.move_prices, self.grid)

    @cached_property
    def first(self) -> Ints:
        """Each device's lowest position."""
        return np.array([d.steps.first for d in self.devices], np.int64)

    @cached_property
    def last(self) -> Ints:
        return np.array([d.steps.last for d in self.devices], np.int64)

    @cached_property
    def step(self) -> Floats:
        """Each device's step, or its mean step if they are uneven."""
        return np.array([d.steps.step for d in self.devices], float)

    @cached_property
    def _steps(self) -> StepTables:
        return StepTables([device.steps for device in self.devices])

    def values(self, positions: Ints | Floats | Sequence[int]) -> Floats:
        """Device values at positions; the last axis runs over devices."""
        return self._steps.values(np.asarray(positions))

    def relaxed_positions(self, settings: Floats) -> Floats:
        """The fractional positions of settings whose devices may stand between steps."""
        return self._steps.positions(settings[..., self.part["devices"]])

    def positions(self, settings: Floats) -> Ints:
        nearest = np.rint(self.relaxed_positions(settings)).astype(np.int64)
        return np.minimum(np.maximum(nearest, self.first), self.last)  # np.clip is slow

    def placed(self, settings: Floats, positions: Ints | Floats) -> Floats:
        """A copy of settings with the devices at `positions`."""
        moved = settings.copy()
        moved[..., self.part["devices"]] = self.values(positions)
        return moved

    @cached_property
    def low(self) -> Floats:
        buses, units = self.grid.buses, self.grid.generators
        devices = np.minimum(self.values(self.first), self.values(self.last))
        return self._join(devices, buses.vm_min_pu, units.p_min_mw, units.q_min_mvar)

    @cached_property
    def high(self) -> Floats:
        buses, units = self.grid.buses, self.grid.generators
        devices = np.maximum(self.values(self.first), self.values(self.last))
        return self._join(devices, buses.vm_max_pu, units.p_max_mw, units.q_max_mvar)

    @cached_property
    def initial(self) -> Floats:
        """The starting setting. `p` and `q` are NaN, which means that they follow the schedule."""
        units = self.grid.generators
        regulating = units.in_service & units.regulates
        vm_pu = np.ones(len(self.grid.buses))
        vm_pu[self.grid.regulated_bus[regulating]] = units.vm_pu[regulating]
        scheduled = np.full(len(units), np.nan)
        devices = self.values([d.steps.initial for d in self.devices])
        return self._join(devices, vm_pu, scheduled, scheduled)

    def _join(self, devices: Floats, vm_pu: Floats, p_mw: Floats, q_mvar: Floats) -> Floats:
        joined = np.concatenate(
            [devices, vm_pu[self.vm_buses], p_mw[self.p_units], q_mvar[self.q_units]]
        )
        joined.flags.writeable = False
        return joined
