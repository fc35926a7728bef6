"""Find values that are no power: a meter's running total, and spikes.

A running total rises for 20 hours or more, and falls only at a reset. With a unit of energy or a
name like `Meter reading`, its rise from each row to the next is the power. Otherwise it is refused,
unless it is an even ramp.

A spike lasts up to two hours, and is over four times as large as every other value: twice in a
smooth load, ten times in a file of under 20 hours. Peaks at one time of day (up to 50 times as
large), or on one day in three (up to 6 times), are real. More than three such peaks that are larger
still are refused.
"""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import refuse
from rvsim.inputs.profiles import units, words
from rvsim.inputs.profiles.clocks import format_time
from rvsim.inputs.profiles.intervals import Intervals
from rvsim.inputs.profiles.stamps import DAY, HOUR
from rvsim.inputs.profiles.words import option

_ONE_CYCLE = 20 * HOUR  # over less, a real load may only rise, or have one high hour
_LONGEST_SPIKE = 2 * HOUR
_MOST_SPIKES = 0.05  # of the rows


def is_running_total(read: Intervals, unit: str, file: str, name: str) -> bool:
    """Whether the values are a meter's register. Refuse them if only their shape says so."""
    values = read.values[~np.isnan(read.values)]
    change = np.diff(values)
    rises, after_falls = change[change > 0], values[1:][change < 0]
    falls, named = len(after_falls), words.REGISTER(name) and not units.is_power(unit)
    long = len(rises) >= 8 and read.start[-1] - read.start[0] >= _ONE_CYCLE
    if not (long or (named and len(rises) >= 3)):
        return False
    # A register falls only when it is reset or rolls over, and seldom for a new meter.
    resets = (np.abs(after_falls) <= rises.max()).all()
    if len(rises) < falls * (8 if resets else 40):
        return False
    if named or units.is_energy(unit):
        return True
    ramp = np.ptp(rises) <= 0.02 * rises.max()  # equal steps: somebody's test of rising load
    if ramp or len(rises) < max(16, 20 * falls) or (unit and falls):
        return False
    cause = "it keeps rising, like a meter's running total; if it is one, set"
    how = f"{option('values', 'running-total')}, and if not, {option('values', 'as-written')}"
    raise refuse(file, f"column {name!r}", f"{cause} {how}")


def total_to_power(read: Intervals, file: str, name: str) -> Intervals:
    """Return the mean power from each reading to the next. A fall of the register is a gap."""
    apart = np.diff(read.stamped)
    power = np.diff(read.values) * (HOUR / apart)
    power[power < 0] = np.nan
    if np.isnan(power).all():
        raise refuse(file, f"column {name!r}", "it never rises, so it is no running total")
    length = np.minimum(apart, np.maximum(read.length[:-1], read.length[1:]))
    notice = (
        f"{name!r} is a running total, so its rise in an hour is read as the power; if it is not,"
        f" set {option('values', 'as-written')}"
    )
    start, notices = read.stamped[:-1], (*read.notices, notice)
    return replace(read, start=start, stamped=start, length=length, values=power, notices=notices)


def without_spikes(read: Intervals, file: str, name: str) -> Intervals:
    """Make gaps of short runs of values far beyond all others, unless they are the load's habit.

    The yardstick is the largest of the other values, and not the neighbours: sun and wind leap
    from hour to hour, but within the range that they have at other times.
    """
    rows = np.flatnonzero(~np.isnan(read.values))
    size, length = np.abs(read.values[rows]), read.length[rows]
    walls = read.start[rows] + read.clock.offset(read.start[rows])
    most = min(int(max(_MOST_SPIKES * len(rows), 3 * HOUR / min(read.steps))), len(rows) // 5)
    top = np.sort(np.partition(size, -most - 1)[-most - 1 :])
    for ceiling in top[:-1][(top[1:] > 2 * top[:-1]) & (top[:-1] > 0)]:
        high = size > ceiling
        if not _stand_out(size, length, high):
            continue
        starts, ratio = walls[_first_of_runs(high)], size[high].min() / ceiling
        daily, frequent = _at_one_time_of_day(starts), len(starts) >= max(2, length.sum() / DAY / 3)
        if (daily and ratio < 50) or (frequent and ratio < 6):
            continue  # such as a furnace's batches
        what = (
            f"leaps to {read.values[rows[high][0]]:g} at {format_time(starts[0])}"
            + (f" and {len(starts) - 1} more time(s)" if len(starts) > 1 else "")
            + f", and is otherwise at most {ceiling:g}"
        )
        how = f"if that is real, set {option('values', 'as-written')}"
        if (daily or frequent) and len(starts) > 3:
            raise refuse(file, f"column {name!r}", f"it {what}; empty those cells or, {how}")
        values = read.values.copy()
        values[rows[high]] = np.nan
        notice = f"{name!r} {what}: a spike, which is taken as a gap; {how}"
        return replace(read, values=values, notices=(*read.notices, notice))
    return read


def _stand_out(size: Floats, length: Ints, high: Bools) -> bool:
    """Whether the `high` rows are short runs that the rest of the series does not explain."""
    rest, run = size[~high], np.cumsum(_first_of_runs(high))[high]
    ceiling, lowest = rest.max(), size[high].min()
    if np.bincount(run, length[high]).max() > _LONGEST_SPIKE:
        return False
    if np.bincount(run, (size * length)[high]).max() < ceiling * HOUR / 2:
        return False  # a motor's start, which hardly moves its hour's mean
    if length.sum() < _ONE_CYCLE:
        return bool(lowest > 10 * ceiling)
    steady = np.quantile(rest, 0.1) > 0.2 * ceiling
    smooth = lowest - ceiling > 4 * np.quantile(np.abs(np.diff(rest)), 0.99)
    return bool(lowest > 4 * ceiling or (steady and smooth))


def _first_of_runs(flags: Bools) -> Bools:
    return flags & ~np.append(False, flags[:-1])


def _at_one_time_of_day(walls: Ints) -> bool:
    """Whether there are several times, and they lie within about an hour of the clock."""
    return len(walls) > 1 and bool(abs(np.exp(2j * np.pi * (walls % DAY) / DAY).mean()) > 0.98)
