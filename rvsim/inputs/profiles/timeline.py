"""Which columns tell the time, and each row's time as the file writes it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import refuse
from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.cells import JOIN, TIMES, Kind, sample, tidy
from rvsim.inputs.profiles.numbers import read_numbers
from rvsim.inputs.profiles.reshape import DAY_SLOTS
from rvsim.inputs.profiles.settings import Layout, as_list
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.spellings import ZONE_HOURS
from rvsim.inputs.profiles.stamps import (
    DAY,
    HOUR,
    Stamps,
    calendar_days,
    numeric_stamps,
    read_stamps,
)
from rvsim.inputs.profiles.words import listed, option

_UNDATED_START = 19_723 * DAY  # 1 January 2024, where `factors` start too
_UNDATED = "the file has no dates, so it starts on 2024-01-01"
_PLAINLY_HOURLY = (23, 24, 25, 168, 8760, 8784)


@dataclass(frozen=True, eq=False)
class Timeline:
    stamps: Stamps
    columns: list[int]  # those that the times were read from
    spent: list[int]  # all that tell a time, and so hold no load
    ends: bool | None = None  # the stamps mark the ends of intervals; None if nothing says
    period: int = 0  # the step, if rows are numbered through the day. Their stamps are starts.


def read_timeline(sheet: Sheet, layout: Layout) -> Timeline:
    return _Finder(sheet, layout).timeline()


class _Finder:
    def __init__(self, sheet: Sheet, layout: Layout) -> None:
        self.sheet, self.layout = sheet, layout
        named = [sheet.find(name, "time_column") for name in as_list(layout.time_column)]
        every = [k for k, name in enumerate(sheet.names) if not words.ISSUED(name)]
        if not set(every) & set(sheet.of_kind(*TIMES)):
            every = list(range(len(sheet.names)))
        self.named, self.open = bool(named), named or every
        self.dates = {k: read for k in self.open if (read := self._dates(k)) is not None}
        calendar = (words.YEAR, words.MONTH, words.DAY, words.MINUTE, words.HOUR, words.PERIOD)
        counted = [k for test in calendar for k in self._counts(test, every)]
        numbers = set(sheet.of_kind(Kind.NUMBER)) - {*self.dates, *named}
        if counted and numbers <= set(counted) and len(sheet.names[max(counted)].split()) > 2:
            values = max(counted)  # `Hour 1 to Hour 24` is all that is left to hold the load
            self.open, counted = ([k for k in some if k != values] for some in (self.open, counted))
        self.spent = [*self.dates, *named, *counted, *sheet.of_kind(*TIMES)]

    def timeline(self) -> Timeline:
        moments = [k for k, read in self.dates.items() if read.clock[read.ok].any()]
        # A date that stays the same all day, such as local midnight in UTC, needs its hour.
        if moments and not (self._steps_by_day(moments) and self._within_day(None)):
            return self._from_moments(moments)
        date, columns = self._date()
        line = self._within_day(date) or self._counted_rows(date, columns)
        columns = columns + line.columns
        return replace(line, stamps=self._zoned(line.stamps), columns=columns)

    def _dates(self, column: int) -> Stamps | None:
        sheet, name = self.sheet, self.sheet.names[column]
        if sheet.kinds[column] in (Kind.DATE, Kind.MOMENT):
            return read_stamps(sheet, column, self.layout.date_order)
        timely = self.named or (words.TIME(name) and not words.LOAD(name))
        if sheet.kinds[column] is Kind.NUMBER and (timely or column == 0):
            values = read_numbers(sheet, column, self.layout.decimal).values
            return numeric_stamps(values, timely and not sheet.of_kind(Kind.DATE, Kind.MOMENT))
        return None

    def _counts(self, test: words.Words, among: list[int] | None = None) -> list[int]:
        """Columns of numbers named like a part of the calendar, and not like a load."""
        names, loads = self.sheet.names, (words.LOAD, words.FORECAST, words.POWER, words.ACTUAL)
        return [
            k
            for k in among or self.open
            if self.sheet.kinds[k] is Kind.NUMBER
            and k not in self.dates
            and test(names[k])
            and not any(other(names[k]) for other in loads)
        ]

    def _count(self, column: int) -> Floats:
        """`02X` and `3B` are the hour that comes twice."""
        text = re.sub(r"(?<=\d)(?:[ABXabx*]| ?DST)(?=\0|$)", "", self.sheet.columns[column])
        alone = replace(self.sheet, names=[self.sheet.names[column]], columns=[text])
        values = read_numbers(alone, 0, self.layout.decimal).values
        return np.where((values >= 0) & (values < 1e7), values, np.nan)

    def _steps_by_day(self, moments: list[int]) -> bool:
        clocks = (self.dates[k].clock[self.dates[k].ok] for k in moments)
        return all(np.ptp(clock) <= HOUR and len(clock) > 12 for clock in clocks)

    def _from_moments(self, columns: list[int]) -> Timeline:
        """Starts before ends, and a local clock before UTC, which then gives its offset."""
        names = self.sheet.names
        varied = [k for k in columns if np.ptp(_moments(self.dates[k])[self.dates[k].ok])]
        ranked = sorted(varied or columns, key=lambda k: (_is_end(names[k]), self._is_utc(k)))
        chosen, stamps = ranked[0], self._zoned(self.dates[ranked[0]])
        for other in ranked[1:]:
            ok = stamps.ok & self.dates[other].ok
            ahead = _moments(stamps) - _moments(self.dates[other])
            if ok.any() and np.median(np.abs(ahead[ok])) > 15 * HOUR:
                cause = f"{listed([names[chosen], names[other]])} hold different times; choose with"
                raise refuse(self.sheet.file, "", f"{cause} {option('time_column')}")
            alike = _is_end(names[other]) == _is_end(names[chosen])
            if alike and self._is_utc(other) and np.isnan(stamps.offset).all():
                note = f"days follow {names[chosen]!r}, and {names[other]!r} gives its offset"
                stamps = replace(stamps, ok=ok, offset=ahead * 1.0, notices=(*stamps.notices, note))
        ends = _is_end(names[chosen]) or words.SETTLEMENT_END(names[chosen]) or None
        paired = any(_is_end(names[k]) for k in ranked[1:]) and not ends
        starts = paired or words.START(names[chosen]) or stamps.length.any()
        return Timeline(stamps, [chosen], self.spent, False if starts else ends)

    def _is_utc(self, column: int) -> bool:
        read = self.dates[column]
        return words.UTC(self.sheet.names[column]) or bool((read.offset[read.ok] == 0).all())

    def _zoned(self, stamps: Stamps) -> Stamps:
        """With the offsets of a column of its own that says EST or EDT."""
        for k in self.sheet.of_kind(Kind.TEXT):
            seen = set(sample(self.sheet.columns[k]).lower().split(JOIN)) - {""}
            if re.search("time ?zone|^tz$", words.spoken(self.sheet.names[k])) and seen != {"cst"}:
                cells = self.sheet.columns[k].lower().replace(" ", "").split(JOIN)
                hours = np.array([ZONE_HOURS.get(cell, np.nan) for cell in cells])
                if np.isnan(stamps.offset).all():
                    return replace(stamps, offset=hours * HOUR)
        return stamps

    def _date(self) -> tuple[Stamps | None, list[int]]:
        if self.dates:
            column = min(self.dates, key=lambda k: (_is_end(self.sheet.names[k]), self._is_utc(k)))
            return self.dates[column], [column]
        parts = [self._counts(test)[:1] for test in (words.YEAR, words.MONTH, words.DAY)]
        columns = [column for part in parts for column in part]
        if not (parts[1] and parts[2]):
            return None, []
        fields = [np.nan_to_num(self._count(k), nan=-1).astype(np.int64) for k in columns]
        leap = ((fields[-2] == 2) & (fields[-1] == 29)).any()
        year = fields[0] if parts[0] else np.full(len(fields[0]), 2024 if leap else 2023)
        day, ok = calendar_days(year, *fields[-2:])
        notices = [] if parts[0] else [f"the file has no year, so it is taken as {year[0]}"]
        return Stamps.of(ok & (year >= 0), day, 0 * day, *notices), columns

    def _within_day(self, date: Stamps | None) -> Timeline | None:
        names = self.sheet.names
        if clocks := [k for k in self.open if self.sheet.kinds[k] is Kind.CLOCK]:
            column = min(clocks, key=lambda k: (_is_end(names[k]), words.UTC(names[k])))
            return self._from_clock(date, read_stamps(self.sheet, column, None), [column])
        hours, periods = self._counts(words.HOUR), self._counts(words.PERIOD)
        rest = [k for k in self._counts(words.TIME) if not words.DAY(names[k])]
        if self.named:
            rest += [k for k in self.open if k not in self.dates][-1:]
        if not (found := hours or periods or rest):
            return None
        column, count = found[0], self._count(found[0])
        ok = ~np.isnan(count)
        count, columns = np.nan_to_num(count), [column]
        if hours and (minutes := self._counts(words.MINUTE)):
            count, columns = count + np.nan_to_num(self._count(minutes[0])) / 60, [column, *minutes]
        elif date is not None and 2300 <= count.max() <= 2400:  # 1345 is 13:45
            count = count // 100 + count % 100 / 60
        elif 0 < count.max() <= 1 and (count % 1).any():  # a spreadsheet's share of the day
            count = count * 24
        elif not (count % 1).any():
            inner = [k for k in periods if hours and k != column and 1 < _top(self._count(k)) <= 12]
            return self._from_periods(date, count, ok, [column, *inner[:1]], bool(hours))
        clock = (np.round(count * 60) * 60).astype(np.int64)
        return self._from_clock(date, Stamps.of(ok, 0 * clock, clock), columns)

    def _from_clock(self, date: Stamps | None, clock: Stamps, columns: list[int]) -> Timeline:
        name = self.sheet.names[columns[0]]
        if date is None:  # a new day starts whenever the clock falls back
            day = np.full(len(clock.ok), _UNDATED_START)
            day[np.flatnonzero(clock.ok)[1:]] += DAY * np.cumsum(
                np.diff(clock.clock[clock.ok]) < -DAY // 2
            )
            date = Stamps.of(clock.ok, day, 0 * day, _UNDATED)
        stamps = replace(clock, ok=clock.ok & date.ok, day=date.day, notices=date.notices)
        starts = words.START(name) or clock.length.any()
        return Timeline(stamps, columns, self.spent, False if starts else _is_end(name) or None)

    def _from_periods(
        self, date: Stamps | None, count: Floats, ok: Bools, columns: list[int], hourly: bool
    ) -> Timeline:
        """Rows numbered from 0 or from 1, through each day or through the file."""
        ok = ok if date is None else ok & date.ok
        index = count.astype(np.int64) - (0 if (count[ok] == 0).any() else 1)
        per_day = int(index[ok].max(initial=0)) + 1
        minutes = 60 if hourly and (per_day <= 25 or date is None) else None
        if len(columns) == 2:  # the hour, and the interval within it
            inner = np.nan_to_num(self._count(columns[1]), nan=1).astype(np.int64)
            index, minutes = index * inner.max() + inner - 1, 60 // int(inner.max())
        if date is None:
            day = np.full(len(ok), _UNDATED_START)
            day[np.flatnonzero(ok)[1:]] += DAY * np.cumsum(np.diff(index[ok]) < -12)
            minutes = minutes or (60 if per_day in _PLAINLY_HOURLY else None)
            date = Stamps.of(ok, day, 0 * day, _UNDATED)
        else:
            minutes = minutes or DAY_SLOTS.get(per_day)
        step = self._step(minutes, f"{self.sheet.names[columns[0]]!r} counts {per_day} periods")
        length = np.full(len(ok), step)
        stamps = Stamps(ok, date.day, index * step, np.full(len(ok), np.nan), length, date.notices)
        dated = _UNDATED not in date.notices
        if dated:
            stamps = replace(stamps, ok=ok & (index * step < DAY + HOUR))
        return Timeline(stamps, columns, self.spent, False, step if dated else 0)

    def _counted_rows(self, date: Stamps | None, columns: list[int]) -> Timeline:
        """No column tells the time of day, so the rows' order must."""
        sheet = self.sheet
        if date is None:
            self._refuse_unread_times()
            cells = [sheet.cells(k) for k in sheet.of_kind(Kind.NUMBER)]
            ok = np.array([any(map(str.strip, row)) for row in zip(*cells, strict=True)], bool)
            if not ok.any():
                raise refuse(sheet.file, "", "no column holds numbers")
            minutes = 60 if ok.sum() in _PLAINLY_HOURLY else None
            step = self._step(minutes, f"no column tells the time of these {ok.sum()} rows")
            note = f"no column tells the time: the rows are {step // 60} minutes apart"
            clock, day = (np.cumsum(ok) - 1) * step, np.full(len(ok), _UNDATED_START)
            return Timeline(Stamps.of(ok, day, clock, note, _UNDATED), [], self.spent, False)
        rows = np.flatnonzero(date.ok)
        first = np.flatnonzero(np.diff(date.day[rows], prepend=-1))
        count = np.zeros(len(date.ok))
        count[rows] = np.arange(len(rows)) - np.repeat(first, np.diff(first, append=len(rows)))
        if not count.any():
            cause = "holds days without times; rvsim needs a value for each hour, or more"
            raise refuse(sheet.file, f"column {sheet.names[columns[0]]!r}", cause)
        note = "the rows have no time of day, so each day's are taken in their order"
        date = replace(date, notices=(*date.notices, note))
        return replace(self._from_periods(date, count, date.ok, columns, False), columns=[])

    def _refuse_unread_times(self) -> None:
        for k in self.open:
            cells = self.sheet.cells(k)
            timely = self.named or re.search(r"\d[-/:.]\w+[-/:. ]", tidy(sample(JOIN.join(cells))))
            if self.sheet.kinds[k] is Kind.TEXT and timely:
                row = next(row for row, cell in enumerate(cells) if cell.strip())
                raise self.sheet.fault(row, k, NOT_A_TIME)

    def _step(self, minutes: int | None, what: str) -> int:
        if not (minutes := self.layout.step_minutes or minutes):
            how = f"name the time with {option('time_column')}, or set {option('step_minutes')}"
            raise refuse(self.sheet.file, "", f"{what}, which may be hours or less; {how}")
        return minutes * 60


NOT_A_TIME = "is not a time that exists, or not in a known form; write it as 2024-01-31 13:00"


def _is_end(name: str) -> bool:
    return words.END(name) and not words.START(name)


def _moments(stamps: Stamps) -> Ints:
    return stamps.day + stamps.clock


def _top(count: Floats) -> float:
    return float(np.nan_to_num(count).max())
