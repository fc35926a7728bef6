"""Read a series of solved cases, one at a time, and keep only the numbers that change."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvsim import feedback
from rvsim.arrays import Complexes, Floats, Ints
from rvsim.errors import Fault, InputError
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import scaled
from rvsim.grid.model import Grid, Loads, numbered
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.history.matching import GrowingGrid, Match
from rvsim.inputs.history.operation import Followed, Operation, own_banks, profile_of
from rvsim.inputs.history.solutions import branch_loss_mw, read_solved
from rvsim.inputs.history.table import HistoryTable, snapshot_files
from rvsim.inputs.history.times import Timing, snapshot_timing
from rvsim.text import listed

_MOST_FAULTS = 10
_LOAD_KINDS = 3  # constant power, current and impedance
_ROUNDING_MVAR = 0.1


class _Columns:
    """A table of one row for each snapshot, which gains a column for each new key."""

    def __init__(self, rows: int, fill: float, dtype: type = float) -> None:
        self._fill = fill
        self._values: NDArray[Any] = np.full((rows, 0), fill, dtype)
        self._column = np.zeros(0, np.int64)  # by key, or -1

    def put(self, row: int, keys: Ints, values: object) -> None:
        if (more := keys.max(initial=-1) + 1 - len(self._column)) > 0:
            self._column = np.append(self._column, np.full(more, -1))
        if len(new := np.unique(keys[self._column[keys] < 0])):
            self._column[new] = self._values.shape[1] + np.arange(len(new))
            self._values = np.pad(self._values, ((0, 0), (0, len(new))), constant_values=self._fill)
        self._values[row, self._column[keys]] = values

    @property
    def keys(self) -> Ints:
        return np.flatnonzero(self._column >= 0)

    def items(self, timing: Timing) -> Iterator[tuple[int, Floats]]:
        for key in self.keys.tolist():
            yield key, timing.by_hour(self._values[:, self._column[key]])

    def table(self, keys: Ints) -> Floats:
        """Return a column for each of these keys."""
        table = np.full((len(self._values), len(keys)), self._fill, self._values.dtype)
        known = np.isin(keys, self.keys)
        table[:, known] = self._values[:, self._column[keys[known]]]
        return table


def read_snapshots(table: HistoryTable, grid: Grid, folder: Path) -> Operation:
    names, timing = snapshot_timing(table, snapshot_files(str(table.snapshots), folder), folder)
    series, faults = _Series(grid, len(names)), list[Fault]()
    with feedback.progress("snapshots") as progress:
        for row, name in enumerate(names):
            progress(row, len(names))
            try:
                series.add(row, folder / name)
            except InputError as error:
                faults += error.faults[:3]
            if len(faults) >= _MOST_FAULTS:
                break
    if faults:
        raise InputError(*faults)
    return series.operation(timing)


class _Series:
    """The values of all snapshots so far, by the index that each part has in the grid."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._growing = GrowingGrid(grid)
        self._p, self._q, self._gen_p, self._gen_q = (_Columns(count, 0.0) for _ in range(4))
        self._units_on, self._branches_on = (_Columns(count, False, bool) for _ in range(2))
        self._set_points, self._ratios, self._shunts, self._banks = (
            _Columns(count, np.nan) for _ in range(4)
        )
        self._vm, self._loss_mw = _Columns(count, np.nan, np.float32), np.full(count, np.nan)
        self._bank_keys = {key: k for k, key in enumerate(_bank_keys(grid, None))}
        self._regulating: set[int] = set()
        self._noticed = defaultdict[str, dict[str, None]](dict)

    def add(self, row: int, path: Path) -> None:
        snapshot, v_pu = read_solved(path)
        match = self._growing.match(snapshot, path)
        network = Network(System.of_file(snapshot))
        self._add_loads(row, snapshot, match)
        self._add_units(row, network, match, path)
        self._add_devices(row, network, match)
        if v_pu is not None:
            live = network.live & ~snapshot.buses.auxiliary
            self._vm.put(row, match.buses[live], np.abs(v_pu[live]))
            self._loss_mw[row] = branch_loss_mw(network, v_pu)

    def _add_loads(self, row: int, snapshot: Grid, match: Match) -> None:
        load_mva = scaled(snapshot).load_mva * snapshot.buses.in_service
        kind, bus = load_mva.nonzero()
        self._p.put(row, _LOAD_KINDS * match.buses[bus] + kind, load_mva[kind, bus].real)
        self._q.put(row, _LOAD_KINDS * match.buses[bus] + kind, load_mva[kind, bus].imag)

    def _add_units(self, row: int, network: Network, match: Match, path: Path) -> None:
        """Solve the snapshot, so that another slack, or a unit that regulates, gives the same."""
        snapshot, grid = network.grid, self._growing.grid
        units, own, index = snapshot.generators, grid.generators, match.units
        on, setting = (
            units.in_service & snapshot.buses.in_service[units.bus],
            network.system.initial,
        )
        by_bus = np.full(len(grid.buses), np.nan)
        p_mw, q_mvar = units.p_mw, units.q_mvar
        if (flow := PowerFlow(network).solve(scaled(snapshot), setting)).converged:
            p_mw = np.where(units.slack & network.live_units, flow.gen_p_mw, p_mw)
            q_mvar = np.where(network.regulating, flow.gen_q_mvar, q_mvar)
            by_bus[match.buses] = flow.vm_pu
        else:
            self._noticed["the power flow of this snapshot has no solution"][path.name] = None
        solved_pu = by_bus[grid.regulated_bus[index]]
        by_bus[match.buses[network.system.vm_buses]] = setting
        # A slack has no reactive limit to hold it off its set point.
        vm_pu = np.where(
            own.slack[index] & ~units.slack, solved_pu, by_bus[grid.regulated_bus[index]]
        )
        self._regulating.update(
            index[network.regulating & (units.q_min_mvar < units.q_max_mvar)].tolist()
        )
        self._units_on.put(row, index, on)
        self._gen_p.put(row, index[on], p_mw[on])
        self._gen_q.put(row, index[on], q_mvar[on])
        self._set_points.put(row, index[on], vm_pu[on])

        limits_mvar = np.array([units.q_min_mvar, units.q_max_mvar])
        known_mvar = np.array([own.q_min_mvar, own.q_max_mvar])[:, index]
        limited = network.regulating & ~units.slack & own.regulates[index]
        differ = ~np.isclose(limits_mvar, known_mvar, 0, _ROUNDING_MVAR).all(axis=0)
        for k in index[limited & differ].tolist():
            what = "its reactive limits differ among the snapshots; the grid file's are used"
            self._noticed[what][f"generator {grid.generator_labels[k]}"] = None
        beyond = np.abs(np.clip(units.q_mvar, *limits_mvar) - units.q_mvar) > _ROUNDING_MVAR
        if (limited & beyond & (units.q_mvar != 0)).any():
            what = "some units are beyond their reactive limits, which a replay enforces"
            self._noticed[what][path.name] = None

    def _add_devices(self, row: int, network: Network, match: Match) -> None:
        snapshot, grid = network.grid, self._growing.grid
        branches, buses = snapshot.branches, snapshot.buses
        on = branches.in_service & buses.in_service[branches.from_bus]
        on &= buses.in_service[branches.to_bus]
        self._branches_on.put(row, match.branches, on)
        tapped = on & (branches.transformer | grid.branches.transformer[match.branches])
        turned = match.buses[branches.from_bus] != grid.branches.from_bus[match.branches]
        ratio = (branches.ratio / branches.ratio_to) ** np.where(turned, -1, 1)
        self._ratios.put(row, match.branches[tapped], ratio[tapped])
        # A bus without a column has the grid file's shunt.
        shunt_mva, known_mva = buses.shunt_mva, grid.buses.shunt_mva[match.buses]
        changed = buses.in_service & (shunt_mva.imag != known_mva.imag)
        self._shunts.put(row, match.buses[changed], (shunt_mva - known_mva).imag[changed])
        for bus in match.buses[np.abs((shunt_mva - known_mva).real) > _ROUNDING_MVAR].tolist():
            what = "the MW of its shunt differ among the snapshots; only a bank's steps change them"
            self._noticed[what][f"bus {grid.buses.number[bus]}"] = None
        banks = zip(_bank_keys(snapshot, match), own_banks(snapshot), strict=True)
        known = {
            self._bank_keys[key]: b.included_mvar for key, b in banks if key in self._bank_keys
        }
        self._banks.put(row, np.array(list(known), np.int64), list(known.values()))

    def operation(self, timing: Timing) -> Operation:
        grid = self._growing.grid
        units = np.arange(len(grid.generators))
        regulates = grid.generators.regulates | np.isin(units, list(self._regulating))
        load_keys, loads = _loads_by_bus(grid, self._p.keys)
        grid = replace(
            grid,
            loads=loads,
            sites=replace(grid.sites, loads={}),
            generators=replace(grid.generators, regulates=regulates),
        )
        gen_q = self._gen_q.table(units)
        gen_q[:, regulates] = 0.0
        tables = self._p.table(load_keys), self._q.table(load_keys), self._gen_p.table(units), gen_q
        banks = own_banks(grid)
        units_on = timing.by_hour(self._units_on.table(units))
        branches_on = timing.by_hour(self._branches_on.table(np.arange(len(grid.branches))))
        operation = Operation(
            grid,
            profile_of(grid, timing, *map(Followed.each, tables)),
            [*timing.notices, *self._notices()],
            timing.step_minutes,
            is_history=True,
            states_all=True,
            units_on=dict(enumerate(np.moveaxis(units_on, 2, 0))),
            branches_on=dict(enumerate(np.moveaxis(branches_on, 2, 0))),
            set_points_pu=dict(self._set_points.items(timing)),
            ratios=dict(self._ratios.items(timing)),
            shunts_mvar={
                bus: np.nan_to_num(more) + grid.buses.shunt_mva[bus].imag
                for bus, more in self._shunts.items(timing)
            },
            banks_mvar={banks[k].id: mvar for k, mvar in self._banks.items(timing)},
        )
        if len(self._vm.keys):
            operation.solved_vm_pu = timing.by_hour(self._vm.table(np.arange(len(grid.buses))))
            operation.solved_loss_mw = timing.by_hour(self._loss_mw)
        return operation

    def _notices(self) -> Iterator[str]:
        if added := self._growing.added:
            parts = listed((f"{part} (first in {name})" for part, name in added.items()), 20)
            yield f"{parts}: not in the grid file with such data; added from the snapshots"
        if lacking := self._growing.lacking:
            parts = listed((f"{part} (first in {name})" for part, name in lacking.items()), 20)
            yield f"{parts}: missing from some snapshots, and out of service in those"
        if inexact := self._growing.inexact:
            what = "its impedance or phase shift varies; the nearest that the grid has is used"
            yield f"branch {listed(inexact)}: {what}"
        yield from (f"{listed(places)}: {what}" for what, places in self._noticed.items())


def _bank_keys(grid: Grid, match: Match | None) -> list[str]:
    """Return an id for each of a grid's banks that does not depend on whether it is locked."""
    seen: dict[str, int] = {}
    return [
        numbered(f"{bank.bus if match is None else match.buses[bank.bus]} {bank.name}", seen)
        for bank in own_banks(grid)
    ]


def _loads_by_bus(grid: Grid, keys: Ints) -> tuple[Ints, Loads]:
    """Return one load for each bus and kind that the grid file or a snapshot has, and its key."""
    file_mva: Complexes = scaled(grid).load_mva.T.ravel()
    keys = np.union1d(keys, np.flatnonzero(file_mva))
    bus, kind = np.divmod(keys, _LOAD_KINDS)
    shares = [(kind == k) * (1 + 1j) for k in (1, 2)]
    return keys, Loads(("",) * len(keys), bus, np.ones(len(keys), bool), file_mva[keys], *shares)
