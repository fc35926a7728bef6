"""A run's points: their ids, their descriptions and their true values."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import translate
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.result import loading
from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import KINDS, UNITS
from rvsim.plant.interface import Frame
from rvsim.plant.overrides import Override
from rvsim.scenario.study import Study

_NOT_ANALOGUE = (*KINDS, "position", "budget", "closed", "running", "insecure_outages")


@dataclass(frozen=True, eq=False)
class _Elements:
    """Buses, branches, generators or controls, and the rows of them that have points."""

    rows: Ints
    labels: Sequence[str]
    names: Sequence[str]

    def only(self, rows: Ints) -> "_Elements":
        return _Elements(rows, self.labels, self.names)


@dataclass(frozen=True, eq=False)
class _Group:
    kind: str
    unit: str
    table: _Elements
    low: Floats | Ints | float = math.nan  # by row
    high: Floats | Ints | float = math.nan

    def id(self, row: int) -> str:
        label = self.table.labels[row]
        return label if self.kind in KINDS else f"{self.kind}:{label}".removesuffix(":")


def _controls(study: Study) -> _Elements:
    system, grid = study.system, study.system.grid
    units = np.append(system.p_units, system.q_units)
    names = [device.name for device in system.devices]
    names += [grid.buses.name[bus] for bus in system.vm_buses]
    names += [grid.generators.name[unit] for unit in units]
    return _Elements(np.arange(len(system.ids)), system.ids, names)


def _with_aliases(grid: Grid) -> Ints:
    """Return all bus indices, then the index of each bus number that a closed switch merged."""
    return np.array([*range(len(grid.buses)), *grid.aliases.values()])


def _groups(study: Study, network: Network, stability: bool) -> list[_Group]:
    system, grid = study.system, study.system.grid
    buses, branches, units = grid.buses, grid.branches, grid.generators
    controls = _controls(study)
    devices = controls.only(controls.rows[system.part["devices"]])
    own = np.flatnonzero(buses.in_service & ~buses.auxiliary)
    at, numbers = _with_aliases(grid), [*buses.number, *grid.aliases]
    bus = _Elements(own, list(map(str, numbers)), [buses.name[k] for k in at])
    node = bus.only(np.append(own, np.arange(len(buses), len(at))))
    branch = _Elements(np.flatnonzero(branches.in_service), grid.branch_labels, branches.name)
    unit = _Elements(np.flatnonzero(units.in_service), grid.generator_labels, units.name)
    total = _Elements(np.arange(1), [""], [""])
    margins = [_Group("load_margin", "ratio", total), _Group("reserve", "Mvar", total)]
    return [
        *(
            _Group(k, UNITS[k], controls.only(controls.rows[part]), system.low, system.high)
            for k, part in system.part.items()
            if k in KINDS
        ),
        _Group("position", "", devices, system.first, system.last),
        _Group("budget", study.budget.count, devices, 0, study.budget.per_day),
        _Group("voltage", "pu", node, buses.vm_min_pu[at], buses.vm_max_pu[at]),
        _Group("angle", "degrees", node),
        _Group("load_p", "MW", bus),
        _Group("load_q", "Mvar", bus),
        _Group("from_p", "MW", branch),
        _Group("from_q", "Mvar", branch),
        _Group("to_p", "MW", branch),
        _Group("to_q", "Mvar", branch),
        _Group("loading", "percent", branch.only(np.flatnonzero(network.rated)), high=100),
        _Group("closed", "", branch),
        _Group("gen_p", "MW", unit, units.p_min_mw, units.p_max_mw),
        _Group("gen_q", "Mvar", unit, units.q_min_mvar, units.q_max_mvar),
        _Group("running", "", unit),
        _Group("available_p", "MW", unit.only(system.curtailable)),
        _Group("loss", "MW", total),
        _Group("unserved", "MW", total),
        *(margins if stability else []),
        *([_Group("insecure_outages", "", total, high=0)] if study.security else []),
    ]


class Points:
    """The immutable point list. Controls come first, so a control's index is its point's too."""

    def __init__(self, study: Study, stability: bool) -> None:
        self.study, self._network = study, Network(study.system)
        self._groups = _groups(study, self._network, stability)
        self._places: Ints | None = None
        self._in_service = lru_cache(4)(self._service_flags)
        self.rows = [(group, row) for group in self._groups for row in group.table.rows.tolist()]
        self.ids = [group.id(row) for group, row in self.rows]
        self.index = {name: k for k, name in enumerate(self.ids)}
        self.analogue = np.array([group.kind not in _NOT_ANALOGUE for group, _ in self.rows])
        # Budgets come from the ledger, not over a telemetry link.
        self.telemetered = np.array([group.kind != "budget" for group, _ in self.rows])
        self.matching = lru_cache(256)(self._matching)

    def _matching(self, pattern: str) -> Bools:
        fits = re.compile(translate(pattern.replace("[", "[[]"))).match
        return np.array([fits(name) is not None for name in self.ids])

    def values(self, frame: Frame) -> Floats:
        """Return each point's true value, or NaN where it has none."""
        return np.concatenate(list(self.columns(frame).values()))[self._places]

    def columns(self, frame: Frame, values: Floats | None = None) -> dict[str, Any]:
        """Return the frame's quantities by kind, with the points' `values` in place, if given."""
        system = self.study.system
        moment, reading, flow = frame.moment, frame.reading, frame.reading.flow
        setting, vm_pu = frame.orders, flow.vm_pu
        if len(system.p_units) or len(system.q_units):
            p_mw, q_mvar = self._network.dispatch(moment.injections, setting, vm_pu)
            setting = setting.copy()
            setting[system.part["p"]] = p_mw[system.p_units]
            setting[system.part["q"]] = q_mvar[system.q_units]
        power, current, impedance = moment.injections.load_mva
        load_mva = power + vm_pu * (current + vm_pu * impedance)
        closed, running = self._in_service(moment.outages)
        columns = {
            "setting": setting,
            "position": system.positions(setting),
            "budget": frame.remaining,
            "voltage": vm_pu,
            "angle": np.degrees(np.arctan2(flow.v_pu.imag, flow.v_pu.real)),
            "load_p": load_mva.real,
            "load_q": load_mva.imag,
            "from_p": flow.s_from_mva.real,
            "from_q": flow.s_from_mva.imag,
            "to_p": flow.s_to_mva.real,
            "to_q": flow.s_to_mva.imag,
            "loading": 100 * loading(self._network, flow),
            "closed": closed,
            "gen_p": flow.gen_p_mw,
            "gen_q": flow.gen_q_mvar,
            "running": running,
            "available_p": moment.injections.gen_p_mw * running,
            "loss": (flow.loss_mw,),
            "unserved": (flow.unserved_mw,),
            "load_margin": (math.nan if reading.load_margin is None else reading.load_margin,),
            "reserve": (math.nan if reading.reserve_mvar is None else reading.reserve_mvar,),
            "insecure_outages": (reading.security.insecure if reading.security else math.nan,),
        }
        if self._places is None:
            self._places = self._places_in(columns)
        if values is None:
            return columns
        joined = np.concatenate(list(columns.values()))
        joined[self._places[::-1]] = values[::-1]  # a bus's own point goes before a merged one's
        ends = list(accumulate(map(len, columns.values())))
        return dict(zip(columns, np.split(joined, ends), strict=False))

    def _places_in(self, columns: Mapping[str, Any]) -> Ints:
        """Return each point's index in the columns joined end to end."""
        starts = dict(zip(columns, accumulate(map(len, columns.values()), initial=0), strict=False))
        nodes = _with_aliases(self._network.grid)
        return np.concatenate(
            [
                starts["setting" if group.kind in KINDS else group.kind]
                + (nodes[rows] if group.kind in ("voltage", "angle") else rows)
                for group in self._groups
                for rows in [group.table.rows]
            ]
        )

    def _service_flags(self, outages: Outages) -> tuple[Floats, Floats]:
        grid = self._network.grid
        closed, running = np.ones(len(grid.branches)), np.ones(len(grid.generators))
        closed[list(outages.branches)] = 0
        running[list(outages.generators)] = 0
        return closed, running

    def substituted(self, overrides: Sequence[Override]) -> list[int]:
        """Return the indices of the points whose values these overrides set."""
        grid, ids = self._network.grid, list[str]()
        units = grid.generators
        for override in overrides:
            axis = "p" if override.quantity.endswith("_mw") else "q"
            able = (units.bus == override.bus) & units.in_service
            able &= ~(units.slack if axis == "p" else units.regulates)
            if override.quantity.startswith("generation") and able.any():
                ids += [f"gen_{axis}:{grid.generator_labels[k]}" for k in np.flatnonzero(able)]
            else:
                ids.append(f"load_{axis}:{grid.buses.number[override.bus]}")
        return [self.index[name] for name in ids if name in self.index]
