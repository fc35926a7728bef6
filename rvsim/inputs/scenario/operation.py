"""`[load]` or `[history]`: what the grid does over time, and what that makes of its controls."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.inputs.grids import own_profile
from rvsim.inputs.history import HistoryTable, Operation, read_history
from rvsim.inputs.history.controls import Recording, started
from rvsim.inputs.history.table import matching_files
from rvsim.inputs.profiles import LoadTable, read_load
from rvsim.inputs.scenario.devices import DeviceRules
from rvsim.inputs.scenario.faults import Faults
from rvsim.scenario.history import Record
from rvsim.scenario.profile import daily
from rvsim.text import listed

DAY_CURVE = [
    *(0.68, 0.64, 0.62, 0.61, 0.62, 0.66, 0.74, 0.84, 0.92, 0.96, 0.98, 0.97),
    *(0.90, 0.89, 0.92, 0.94, 0.96, 0.99, 1.00, 0.99, 0.95, 0.88, 0.80, 0.73),
]


def first_snapshot(raw: dict[str, Any], folder: Path, faults: Faults) -> str | None:
    """Return the file that is the grid of a scenario which names none."""
    history = raw.get("history")
    pattern = history.get("snapshots") if isinstance(history, dict) else None
    if not isinstance(pattern, str) or faults.within("history"):
        return None
    return next(iter(matching_files(pattern, folder)), None)


def operation_of(
    grid: Grid | None,
    source: str | Mapping[str, Any] | None,
    raw: dict[str, Any],
    folder: Path,
    faults: Faults,
) -> Operation | None:
    history = faults.table(HistoryTable, raw["history"], "history") if "history" in raw else None
    table = faults.table(LoadTable, raw["load"], "load") if "load" in raw else None
    if "history" in raw and "load" in raw:
        faults.add(("history",), "it takes the place of [load]; leave one of them out")
    if faults.within("load") or faults.within("history"):
        return None
    if grid is None:
        for file in table.files() if table else ():
            if not os.path.isfile(folder / file):
                faults.add(("load", "file"), f"there is no file {file!r}")
        return None
    with faults.reading("history" if history else "load"):
        if history:
            return read_history(history, grid, folder)
        if table:
            return read_load(table, grid, folder, faults.file)
        own = None if source is None else own_profile(source, grid, folder)
        return Operation(grid, own or daily(grid, DAY_CURVE))
    return None


def with_recorded_devices(
    system: System, operation: Operation, rules: DeviceRules, raw: dict[str, Any], faults: Faults
) -> tuple[System, Recording]:
    """Add the devices that the history moves. Those that a table leaves out are held."""
    recording = Recording(system, operation, rules.apply)
    if not (faults.within("taps") or faults.within("shunts")):
        for cause in recording.faults:
            faults.add(("load", "series"), cause)
    held = [name for name in recording.added if f"{name.partition(':')[0]}s" in raw]
    if free := [name for name in recording.added if name not in held]:
        what = "the history moves it, so it is a device"
        faults.notices.append(f"{listed(free)}: {what}; a table of its own gives its real steps")
    if held:
        what = "the history moves it, but no table names it, so only recorded does"
        faults.notices.append(f"{listed(held)}: {what}; release in [controls] frees it")
    return replace(recording.system, hold=tuple(held)), recording


def with_record(
    system: System, recording: Recording, tick_minutes: int, faults: Faults
) -> tuple[System, Record]:
    """Return the system as the history starts it, and the record. The controls must be final."""
    record = recording.record(system, tick_minutes)
    faults.notices += recording.notices
    moved = record.controls[(record.values != record.values[0, 0]).any(axis=(0, 1))]
    if held := [
        system.ids[k] for k in moved if system.held[k] and system.ids[k] not in recording.added
    ]:
        what = (
            "it is held, so only recorded follows the history; other methods keep its first value"
        )
        faults.notices.append(f"{listed(held)}: {what}")
    return started(system, record), record
