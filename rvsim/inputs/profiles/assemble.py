"""Build a grid's profile from a `[load]` table and its `[[load.series]]`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Floats, Ints
from rvsim.errors import Fault, InputError, refuse
from rvsim.grid.model import Grid
from rvsim.inputs.history.operation import Operation
from rvsim.inputs.profiles.followers import Followers
from rvsim.inputs.profiles.hourly import HourlySeries, plausibility_notices
from rvsim.inputs.profiles.quantities import add_series
from rvsim.inputs.profiles.reader import LoadFile, LoadSeries
from rvsim.inputs.profiles.settings import (
    FOLLOWER_KEYS,
    FileOptions,
    LoadTable,
    SeriesTable,
    Source,
)
from rvsim.inputs.profiles.stamps import HOUR
from rvsim.inputs.profiles.units import in_mw
from rvsim.inputs.profiles.words import quoted
from rvsim.scenario.profile import Nominal, Profile, daily

_POWER = ("p", "q")


def assemble(table: LoadTable, grid: Grid, folder: Path, scenario_file: str) -> Operation:
    builder = _ProfileBuilder(table, grid, folder, scenario_file)
    if table.factors is None:
        return builder.operation()
    return Operation(grid, builder.daily(table.factors))


def peak_of(read: LoadSeries, source: Source, file: object) -> float:
    if (peak := source.peak or float(read.actual.means.max())) <= 0:
        cause = "no value is above zero, so there is no peak to divide by"
        raise refuse(file, f"column {quoted(read.columns)}", cause)
    return peak


@dataclass(frozen=True, eq=False)
class _Factors:
    """One series over the hours that all series cover."""

    actual: Floats
    forecast: Floats | None
    steps: tuple[int, ...] = ()
    within_hour: Callable[[int], Floats] | None = None  # as (hours, parts), for so many parts

    @classmethod
    def of(cls, read: LoadSeries, shared: HourlySeries, scale: float) -> "_Factors":
        hours = read.actual.hours_of(shared)
        assert hours is not None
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


def _by_part(series: _Factors) -> Floats:
    """Return a series as (hours, parts), in the fewest parts that resolve it."""
    within = _within_hour([series])
    means = series.actual[:, None]
    return means if within is None else np.where(np.isnan(within[..., 0]), means, within[..., 0])


@dataclass(frozen=True, eq=False)
class _Series:
    """One column of a `[[load.series]]` table, as its file has it."""

    index: int  # of the table
    table: SeriesTable
    number: int  # from 1, among all that are MW or Mvar, or else among the others
    named: Ints  # see `Followers`
    read: LoadSeries | None


class _ProfileBuilder:
    def __init__(self, table: LoadTable, grid: Grid, folder: Path, scenario_file: str) -> None:
        self.table, self.grid, self.folder, self.scenario_file = table, grid, folder, scenario_file
        self.followers = Followers(grid)
        self.faults, self.notices = list[Fault](), list[str]()
        self._open = cache(
            lambda file, layout: LoadFile(folder / file, FileOptions.model_validate_json(layout))
        )

    def operation(self) -> Operation:
        table = self.table
        tables = [
            (k, one) for k, given in enumerate(table.series) for one in self._expand_each(k, given)
        ]
        main = self._read(self._main_source(tables))
        peak = peak_of(main, table, self.folder / str(table.file))
        series, shared = self._read_all(tables, main.actual)
        self.notices += [
            f"{table.file}: {d}" for d in plausibility_notices(shared, " + ".join(main.columns))
        ]
        nominal_mva = self.followers.in_file_mva.copy()
        powers = [one for one in series if one.table.quantity in _POWER]
        scaled = [_Factors.of(main, shared, peak)]
        scaled += [
            self._scaled(one, shared, main.forecast is not None, nominal_mva) for one in powers
        ]
        operation = Operation(self.grid, self._profile(scaled, shared, nominal_mva), self.notices)
        for one in powers:
            self._start_units(operation, one, scaled[one.number])
        for one in series:
            if one.read and one.table.quantity not in _POWER:
                parts = one.named[
                    self.followers.series(one.table.quantity)[one.named] == one.number
                ]
                values = _by_part(_Factors.of(one.read, shared, 1.0))
                if cause := add_series(operation, self.followers, one.table, parts, values):
                    file = self.folder / str(one.table.file or table.file)
                    self.faults.append(
                        Fault(str(file), f"column {quoted(one.read.columns)}", cause)
                    )
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        operation.notices = list(dict.fromkeys(self.notices))
        return operation

    def daily(self, factors: list[float]) -> Profile:
        """Return a repeating day, in which each series has its own factors too."""
        profile, actual = daily(self.grid, factors), [factors]
        for index, one in enumerate(self.table.series):
            self._claim(index, one, index + 1)
            actual.append((one.factors or [])[: len(factors)])
        loads, units = self._split(self.followers.series("p"))
        return Profile(profile.times, np.transpose(actual), None, loads, loads, units, repeats=True)

    def _split(self, by_part: NDArray[Any]) -> list[NDArray[Any]]:
        """Return the values of the loads, and those of the generators."""
        return np.split(by_part[: self.followers.first_branch], [self.followers.first_unit])

    def _claim(self, index: int, table: SeriesTable, series: int) -> Ints:
        named, faults = self.followers.claim(table, series)
        if faults:
            raise InputError(*(self._fault(index, *fault).faults[0] for fault in faults))
        return named

    def _read_all(
        self, tables: list[tuple[int, SeriesTable]], main: HourlySeries
    ) -> tuple[list[_Series], HourlySeries]:
        """Return the series, and the main one in the hours that all of them cover."""
        series, counts, shared = [], Counter[bool](), main
        for index, table in tables:
            counts[power := table.quantity in _POWER] += 1
            try:
                named = self._claim(index, table, counts[power])
                read = None if table.factors else self._read(self._source(table, named))
            except InputError as error:
                self.faults += error.faults
                continue
            series.append(_Series(index, table, counts[power], named, read))
            if read and (both := shared.overlap(read.actual)) is None:
                cause = f"it covers {read.actual.span()}, but the files before it {shared.span()}"
                self.faults += self._fault(index, "file", cause).faults
            elif read and both:
                shared = both
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
        if shared is not main:
            self.notices.append(f"the files cover different hours; all have {shared.span()}")
        return series, shared

    def _source(self, table: SeriesTable, named: Ints) -> SeriesTable:
        if table.file is None and not table.where:
            table = table.model_copy(update={"where": self.table.where})
        units, generators = named - self.followers.first_unit, self.grid.generators
        # A machine that runs for an hour makes no spike.
        dispatched = (
            table.mw
            and table.generators
            and (units >= 0).all()
            and (generators.regulates | ~generators.in_service)[units].all()
        )
        if table.values is None and (dispatched or table.quantity != "p"):
            table = table.model_copy(update={"values": "as-written"})
        return table

    def _profile(self, scaled: list[_Factors], hours: HourlySeries, nominal_mva: Floats) -> Profile:
        p, q = self.followers.series("p"), self.followers.series("q")
        (load_p, unit_p), (load_q, unit_q) = self._split(p), self._split(np.where(q > 0, q, p))
        actual = [one.actual for one in scaled]
        forecast = self._forecasts(actual, [one.forecast for one in scaled])
        as_in_file = np.array_equal(nominal_mva, self.followers.in_file_mva)
        return Profile(
            hours.times(),
            np.column_stack(actual),
            forecast,
            load_p,
            load_q,
            unit_p,
            within_hour=_within_hour(scaled),
            timezone=hours.clock.timezone,
            generator_q_series=None if np.array_equal(unit_p, unit_q) else unit_q,
            own_nominal=None
            if as_in_file
            else Nominal(*self._split(nominal_mva[0] + 1j * nominal_mva[1])),
        )

    def _start_units(self, operation: Operation, series: _Series, factors: _Factors) -> None:
        """Run a unit that the file has off while its own series is not 0. A status goes first."""
        for unit in (series.named - self.followers.first_unit).tolist():
            if unit >= 0 and series.table.generators and not self.grid.generators.in_service[unit]:
                running = _by_part(factors) != 0
                if series.table.quantity == "p" or unit not in operation.units_on:
                    operation.units_on[unit] = running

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
        key, tables, others = FOLLOWER_KEYS[table.each], [], []
        for column in self._file(table).value_names():
            name = self.followers.in_column(table.each, column)
            if name is None:
                others.append(column)
            else:
                tables.append(table.model_copy(update={"column": column, key: [name]}))
        if not tables:
            label = "6-9" if table.each == "branch" else "12"
            cause = (
                f"no column is named after a {table.each}, as '{label}' or '{table.each} {label}'"
            )
            raise self._fault(index, "each", f"{cause}; there are {quoted(others)}")
        if others:
            file = table.file or self.table.file
            self.notices.append(f"{file}: no {table.each} follows {quoted(others)}")
        return tables

    def _main_source(self, tables: list[tuple[int, SeriesTable]]) -> Source:
        """Return the main series: the sum of all columns, if each is some of the load."""
        table = self.table
        parts = [
            str(one.column)
            for _, one in tables
            if one.each in ("bus", "area", "zone", "load")
            and one.quantity == "p"
            and one.file in (None, table.file)
        ]
        if table.column is None and parts and parts == self._file(table).value_names():
            return table.model_copy(update={"column": parts})
        return table

    def _scaled(
        self, series: _Series, hours: HourlySeries, forecast: bool, nominal_mva: Floats
    ) -> _Factors:
        """Return a series of MW or Mvar as factors. What the file has at 0 gets a nominal."""
        table, read, followers = series.table, series.read, self.followers
        if read is None:
            factors = np.array([(table.factors or [])[int(time[11:13])] for time in hours.times()])
            return _Factors(factors, factors if forecast else None)
        peak, row = float(np.abs(read.actual.means).max()) or 1.0, _POWER.index(table.quantity)
        per_unit = in_mw(read.unit) if table.mw and read.unit and not row else 1.0
        if per_unit != 1:
            self.notices.append(f"{quoted(read.columns)} is in {read.unit}, and is turned into MW")
        loads, units = self.grid.loads, self.grid.generators
        demand = series.named[series.named < followers.first_unit]
        sharing = demand[loads.in_service[demand]] if len(demand) else series.named
        in_file = followers.in_file_mva[:, sharing]
        absolute, total = table.mw or row, float(in_file[row].sum())
        if total and (absolute or in_file[row].all()):
            return _Factors.of(read, hours, total / per_unit if absolute else table.peak or peak)
        if absolute:
            weights = np.abs(in_file[0]) if in_file[0].any() else np.ones(len(sharing))
            own = followers.series(table.quantity)[sharing] == series.number
            nominal_mva[row, sharing[own]] = (peak * per_unit * weights / weights.sum())[own]
            return _Factors.of(read, hours, peak)
        if table.generators and not len(demand):  # a shape takes a unit at 0 MW to its maximum
            idle = sharing[in_file[0] == 0]
            most_mw = units.p_max_mw[idle - followers.first_unit]
            nominal_mva[0, idle] = np.where(np.isfinite(most_mw), most_mw, 0.0)
        return _Factors.of(read, hours, table.peak or peak)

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
