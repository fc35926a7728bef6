"""The load profile: series of hourly factors, and which series each load or generator follows."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.grid.injections import Injections, load_by_bus
from rvsim.grid.model import Grid

CONSTANT = -1  # the series of something that stays at its value in the grid file


@dataclass(frozen=True, eq=False)
class Nominal:
    """What each load and generator draws or gives at a factor of 1."""

    load_mva: Complexes
    generation_mva: Complexes


@dataclass(frozen=True, eq=False)
class Profile:
    """An *hour* is a row number. A repeating profile goes on for ever, in whole days."""

    times: tuple[str, ...]  # each hour's start, ISO 8601 in local time, with its offset if known
    actual: Floats  # (hours, series), no NaN
    forecast: Floats | None  # an operator's, the same shape, no NaN
    load_p_series: Ints  # by load
    load_q_series: Ints
    generator_series: Ints  # by generator
    repeats: bool = False
    # (hours, parts, series): the source's finer values, with `actual` as their mean. NaN: unknown.
    within_hour: Floats | None = None
    timezone: str | None = None  # the local clock's, if the scenario or the load file names it
    generator_q_series: Ints | None = None  # None: Mvar follow the same series as MW
    own_nominal: Nominal | None = None  # None: the grid file's values

    def nominal(self, grid: Grid) -> Nominal:
        units = grid.generators
        return self.own_nominal or Nominal(grid.loads.s_mva, units.p_mw + 1j * units.q_mvar)

    @cached_property
    def ceilings(self) -> Floats:
        """By series: the highest value of one that no load follows, such as wind; else infinity."""
        highest = self.actual.max(axis=0)
        if self.within_hour is not None:
            highest = np.fmax(highest, np.fmax.reduce(self.within_hour, axis=(0, 1)))
        loaded = np.isin(range(len(highest)), [self.load_p_series, self.load_q_series])
        return np.where(loaded, np.inf, highest)

    def has(self, first: int, count: int) -> int:
        """Return how many of the `count` hours from `first` the profile covers."""
        return count if self.repeats else max(0, min(count, len(self.times) - first))

    def time(self, hour: int) -> str:
        lap, row = divmod(hour, len(self.times))
        if not lap:
            return self.times[row]
        start, end = (datetime.fromisoformat(self.times[k]).date() for k in (0, -1))
        shift = lap * (end - start + timedelta(days=1))
        return (datetime.fromisoformat(self.times[row]) + shift).isoformat()

    def day(self, hour: int) -> str:
        """Return the hour's calendar day, which may have 23 or 25 hours."""
        return self.time(hour)[:10]

    def is_summer_time(self, hour: int) -> bool:
        """Return whether the local clock is put forward in this hour."""
        if self.timezone is None:
            return bool(self._clock_is_forward[hour % len(self.times)])
        zone, time = ZoneInfo(self.timezone), datetime.fromisoformat(self.time(hour))
        # Not `dst()`: Ireland's rules make winter the exception.
        seasons = [datetime(time.year, month, 1, tzinfo=zone) for month in (1, 7)]
        now, *offsets = (one.utcoffset() or timedelta() for one in (time, *seasons))
        return now > min(offsets)

    @cached_property
    def _clock_is_forward(self) -> Bools:
        walls = np.array([time[:19] for time in self.times], "M8[s]").astype(np.int64)
        offsets = walls - 3600 * np.arange(len(walls))
        return offsets > offsets.min()

    def span(self, first: int, count: int) -> tuple[str, int]:
        """Return the first day of some hours, and the number of calendar days that they touch."""
        start, end = (date.fromisoformat(self.day(hour)) for hour in (first, first + count - 1))
        return start.isoformat(), (end - start).days + 1

    def without_values(self) -> "Profile":
        """Return the calendar, and which series each part follows, with no hour's values."""
        return replace(self, actual=self.actual[:0].copy(), forecast=None, within_hour=None)

    def actual_rows(self, first: int, count: int) -> Floats:
        return self.actual[np.arange(first, first + count) % len(self.times)]

    def injections(self, grid: Grid, row: Floats) -> Injections:
        return self.injections_by_row(grid, row[None])[0]

    def injections_by_row(self, grid: Grid, rows: Floats) -> list[Injections]:
        """Return the injections of each row of factors. A few cost little more than one."""
        factors, nominal = _with_constant(rows), self.nominal(grid)
        p_mw = nominal.load_mva.real * factors.take(self.load_p_series, 1)
        q_mvar = nominal.load_mva.imag * factors.take(self.load_q_series, 1)
        p_factors = q_factors = factors.take(self.generator_series, 1)
        if self.generator_q_series is not None:
            q_factors = factors.take(self.generator_q_series, 1)
        given = nominal.generation_mva.real * p_factors, nominal.generation_mva.imag * q_factors
        by_load = [(p_mw + 1j * q_mvar) * grid.loads.in_service] if grid.feeder else []
        return list(map(Injections, load_by_bus(grid, p_mw, q_mvar), *given, *by_load))

    def load_factors(self, grid: Grid, rows: Floats) -> Floats:
        """Return each row's total demand as a share of the grid file's."""
        base_mw = grid.loads.s_mva.real * grid.loads.in_service
        if rows.shape[1] == 1 or base_mw.sum() == 0:
            return rows[:, 0]
        nominal_mw = self.nominal(grid).load_mva.real * grid.loads.in_service
        return _with_constant(rows)[:, self.load_p_series] @ nominal_mw / base_mw.sum()


def _with_constant(rows: Floats) -> Floats:
    """Add the series that `CONSTANT` indexes."""
    return np.concatenate((rows, np.ones((len(rows), 1))), axis=1)


def single_factor(
    grid: Grid,
    times: tuple[str, ...],
    actual: Floats,
    forecast: Floats | None = None,
    repeats: bool = False,
) -> Profile:
    """Build a profile of one series, which all loads and scheduled generation follow."""
    loads, units = np.zeros(len(grid.loads), np.int64), np.zeros(len(grid.generators), np.int64)
    column = None if forecast is None else forecast[:, None]
    return Profile(times, actual[:, None], column, loads, loads, units, repeats)


def daily(grid: Grid, factors: list[float]) -> Profile:
    """Repeat the factors daily from Monday, 1 January 2024. Fewer than 24 make a short day."""
    times = tuple(
        (datetime(2024, 1, 1) + timedelta(hours=k)).isoformat() for k in range(len(factors))
    )
    return single_factor(grid, times, np.array(factors, float), repeats=True)
