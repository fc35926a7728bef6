"""Read a MATPOWER change table. Each label is one time, and changes the grid file's own state.

It may change loads, `BS`, `TAP`, `PG`, `QG`, `VG` and statuses. Unless it sets `PG`, generation
follows the load.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from rvsim.arrays import Bools, Floats, Ints, real_sum_by
from rvsim.errors import nearest, refuse
from rvsim.grid.injections import scaled
from rvsim.grid.model import Grid, Loads
from rvsim.inputs.files import read_text
from rvsim.inputs.grids.common import LIMIT_MB
from rvsim.inputs.grids.matlab.evaluator import Evaluator
from rvsim.inputs.grids.matlab.functions import COLUMNS
from rvsim.inputs.grids.matlab.parser import Parser
from rvsim.inputs.grids.matlab.tokens import NotUnderstood
from rvsim.inputs.grids.matpower_files import standard_case
from rvsim.inputs.history.operation import Followed, Operation, profile_of
from rvsim.inputs.history.table import HistoryTable
from rvsim.inputs.history.times import counted_timing
from rvsim.text import listed

_CONSTANTS = {
    f"CT_{name}": code
    for names in (
        "LABEL PROB TABLE ROW COL CHGTYPE NEWVAL",
        "TBUS TGEN TBRCH TAREABUS TAREAGEN TAREABRCH TLOAD TAREALOAD TGENCOST TAREAGENCOST",
        "REP REL ADD",
        "LOAD_ALL_PQ LOAD_FIX_PQ LOAD_DIS_PQ LOAD_ALL_P LOAD_FIX_P LOAD_DIS_P",
    )
    for code, name in enumerate(names.split(), 1)
} | {"CT_MODCOST_F": -1, "CT_MODCOST_X": -2}
_CONSTANTS |= {name: code for columns in COLUMNS.values() for name, code in columns.items()}
_KINDS = dict(enumerate(("bus", "gen", "branch") * 2 + ("load",) * 2 + ("cost",) * 2, 1))
_BY_AREA, _REPLACE, _SCALE, _ADD = (4, 5, 6, 8), 1, 2, 3
_PLAYED = {
    (kind, _CONSTANTS[name]): name
    for kind, names in {
        "bus": "PD QD BS",
        "gen": "PG QG VG GEN_STATUS",
        "branch": "TAP BR_STATUS",
    }.items()
    for name in names.split()
}
_FIXED_LOADS, _WITH_MVAR = (1, 2, 4, 5), (1, 2)


def read_changes(table: HistoryTable, grid: Grid, folder: Path) -> Operation:
    path = _path(str(table.changes), folder)
    rows = _read_table(path)
    labels, time = np.unique(rows[:, 0], return_inverse=True)
    if len(gaps := np.flatnonzero(np.diff(labels) != np.diff(labels).min(initial=np.inf))):
        cause = f"there is none between {labels[gaps[0]]:g} and {labels[gaps[0] + 1]:g}"
        raise refuse(path, "labels", f"{cause}; each time needs one, in even steps")
    timing = counted_timing(table, len(labels), table.changes)
    state = _States(grid, rows, len(labels), path)
    for k, (when, row) in enumerate(zip(time.tolist(), rows[:, 2:].tolist(), strict=True), 1):
        part, number, column, kind = map(int, row[:4])
        state.apply(k, when, part, number, column, kind, row[4])
    grid, values, units = state.grid, state.values, grid.generators
    quantities = [Followed(values["PD"], state.group, state.p_share)]
    quantities += [Followed(values["QD"], state.group, state.q_share)]
    notices = [*timing.notices, *(f"{table.changes}: {text}" for text in state.notices())]
    if "PG" in values or "QG" in values:
        quantities += [Followed.each(state.column(name)) for name in ("PG", "QG")]
    else:
        notices.append(f"{table.changes}: it sets no unit's MW, so generation follows the load")

    def changed(name: str) -> dict[int, Floats]:
        differs = (values[name] != state.in_file[name]).any(axis=0) if name in values else []
        return {k: timing.by_hour(values[name][:, k]) for k in np.flatnonzero(differs).tolist()}

    plants = {k for g in changed("VG") for k in np.flatnonzero(units.bus == units.bus[g]).tolist()}
    return Operation(
        grid,
        profile_of(grid, timing, *quantities),
        notices,
        timing.step_minutes,
        is_history=True,
        units_on={k: status > 0 for k, status in changed("GEN_STATUS").items()},
        branches_on={k: status != 0 for k, status in changed("BR_STATUS").items()},
        set_points_pu={k: timing.by_hour(values["VG"][:, k]) for k in sorted(plants)},
        ratios={k: np.where(ratio == 0, 1, ratio) for k, ratio in changed("TAP").items()},
        shunts_mvar=changed("BS"),
    )


def _path(source: str, folder: Path) -> Path:
    family, _, name = source.partition(":")
    if family.lower() != "matpower":
        return folder / source
    data = standard_case("case9").parent
    known = [path.stem for kind in ("scenarios", "contab") for path in data.glob(f"{kind}_*.m")]
    if (stem := name.strip().removesuffix(".m")) not in known:
        raise refuse(source, "", f"there is no such change table; {nearest(stem, sorted(known))}")
    return data / f"{stem}.m"


def _read_table(path: Path) -> Floats:
    """Return the table. Its constants become numbers first, so that it is parsed as one token."""
    text = re.sub(
        r"\[[\w\s,.~]{1,2000}\]\s*=\s*idx_\w+(\(\))?",
        lambda found: "\n" * found[0].count("\n"),
        read_text(path, LIMIT_MB),
    )
    text = re.sub(r"\b[A-Z][A-Z_0-9]+\b", lambda name: str(_CONSTANTS.get(name[0], name[0])), text)
    evaluator = Evaluator(lambda *_: None)
    try:
        outputs, statements = Parser(text).file()
        evaluator.run(statements)
    except NotUnderstood as fault:
        raise refuse(path, f"line {fault.line}", fault.cause) from None
    rows = evaluator.variables.get(outputs[0] if outputs else "chgtab")
    if not isinstance(rows, np.ndarray) or rows.dtype != float or rows.shape[1:] != (7,):
        cause = "it must set chgtab, with the columns label, prob, table, row, col, chgtype, newval"
        raise refuse(path, "", f"this is no change table: {cause}")
    if len(wrong := np.flatnonzero(~np.isfinite(rows[:, [0, 2, 3, 4, 5, 6]]).all(axis=1))):
        raise refuse(path, f"row {wrong[0] + 1}", "its values must be finite numbers")
    return rows


class _States:
    """The case's changed columns at each time. Loads that always change alike are one group."""

    def __init__(self, grid: Grid, rows: Floats, count: int, path: Path) -> None:
        self._count, self._path, self._skipped = count, path, defaultdict[str, set[int]](set)
        buses, units, branches = grid.buses, grid.generators, grid.branches
        table, row, kind = rows[:, 2], rows[:, 3], rows[:, 5]
        wanted = row[np.isin(table, _BY_AREA)]
        self._by_zone = (
            not np.isin(wanted, buses.area).all() and np.isin(wanted, grid.bus_zones).all()
        )
        self._area = grid.bus_zones if self._by_zone else buses.area
        load_mva = scaled(grid).load_mva.sum(axis=0)
        of_load = np.isin(table, (1, 4)) & np.isin(rows[:, 4], (_CONSTANTS["PD"], _CONSTANTS["QD"]))
        alone = np.isin(np.arange(len(buses)) + 1, row[(of_load & (table == 1)) | (table == 7)])
        alone |= (of_load & (kind != _SCALE) & ((table == 4) | (row == 0))).any()
        # A bus with no load in the file may get one.
        new = np.setdiff1d(np.flatnonzero(alone), grid.loads.bus)
        self.grid = grid = replace(grid, loads=_with_empty_loads(grid.loads, new))
        bus, s_mva = grid.loads.bus, grid.loads.s_mva * grid.loads.in_service
        keys = np.where(
            alone, -1 - np.arange(len(buses)), np.unique(self._area, return_inverse=True)[1]
        )
        _, first, self.group = np.unique(keys[bus], return_index=True, return_inverse=True)
        self._group_bus, size = bus[first], len(first)
        # A group's column is its factor, and a lone bus's its MW or Mvar.
        lone = alone[self._group_bus]
        self.p_share, self.q_share = (
            np.where(alone[bus], _shares(part, bus, len(buses)), part)
            for part in (s_mva.real, s_mva.imag)
        )
        self._group_mw = real_sum_by(self.group, self.p_share, size)
        self.in_file: dict[str, Floats] = {
            "PD": np.where(lone, load_mva.real[self._group_bus], 1.0),
            "QD": np.where(lone, load_mva.imag[self._group_bus], 1.0),
            "BS": buses.shunt_mva.imag,
            "PG": units.p_mw,
            "QG": units.q_mvar,
            "VG": units.vm_pu,
            "GEN_STATUS": units.in_service.astype(float),
            "TAP": branches.ratio / branches.ratio_to,
            "BR_STATUS": branches.in_service.astype(float),
        }
        self.values: dict[str, Floats] = {}
        self._chosen: dict[tuple[int, int, bool], Ints] = {}
        for name in ("PD", "QD"):
            self.column(name)

    def column(self, name: str) -> Floats:
        if name not in self.values:
            self.values[name] = np.tile(self.in_file[name], (self._count, 1))
        return self.values[name]

    def apply(
        self, number: int, time: int, table: int, row: int, column: int, kind: int, value: float
    ) -> None:
        if table not in _KINDS or kind not in (_REPLACE, _SCALE, _ADD):
            cause = "its table must be one of idx_ct's, and its type CT_REP, CT_REL or CT_ADD"
            raise refuse(self._path, f"row {number}", cause)
        if _KINDS[table] == "load" and abs(column) in _FIXED_LOADS:
            chosen, p = self._parts(number, table, row, True), self.values["PD"][time]
            now_mw = float(p[chosen] @ self._group_mw[chosen])
            if kind != _SCALE and not now_mw and (value or kind == _ADD):
                raise refuse(self._path, f"row {number}", "there is no load here to be scaled")
            factor = value if kind == _SCALE else value / (now_mw or 1) + (kind == _ADD)
            p[chosen] *= factor
            if abs(column) in _WITH_MVAR:
                self.values["QD"][time, chosen] *= factor
        elif name := _PLAYED.get((_KINDS[table], column)):
            chosen, now = (
                self._parts(number, table, row, name in ("PD", "QD")),
                self.column(name)[time],
            )
            now[chosen] = (
                now[chosen] * value if kind == _SCALE else value + now[chosen] * (kind == _ADD)
            )
        elif _KINDS[table] != "cost":
            self._skipped[_KINDS[table]].add(column)

    def _parts(self, number: int, table: int, row: int, of_loads: bool) -> Ints:
        """Return the rows of the case, or the groups of loads, that a change is for."""
        if (table, row, of_loads) not in self._chosen:
            grid, kind = self.grid, _KINDS[table]
            here: Bools = self._area == row
            if kind == "gen":
                here = here[grid.generators.bus]
            elif kind == "branch":
                here = here[grid.branches.from_bus] | here[grid.branches.to_bus]
            if table in _BY_AREA and row not in self._area:
                raise refuse(self._path, f"row {number}", f"the grid has no area {row}")
            if table not in _BY_AREA:
                if not 0 <= row <= len(here):
                    cause = f"the grid has no row {row} in that table, which has {len(here)}"
                    raise refuse(self._path, f"row {number}", cause)
                here = (np.arange(len(here)) == row - 1) | (row == 0)
            self._chosen[table, row, of_loads] = np.flatnonzero(
                here[self._group_bus] if of_loads else here
            )
        return self._chosen[table, row, of_loads]

    def notices(self) -> list[str]:
        return ["its areas are the grid's zones"] * bool(self._by_zone) + [
            f"changes to column {listed(sorted(columns))} of {kind} are not played"
            for kind, columns in self._skipped.items()
        ]


def _shares(values: Floats, bus: Ints, size: int) -> Floats:
    """Return each load's share of its bus, or equal shares where the bus has none."""
    total = real_sum_by(bus, values, size)[bus]
    return np.divide(values, total, out=1.0 / np.bincount(bus)[bus], where=total != 0)


def _with_empty_loads(loads: Loads, buses: Ints) -> Loads:
    none = np.zeros(len(buses), complex)
    return Loads(
        (*loads.name, *[""] * len(buses)),
        np.append(loads.bus, buses),
        np.append(loads.in_service, np.ones(len(buses), bool)),
        *(np.append(a, none) for a in (loads.s_mva, loads.current_share, loads.impedance_share)),
    )
