"""Build a grid's profile from a `[load]` table and its `[[load.series]]`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import Fault, InputError, nearest, refuse
from rvsim.grid.model import Grid
from rvsim.inputs.profiles.hourly import plausibility_notices
from rvsim.inputs.profiles.reader import LoadFile, LoadSeries
from rvsim.inputs.profiles.settings import FileOptions, LoadTable, SeriesTable, Source
from rvsim.inputs.profiles.stamps import HOUR
from rvsim.inputs.profiles.units import in_mw
from rvsim.inputs.profiles.words import quoted
from rvsim.scenario.profile import Profile, daily

# A series that names a bus or a generator overrides the series of its area.
_BY_AREA, _BY_NAME = 1, 2


@dataclass
class _SeriesAssignment:
    """The series that each load and generator follows. Loads come first."""

    grid: Grid
    series: Ints = field(init=False)
    _rank: Ints = field(init=False)

    def __post_init__(self) -> None:
        size = len(self.grid.loads) + len(self.grid.generators)
        self.series, self._rank = np.zeros(size, np.int64), np.zeros(size, np.int64)

    def claim(self, table: SeriesTable, series: int) -> list[tuple[str, str]]:
        """Assign `series` to what `table` names. Return the faults, as (key, cause)."""
        faults = []
        for key, rank, find in (
            ("areas", _BY_AREA, self._in_area),
            ("buses", _BY_NAME, self._at_bus),
            ("generators", _BY_NAME, self._generators),
        ):
            for name in dict.fromkeys(getattr(table, key)):
                found = find(name)
                if isinstance(found, str):
                    faults.append((key, found))
                elif ((self._rank[found] == rank) & (self.series[found] != series)).any():
                    faults.append((key, f"{name!r} follows an earlier series already"))
                else:
                    found = found[self._rank[found] < rank]
                    self.series[found], self._rank[found] = series, rank
        return faults

    def base_mw(self, table: SeriesTable) -> float:
        """Return the grid file's demand, or else generation, of what `table` names."""
        loads, units = self.grid.loads, self.grid.generators
        own = _SeriesAssignment(self.grid)
        own.claim(table, 1)
        demand, output = np.split(own.series == 1, [len(loads)])
        if demand.any():
            return float(loads.s_mva.real[demand & loads.in_service].sum())
        return float(units.p_mw[output & units.in_service].sum())

    def _in_area(self, area: int) -> Ints | str:
        grid = self.grid
        areas = grid.buses.area[np.append(grid.loads.bus, grid.generators.bus)]
        if area not in areas:
            known = ", ".join(map(str, np.unique(areas)[:20]))
            return f"no load or generator is in area {area}; the areas are {known}"
        return np.flatnonzero(areas == area)

    def _at_bus(self, bus: int) -> Ints | str:
        if bus not in self.grid.bus_index:
            return f"the grid has no bus {bus}"
        found = np.flatnonzero(self.grid.on_bus(bus, self.grid.load_sites, self.grid.loads.bus))
        return found if len(found) else f"bus {bus} has no load in the grid file to be scaled"

    def _generators(self, name: int | str) -> Ints | str:
        for names in (self.grid.generator_labels, self.grid.generators.name):
            if found := [k for k, known in enumerate(names) if known == str(name)]:
                return len(self.grid.loads) + np.array(found)
        known = (*self.grid.generator_labels, *filter(None, self.grid.generators.name))
        return f"the grid has no generator {name!r}; {nearest(str(name), known)}"


def assemble(
    table: LoadTable, grid: Grid, folder: Path, scenario_file: str
) -> tuple[Profile, tuple[str, ...]]:
    builder = _ProfileBuilder(table, grid, folder, scenario_file)
    return builder.profile() if table.factors is None else (builder.daily(table.factors), ())


def peak_of(read: LoadSeries, source: Source, file: object) -> float:
    if (peak := source.peak or float(read.actual.means.max())) <= 0:
        cause = "no value is above zero, so there is no peak to divide by"
        raise refuse(file, f"column {quoted(read.columns)}", cause)
    return peak


@dataclass(frozen=True, eq=False)
class _Factors:
    """One series over the main series' hours."""

    actual: Floats
    forecast: Floats | None
    steps: tuple[int, ...] = ()
    within_hour: Callable[[int], Floats] | None = None  # as (hours, parts), for so many parts

    @classmethod
    def of(cls, read: LoadSeries, hours: slice, scale: float) -> "_Factors":
        return cls(
            read.actual.means[hours] / scale,
            None if read.forecast is None else read.forecast[hours] / scale,
            read.actual.steps,
            lambda parts: read.actual.within_hour(parts)[hours] / scale,
        )


def _within_hour(series: list[_Factors]) -> Floats | None:
    """Return the files' own values in the fewest parts of an hour, up to 60, that resolve them."""
    seconds = math.gcd(HOUR, *(step for one in series for step in one.steps))
    if (parts := 60 if seconds % 60 else HOUR // seconds) == 1:
        return None
    unknown = np.full((len(series[0].actual), parts), np.nan)
    return np.dstack([one.within_hour(parts) if one.within_hour else unknown for one in series])


class _ProfileBuilder:
    def __init__(self, table: LoadTable, grid: Grid, folder: Path, scenario_file: str) -> None:
        self.table, self.grid, self.folder, self.scenario_file = table, grid, folder, scenario_file
        self.assignment = _SeriesAssignment(grid)
        self.faults, self.notices = list[Fault](), list[str]()
        self._open = cache(
            lambda file, layout: LoadFile(folder / file, FileOptions.model_validate_json(layout))
        )

    def profile(self) -> tuple[Profile, tuple[str, ...]]:
        table = self.table
        tables = [
            (k, one) for k, given in enumerate(table.series) for one in self._expand_each(k, given)
        ]
        main = self._read(self._main_source(tables))
        self.notices += [
            f"{table.file}: {d}"
            for d in plausibility_notices(main.actual, " + ".join(main.columns))
        ]
        peak = peak_of(main, table, self.folder / str(table.file))
        scaled = [_Factors.of(main, slice(None), peak)]
        for series, (index, one) in enumerate(tables, 1):
            try:
                scaled.append(self._scaled_series(index, one, main, series))
            except InputError as error:
                self.faults += error.faults
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        loads, units = np.split(self.assignment.series, [len(self.grid.loads)])
        actual, times = [one.actual for one in scaled], main.actual.times()
        forecast = self._forecasts(actual, [one.forecast for one in scaled])
        profile = Profile(times, np.column_stack(actual), forecast, loads, loads, units)
        zone = main.actual.clock.timezone
        profile = replace(profile, within_hour=_within_hour(scaled), timezone=zone)
        return profile, tuple(dict.fromkeys(self.notices))

    def daily(self, factors: list[float]) -> Profile:
        """Return a repeating day, in which each series has its own factors too."""
        profile, actual = daily(self.grid, factors), [factors]
        for index, one in enumerate(self.table.series):
            self._claim(index, one, index + 1)
            actual.append((one.factors or [])[: len(factors)])
        loads, units = np.split(self.assignment.series, [len(self.grid.loads)])
        return Profile(profile.times, np.transpose(actual), None, loads, loads, units, repeats=True)

    def _claim(self, index: int, table: SeriesTable, series: int) -> None:
        if faults := self.assignment.claim(table, series):
            raise InputError(*(self._fault(index, *fault).faults[0] for fault in faults))

    def _file(self, source: Source) -> LoadFile:
        """Open a series' file. Without one of its own, it uses the main file and its layout."""
        given = source.model_dump(exclude_defaults=True)
        if source.file in (None, self.table.file):
            given = self.table.model_dump(exclude_defaults=True) | given
        layout = FileOptions(**{k: v for k, v in given.items() if k in FileOptions.model_fields})
        return self._open(given["file"], layout.model_dump_json())

    def _read(self, source: Source) -> LoadSeries:
        read = self._file(source).table_with(source.column).series(source)
        self.notices += [f"{source.file or self.table.file}: {notice}" for notice in read.notices]
        return read

    def _expand_each(self, index: int, table: SeriesTable) -> list[SeriesTable]:
        """Expand a table that has `each` into one table for each column."""
        if table.each is None:
            return [table]
        key = {"bus": "buses", "area": "areas", "generator": "generators"}[table.each]
        tables, others = [], []
        for column in self._file(table).value_names():
            found = re.fullmatch(
                r"(?i)(?:[a-z]+[ _-]?)?(\d+)(:\d+)?[ _]*(?:[\[(]?[kmg]wh?[\])]?)?", column
            )
            name: str | int | None = None
            if table.each == "generator" and column in self.grid.generators.name:
                name = column
            elif found and (table.each == "generator" or not found[2]):
                name = found[1] + found[2] if found[2] else int(found[1])
            if name is None:
                others.append(column)
            else:
                tables.append(table.model_copy(update={"column": column, key: [name]}))
        if not tables:
            cause = f"no column is named after a {table.each}, as '12' or '{table.each} 12'"
            raise self._fault(index, "each", f"{cause}; there are {quoted(others)}")
        if others:
            file = table.file or self.table.file
            self.notices.append(f"{file}: no {table.each} follows {quoted(others)}")
        return tables

    def _main_source(self, tables: list[tuple[int, SeriesTable]]) -> Source:
        """Return the main series: the sum of all columns, if each is a bus or an area."""
        table = self.table
        parts = [
            str(one.column)
            for _, one in tables
            if one.each in ("bus", "area") and one.file in (None, table.file)
        ]
        if table.column is None and parts and parts == self._file(table).value_names():
            return table.model_copy(update={"column": parts})
        return table

    def _scaled_series(
        self, index: int, table: SeriesTable, main: LoadSeries, series: int
    ) -> _Factors:
        """Read one `[[load.series]]`, and match it to the main series' hours."""
        self._claim(index, table, series)
        if table.factors is not None:
            factors = np.array([table.factors[int(time[11:13])] for time in main.actual.times()])
            return _Factors(factors, None if main.forecast is None else factors)
        if table.file is None and not table.where:
            table = table.model_copy(update={"where": self.table.where})
        read = self._read(table)
        if (hours := read.actual.hours_of(main.actual)) is None:
            cause = f"it covers {read.actual.span()}, but [load] covers {main.actual.span()}"
            raise self._fault(index, "file", cause)
        scale = self.assignment.base_mw(table) if table.mw else table.peak
        if scale == 0:
            cause = f"the grid file gives 0 MW to what follows {quoted(read.columns)}, and 0 cannot"
            raise self._fault(
                index, "mw", f"{cause} be scaled; give it its rating in the grid file"
            )
        if table.mw and scale and read.unit and (mw := in_mw(read.unit)) != 1:
            self.notices.append(f"{quoted(read.columns)} is in {read.unit}, and is turned into MW")
            scale /= mw
        scale = scale or float(np.abs(read.actual.means).max()) or 1.0
        return _Factors.of(read, hours, scale)

    def _forecasts(self, actual: list[Floats], forecast: list[Floats | None]) -> Floats | None:
        """Return all forecasts. A series without one takes the same hour of the day before."""
        if all(column is None for column in forecast):
            return None
        if any(column is None for column in forecast):
            self.notices.append("series without a forecast column are forecast by the day before")
        first_day = np.ones(24) if forecast[0] is None else forecast[0][:24]
        pairs = zip(actual, forecast, strict=True)
        return np.column_stack(
            [np.append(first_day, past)[: len(past)] if own is None else own for past, own in pairs]
        )

    def _fault(self, index: int, key: str, cause: str) -> InputError:
        return refuse(self.scenario_file, f"load.series[{index + 1}].{key}", cause)
