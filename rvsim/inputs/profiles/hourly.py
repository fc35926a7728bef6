"""Time-weighted hourly means, with short gaps filled.

Gaps up to `max_gap_hours` are filled on a straight line, and longer ones are refused with their
times. Rows without values at the file's start or end take the nearest value if they are that few,
and are otherwise left out. So is a first or last hour of which less than half is there.
"""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import Fault, InputError
from rvsim.inputs.profiles.clocks import UtcOffsets, format_time
from rvsim.inputs.profiles.intervals import Intervals
from rvsim.inputs.profiles.stamps import DAY, HOUR
from rvsim.inputs.profiles.words import option

_SHOWN = 5  # gaps named one by one
_FINEST_FILL = 300


@dataclass(frozen=True, eq=False)
class HourlySeries:
    """A series of hourly means, with its local clock."""

    first: int  # the first hour's start, UTC
    means: Floats
    clock: UtcOffsets
    steps: tuple[int, ...]
    notices: tuple[str, ...]
    # The summed parts' rows that have a value: start from the first hour, length and value.
    rows: tuple[tuple[Ints, Ints, Floats], ...]

    @property
    def starts(self) -> Ints:
        return self.first + HOUR * np.arange(len(self.means))

    @property
    def walls(self) -> Ints:
        return self.starts + self.clock.offset(self.starts)

    def span(self) -> str:
        return f"{format_time(self.walls[0])} to {format_time(self.walls[-1] + HOUR)}"

    def times(self) -> tuple[str, ...]:
        """Return each hour's start in ISO 8601. Each day and time is formatted once."""
        day, second = np.divmod(self.walls, DAY)
        dates = np.arange(day.min(), day.max() + 1).astype("M8[D]").astype(str).astype(object)
        keys, which = np.unique(self.clock.offset(self.starts) * DAY + second, return_inverse=True)
        tails = np.array([self._tail(*divmod(key, DAY)) for key in keys.tolist()], object)
        return tuple(dates[day - day.min()] + tails[which])

    def _tail(self, offset: int, second: int) -> str:
        zone = f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) // 60 % 60:02}"
        return f"T{second // HOUR:02}:{second // 60 % 60:02}:00{zone if self.clock.known else ''}"

    def within_hour(self, parts: int) -> Floats:
        """Return the means of `parts` equal parts of each hour, as (hours, parts).

        An hour is NaN if the file has a gap in it, or only one value for it.
        """
        edges = np.arange(len(self.means) * parts + 1) * (HOUR // parts)
        means = np.zeros(len(edges) - 1)
        whole, divided = np.ones(len(self.means), bool), np.zeros(len(self.means), bool)
        for start, length, values in self.rows:
            means += _integrals(start, length, values, edges) / (HOUR // parts)
            whole &= _integrals(start, length, 1.0, edges[::parts]) > HOUR - 0.5
            divided |= _integrals(start, length, (length < HOUR).astype(float), edges[::parts]) > 0
        return np.where(np.c_[whole & divided], means.reshape(-1, parts), np.nan)

    def hours_of(self, other: "HourlySeries") -> slice | None:
        """Return the slice of this series that covers the other's hours, if one does.

        Hours are matched in UTC where both offsets are known, and else by the wall clock.
        """
        if self.clock.known and other.clock.known:
            mine, theirs = self.starts, other.starts
        else:
            mine, theirs = self.walls, other.walls
        first = int(np.argmax(mine == theirs[0]))
        hours = slice(first, first + len(theirs))
        return hours if np.array_equal(mine[hours], theirs) else None

    def overlap(self, other: "HourlySeries") -> "HourlySeries | None":
        """Return this series in the hours that the other covers too, or None if there are none."""
        if other.hours_of(self) is not None:
            return self
        known = self.clock.known and other.clock.known
        mine, theirs = (one.starts if known else one.walls for one in (self, other))
        if not len(both := np.flatnonzero((mine >= theirs[0]) & (mine <= theirs[-1]))):
            return None
        shift = HOUR * int(both[0])
        rows = tuple((start - shift, length, values) for start, length, values in self.rows)
        cut = replace(self, first=self.first + shift, means=self.means[both], rows=rows)
        return None if other.hours_of(cut) is None else cut


def sum_series(parts: list[HourlySeries]) -> HourlySeries | None:
    """Return the parts' sum, or None if they cover different hours."""
    if len({(part.walls[0], len(part.means)) for part in parts}) > 1:
        return None
    notices = tuple(dict.fromkeys(notice for part in parts for notice in part.notices))
    means = np.sum([part.means for part in parts], 0)
    rows = tuple(rows for part in parts for rows in part.rows)
    return replace(parts[0], means=means, notices=notices, rows=rows)


def _integrals(start: Ints, length: Ints, values: Floats | float, edges: Ints) -> Floats:
    """Return the rows' integral over time between each two edges."""
    total = np.append(0, np.cumsum(values * length))
    knots = np.column_stack([start, start + length]).ravel()
    return np.diff(np.interp(edges, knots, np.column_stack([total[:-1], total[1:]]).ravel()))


def hourly_means(read: Intervals, max_gap_hours: float, file: str, name: str) -> HourlySeries:
    valued = ~np.isnan(read.values)
    start, length, values = read.start[valued], read.length[valued], read.values[valued]

    def between(first: int, last: int) -> str:
        ends = np.array([first, last])
        return " to ".join(map(format_time, ends + read.clock.offset(ends)))

    limit, notices = max_gap_hours * HOUR, list(read.notices)
    inner = np.flatnonzero(start[1:] - (start + length)[:-1] > np.minimum(length[:-1], 600) // 2)
    gaps = list(zip((start + length)[inner].tolist(), start[inner + 1].tolist(), strict=True))
    if long := [gap for gap in gaps if gap[1] - gap[0] > limit]:
        causes = [f"no values from {between(*gap)}" for gap in long]
        raise _long_gaps(file, name, causes, max_gap_hours)
    for edge in ((read.start[0], start[0]), ((start + length)[-1], (read.start + read.length)[-1])):
        if edge[1] - edge[0] > limit:
            notices.append(f"{name!r} has no values from {between(*edge)}, which is left out")
        elif edge[1] > edge[0]:
            gaps.append(edge)
    if gaps:
        gaps.sort()
        more = f" and in {len(gaps) - _SHOWN} more gaps" if len(gaps) > _SHOWN else ""
        where = ", ".join(f"from {between(*gap)}" for gap in gaps[:_SHOWN]) + more
        notices.append(f"{name!r} has no values {where}; filled in from the values next to them")
        start, length, values = _filled(start, length, values, gaps, min(read.steps))
    first, means, covered = _means(start, length, values, int(read.clock.offsets[0]))
    # A closing 00:00 does not make another hour.
    keep = covered >= min(HOUR / 2, covered.max())
    keep[1:-1] = True
    for k in sorted({0, len(means) - 1}):
        if covered[k] < 0.95 * HOUR:
            hour, fate = between(first + k * HOUR, first + (k + 1) * HOUR), ("left out", "kept")
            notices.append(
                f"only {covered[k] / 60:.0f} minutes of {hour} are there: {fate[int(keep[k])]}"
            )
    first += HOUR * int(not keep[0])
    rows = read.start[valued] - first, read.length[valued], read.values[valued]
    return HourlySeries(first, means[keep], read.clock, read.steps, tuple(notices), (rows,))


def _long_gaps(file: str, name: str, causes: list[str], max_gap_hours: float) -> InputError:
    if len(causes) > _SHOWN:
        causes[_SHOWN:] = [f"{len(causes) - _SHOWN} more long gaps"]
    causes[-1] += (
        f"; gaps of up to {max_gap_hours:g} hours are filled: correct or cut the file,"
        f" or raise {option('max_gap_hours')}"
    )
    return InputError(*(Fault(file, f"column {name!r}", cause) for cause in causes))


def _filled(
    start: Ints, length: Ints, values: Floats, gaps: list[tuple[int, int]], step: int
) -> tuple[Ints, Ints, Floats]:
    """Add rows in the gaps: interpolated linearly, or at the file's ends the nearest value."""
    step = max(step, _FINEST_FILL)
    pieces = [np.append(np.arange(first, last, step), last) for first, last in gaps]
    new_start = np.concatenate([piece[:-1] for piece in pieces])
    new_length = np.concatenate([np.diff(piece) for piece in pieces])
    new = np.interp(new_start + new_length / 2, start + length / 2, values)
    return np.append(start, new_start), np.append(length, new_length), np.append(values, new)


def _means(start: Ints, length: Ints, values: Floats, offset: int) -> tuple[int, Floats, Floats]:
    """Return the first hour, each hour's mean and the seconds that its rows cover."""
    first = int(start.min() - (start.min() + offset) % HOUR)
    hour, into = np.divmod(start - first, HOUR)
    here = np.minimum(length, HOUR - into)
    if (over := np.flatnonzero(length > here)).size:
        hour, values = np.append(hour, hour[over] + 1), np.append(values, values[over])
        here = np.append(here, (length - here)[over])
    covered = np.bincount(hour, here).astype(float)
    return first, np.bincount(hour, values * (here / covered[hour])).astype(float), covered


def plausibility_notices(hours: HourlySeries, name: str) -> list[str]:
    """Return notices of values that are used as written but do not look like a load."""
    means, walls, found = hours.means, hours.walls, []
    if (low := np.flatnonzero(means <= 0)).size:
        found.append(
            f"is zero or less in {len(low)} hour(s), first at {format_time(walls[low[0]])}"
        )
    padded = np.pad(means, 1, "reflect")
    top, bottom = np.maximum(padded[2:], padded[:-2]), np.minimum(padded[2:], padded[:-2])
    if (odd := np.flatnonzero(((means > 3 * top) | (3 * means < bottom)) & (means > 0))).size:
        found.append(f"leaps to {means[odd[0]]:g} for one hour at {format_time(walls[odd[0]])}")
    return [f"{name!r} {what}; it is used as it stands" for what in found]
