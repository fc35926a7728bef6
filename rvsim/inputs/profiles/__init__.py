"""Load files and the scenario's `[load]` table.

`reader` takes a file through these steps: `rows` (bytes to cells); `header`, `padding`, `sheet` and
`reshape` (the table); `time_columns`, `timeline` and `body` (each row's time as written); `choice`
and `groups` (which values are the load); `intervals` (times in UTC); `screening` (running totals
and spikes); and `hourly` (the means).
"""

from dataclasses import dataclass
from pathlib import Path

from rvsim.arrays import Floats
from rvsim.grid.model import Grid
from rvsim.inputs.history.operation import Operation
from rvsim.inputs.profiles.settings import LoadTable
from rvsim.scenario.profile import daily

__all__ = ["LoadTable", "Reading", "describe", "read_load"]


@dataclass(frozen=True, eq=False)
class Reading:
    """One series of a load file, and how it was read. Columns are named as `[load]` takes them."""

    time_column: str | list[str] | None
    column: str | list[str] | None  # a list is summed
    forecast_column: str | list[str] | None
    step_minutes: tuple[float, ...]
    times: tuple[str, ...]  # one for each hour
    actual: Floats  # hourly means, in the file's unit of power
    forecast: Floats | None
    peak: float
    notices: tuple[str, ...]


def describe(path: Path, table: LoadTable | None = None) -> Reading:
    """Read a load file, with the options of `table` if there is one."""
    from rvsim.inputs.profiles.assemble import peak_of
    from rvsim.inputs.profiles.hourly import plausibility_notices
    from rvsim.inputs.profiles.reader import LoadFile

    table = table or LoadTable(file=str(path))
    file = LoadFile(path, table).table_with(table.column)
    read = file.series(table)
    return Reading(
        time_column=_as_key([file.sheet.names[k] for k in file.timeline.columns]),
        column=_as_key(read.columns),
        forecast_column=_as_key(read.forecast_columns),
        step_minutes=tuple(step / 60 for step in read.actual.steps),
        times=read.actual.times(),
        actual=read.actual.means,
        forecast=read.forecast,
        peak=peak_of(read, table, path),
        notices=(*read.notices, *plausibility_notices(read.actual, " + ".join(read.columns))),
    )


def read_load(table: LoadTable, grid: Grid, folder: Path, scenario_file: str) -> Operation:
    """Return the `[load]` table's profile and its other series. Paths are relative to `folder`."""
    if table.factors is not None and not table.series:
        return Operation(grid, daily(grid, table.factors))
    from rvsim.inputs.profiles.assemble import assemble

    return assemble(table, grid, folder, scenario_file)


def _as_key(names: list[str]) -> str | list[str] | None:
    return names[0] if len(names) == 1 else names or None
