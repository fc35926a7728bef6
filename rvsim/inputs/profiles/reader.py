"""Open a load file once, and read series from it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import InputError, refuse
from rvsim.inputs.profiles import choice, screening, units, words
from rvsim.inputs.profiles.body import data_rows
from rvsim.inputs.profiles.cells import CellKind
from rvsim.inputs.profiles.groups import Groups, split
from rvsim.inputs.profiles.hourly import HourlySeries, hourly_means, sum_series
from rvsim.inputs.profiles.intervals import Intervals, to_intervals
from rvsim.inputs.profiles.numbers import Numbers, read_numbers
from rvsim.inputs.profiles.reshape import by_interval
from rvsim.inputs.profiles.settings import FileOptions, Source, as_list
from rvsim.inputs.profiles.sheet import open_sheet
from rvsim.inputs.profiles.stamps import HOUR
from rvsim.inputs.profiles.time_columns import read_timeline
from rvsim.inputs.profiles.words import option, quoted


@dataclass(frozen=True, eq=False)
class LoadSeries:
    """A series from a load file, and its forecast if the file has one."""

    columns: list[str]
    forecast_columns: list[str]
    actual: HourlySeries
    forecast: Floats | None  # in the same hours
    notices: tuple[str, ...]
    unit: str  # as the file gives it, if it does


class LoadFile:
    """An opened load file, from which several series may be read."""

    def __init__(self, path: Path, layout: FileOptions, from_line: int = 0) -> None:
        self.path, self.layout = path, layout
        self.sheet = by_interval(open_sheet(path, layout, from_line))
        self.timeline = read_timeline(self.sheet, layout)
        self.rows, skipped = data_rows(self.sheet, self.timeline)
        self.notices = (*self.sheet.notices, *self.timeline.stamps.notices, *skipped)
        self._numbers = cache(self._read_numbers)

    def table_with(self, column: str | list[str] | None) -> "LoadFile":
        """Return the file's table that has this column: the main one, unless only another has."""
        wanted = {words.normalised(name) for name in as_list(column)}
        layout = self.layout.model_copy(update={"sheet": self.sheet.page or None})
        table, waiting = self, [*self.sheet.other_tables]
        while not wanted <= set(map(words.normalised, table.sheet.names)):
            if not waiting:
                return self
            with suppress(InputError):  # a table that holds no series
                table = LoadFile(self.path, layout, waiting.pop(0))
                waiting += [
                    line for line in table.sheet.other_tables if line > table.sheet.lines[0]
                ]
        return table

    def value_names(self) -> list[str]:
        """Return the columns that may hold a series. An empty one counts if no other is a load."""
        sheet, time_columns = self.sheet, set(self.timeline.time_columns)
        full, empty = (
            [sheet.names[k] for k in sheet.of_kind(kind) if k not in time_columns]
            for kind in (CellKind.NUMBER, CellKind.BLANK)
        )
        if any(words.LOAD(name) and not words.FORECAST(name) for name in full):
            return full
        return full + [name for name in empty if words.LOAD(name) or words.ACTUAL(name)]

    def series(self, source: Source) -> LoadSeries:
        columns = self._named(source.column, "column") or self._load_columns()
        notices = [*self.notices]
        if source.column is None and words.FORECAST(columns[0]):
            notices.append(f"there is no measured load, so {columns[0]!r} is taken for it")
        elif source.column is None and (
            len(self.value_names()) > 1 or units.is_other_quantity(columns[0])
        ):
            what = quoted(columns) if len(columns) == 1 else f"the sum of {quoted(columns)}"
            notices.append(f"the load is {what}; for another, set {option('column')}")
        values = self._summed(columns, self.rows[:0])
        groups = split(self.sheet, self.timeline, self.rows, source.where, values, columns)
        given = (self._unit(name, rows) for rows in groups.parts for name in columns)
        unit = next(filter(None, given), "")
        actual = self._hourly(columns, groups.parts, unit, source)
        notices += [*groups.notices, *actual.notices]
        forecast: Floats | None
        if named := self._named(source.forecast_column, "forecast_column"):
            forecast, more = self._forecast(named, groups.parts, actual, unit, source)
        else:
            named, forecast, more = self._found_forecast(columns, groups, actual, unit, source)
        notices = list(dict.fromkeys([*notices, *more]))
        return LoadSeries(columns, named, actual, forecast, tuple(notices), unit)

    def _named(self, names: str | list[str] | None, key: str) -> list[str]:
        found = [self.sheet.names[self.sheet.find(name, key)] for name in as_list(names)]
        if len(set(found)) < len(found):
            raise refuse(self.sheet.file, key, "a column is named twice; name each once")
        return found

    def _read_numbers(self, name: str) -> Numbers:
        return read_numbers(self.sheet, self.sheet.names.index(name), self.layout.decimal)

    def _load_columns(self) -> list[str]:
        names = self.value_names()
        if not names:
            cause = "no column beside the time holds numbers; the columns are "
            raise refuse(self.sheet.file, "", cause + quoted(self.sheet.names))
        # A row number is not a load.
        if len(names) > 1 and names[0] == self.sheet.names[0]:
            counts = np.diff(self._numbers(names[0]).values[self.rows])
            names = names[1:] if (counts == 1).all() else names
        found = choice.load_among(names, lambda name: self._numbers(name).values[self.rows])
        if found is None:
            likely = sorted(names, key=lambda name: not words.LOAD(name) or words.FORECAST(name))
            cause = f"it is not clear which column is the load: {quoted(likely)}; name it with"
            raise refuse(self.sheet.file, "", f"{cause} {option('column')}; several are summed")
        return found

    def _summed(self, columns: list[str], checked: Ints) -> Floats:
        for name in columns:
            numbers = self._numbers(name)
            # Where only their order times the rows, words may be a heading, and no missing value.
            wrong = numbers.bad & ~numbers.worded if self.timeline.columns else numbers.bad
            if (bad := checked[wrong[checked]]).size:
                cause = "is not a number like the column's others; correct it, or leave it empty"
                raise self.sheet.fault(bad[0], self.sheet.names.index(name), cause)
        return np.sum([self._numbers(name).values for name in columns], axis=0)

    def _worded_notices(self, columns: list[str], rows: Ints) -> Iterator[str]:
        for name in columns:
            if (worded := rows[self._numbers(name).worded[rows]]).size:
                cells = self.sheet.cells(self.sheet.names.index(name))
                said = quoted(list(dict.fromkeys(cells[row].strip() for row in worded)))
                yield (
                    f"{name!r} has {said} in {len(worded)} row(s), first on line"
                    f" {self.sheet.lines[worded[0]]}; that is taken to mean that there is no value"
                )

    def _unit(self, name: str, rows: Ints) -> str:
        return (
            units.in_header(name)
            or units.in_cell(self._numbers(name).unit)
            or units.in_table(self.sheet, self.sheet.names.index(name), self.rows[0], rows)
        )

    def _hourly(
        self, columns: list[str], parts: list[Ints], wanted: str, source: Source
    ) -> HourlySeries:
        """Return the sum of these columns over these groups of rows, as power in unit `wanted`."""
        name, file = " + ".join(columns)[:200], self.sheet.file
        notices = [notice for column in columns for notice in self._numbers(column).notices]
        sums = []
        for rows in parts:
            notices += self._worded_notices(columns, rows)
            by_unit: dict[str, list[str]] = {}
            for column in columns:
                by_unit.setdefault(self._unit(column, rows), []).append(column)
            for unit, alike in by_unit.items():
                values = self._summed(alike, rows)
                if np.isnan(values[rows]).all():
                    raise refuse(file, f"column {name!r}", "it holds no values")
                if unit and wanted and (scale := units.in_mw(unit) / units.in_mw(wanted)) != 1:
                    values *= scale
                    notices.append(f"values of {quoted(alike)} in {unit} are scaled to {wanted}")
                read = to_intervals(self.sheet, self.timeline, self.layout, rows, values)
                read = _as_power(read, unit, source, file, name)
                sums.append(hourly_means(read, self.layout.max_gap_hours, file, name))
        if (total := sum_series(sums)) is None:
            spans = " and ".join(list(dict.fromkeys(part.span() for part in sums))[:2])
            raise refuse(file, "where", f"the rows to be summed cover different hours: {spans}")
        return replace(total, notices=(*notices, *total.notices))

    def _forecast(
        self, columns: list[str], parts: list[Ints], actual: HourlySeries, unit: str, source: Source
    ) -> tuple[Floats, tuple[str, ...]]:
        read = self._hourly(columns, parts, unit, source)
        if (hours := read.hours_of(actual)) is None:
            cause = f"the forecast covers {read.span()}, but the load {actual.span()}"
            raise refuse(self.sheet.file, f"column {quoted(columns)}", cause)
        return read.means[hours], read.notices

    def _found_forecast(
        self, columns: list[str], groups: Groups, actual: HourlySeries, unit: str, source: Source
    ) -> tuple[list[str], Floats | None, tuple[str, ...]]:
        """Look for a forecast that was not named. A fault in it gives a notice, not a refusal."""
        found = choice.forecasts_among(self.value_names(), columns[0]) if len(columns) == 1 else []
        how = option("forecast_column")
        if len(found) > 1:
            return [], None, (f"no forecast is used; choose among {quoted(found)} with {how}",)
        if not found and groups.forecast is None:
            return [], None, ()
        parts = groups.parts if groups.forecast is None else [groups.forecast]
        try:
            means, notices = self._forecast(found or columns, parts, actual, unit, source)
        except InputError as error:
            cause = error.faults[0].cause.partition(";")[0]
            return [], None, (f"no forecast is used: {error.faults[0].place}: {cause}",)
        if not 0.5 <= np.abs(means).sum() / max(np.abs(actual.means).sum(), 1e-300) <= 2:
            return [], None, (f"{quoted(found or columns)} is too unlike the load to forecast it",)
        return found, means, (*([f"the forecast is {quoted(found)}"] if found else []), *notices)


def _as_power(read: Intervals, unit: str, source: Source, file: str, name: str) -> Intervals:
    if source.values == "running-total" or (
        source.values is None and screening.is_running_total(read, unit, file, name)
    ):
        read = screening.total_to_power(read, file, name)
    elif units.is_energy(unit) and read.steps != (HOUR,):
        notice = f"{name!r} is energy by interval, so it is read as {unit[:-1]}"
        power = read.values * (HOUR / read.length)
        read = replace(read, values=power, notices=(notice, *read.notices))
    return read if source.values == "as-written" else screening.without_spikes(read, file, name)
