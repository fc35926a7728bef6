"""The true load at each tick of an hour.

Ticks are not stored: `rerun` and `verify` compute them again. So their values must never change.
"""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.injections import Injections
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import Study


class TrueLoad:
    """The profile's injections, tick by tick. Only the plant may see them."""

    def __init__(self, study: Study, cache_bytes: int = 0) -> None:
        """A cache pays where the same days are played again and again."""
        self._study = study
        hour_bytes = 64 * len(study.system.grid.buses) * (60 // study.tick_minutes)
        self._hour = lru_cache(max(1, cache_bytes // hour_bytes))(self._computed)

    def at(self, hour: int, minute: float) -> tuple[Injections, float]:
        """Return the injections and the load factor of the tick that holds this minute."""
        return self._hour(hour)[int(minute // self._study.tick_minutes)]

    def _computed(self, hour: int) -> list[tuple[Injections, float]]:
        profile, grid = self._study.profile, self._study.system.grid
        rows = tick_rows(profile, hour, self._study.tick_minutes)
        injections = profile.injections_by_row(grid, rows)
        return list(zip(injections, profile.load_factors(grid, rows).tolist(), strict=True))


def tick_rows(profile: Profile, hour: int, tick_minutes: int) -> Floats:
    """Return the factors of an hour as (ticks, series). Their mean is the hour's factor."""
    if tick_minutes == 60:
        return profile.actual_rows(hour, 1)
    ticks, hours, count = 60 // tick_minutes, np.arange(hour - 1, hour + 2), len(profile.times)
    hours = hours % count if profile.repeats else hours.clip(0, count - 1)
    if profile.within_hour is None:
        return _resampled(profile.actual[hours], ticks, profile.ceilings)
    own = profile.within_hour[hours]
    known = np.isfinite(own.sum(axis=1, keepdims=True))
    own = np.where(known, own, profile.actual[hours][:, None])
    if own.shape[1] % ticks == 0:
        rows = own[1].reshape(ticks, -1, own.shape[2]).mean(axis=1)
    else:
        parts = np.concatenate([own[0, -1:], own[1], own[2, :1]])
        rows = _resampled(parts, ticks, profile.ceilings)
    if known[1].all():
        return rows
    return np.where(known[1], rows, _resampled(profile.actual[hours], ticks, profile.ceilings))


def _resampled(means: Floats, ticks: int, ceilings: Floats) -> Floats:
    """Divide consecutive intervals, less the first and last, into `ticks` equal parts in all.

    The cumulative energy is interpolated by monotone cubics (Fritsch and Butland's slopes). So
    the power is continuous, keeps each interval's mean and sign, and is zero where the mean is.
    At x from 0 to 1 it is the mean plus a (1 - 4x + 3x²) + b (3x² - 2x), where a and b are the
    excesses at the ends. An interval that would peak above its series' ceiling is flattened.
    """
    product, total = means[:-1] * means[1:], means[:-1] + means[1:]
    edges = np.divide(2 * product, total, out=np.zeros_like(total), where=product > 0)
    means, parts = means[1:-1], len(means) - 2
    a, b = edges[:-1] - means, edges[1:] - means
    x = np.divide(2 * a + b, 3 * (a + b), out=np.zeros_like(a), where=a + b < 0).clip(0, 1)
    peak = np.maximum(a * (1 - 4 * x + 3 * x**2) + b * (3 * x**2 - 2 * x), b)
    room = np.maximum(ceilings - means, 0)
    scale = np.divide(room, peak, out=np.ones_like(a), where=peak > room)

    place = np.arange(ticks + 1) * parts / ticks
    k = np.minimum(place.astype(np.int64), parts - 1)
    x = (place - k)[:, None]
    bend = scale[k] * x * (1 - x) * (a[k] * (1 - x) - b[k] * x)
    energy = (np.cumsum(means, axis=0) - means)[k] + means[k] * x + bend
    return np.diff(energy, axis=0) * (ticks / parts)
