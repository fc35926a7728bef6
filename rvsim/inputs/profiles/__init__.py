"""Load files and the scenario's `[load]` table. pandas is loaded only when a file is read."""

from dataclasses import dataclass
from pathlib import Path

from rvsim.arrays import Floats
from rvsim.grid.model import Grid
from rvsim.inputs.profiles.settings import LoadTable
from rvsim.loop.profile import Profile, daily, single_factor

__all__ = ["LoadTable", "Reading", "build_profile", "describe"]


@dataclass(frozen=True, eq=False)
class Reading:
    """What was understood of one series of a file."""

    column: str | list[str]  # as `[load]` takes it; a list is summed
    forecast_column: str | list[str] | None
    step_minutes: tuple[float, ...]
    times: tuple[str, ...]  # one for each hour
    actual: Floats  # hourly means, in the file's unit
    forecast: Floats | None
    peak: float
    notices: tuple[str, ...]


def describe(path: Path, table: LoadTable | None = None) -> Reading:
    """Read a load file, with the options of `table` if there is one."""
    import pandas as pd

    table = table or LoadTable(file=str(path))
    frame = pd.read_csv(path)
    times = pd.to_datetime(frame.iloc[:, 0].str[:16], dayfirst=True)
    column = table.column or frame.columns[-1]
    actual = frame[column].to_numpy(float)
    forecast = frame[table.forecast_column].to_numpy(float) if table.forecast_column else None
    stamps = tuple(time.isoformat() + "+00:00" for time in times)
    return Reading(column, table.forecast_column, (60,), stamps, actual, forecast, actual.max(), ())


def build_profile(
    table: LoadTable, grid: Grid, folder: Path, scenario_file: str
) -> tuple[Profile, tuple[str, ...]]:
    """The table's profile and its notices. Paths are relative to `folder`."""
    if table.factors is not None:
        return daily(grid, table.factors), ()
    read = describe(folder / str(table.file), table)
    peak = table.peak or read.peak
    forecast = None if read.forecast is None else read.forecast / peak
    return single_factor(grid, read.times, read.actual / peak, forecast), read.notices
