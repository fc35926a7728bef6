"""Cutting the day into segments, which are given by their first hours."""

import numpy as np

from rvsim.arrays import Floats, Ints


def hours_of(starts: Ints, hours: int) -> list[range]:
    return [range(a, b) for a, b in zip(starts, [*starts[1:], hours], strict=True)]


def spread(rows: Ints, starts: Ints, hours: int) -> Ints:
    """Expand a row for each segment to a row for each hour."""
    return np.repeat(rows, np.diff(starts, append=hours), axis=0)


def constant_runs(schedule: Ints) -> Ints:
    """Return the fewest segments within which no device moves."""
    return np.flatnonzero(np.append(True, np.diff(schedule, axis=0).any(axis=1)))


def split_by_loss(starts: Ints, loss_mw: Floats) -> Ints:
    """Add a cut where the loss changes most from one hour to the next. NaN is ignored."""
    return _cut_at_most(starts, np.nan_to_num(np.abs(np.diff(loss_mw, prepend=0.0))))


def split_by_load(starts: Ints, load_mw: Floats) -> Ints:
    """Add the cut that brings the segments' mean loads nearest to the load curve."""
    gain = np.zeros(len(load_mw))
    for hours in hours_of(starts, len(load_mw)):
        before = np.arange(1, len(hours))
        surplus_mw = np.cumsum(load_mw[hours] - load_mw[hours].mean())[:-1]
        gain[hours[1:]] = surplus_mw**2 * len(hours) / (before * (len(hours) - before))
    return _cut_at_most(starts, gain)


def _cut_at_most(starts: Ints, merit: Floats) -> Ints:
    merit[starts] = -1.0
    return np.union1d(starts, [np.argmax(merit)])
