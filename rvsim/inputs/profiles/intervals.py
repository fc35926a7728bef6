"""Turn one series' rows into intervals in UTC, sorted and without duplicates.

A time marks the start of its interval. It marks the end if the header says so (`Hour Ending`,
AEMO's `SETTLEMENTDATE`), if days have 24:00 and no 00:00, or if the file runs from one step after
midnight to midnight and no second clock (UTC or local) starts at midnight. The step may change
within a file.

Without offsets or a zone, a missing or repeated hour is a clock change if one of `clocks`' common
zones had one then. Any other time that comes twice is dropped if its value is the same, and refused
if not.
"""

from dataclasses import dataclass
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import refuse
from rvsim.inputs.profiles import clocks
from rvsim.inputs.profiles.clocks import UtcOffsets, format_time
from rvsim.inputs.profiles.settings import FileOptions
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.stamps import DAY, HOUR
from rvsim.inputs.profiles.timeline import Timeline
from rvsim.inputs.profiles.words import option


@dataclass(frozen=True, eq=False)
class Intervals:
    """A series' values, each with the span of time that it holds for."""

    start: Ints  # UTC
    length: Ints
    stamped: Ints  # when a meter would be read: the row's time, or the end of its stated interval
    values: Floats  # NaN where a row has none
    steps: tuple[int, ...]
    clock: UtcOffsets
    notices: tuple[str, ...]


def to_intervals(
    sheet: Sheet, line: Timeline, layout: FileOptions, rows: Ints, values: Floats
) -> Intervals:
    """Return the intervals of the series in `rows`. `values` has one for each row of the sheet."""
    return _IntervalBuilder(sheet, line, layout, rows, values).intervals()


class _IntervalBuilder:
    def __init__(
        self, sheet: Sheet, line: Timeline, layout: FileOptions, rows: Ints, values: Floats
    ) -> None:
        self.sheet, self.line, self.layout, self.notices = sheet, line, layout, list[str]()
        turns = np.sign(np.diff(line.stamps.day[rows] + line.stamps.clock[rows]))
        self.rows = rows[::-1] if turns.sum() < 0 else rows  # newest first
        self.values, self.valued = values, ~np.isnan(values)
        self.zone = ZoneInfo(layout.timezone) if layout.timezone else None
        header = " ".join(sheet.names[k] for k in line.columns)
        self.header_zone = clocks.header_zone(header)

    def intervals(self) -> Intervals:
        walls, late = self._walls()
        walls = self._on_the_hour(walls)
        ends = self._ends(walls, late)
        utc, clock = self._real_times(walls, ends)
        utc = self._without_coarser_blanks(self._without_duplicates(utc, clock))
        length, steps = self._lengths(utc, ends)
        start = utc - length if ends else utc
        for k in np.flatnonzero((clock.changes > start[0]) & (clock.changes <= start[-1]))[:4]:
            day = format_time(clock.changes[k] + clock.offsets[k + 1])[:10]
            hours = 24 - (clock.offsets[k + 1] - clock.offsets[k]) / HOUR
            self.notices.append(f"the clock changes on {day}, a day of {hours:g} hours")
        stamped = start + length if self.line.stamps.length.any() else utc
        values = self.values[self.rows]
        return Intervals(start, length, stamped, values, steps, clock, tuple(self.notices))

    def _walls(self) -> tuple[Ints, bool]:
        """Return the rows' wall-clock times, and whether days have 24:00 and no 00:00."""
        stamps, step = self.line.stamps, self.line.period
        if step:  # a column for hour 25 is empty on other days
            self.rows = self.rows[self.valued[self.rows] | (stamps.clock[self.rows] < DAY)]
        day, clock = stamps.day[self.rows], stamps.clock[self.rows]
        if step:
            zones: list[tzinfo] = [self.zone] if self.zone else self._zones()
            return clocks.period_walls(day, clock, step, self.valued[self.rows], zones), False
        if not (clock == DAY - 120).any():
            clock[(clock == DAY - 60) & ~(clock == HOUR - 60).any()] = DAY
        # 23:45 and then 00:00 under the same date.
        clock[1:][(clock[1:] == 0) & (clock[:-1] >= DAY - HOUR) & (day[1:] == day[:-1])] = DAY
        return day + clock, bool((clock == DAY).any() and clock.all())

    def _on_the_hour(self, walls: Ints) -> Ints:
        """Move hourly samples taken a few minutes past the hour, as PVGIS's are, to its start."""
        past = int(walls[0] % HOUR)
        stated = self.layout.stamps or self.line.ends is not None or self.line.stamps.length.any()
        if stated or not 0 < past < HOUR // 4 or (walls % HOUR != past).any():
            return walls
        self.notices.append(
            f"each row is {past / 60:g} minutes past the hour, and is taken for that hour; if it"
            f" starts an interval, set {option('stamps', 'start')}"
        )
        return walls - past

    def _zones(self) -> list[tzinfo]:
        zones = clocks.common_zones()
        if self.line.period == HOUR // 2:  # Britain's settlement periods
            zones.insert(0, ZoneInfo("Europe/London"))
        return [self.header_zone] if self.header_zone else zones

    def _ends(self, walls: Ints, late: bool) -> bool:
        if self.line.period or self.line.stamps.length.any():
            return False
        if self.layout.stamps:
            return self.layout.stamps == "end"
        ends, first = self.line.ends, walls.min()
        if ends is None:
            step = walls[walls > first].min(initial=first + DAY) - first
            whole_days = first % DAY == step and walls.max() % DAY == 0
            ends = bool(first % DAY and (late or (whole_days and not self.line.twin_from_midnight)))
            if first % DAY == step and not ends:
                self._note_stamps("start", "end")
        if ends:
            self._note_stamps("end", "start")
        return ends

    def _note_stamps(self, chosen: str, other: str) -> None:
        how = option("stamps", other)
        self.notices.append(
            f"each time is taken as the {chosen} of its interval; if not, set {how}"
        )

    def _real_times(self, walls: Ints, ends: bool) -> tuple[Ints, UtcOffsets]:
        offset = self.line.stamps.offset[self.rows]
        if np.isnan(offset).any():
            given = offset[~np.isnan(offset)]
            if len(given) > len(offset) / 2:
                cause = "has no offset from UTC, though most rows have one"
                row = self.rows[np.isnan(offset).argmax()]
                raise self.sheet.fault(row, self.line.columns[-1], cause)
            utc, clock = self._by_zone(walls, ends)
        else:
            utc = walls - offset.astype(np.int64)
            order = np.argsort(utc, kind="stable")
            turns = np.flatnonzero(np.diff(offset[order])) + 1
            clock = UtcOffsets(
                utc[order][turns], offset[order][np.append(0, turns)].astype(int), True
            )
        return utc, clocks.zone_clock(self.zone, utc, True) if self.zone else clock

    def _by_zone(self, walls: Ints, ends: bool) -> tuple[Ints, UtcOffsets]:
        named = self.header_zone or self.zone
        plain = walls, UtcOffsets(np.zeros(0, np.int64), np.zeros(1, np.int64), False)
        valued, zero = self.valued[self.rows], self.values[self.rows] == 0
        shown = (
            valued & ~zero if zero.sum() < 0.05 * valued.sum() else valued
        )  # a skipped hour may hold 0
        if named is None and shown.all() and len(walls) > 1 and not np.ptp(np.diff(walls)):
            return plain
        zones = [named] if named else self._zones()
        zone, lag, score = clocks.best_fitting_zone(zones, walls[shown], ends)
        if (named is None and score <= 0) or (self.zone is None and score < 0):
            return plain
        utc, exists = clocks.to_utc(zone, walls - lag)
        if (lost := self.rows[~exists & valued]).size:
            self.notices.append(
                f"line {self.sheet.lines[lost[0]]}: the clock skips"
                f" {format_time(walls[~exists][0])}, so {len(lost)} rows with a value are left out"
            )
        self.rows = self.rows[exists]
        return utc[exists] + lag, clocks.zone_clock(zone, walls, named is not None)

    def _without_duplicates(self, utc: Ints, clock: UtcOffsets) -> Ints:
        if (np.diff(utc) > 0).all():
            return utc
        order = np.lexsort((~self.valued[self.rows], utc))
        utc, rows = utc[order], self.rows[order]
        again = np.append(False, np.diff(utc) == 0)
        twice = np.flatnonzero(again & self.valued[rows])
        if (clash := twice[self.values[rows[twice]] != self.values[rows[twice - 1]]]).size:
            first, second = self.sheet.lines[rows[clash[0] - 1 : clash[0] + 1]]
            when = format_time(utc[clash[0]] + clock.offset(utc[clash[:1]])[0])
            raise refuse(
                self.sheet.file,
                f"lines {first} and {second}",
                f"{when} has two different values; remove one or, if the clock changed then,"
                f" set {option('timezone', 'Europe/Paris')}",
            )
        if twice.size:
            line = self.sheet.lines[rows[twice[0]]]
            self.notices.append(f"left out {len(twice)} repeated row(s), first on line {line}")
        self.rows = rows[~again]
        return utc[~again]

    def _without_coarser_blanks(self, utc: Ints) -> Ints:
        """Drop the blank rows of a column that is coarser than its file: they are no gaps."""
        valued = self.valued[self.rows]
        apart = np.diff(np.flatnonzero(valued))
        if len(apart) < 4 or (apart == 1).any() or np.median(np.diff(utc[valued])) > HOUR:
            return utc
        self.rows = self.rows[valued]
        return utc[valued]

    def _lengths(self, utc: Ints, ends: bool) -> tuple[Ints, tuple[int, ...]]:
        """Return each row's length, up to the next row or a gap, and the file's steps."""
        apart = np.diff(utc)
        if len(utc) == 1:
            apart = np.array([self.line.stamps.length[self.rows[0]] or HOUR])
        usual = int(np.partition(apart, (len(apart) - 1) // 2)[(len(apart) - 1) // 2])
        if usual > 1.02 * HOUR:
            cause = f"the rows are {usual / HOUR:g} hours apart; rvsim needs a value for each hour"
            raise refuse(self.sheet.file, "", cause)
        step = _local_steps(apart, min(usual, HOUR))
        edge = 0 if ends else len(apart)
        step = np.insert(step, edge, step[0 if ends else -1])[: len(utc)]
        apart = np.insert(apart, edge, step[0 if ends else -1])[: len(utc)]
        stated = self.line.stamps.length[self.rows]
        if stated.any() and np.median(stated) >= 0.9 * usual:
            step = np.where((stated > 0) & (HOUR % np.maximum(stated, 1) == 0), stated, step)
        length = np.minimum(np.where(apart > 1.5 * step, step, apart), HOUR)
        return length, tuple(dict.fromkeys(step[_run_starts(step)].tolist()))


def _run_starts(values: Ints) -> Bools:
    return np.append(True, values[1:] != values[:-1])


def _local_steps(apart: Ints, usual: int) -> Ints:
    """Return the step at each row: the last spacing that repeats. Others are gaps or stray rows."""
    heads = np.flatnonzero(_run_starts(apart))
    runs, distance = np.diff(heads, append=len(apart)), apart[heads]
    needed = np.full(len(runs), 3)
    needed[[0, -1]] = 2
    steady = (distance == usual) | ((runs >= needed) & (HOUR % distance == 0))
    steady &= distance <= HOUR
    if not steady.any():
        return np.full(len(apart), usual)
    last = np.maximum.accumulate(np.where(steady, np.arange(len(runs)), steady.argmax()))
    step = distance[last]
    return np.repeat(step, runs)
