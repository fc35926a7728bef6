"""How far the load, wind and PV may lie from their forecast, series by series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import MARGIN_DEVIATIONS, ForecastSettings
from rvsim.scenario.weather import PERSISTENCE, SHARED_VARIANCE, Weather

LOAD, PV, WIND, OTHER = range(KINDS := 4)  # OTHER is any other series that no load follows
USUAL_ERROR = 0.02  # of the load, one hour ahead: assumed until errors have been measured
_USUAL_HOURS = 2  # that assumption weighs as much as this history
MEMORY_HOURS, _RECENT_HOURS = 72, 3
_CORRECTED = (1 - PERSISTENCE**2) ** 0.5  # the share of a persistent error that is new each hour
_GUESS_ERROR = 0.1  # of the peak: of a first hour that is learned from nothing
# The series' own errors are tried in a few groups, not one by one. Within a block they have one
# sign, which at most doubles their joint effect; from block to block the sign changes.
_GROUPS, _BLOCK = 4, 16


class Direction(NamedTuple):
    """One way in which the series may differ from the forecast together."""

    rows: Floats  # (hours, series): the change of each factor, which may be of either sign
    certain: bool  # the movement within the hour adds up; independent errors add as squares


@dataclass(frozen=True, eq=False)
class Spread:
    """The likely errors of each forecast hour, as they will be when it is the next to be played."""

    error: Floats  # (hours, series): as many standard deviations as margins cover
    movement: Floats  # (hours, series): from the hour's mean to its farthest tick; > 0 if rising
    kind: Ints  # by series
    correlation: Floats  # by kind: between the errors of any two of its series
    room: Floats  # (2, hours, series): how far each can fall (≤ 0) and rise

    def after_first(self) -> "Spread":
        """Return it from the second hour on, for a plan made before the first has been measured."""
        error = self.error[1:].copy()
        error[:1] = np.hypot(error[:1], PERSISTENCE * self.error[:1])
        return replace(self, error=error, movement=self.movement[1:], room=self.room[:, 1:])

    def possible(self, change: Floats) -> Floats:
        """Return a change of the forecast's rows, cut to what wind and PV can give."""
        return np.minimum(np.maximum(change, self.room[0]), self.room[1])

    def directions(self, size_mva: Floats) -> Iterator[Direction]:
        """Yield directions that stand for all the errors. `size_mva` is by series."""
        for kind, correlation in enumerate(self.correlation):
            members = (self.kind == kind) & (size_mva > 0)
            if not (count := int(members.sum())):
                continue
            yield Direction(self.movement * members, True)
            if count == 1:
                yield Direction(self.error * members, False)
                continue
            mva = self.error.max(axis=0) * size_mva * members
            # Blocks cancel in the sum, so the shared direction takes over the sum's error.
            of_sum = (count > _BLOCK) * (mva @ mva) / max(mva.sum() ** 2, 1e-30)
            shared = np.sqrt(correlation + (1 - correlation) * of_sum)
            yield Direction(self.error * members * shared, False)
            rank = np.argsort(np.argsort(-np.where(members, mva, -1), kind="stable"))
            own = self.error * members * np.sqrt(1 - correlation) * (-1) ** (rank // _BLOCK)
            for group in range(min(count, _GROUPS)):
                yield Direction(own * (rank % _GROUPS == group), False)


class Past(NamedTuple):
    """What has been measured before a forecast."""

    hour: int  # the first that has not
    errors: Floats  # (hours, series): of the latest forecasts for one hour ahead, the oldest first


class SpreadModel:
    """Gives a forecast its `Spread`: from the scenario's errors if it is `noisy`, else the past."""

    def __init__(self, profile: Profile, settings: ForecastSettings) -> None:
        self._profile, self._settings = profile, settings
        self._weather = Weather(profile, settings)
        loaded = [profile.load_p_series, profile.load_q_series]
        self._kind = np.where(np.isin(range(profile.actual.shape[1]), loaded), LOAD, OTHER)
        self._kind[list(settings.pv_series)], self._kind[list(settings.wind_series)] = PV, WIND
        self.learns = settings.kind in ("column", "learned")

    def spread(self, rows: Floats, past: Past, tick_minutes: int) -> Spread:
        profile, weather = self._profile, np.isin(self._kind, (PV, WIND))
        first = rows[-1:] if profile.repeats else rows[:1]  # a day that repeats follows its own end
        before = np.vstack([profile.actual_rows(past.hour - 1, 1) if past.hour else first, rows])
        usual = self._corrected_variance(before, past.hour, USUAL_ERROR / _CORRECTED)
        correlation = np.array([0.0, SHARED_VARIANCE, SHARED_VARIANCE, 0.0])
        if self.learns:
            levels = profile.actual_rows(past.hour - len(past.errors), len(past.errors))
            variance = _learned_variance(past.errors**2, levels, rows, usual)
            correlation = np.array(
                [_correlation(past.errors[:, self._kind == kind]) for kind in range(KINDS)]
            )
            if not past.hour and profile.forecast is None:
                variance[0] = _GUESS_ERROR**2
        elif self._settings.kind == "noisy":
            variance = self._corrected_variance(before, past.hour, self._settings.error)
        else:
            variance = np.zeros_like(rows)
        if tick_minutes < 60 and profile.within_hour is not None:
            hours = np.arange(max(past.hour - MEMORY_HOURS, 0), past.hour) % len(profile.times)
            squares = _flicker(profile.within_hour[hours])
            variance += _learned_variance(squares, profile.actual[hours], rows, usual)
        # The profile's peak stands for a rating only where the forecast is made from the truth.
        most = np.where(weather & (not self.learns), profile.ceilings, np.inf)
        room = np.where(weather, -np.maximum(rows, 0), -np.inf), np.maximum(most - rows, 0)
        movement = _movement(before) * (1 - tick_minutes / 60)
        error = (self._settings.margin_deviations or MARGIN_DEVIATIONS) * np.sqrt(variance)
        return Spread(error, movement, self._kind, correlation, np.array(room))

    def _corrected_variance(self, before: Floats, hour: int, load_error: float) -> Floats:
        """Return the variance that is left of a persistent error, once the last hour's is known.

        `before` is the forecast's rows after the row of the hour before.
        """
        deviation, weather = load_error * np.abs(before), self._weather
        deviation[:, weather.series] = weather.deviation(before)[:, weather.series]
        deviation[0] *= hour > 0
        now, last = deviation[1:], deviation[:-1]
        return (now**2 + PERSISTENCE**2 * last * (last - 2 * now)) * (now > 0)


def _learned_variance(squares: Floats, levels: Floats, rows: Floats, usual: Floats) -> Floats:
    """Return the variance at `rows`, from squared errors that were measured at `levels`.

    It is in proportion to the level, so PV has none at night. Errors come in spells, and so the
    first hour takes the last few hours' if these were larger.
    """
    levels = np.abs(levels)
    squares, seen = squares * (levels > 0), (levels > 0).sum(axis=0)
    lasting, recent = (
        squares[hours].sum(axis=0) / np.maximum(levels[hours].sum(axis=0), 1e-9)
        for hours in (slice(None), slice(-_RECENT_HOURS, None))
    )
    variance = (seen * lasting * np.abs(rows) + _USUAL_HOURS * usual) / (seen + _USUAL_HOURS)
    variance[0] = np.maximum(variance[0], recent * np.abs(rows[0]))
    return variance


def _correlation(errors: Floats) -> float:
    """Return the mean correlation of (hours, series) errors. With few hours it is taken as high."""
    own = (errors**2).sum(axis=0)
    if errors.shape[1] < 2 or (at_most := np.sqrt(own).sum() ** 2 - own.sum()) <= 1e-18:
        return 1.0
    found = np.clip(((errors.sum(axis=1) ** 2).sum() - own.sum()) / at_most, 0, 1)
    return float((len(errors) * found + _USUAL_HOURS) / (len(errors) + _USUAL_HOURS))


def _flicker(parts: Floats) -> Floats:
    """Return the mean square of (hours, parts, series) values about each hour's straight line."""
    x = np.linspace(-1, 1, parts.shape[1])[:, None]
    left = np.nan_to_num(parts - parts.mean(axis=1, keepdims=True))
    left -= x * (left * x).sum(axis=1, keepdims=True) / (x**2).sum()
    return (left**2).sum(axis=1) / max(len(x) - 2, 1)


def _movement(before: Floats) -> Floats:
    """Return how far each hour's ends lie from its mean. Ticks join at the harmonic mean."""
    means = np.vstack([before, before[-1:]])
    product, total = means[:-1] * means[1:], means[:-1] + means[1:]
    edges = np.divide(2 * product, total, out=np.zeros_like(total), where=product > 0)
    farthest = np.maximum(np.abs(edges[:-1] - means[1:-1]), np.abs(edges[1:] - means[1:-1]))
    return np.where(edges[1:] < edges[:-1], -farthest, farthest)
