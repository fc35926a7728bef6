"""Choose the columns that hold the time, and read each row's time as it is written.

Of several time columns, starts go before ends, and local time goes before UTC, which then gives the
local clock's offset. The header or a title line (`time in UTC`) must say which is which: two clocks
with nothing to tell them apart are refused. A column of numbers is a time only if it advances like
one.
"""

import re
from dataclasses import replace
from datetime import UTC

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import InputError, refuse
from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.cells import JOIN, TIMES, CellKind, sample, to_plain_text
from rvsim.inputs.profiles.clocks import header_zone
from rvsim.inputs.profiles.numbers import read_numbers
from rvsim.inputs.profiles.settings import FileOptions, as_list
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
from rvsim.inputs.profiles.timeline import (
    HOURLY_ROW_COUNTS,
    UNDATED,
    UNDATED_START,
    Timeline,
    from_clock,
    from_periods,
    is_end,
    read_counter,
    step_seconds,
)
from rvsim.inputs.profiles.words import option, quoted


def read_timeline(sheet: Sheet, layout: FileOptions) -> Timeline:
    return _TimeColumnFinder(sheet, layout).timeline()


class _TimeColumnFinder:
    def __init__(self, sheet: Sheet, layout: FileOptions) -> None:
        self.sheet, self.layout = sheet, layout
        named = [sheet.find(name, "time_column") for name in as_list(layout.time_column)]
        every = [k for k, name in enumerate(sheet.names) if not words.ISSUED(name)]
        if not set(every) & set(sheet.of_kind(*TIMES)):
            every = list(range(len(sheet.names)))
        self.named, self.candidates = bool(named), named or every
        self.dates = {k: read for k in self.candidates if (read := self._dates(k)) is not None}
        calendar = (words.YEAR, words.MONTH, words.DAY, words.MINUTE, words.HOUR, words.PERIOD)
        counted = [k for test in calendar for k in self._counts(test, every)]
        numbers = set(sheet.of_kind(CellKind.NUMBER)) - {*self.dates, *named}
        if counted and numbers <= set(counted) and len(sheet.names[max(counted)].split()) > 2:
            values = max(counted)  # `Hour 1 to Hour 24` is all that is left to hold the load
            self.candidates, counted = (
                [k for k in some if k != values] for some in (self.candidates, counted)
            )
        self.time_columns = [*self.dates, *named, *counted, *sheet.of_kind(*TIMES)]

    def timeline(self) -> Timeline:
        moments = [k for k, read in self.dates.items() if read.clock[read.ok].any()]
        # A date that stays the same all day, such as local midnight in UTC, needs its hour.
        if moments and not (self._steps_by_day(moments) and self._within_day(None)):
            line = self._from_moments(moments)
        else:
            date, columns = self._date()
            line = self._within_day(date) or self._counted_rows(date, columns)
            line = replace(
                line, stamps=self._with_zone_column(line.stamps), columns=columns + line.columns
            )
        notices = (*line.stamps.notices, *self._choice_notices(line))
        stamps = replace(line.stamps, notices=notices)
        timed, twin = frozenset(self.time_columns), self._twin_from_midnight(line)
        return replace(line, stamps=stamps, time_columns=timed, twin_from_midnight=twin)

    def _twin_from_midnight(self, line: Timeline) -> bool:
        """Whether UTC beside the chosen local time, or local time beside UTC, starts at 00:00."""
        if not line.columns or line.ends is not None:
            return False
        utc = any(map(self._is_utc, line.columns))
        for k in {*self.dates, *self.sheet.of_kind(CellKind.MOMENT)} - set(line.columns):
            read = self.dates.get(k) or self._dates(k)
            if read is None or not read.clock[read.ok].any() or is_end(self.sheet.names[k]):
                continue
            other_clock = (self._is_utc(k) or (read.offset[read.ok] == 0).all()) != utc
            if other_clock and _moments(read)[read.ok].min() % DAY == 0:
                return True
        return False

    def _choice_notices(self, line: Timeline) -> list[str]:
        """Name the columns that might tell the time and were not used."""
        names, notices = self.sheet.names, []
        time_like = {*self.dates, *self.sheet.of_kind(*TIMES), *self._counts(words.HOUR)}
        others = [names[k] for k in sorted(time_like & set(self.candidates) - set(line.columns))]
        if (others := [name for name in others if not is_end(name)]) and line.columns:
            chosen, how = quoted([names[k] for k in line.columns]), option("time_column")
            notices.append(
                f"the time is {chosen}, and not {quoted(others)}; for another, set {how}"
            )
        if UNDATED in line.stamps.notices and (unread := self._unread_times()):
            notices.append(
                f"the times in {names[unread[0]]!r} are in no known form and are not used, so"
                " missing rows cannot be seen; write them as 2024-01-31 13:00"
            )
        return notices

    def _dates(self, column: int) -> Stamps | None:
        sheet, name = self.sheet, self.sheet.names[column]
        if sheet.kinds[column] in (CellKind.DATE, CellKind.MOMENT):
            return read_stamps(sheet, column, self.layout.date_order)
        time_like = self.named or (words.TIME(name) and not words.LOAD(name))
        if sheet.kinds[column] is CellKind.NUMBER and (time_like or column == 0):
            values = read_numbers(sheet, column, self.layout.decimal).values
            return numeric_stamps(
                values, time_like and not sheet.of_kind(CellKind.DATE, CellKind.MOMENT)
            )
        return None

    def _counts(self, test: words.Keywords, among: list[int] | None = None) -> list[int]:
        """Return the columns of numbers whose names pass `test` and are not a load's."""
        names, loads = self.sheet.names, (words.LOAD, words.FORECAST, words.POWER, words.ACTUAL)
        return [
            k
            for k in among or self.candidates
            if self.sheet.kinds[k] is CellKind.NUMBER
            and k not in self.dates
            and test(names[k])
            and not any(other(names[k]) for other in loads)
        ]

    def _count(self, column: int) -> Floats:
        return read_counter(self.sheet, self.layout, column)

    def _steps_by_day(self, moments: list[int]) -> bool:
        clocks = (self.dates[k].clock[self.dates[k].ok] for k in moments)
        return all(np.ptp(clock) <= HOUR and len(clock) > 12 for clock in clocks)

    def _from_moments(self, columns: list[int]) -> Timeline:
        """Read a column of dates with times: starts before ends, and local time before UTC."""
        names = self.sheet.names
        varied = [k for k in columns if np.ptp(_moments(self.dates[k])[self.dates[k].ok])]
        ranked = sorted(varied or columns, key=self._rank)
        chosen, stamps = ranked[0], self._with_zone_column(self.dates[ranked[0]])
        if self._title_says_utc(chosen) and np.isnan(stamps.offset).all():
            stamps = replace(stamps, offset=np.zeros(len(stamps.ok)))
        for other in ranked[1:]:
            ok = stamps.ok & self.dates[other].ok
            ahead = _moments(stamps) - _moments(self.dates[other])
            if ok.any() and not self._is_clear_choice(chosen, other, ahead[ok]):
                cause = f"{quoted([names[chosen], names[other]])} hold different times; choose with"
                raise refuse(self.sheet.file, "", f"{cause} {option('time_column')}")
            alike = is_end(names[other]) == is_end(names[chosen])
            if alike and self._is_utc(other) and np.isnan(stamps.offset).all():
                note = f"days follow {names[chosen]!r}, and {names[other]!r} gives its offset"
                stamps = replace(stamps, ok=ok, offset=ahead * 1.0, notices=(*stamps.notices, note))
        ends = is_end(names[chosen]) or words.SETTLEMENT_END(names[chosen]) or None
        paired = any(is_end(names[k]) for k in ranked[1:]) and not ends
        starts = paired or words.START(names[chosen]) or stamps.length.any()
        return Timeline(stamps, [chosen], False if starts else ends)

    def _is_clear_choice(self, chosen: int, other: int, ahead: Ints) -> bool:
        """Whether names or values show why `chosen` goes first. It is `ahead` by these seconds."""
        usual, read = abs(float(np.median(ahead))), self.dates[chosen]
        if np.median(np.abs(ahead)) > 15 * HOUR:
            return False
        if self._rank(chosen) != self._rank(other) or usual % 900 or not usual:
            return True  # less than a zone's difference is the time at which a row was logged
        step = np.median(np.diff(np.unique(_moments(read)[read.ok])))
        return bool(np.median(ahead) == -step)  # the interval's start, and its end

    def _rank(self, column: int) -> tuple[bool, int]:
        name = self.sheet.names[column]
        return is_end(name), 2 if self._is_utc(column) else 0 if words.LOCAL(name) or header_zone(
            name
        ) else 1

    def _is_utc(self, column: int) -> bool:
        read = self.dates.get(column)
        stated = read is not None and bool((read.offset[read.ok] == 0).all())
        named = words.UTC(name := self.sheet.names[column]) and header_zone(name) in (None, UTC)
        return stated or named or self._title_says_utc(column)

    def _title_says_utc(self, column: int) -> bool:
        name = re.escape(self.sheet.names[column])
        said = rf"(?i)(?:^|[,;:#]) *{name}(?: is| are)?(?: in |:? \(?)(?:utc|gmt)\b(?! ?[-+] ?\d)"
        return re.search(said, self.sheet.title, re.MULTILINE) is not None

    def _with_zone_column(self, stamps: Stamps) -> Stamps:
        """Add the UTC offsets from a separate column that says EST or EDT."""
        for k in self.sheet.of_kind(CellKind.TEXT):
            seen = set(sample(self.sheet.columns[k]).lower().split(JOIN)) - {""}
            if re.search("time ?zone|^tz$", words.normalised(self.sheet.names[k])) and seen != {
                "cst"
            }:
                cells = self.sheet.columns[k].lower().replace(" ", "").split(JOIN)
                hours = np.array([ZONE_HOURS.get(cell, np.nan) for cell in cells])
                if np.isnan(stamps.offset).all():
                    return replace(stamps, offset=hours * HOUR)
        return stamps

    def _date(self) -> tuple[Stamps | None, list[int]]:
        if self.dates:
            column = min(self.dates, key=self._rank)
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
        if clocks := [k for k in self.candidates if self.sheet.kinds[k] is CellKind.CLOCK]:
            read = {k: read_stamps(self.sheet, k, None) for k in clocks}
            column = min(
                clocks,
                key=lambda k: (
                    is_end(names[k]),
                    _wraps_off_date(date, read[k].clock),
                    self._rank(k),
                ),
            )
            return from_clock(self.sheet, date, read[column], [column])
        hours, periods, rest = (
            [k for k in self._counts(test) if self.named or _is_regular(self._count(k))]
            for test in (words.HOUR, words.PERIOD, words.TIME)
        )
        hours.sort(key=lambda k: (_wraps_off_date(date, self._count(k) * HOUR), self._rank(k)[1]))
        rest = [k for k in rest if not words.DAY(names[k])]
        if self.named:
            rest += [k for k in self.candidates if k not in self.dates][-1:]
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
            inner = self._counts(words.PERIOD) if hours else []
            inner = [k for k in inner if k != column and 1 < _largest(self._count(k)) <= 12]
            return from_periods(
                self.sheet, self.layout, date, count, ok, [column, *inner[:1]], bool(hours)
            )
        clock = (np.round(count * 60) * 60).astype(np.int64)
        return from_clock(self.sheet, date, Stamps.of(ok, 0 * clock, clock), columns)

    def _counted_rows(self, date: Stamps | None, columns: list[int]) -> Timeline:
        """Derive the time of day from the rows' order, where no column gives it."""
        sheet = self.sheet
        if date is None:
            self._refuse_unread_times()
            cells = [sheet.cells(k) for k in sheet.of_kind(CellKind.NUMBER)]
            ok = np.array([any(map(str.strip, row)) for row in zip(*cells, strict=True)], bool)
            if not ok.any():
                raise refuse(sheet.file, "", "no column holds numbers")
            minutes = 60 if ok.sum() in HOURLY_ROW_COUNTS else None
            if not (minutes or self.layout.step_minutes) and (unread := self._unread_times()):
                raise self._not_a_time(unread[0])  # counting the rows would close up any gap
            step = step_seconds(
                sheet, self.layout, minutes, f"no column tells the time of these {ok.sum()} rows"
            )
            note = f"no column tells the time: the rows are {step // 60} minutes apart"
            clock, day = (np.cumsum(ok) - 1) * step, np.full(len(ok), UNDATED_START)
            return Timeline(Stamps.of(ok, day, clock, note, UNDATED), [], False)
        if not (rows := np.flatnonzero(date.ok)).size:
            raise self._not_a_time(columns[0])
        first = np.flatnonzero(np.diff(date.day[rows], prepend=-1))
        count = np.zeros(len(date.ok))
        count[rows] = np.arange(len(rows)) - np.repeat(first, np.diff(first, append=len(rows)))
        if not count.any():
            cause = "holds days without times; rvsim needs a value for each hour, or more"
            raise refuse(sheet.file, f"column {sheet.names[columns[0]]!r}", cause)
        note = "the rows have no time of day, so each day's are taken in their order"
        date = replace(date, notices=(*date.notices, note))
        return replace(
            from_periods(self.sheet, self.layout, date, count, date.ok, columns, False), columns=[]
        )

    def _refuse_unread_times(self) -> None:
        for k in self.candidates:
            cells = self.sheet.cells(k)
            time_like = self.named or re.search(
                r"\d[-/:.]\w+[-/:. ]", to_plain_text(sample(JOIN.join(cells)))
            )
            if self.sheet.kinds[k] is CellKind.TEXT and time_like:
                raise self._not_a_time(k)

    def _unread_times(self) -> list[int]:
        """Return the text columns that have digits and a time's name, or a time's digits."""
        found = []
        for k in set(self.candidates) & set(self.sheet.of_kind(CellKind.TEXT)):
            cells = set(to_plain_text(sample(self.sheet.columns[k])).split(JOIN)) - {""}
            form = r"\d" if words.names_a_time(self.sheet.names[k]) else r"\d:\d\d|(\d+\D+){2}\d"
            if len(cells) > 1 and 2 * sum(bool(re.search(form, c[:100])) for c in cells) > len(
                cells
            ):
                found.append(k)
        return sorted(found)

    def _not_a_time(self, column: int) -> InputError:
        row = next(row for row, cell in enumerate(self.sheet.cells(column)) if cell.strip())
        return self.sheet.fault(row, column, NOT_A_TIME)


NOT_A_TIME = "is not a time that exists, or not in a known form; write it as 2024-01-31 13:00"


def _moments(stamps: Stamps) -> Ints:
    return stamps.day + stamps.clock


def _wraps_off_date(date: Stamps | None, clock: Ints | Floats) -> bool:
    """Whether a clock wraps round where the date does not change, as another zone's does."""
    if date is None:
        return False
    leaps = np.abs(np.diff((date.day + clock)[date.ok])) > DAY / 2
    return bool(leaps.sum() >= max(np.count_nonzero(np.diff(date.day[date.ok])), 1))


def _is_regular(count: Floats) -> bool:
    """Whether numbers advance as a clock does, and not as a measurement named `T` or `hours`."""
    count = count[~np.isnan(count)]
    steps = np.diff(count).round(6)
    if len(steps := steps[steps != 0]) < 2:
        return True
    forward = steps[np.sign(steps) == np.sign(np.median(steps))]
    # Two sizes: 30 and 70 between 1300, 1330 and 1400, or the rounding of a fraction.
    if np.sort(np.unique(forward, return_counts=True)[1])[-2:].sum() >= 0.7 * len(steps):
        return True
    values, times = np.unique(count, return_counts=True)  # the rows may be in any order
    even = len(np.unique(np.diff(values).round(6))) <= 2 and times.max() <= 2 * np.median(times)
    return bool(even and len(values) >= 23 and values[0] <= values[1] - values[0])


def _largest(count: Floats) -> float:
    return float(np.nan_to_num(count).max())
