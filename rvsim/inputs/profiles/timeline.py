"""Each row's time, built from a date and a time of day or a period's number."""

import re
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.errors import refuse
from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.numbers import read_numbers
from rvsim.inputs.profiles.reshape import DAY_SLOTS
from rvsim.inputs.profiles.settings import FileOptions
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.stamps import (
    DAY,
    HOUR,
    Stamps,
)
from rvsim.inputs.profiles.words import option

UNDATED_START = 19_723 * DAY  # 1 January 2024, where `factors` start too
UNDATED = "the file has no dates, so it starts on 2024-01-01"
HOURLY_ROW_COUNTS = (23, 24, 25, 168, 8760, 8784)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time of each row of a load file, and the columns that gave it."""

    stamps: Stamps
    columns: list[int]  # those that the times were read from
    ends: bool | None = None  # the stamps mark the ends of intervals; None if nothing says
    period: int = 0  # the step, if rows are numbered through the day. Their stamps are starts.
    time_columns: frozenset[int] = frozenset()  # all that hold a time, and so no load
    twin_from_midnight: bool = False  # the same times on another clock start at midnight


def read_counter(sheet: Sheet, layout: FileOptions, column: int) -> Floats:
    """Read a column of hour or period numbers. `02X` and `3B` are the hour that comes twice."""
    text = re.sub(r"(?<=\d)(?:[ABXabx*]| ?DST)(?=\0|$)", "", sheet.columns[column])
    alone = replace(sheet, names=[sheet.names[column]], columns=[text])
    values = read_numbers(alone, 0, layout.decimal).values
    return np.where((values >= 0) & (values < 1e7), values, np.nan)


def from_clock(sheet: Sheet, date: Stamps | None, clock: Stamps, columns: list[int]) -> Timeline:
    name = sheet.names[columns[0]]
    if date is None:  # a new day starts whenever the clock falls back
        day = np.full(len(clock.ok), UNDATED_START)
        day[np.flatnonzero(clock.ok)[1:]] += DAY * np.cumsum(
            np.diff(clock.clock[clock.ok]) < -DAY // 2
        )
        date = Stamps.of(clock.ok, day, 0 * day, UNDATED)
    stamps = replace(clock, ok=clock.ok & date.ok, day=date.day, notices=date.notices)
    starts = words.START(name) or clock.length.any()
    return Timeline(stamps, columns, False if starts else is_end(name) or None)


def from_periods(
    sheet: Sheet,
    layout: FileOptions,
    date: Stamps | None,
    count: Floats,
    ok: Bools,
    columns: list[int],
    hourly: bool,
) -> Timeline:
    """Return the times of rows numbered from 0 or 1, through each day or through the file."""
    ok = ok if date is None else ok & date.ok
    stride, given = np.gcd.reduce(count[ok].astype(np.int64)), layout.step_minutes
    if given and stride in (given, 60 * given):  # the column counts minutes or seconds
        count = count / stride
    index = count.astype(np.int64) - (0 if (count[ok] == 0).any() else 1)
    per_day = int(index[ok].max(initial=0)) + 1
    minutes = 60 if hourly and (per_day <= 25 or date is None) else None
    if len(columns) == 2:  # the hour, and the interval within it
        inner = np.nan_to_num(read_counter(sheet, layout, columns[1]), nan=1).astype(np.int64)
        index, minutes = index * inner.max() + inner - 1, 60 // int(inner.max())
    if date is None:
        day = np.full(len(ok), UNDATED_START)
        day[np.flatnonzero(ok)[1:]] += DAY * np.cumsum(np.diff(index[ok]) < -12)
        minutes = minutes or (60 if per_day in HOURLY_ROW_COUNTS else None)
        date = Stamps.of(ok, day, 0 * day, UNDATED)
    else:
        minutes = minutes or DAY_SLOTS.get(per_day)
    step = step_seconds(
        sheet, layout, minutes, f"{sheet.names[columns[0]]!r} counts {per_day} periods"
    )
    length = np.full(len(ok), step)
    stamps = Stamps(ok, date.day, index * step, np.full(len(ok), np.nan), length, date.notices)
    dated = UNDATED not in date.notices
    if dated:
        stamps = replace(stamps, ok=ok & (index * step < DAY + HOUR))
    return Timeline(stamps, columns, False, step if dated else 0)


def step_seconds(sheet: Sheet, layout: FileOptions, minutes: int | None, what: str) -> int:
    if not (minutes := layout.step_minutes or minutes):
        how = f"name the time with {option('time_column')}, or set {option('step_minutes')}"
        raise refuse(sheet.file, "", f"{what}, which may be hours or less; {how}")
    return minutes * 60


def is_end(name: str) -> bool:
    return words.END(name) and not words.START(name)
