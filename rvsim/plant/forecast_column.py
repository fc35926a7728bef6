"""The forecast that is published before a run. `noisy` and `perfect` make it from the truth."""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, stream
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings
from rvsim.scenario.weather import PERSISTENCE, Weather

_NOISE_MEMORY_HOURS = 24


class ForecastColumn:
    """A forecast of each series for each hour: the operator's own, or the truth plus noise."""

    def __init__(self, profile: Profile, settings: ForecastSettings, seed: int) -> None:
        self._profile, self._settings = profile, settings
        self._seed, self._weather = seed, Weather(profile, settings)
        self._shock = lru_cache(128)(self._shock_in)

    def rows(self, hour: int, count: int) -> Floats:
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
        weights = PERSISTENCE ** np.arange(_NOISE_MEMORY_HOURS)[::-1]
        shocks = np.array([self._shock(hour + k) for k in range(_NOISE_MEMORY_HOURS)])
        return weights @ shocks / np.linalg.norm(weights)
