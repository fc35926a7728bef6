"""The load forecast: profile factors for the coming hours, from data known before they start."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, stream
from rvsim.control.learning import Learner
from rvsim.control.weather import Weather
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings

# The autocorrelation of forecast errors that are one hour apart.
_PERSISTENCE = 0.85
_NOISE_MEMORY_HOURS = 24
# The adaptive margin is the scenario's when the error one hour ahead is this large (RMS).
_USUAL_ERROR = 0.02
_ERROR_MEMORY_HOURS = 72
_USUAL_ERROR_HOURS = 6  # the sample is padded with the usual error up to this size
_MARGIN_STEPS, _MOST_MARGINS = 5, 4  # it moves in fifths of the scenario's, up to four times it


@dataclass(frozen=True, eq=False)
class Forecast:
    rows: Floats  # (hours, series)
    vm_margin_pu: float
    # By series: the error of wind and PV in the first hour that the margin should cover too.
    surprise: Floats | None = None


class Forecaster:
    def __init__(self, profile: Profile, settings: ForecastSettings, seed: int) -> None:
        self._profile, self._settings = profile, settings
        self._seed, self._weather = seed, Weather(profile, settings)
        self._shock = lru_cache(128)(self._shock_in)
        self._learner = Learner(profile) if settings.kind == "learned" else None
        self._error = lru_cache(2 * _ERROR_MEMORY_HOURS)(self._error_in)

    def forecast(self, hour: int, count: int) -> Forecast:
        """Forecast `count` hours from `hour`. The result does not depend on earlier calls."""
        rows, surprise = self._rows(hour, count), None
        if (deviations := self._settings.margin_deviations) and len(rows):
            uncorrected = math.sqrt(1 - _PERSISTENCE**2) if hour else 1.0
            worst = rows[0] + deviations * uncorrected * self._weather.deviation(rows[0])
            surprise = self._weather.possible(worst[None])[0] - rows[0]
        return Forecast(rows, self._margin_pu(hour), surprise)

    def _margin_pu(self, hour: int) -> float:
        if not self._settings.adaptive_margin:
            return self._settings.vm_margin_pu
        # Hour 0 is left out: nothing had been measured, so its error says nothing of later ones.
        errors = [self._error(k) for k in range(max(1, hour - _ERROR_MEMORY_HOURS), hour)]
        errors += [_USUAL_ERROR] * (_USUAL_ERROR_HOURS - len(errors))
        steps = math.ceil(_MARGIN_STEPS * np.sqrt(np.mean(np.square(errors))) / _USUAL_ERROR - 1e-9)
        steps = min(max(steps, 1), _MOST_MARGINS * _MARGIN_STEPS)
        return self._settings.vm_margin_pu * (steps / _MARGIN_STEPS)

    def _error_in(self, hour: int) -> float:
        """Return the relative error of the one-hour-ahead forecast for `hour`, over all series."""
        truth = self._profile.actual_rows(hour, 1)
        return float(np.abs(self._rows(hour, 1) - truth).sum() / max(np.abs(truth).sum(), 0.05))

    def _rows(self, hour: int, count: int) -> Floats:
        """Return the factors. Unless learned, they are corrected by the previous hour's error."""
        if self._learner is not None:
            return self._learner.rows(hour, count)
        rows = self._uncorrected(hour, count)
        if hour > 0:
            error = self._profile.actual_rows(hour - 1, 1) - self._uncorrected(hour - 1, 1)
            corrected = rows + error * _PERSISTENCE ** np.arange(1, count + 1)[:, None]
            rows = np.where(corrected * rows > 0, corrected, rows)  # no sun at night
        return self._weather.possible(rows) if self._settings.kind == "noisy" else rows

    def _uncorrected(self, hour: int, count: int) -> Floats:
        profile, kind = self._profile, self._settings.kind
        if kind == "column" and profile.forecast is not None:
            return profile.forecast[hour : hour + count]
        truth = profile.actual_rows(hour, count)
        if kind == "perfect":
            return truth
        noise = np.array([self._noise(k) for k in range(hour, hour + count)])
        rows, weather = truth * (1 + self._settings.error * noise), self._weather
        rows[:, weather.series] = (truth + weather.deviation(truth) * noise)[:, weather.series]
        return weather.possible(rows)

    def _shock_in(self, hour: int) -> Floats:
        series: int = self._profile.actual.shape[1]
        own = stream(self._seed, "forecast", hour).standard_normal(series)
        if not self._weather.series:
            return own
        return self._weather.correlated(own, stream(self._seed, "weather", hour).standard_normal(2))

    def _noise(self, hour: int) -> Floats:
        """Return autocorrelated noise of unit variance, one value for each series."""
        weights = _PERSISTENCE ** np.arange(_NOISE_MEMORY_HOURS)[::-1]
        shocks = np.array([self._shock(hour + k) for k in range(_NOISE_MEMORY_HOURS)])
        return weights @ shocks / np.linalg.norm(weights)
