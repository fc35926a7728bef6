"""Read a Grid2Op folder: one table for each quantity, with a column for each part.

Of the tables, plain or packed, only `load_p` is needed; `load_q`, `prod_p`, `prod_v`, `maintenance`
and `hazards` are read too. Hazards are not known ahead. Without `prod_p`, generation follows the
load.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.errors import nearest, refuse
from rvsim.grid.model import Grid, bus_numbers
from rvsim.inputs.files import check_zip, decode, read_bytes, read_text
from rvsim.inputs.history.operation import Followed, Operation, implausible, in_pu, profile_of
from rvsim.inputs.history.table import HistoryTable
from rvsim.inputs.history.times import counted_timing
from rvsim.text import listed

_LIMIT_MB = 500
_STEP_MINUTES = 5  # Grid2Op's own default
_UNPACKERS: dict[str, Callable[..., Any]] = {
    ".bz2": bz2.open,
    ".gz": gzip.open,
    ".gzip": gzip.open,
    ".xz": lzma.open,
}
_NOUNS = {
    **dict.fromkeys(("load_p", "load_q"), "load"),
    **dict.fromkeys(("prod_p", "prod_v"), "generator"),
    **dict.fromkeys(("maintenance", "hazards"), "branch"),
}


def read_chronics(table: HistoryTable, grid: Grid, folder: Path) -> Operation:
    paths = _tables_in(folder)
    read = {name: _by_part(path, grid, _NOUNS[name]) for name, path in paths.items()}
    count = len(next(iter(read["load_p"].values())))
    for name, columns in read.items():
        if (rows := len(next(iter(columns.values())))) < count:
            raise refuse(paths[name], "", f"it has {rows} rows, but {paths['load_p'].name} {count}")
    timing = counted_timing(table, count, folder, *_start_and_step(folder))
    loads, units, notices = grid.loads, grid.generators, list(timing.notices)

    def followed(name: str, in_file: Floats) -> Followed:
        """Return a quantity. As in Grid2Op, what has no value keeps its last one."""
        values = np.tile(in_file, (count + 1, 1))
        for k, column in read.get(name, {}).items():
            values[1:, k] = column[:count]
        latest = np.maximum.accumulate(np.c_[: count + 1] * ~np.isnan(values))
        if name and (left := len(in_file) - len(read.get(name, ()))):
            notices.append(f"{folder}: {left} {_NOUNS[name]}s have no {name}, and keep the file's")
        return Followed.each(np.take_along_axis(values, latest, 0)[1:])

    quantities = [followed("load_p", loads.s_mva.real), followed("load_q", loads.s_mva.imag)]
    if "prod_p" in read:
        quantities += [followed("prod_p", units.p_mw), followed("", units.q_mvar)]
    else:
        notices.append(f"{folder}: there is no prod_p, so generation follows the load")
    if (folder / "maintenance_meta.json").exists():
        notices.append(f"{folder}: maintenance_meta.json draws outages at random, and is not read")
    operation = Operation(
        grid, profile_of(grid, timing, *quantities), notices, timing.step_minutes, is_history=True
    )
    for k, column in read.get("prod_p", {}).items():
        if not units.in_service[k]:
            operation.units_on[k] = timing.by_hour(np.abs(column) > 0)
    for k, column in read.get("prod_v", {}).items():
        vm_pu = in_pu(column, grid.buses.base_kv[grid.regulated_bus[k]])
        if (wrong := implausible(vm_pu)).any():
            cause = f"{column[wrong][0]:g} is no voltage for generator {grid.generator_labels[k]}"
            raise refuse(paths["prod_v"], f"line {wrong.argmax() + 2}", f"{cause}, in kV or pu")
        operation.set_points_pu[k] = timing.by_hour(vm_pu)
    for name, statuses in (
        ("maintenance", operation.branches_on),
        ("hazards", operation.branches_unharmed),
    ):
        for k, column in read.get(name, {}).items():
            if (out := np.abs(column) > 0).any() and grid.branches.in_service[k]:
                statuses[k] = timing.by_hour(~out)
    return operation


def _tables_in(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise refuse(folder, "", "there is no such folder")
    paths = {}
    for name in _NOUNS:
        endings = (".csv", *(f".csv{packed}" for packed in _UNPACKERS), ".csv.zip", ".zip")
        if found := [path for end in endings if (path := folder / f"{name}{end}").exists()]:
            paths[name] = found[0]
    if "load_p" not in paths:
        inner = sorted({path.parent.name for path in folder.glob("*/load_p.*")})
        advice = f"; name one of its folders: {listed(inner)}" if inner else ""
        raise refuse(folder, "", f"a Grid2Op folder has a load_p.csv, packed or not{advice}")
    return paths


def _start_and_step(folder: Path) -> tuple[datetime | None, int]:
    stated: dict[str, datetime] = {}
    for name, form in (("start_datetime", "%Y-%m-%d %H:%M"), ("time_interval", "%H:%M")):
        if (path := folder / f"{name}.info").exists():
            try:
                stated[name] = datetime.strptime(text := read_text(path, 1).strip(), form)
            except ValueError:
                example = f"{datetime(2024, 3, 4, 0, 5):{form}}"
                raise refuse(path, "", f"{text[:40]!r} is not written as {example}") from None
    start, interval = stated.get("start_datetime"), stated.get("time_interval")
    step = (interval and 60 * interval.hour + interval.minute) or _STEP_MINUTES
    # Many folders state the time one step before their first row.
    if start and start.minute + step == 60 > step:
        start += timedelta(minutes=step)
    return start, step


def _text(path: Path) -> str:
    data, limit = read_bytes(path, _LIMIT_MB), _LIMIT_MB * 1_000_000
    try:
        if path.suffix == ".zip":
            check_zip(path, _LIMIT_MB)
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                data = archive.read(archive.infolist()[0])
        elif path.suffix in _UNPACKERS:
            with _UNPACKERS[path.suffix](io.BytesIO(data)) as file:
                data = file.read(limit + 1)
    except (OSError, EOFError, IndexError, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise refuse(path, "", f"it cannot be unpacked ({error}); copy it again") from None
    if len(data) > limit:
        raise refuse(path, "", f"it unpacks to more than the limit of {_LIMIT_MB} MB")
    return decode(path, data)[0]


def _by_part(path: Path, grid: Grid, noun: str) -> dict[int, Floats]:
    """Return a table's columns by the index of their load, generator or branch."""
    header, *rest = _text(path).split("\n")
    mark = max(";,\t", key=header.count)
    lines = {number: line for number, line in enumerate(rest, 2) if line.strip(f"{mark} ")}
    names = [name.strip().strip('"') for name in header.split(mark)]
    if not lines:
        raise refuse(path, "", "it has no rows under its header")
    try:
        values = np.loadtxt(
            list(lines.values()), comments=None, delimiter=mark, ndmin=2, quotechar='"'
        )
    except ValueError:
        values = np.array([_row(path, k, line, mark, len(names)) for k, line in lines.items()])
    if values.shape[1] != len(names) or np.isinf(values).any():
        raise refuse(path, "", f"each row needs {len(names)} finite numbers, one for each name")
    return dict(zip(_parts_named(path, names, grid, noun), values.T, strict=True))


def _row(path: Path, number: int, line: str, mark: str, count: int) -> list[float]:
    if len(cells := line.split(mark)) != count:
        raise refuse(path, f"line {number}", f"it has {len(cells)} values for {count} columns")
    try:
        return [float(cell.strip() or "nan") for cell in cells]
    except ValueError as error:
        cause = f"{str(error).rpartition(': ')[2]} is not a number"
        raise refuse(path, f"line {number}", cause) from None


def _parts_named(path: Path, names: Sequence[str], grid: Grid, noun: str) -> list[int]:
    """Find each column's part by its name, or by the buses in one such as `load_3_2` or `3_4_7`."""
    own, sites = {
        "load": (grid.loads.name, grid.load_sites),
        "generator": (grid.generators.name, grid.generator_sites),
        "branch": (grid.branches.name, grid.branch_ends),
    }[noun]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise refuse(path, "line 1", f"the column {twice!r} comes twice; keep one")
    index = {name: own.index(name) for name in names if name and own.count(name) == 1}
    free, taken = defaultdict[tuple[int, ...], list[int]](list), set(index.values())
    for k, site in enumerate(sites):
        free[tuple(bus_numbers(site))] += [k] * (k not in taken)
    coded = {
        name: tuple(map(int, found[1].split("_")))
        for name in names
        if name not in index and (found := re.fullmatch(r"(?:load_|gen_)?(\d+(?:_\d+){1,2})", name))
    }
    for name in sorted(coded, key=coded.__getitem__):
        if there := free[coded[name][:-1]]:
            index[name] = there.pop(0)
    if unknown := [name for name in names if name not in index]:
        cause = f"the grid has no {noun} for {listed(map(repr, unknown))}"
        hint = nearest(unknown[0], filter(None, own)) if any(own) else "its parts have no names"
        raise refuse(path, "line 1", f"{cause}; {hint}")
    return [index[name] for name in names]
