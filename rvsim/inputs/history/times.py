"""The times of a history: from snapshots' names or headers, or from `start` and `step_minutes`."""

import math
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Ints
from rvsim.errors import Fault, InputError, refuse
from rvsim.inputs.history.table import HistoryTable

_UNDATED = datetime(2024, 1, 1)  # where `factors` start too
_HEAD_BYTES, _MOST_FAULTS = 4096, 10
_CLOCK = (
    r"[T _/\\-]{0,3}[hH]?(?P<hour>[01]\d|2[0-4]|\d(?!\d))"
    r"(?:[-_:.hH]?(?P<minute>[0-5]\d)(?:[-_:.]?(?P<second>[0-5]\d)(?:\.\d+)?)?)?(?!\d)"
    r"(?P<offset>Z(?![a-z])|\+[01]\d:?[03]0|-[01]\d:[03]0)?"
)
_STAMPS = [
    re.compile(rf"(?<!\d){date}{_CLOCK}")
    for date in (
        r"(?P<year>(?:19|20)\d\d)[-_./\\]?(?P<month>[01]\d)[-_./\\]?(?P<day>[0-3]\d)",
        r"(?P<day>[0-3]\d)\.(?P<month>[01]\d)\.(?P<year>(?:19|20)\d\d)",
    )
]
_CASE_TIME = re.compile(r'(?:caseDate="|scenarioTime>)([^"<]+)')


@dataclass(frozen=True, eq=False)
class Timing:
    """The whole hours that a history covers, and which of its times stands in each part of them."""

    hours: tuple[str, ...]
    index: Ints  # (hours, parts)
    timezone: str | None
    notices: tuple[str, ...]

    @property
    def step_minutes(self) -> int:
        return int(60 // self.index.shape[1])

    def by_hour(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values by time as (hours, parts, ...)."""
        hours, parts = self.index.shape
        if np.array_equal(self.index.ravel(), np.arange(hours * parts)):  # without a copy
            return values[: hours * parts].reshape(hours, parts, *values.shape[1:])
        return values[self.index]


def counted_timing(
    table: HistoryTable, count: int, file: object, start: datetime | None = None, step: int = 60
) -> Timing:
    """Return the timing of rows that are only counted. The table goes before the arguments."""
    start = datetime.fromisoformat(table.start) if table.start else start
    step, notices = table.step_minutes or step, []
    if start is None:
        notices.append(
            f"{file}: there are no dates, so the history starts on {_UNDATED:%Y-%m-%d} in steps of "
            f"{step} minutes; set start and step_minutes in [history]"
        )
    first = _on_clock(start or _UNDATED, table.timezone)
    return _timing([first], count, step, table.timezone, file, notices)


def snapshot_timing(
    table: HistoryTable, names: list[str], folder: Path
) -> tuple[list[str], Timing]:
    """Return the snapshots in the order of their times. Refuse a missing or a doubled one."""
    place, times = folder / str(table.snapshots), [_time_in(name) for name in names]
    if not any(times) and table.start is None:
        times = [_header_time(folder / name) for name in names]
        if None in times or 2 * len(set(times)) <= len(times):  # such as the time of saving
            times = []
    if not any(times):
        step = _check_numbers(names, folder)
        return names, counted_timing(table, len(names), place, step=step)
    if untimed := [name for name, time in zip(names, times, strict=True) if time is None]:
        cause = "its name has no time, as the other snapshots' have; rename it, or leave it out"
        raise InputError(*(Fault(str(folder / n), "", cause) for n in untimed[:_MOST_FAULTS]))
    clocked: list[datetime] = []
    for time in filter(None, times):
        again = bool(clocked) and time == clocked[-1].replace(tzinfo=None)
        clocked.append(_on_clock(time.replace(fold=again), table.timezone))
    minutes = [round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() / 60) for time in clocked]
    order = np.argsort(minutes, kind="stable").tolist()
    names, clocked = [names[k] for k in order], [clocked[k] for k in order]
    minutes.sort()
    step = table.step_minutes or _usual_step(minutes, 60)
    if step > 1440:
        raise refuse(place, "", "these snapshots are more than a day apart; they are no history")
    advice = "" if clocked[0].tzinfo else "; if the clock changed, set timezone in [history]"

    def due(k: int) -> str:
        return f"{clocked[k] + timedelta(minutes=step):%Y-%m-%d %H:%M}"

    _check_steps(names, minutes, step, folder, due, advice)
    unused = [f"{place}: the snapshots give their own times, so start is not used"]
    notices = unused * bool(table.start and _differs(table.start, clocked[0]))
    return names, _timing(clocked, len(names), step, table.timezone, place, notices)


def _differs(start: str, first: datetime) -> bool:
    return datetime.fromisoformat(start).replace(tzinfo=None) != first.replace(tzinfo=None)


def _on_clock(time: datetime, zone: str | None) -> datetime:
    if zone is None:
        return time
    return time.astimezone(ZoneInfo(zone)) if time.tzinfo else time.replace(tzinfo=ZoneInfo(zone))


def _timing(
    times: Sequence[datetime],
    count: int,
    step: int,
    zone: str | None,
    file: object,
    said: list[str],
) -> Timing:
    """Return the timing from the first `times`. Each stands for its step, as 00:30 for 00:00."""
    first = times[0] + timedelta(seconds=30) if times[0].second else times[0]
    part = math.gcd(step, 60)
    late = first.minute // part * part
    skipped = (60 - late) % 60
    if (hours := (count * step - skipped) // 60) < 1:
        raise refuse(file, "", f"the history covers {count * step} minutes, and no whole hour")
    if left := count * step - 60 * hours:
        said = [*said, f"{file}: {left} minutes at its ends fill no whole hour, and are left out"]
    index = ((skipped + part * np.arange(hours * 60 // part)) // step).reshape(hours, -1)
    start = first.replace(minute=0, second=0, microsecond=0)
    start = (start.astimezone(UTC) if start.tzinfo else start) + timedelta(hours=bool(skipped))
    walls = (start + timedelta(hours=k) for k in range(hours))
    if start.tzinfo:
        clocks = [times[min(k, len(times) - 1)].tzinfo for k in index[:, 0].tolist()]
        walls = (wall.astimezone(clock) for wall, clock in zip(list(walls), clocks, strict=True))
    return Timing(tuple(wall.isoformat() for wall in walls), index, zone, tuple(said))


def _time_in(text: str) -> datetime | None:
    for found in (found for stamp in _STAMPS for found in list(stamp.finditer(text))[::-1]):
        year, month, day, hours, minutes, seconds = (
            int(found[name] or 0) for name in ("year", "month", "day", "hour", "minute", "second")
        )
        with suppress(ValueError):
            zone = datetime.strptime(found["offset"], "%z").tzinfo if found["offset"] else None
            date = datetime(year, month, day, tzinfo=zone if isinstance(zone, timezone) else None)
            return date + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


def _header_time(path: Path) -> datetime | None:
    """Return a case's time from CGMES's or XIIDM's header, or from its first lines of text."""
    heads = []
    with suppress(OSError, zipfile.BadZipFile, RuntimeError):  # the grid's reader will say why
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                for member in archive.namelist()[:20]:
                    with archive.open(member) as packed:
                        heads.append(packed.read(_HEAD_BYTES))
        else:
            for file in sorted(path.glob("*.xml")) if path.is_dir() else [path] * path.is_file():
                with open(file, "rb") as plain:
                    heads.append(plain.read(_HEAD_BYTES))
    texts = [head.decode("latin-1") for head in heads]
    stated = [found[1] for text in texts for found in _CASE_TIME.finditer(text)]
    titles = ["\n".join(text.splitlines()[:8]) for text in texts[:1]]
    # Equipment and boundary files may be older than the state that uses them.
    times = filter(None, map(_time_in, stated or titles))
    return max(times, key=lambda time: time.replace(tzinfo=None), default=None)


def _usual_step(values: Sequence[int], default: int) -> int:
    gaps = Counter(sorted(b - a for a, b in pairwise(values) if b > a))
    return gaps.most_common(1)[0][0] if gaps else default


def _check_numbers(names: list[str], folder: Path) -> int:
    """Refuse a gap or a repeat in the numbers of snapshots' names. Return their step in minutes."""
    fields = [re.findall(r"\d{1,18}", str(Path(name).with_suffix(""))) for name in names]
    width = Counter(sorted(map(len, fields))).most_common(1)[0][0]
    if any(len(own) < width for own in fields):
        odd = next(name for name, own in zip(names, fields, strict=True) if len(own) < width)
        cause = "its name has no number, as the other snapshots' have; rename it, or leave it out"
        raise refuse(folder / odd, "", cause)
    columns = [[int(own[k]) for own in fields] for k in range(width)]
    if not (varying := [k for k, column in enumerate(columns) if len(set(column)) > 1]):
        return 60
    last = columns[varying[-1]]
    clock = all(re.fullmatch(r"([01]\d|2[0-4])[0-5][05]", own[varying[-1]]) for own in fields)
    counts = [number // 100 * 60 + number % 100 for number in last] if clock else last
    step = _usual_step(sorted(set(counts)), 1)
    # In `day2_h00`, the last number runs through its whole range for each of the others.
    heads = [tuple(columns[k][row] for k in varying[:-1]) for row in range(len(names))]
    laps = {head: lap for lap, head in enumerate(dict.fromkeys(heads))}
    if len(laps) == len(names) > 2 and len(varying) > 1:  # as in `3_1250MW`, an earlier one counts
        counts, clock, laps, heads = columns[varying[0]], False, {(): 0}, [()] * len(names)
        step = _usual_step(counts, 1)
    low, span = min(counts), max(counts) - min(counts) + step
    places = [laps[head] * span + count - low for head, count in zip(heads, counts, strict=True)]

    def due(k: int) -> str:
        count = (places[k] + step) % span + low
        return f"{count // 60:02}:{count % 60:02}" if clock else f"number {count}"

    _check_steps(names, places, step, folder, due, "")
    return step if clock else 60


def _check_steps(
    names: list[str],
    places: list[int],
    step: int,
    folder: Path,
    due: Callable[[int], str],
    advice: str,
) -> None:
    faults = []
    for k, (before, after) in enumerate(pairwise(places)):
        if after == before:
            cause = f"it is for the same time as {names[k]}; keep one of them{advice}"
        elif after - before > step and (after - before) % step == 0:
            count = (after - before) // step - 1
            cause = f"the snapshot for {due(k)} is missing"
            cause += f", and {count - 1} more," * (count > 1)
            cause += f" between {names[k]} and this one{advice}"
        elif after - before != step:
            cause = f"it is out of step: after {names[k]}, the snapshot for {due(k)} is due"
        else:
            continue
        faults.append(Fault(str(folder / names[k + 1]), "", cause))
    if faults:
        raise InputError(*faults[:_MOST_FAULTS])
