"""Convert wall-clock times to UTC across daylight saving changes. Times are in seconds."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from rvsim.arrays import Bools, Ints
from rvsim.inputs.profiles.stamps import DAY, HOUR

# One zone for each common rule. A file that names no zone is tried against their changes.
_RULES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo",
)  # fmt: skip
_HEADER_ZONES = {
    "cet.?cest|mez.?mesz": "Europe/Berlin",
    "eet.?eest": "Europe/Helsinki",
    "wet.?west|gmt.?bst": "Europe/London",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}


@dataclass(frozen=True)
class ClockChange:
    """A change of a time zone's offset from UTC."""

    at: int  # UTC
    before: int  # the offset
    after: int

    @property
    def walls(self) -> tuple[int, int]:
        """The range of wall-clock times that is skipped, or that comes twice."""
        return self.at + min(self.before, self.after), self.at + max(self.before, self.after)


@dataclass(frozen=True, eq=False)
class UtcOffsets:
    """A clock's offsets from UTC: the first, then one after each change."""

    changes: Ints
    offsets: Ints
    known: bool  # False if only the differences between the offsets are known
    timezone: str | None = None

    def offset(self, utc: Ints) -> Ints:
        return self.offsets[np.searchsorted(self.changes, utc, "right")]


def format_time(wall: int) -> str:
    return str(np.datetime64(int(wall), "s"))[:16].replace("T", " ")


def header_zone(header: str) -> tzinfo | None:
    for words, name in _HEADER_ZONES.items():
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", header, re.IGNORECASE):
            return ZoneInfo(name)
    fixed = r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+])(1[0-4]|0?\d):?([0-5]\d)?)?"
    if not (found := re.search(fixed, header, re.IGNORECASE)):
        return None
    shift = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return timezone(-shift if found[1] == "-" else shift)


def zone_clock(zone: tzinfo, times: Ints, known: bool) -> UtcOffsets:
    changes = _changes(zone, times)
    first = changes[0].before if changes else _offset(zone, int(times.min()))
    at = np.array([change.at for change in changes], np.int64)
    name = zone.key if known and isinstance(zone, ZoneInfo) else None
    return UtcOffsets(at, np.array([first, *(change.after for change in changes)]), known, name)


def _offset(zone: tzinfo, utc: int) -> int:
    moment = datetime(1970, 1, 1, tzinfo=timezone(timedelta())) + timedelta(seconds=utc)
    return int((moment.astimezone(zone).utcoffset() or timedelta()).total_seconds())


@lru_cache(1024)
def _changes_of_year(zone: tzinfo, year: int) -> tuple[ClockChange, ...]:
    """Return the zone's clock changes in a year of 52 weeks, counted from 1970."""
    weeks = [
        (week * 7 * DAY, _offset(zone, week * 7 * DAY)) for week in range(52 * year, 52 * year + 53)
    ]
    found = []
    for (start, before), (end, after) in pairwise(weeks):
        if before != after:
            times = range(start, end + 1, 900)
            at = bisect_left(times, True, key=lambda utc: _offset(zone, utc) == after)
            found.append(ClockChange(times[at], before, after))
    return tuple(found)


def _changes(zone: tzinfo, times: Ints) -> list[ClockChange]:
    first, last = int(times.min()) - DAY, int(times.max()) + DAY
    years = range(first // (364 * DAY), last // (364 * DAY) + 1)
    return [c for year in years for c in _changes_of_year(zone, year) if first <= c.at <= last]


def zone_score(zone: tzinfo, walls: Ints) -> float:
    """Score how well sorted wall-clock times show the zone's changes; below 0 contradicts them."""
    score = 0.0
    for change in _changes(zone, walls):
        low, high = change.walls
        edges = np.searchsorted(walls, [low - HOUR, low, high, high + HOUR])
        before, inside, after = (walls[a:b] for a, b in pairwise(edges))
        if change.after < change.before:
            score += not np.diff(inside).all() and bool(np.diff(before).all())
        elif len(inside):
            score -= 0.5
        else:
            score += len(before) > 0 and len(after) > 0
    return score


def best_fitting_zone(zones: list[tzinfo], walls: Ints, ends: bool) -> tuple[tzinfo, int, float]:
    """Return the zone that fits best, the lag in seconds at which it does, and its score.

    An hour's end is written either by the clock at that instant, or by the clock that ran during
    the hour (02:00 twice in an American autumn). The second is the first with a lag of a second.
    """
    walls = np.sort(walls)
    tried = [
        (z, lag, zone_score(z, walls - lag)) for z in zones for lag in ((1, 0) if ends else (0,))
    ]
    return max(tried, key=lambda fit: fit[2])


def common_zones() -> list[tzinfo]:
    return [ZoneInfo(name) for name in _RULES]


def to_utc(zone: tzinfo, walls: Ints) -> tuple[Ints, Bools]:
    """Return the times in UTC, and whether each exists. A repeated time's first row is earlier."""
    changes, offsets = _changes(zone, walls), zone_clock(zone, walls, False).offsets
    passed = np.searchsorted([change.walls[1] for change in changes], walls, "right")
    exists = np.ones(len(walls), bool)
    order = np.argsort(walls, kind="stable")
    ordered = walls[order]
    for change in changes:
        rows = order[slice(*np.searchsorted(ordered, change.walls))]
        if change.after > change.before:
            exists[rows] = False
        else:
            passed[rows[1:][np.diff(walls[rows]) == 0]] += 1
    return walls - offsets[passed], exists


def period_walls(day: Ints, clock: Ints, step: int, valued: Bools, zones: list[tzinfo]) -> Ints:
    """Return the wall-clock times of periods numbered through days of 23 or 25 hours (1 to 50)."""
    best, most = day + clock, 0
    for zone in zones:
        walls, fits = day + clock, 0
        for change in _changes(zone, day):
            low, high = change.walls
            shift, rows = change.after - change.before, np.flatnonzero(day == low - low % DAY)
            if clock[rows[valued[rows]]].max(initial=0) + step != DAY - shift:
                continue
            fits += 1
            extra = np.flatnonzero(clock[rows] >= DAY)
            if (
                shift < 0
                and 0 < extra[0] < len(rows) // 2
                and (np.diff(clock[rows]) < 0).sum() == 1
            ):
                walls[rows[extra]] += low % DAY - DAY  # hour 25 stands where it happened
            else:
                walls[rows] += shift * (walls[rows] >= (low if shift > 0 else high))
        if fits > most:
            best, most = walls, fits
    return best
