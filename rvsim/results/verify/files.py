"""Compare the result files in a run's folder with its store."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from rvsim.ownership import is_ours
from rvsim.results.commands import COMMAND_COLUMNS, command_rows
from rvsim.results.security import SECURITY_COLUMNS, security_rows
from rvsim.results.summary import summarise
from rvsim.results.tables import (
    SCHEDULE_COLUMNS,
    TICK_COLUMNS,
    hour_columns,
    hour_rows,
    schedule_rows,
    tick_rows,
)
from rvsim.results.verify.finding import Finding
from rvsim.store.store import Store
from rvsim.writing import json_text

_SHARE, _ABSOLUTE = 1e-9, 1e-12
_UNREADABLE = (OSError, ValueError, csv.Error, RecursionError)
# Every version of rvsim writes these. Anything else is compared if the file has it.
_REQUIRED = (
    *("step", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status"),
    *("device", "kind", "position", "value", "outage"),
    *("method", "steps", "loss_mwh", "violation_hours", "failed_hours", "unserved_mwh", "actions"),
    *("cost", "cost_by_kind"),  # if the scenario has prices
)


def check_files(store: Store, totals: dict[str, Any]) -> Iterator[Finding]:
    """Yield each difference. `totals` are summary figures that the caller has recomputed."""
    folder = store.folder
    checks = {
        "hours.csv": _table(folder / "hours.csv", hour_columns(store), hour_rows(store)),
        "schedule.csv": _table(folder / "schedule.csv", SCHEDULE_COLUMNS, schedule_rows(store)),
        "summary.json": _summary(folder / "summary.json", summarise(store, solve=False) | totals),
    }
    if store.study.tick_minutes < 60:
        checks["ticks.csv"] = _table(folder / "ticks.csv", TICK_COLUMNS, tick_rows(store))
    if store.study.security:
        rows = security_rows(store)
        checks["security.csv"] = _table(folder / "security.csv", SECURITY_COLUMNS, rows)
    if is_ours(commands := folder / "commands.csv"):
        checks[commands.name] = _table(commands, COMMAND_COLUMNS, command_rows(store))
    for name, findings in checks.items():
        try:
            yield from findings
        except FileNotFoundError:
            yield Finding(None, "", f"{name} is missing; `rvsim resume` writes it")
        except _UNREADABLE as error:
            yield Finding(None, "", f"{name} cannot be read: {error}")


def _table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[Finding]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = filter(None, csv.reader(file))
        header = next(reader, [])
        if lacking := [name for name in columns if name in _REQUIRED and name not in header]:
            yield Finding(None, "", f"{path.name} lacks the columns {', '.join(lacking)}")
            return
        as_written = header == list(columns)
        for row, line in zip_longest(rows, reader):
            if row is None:
                yield Finding(None, "", f"{path.name} goes on past the run's last hour")
                return
            if as_written and len(line or ()) == len(row) and all(map(_cell_agrees, line, row)):
                continue
            cells = dict(zip_longest(header, line, fillvalue="")) if line else None
            stored = dict(zip(columns, row, strict=True))
            whole = f"minute {stored['minute']}" if "minute" in stored else "the hour"
            whole = stored.get("outage", whole)
            step, time, of = (
                stored["step"],
                stored["time"],
                stored.get("device", whole),
            )
            names = [name for name in ("step", "minute", "device", "outage") if name in stored]
            if cells is None or not all(_cell_agrees(cells[n], stored[n]) for n in names):
                cause = f"{path.name} lacks the row of {of} here; later rows were not compared"
                yield Finding(step, time, cause)
                return
            for name, value in stored.items():
                if name in cells and not _cell_agrees(cells[name], value):
                    cause = f"{path.name} gives {name} of {of} as {cells[name][:60]!r}"
                    yield Finding(step, time, f"{cause}; the store has {value}")


def _cell_agrees(cell: str, value: Any) -> bool:
    if isinstance(value, str):
        return cell == value or cell == f"'{value}"  # the guard against spreadsheet formulas
    if isinstance(value, bool):
        return cell == str(value)
    if value is None or not math.isfinite(value):
        return not cell
    try:
        return math.isclose(float(cell), value, rel_tol=_SHARE, abs_tol=_ABSOLUTE)
    except ValueError:
        return False


def _agrees(written: Any, stored: Any) -> bool:
    if isinstance(written, int | float) and isinstance(stored, int | float):
        return math.isclose(written, stored, rel_tol=_SHARE, abs_tol=_ABSOLUTE)
    if isinstance(written, dict) and isinstance(stored, dict):
        return written.keys() == stored.keys() and all(
            _agrees(written[k], stored[k]) for k in stored
        )
    return bool(written == stored)


def _summary(path: Path, expected: dict[str, Any]) -> Iterator[Finding]:
    written = json.loads(path.read_bytes())
    if not isinstance(written, dict):
        raise ValueError("it holds no JSON object")
    del expected["lasting_overloads"]  # a solver's finding, which the store does not hold
    del expected["scenario_digest"]  # of files that the store does not hold
    for key, value in json.loads(json_text(expected)).items():
        if (key in written or key in _REQUIRED) and not _agrees(written.get(key), value):
            cause = f"{path.name} gives {key} as {json.dumps(written.get(key))[:60]}"
            yield Finding(None, "", f"{cause}; the run has {json.dumps(value)[:60]}")
