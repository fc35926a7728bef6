"""The coming hours' factors, from what is known before they start."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, stream
from rvsim.loop.profile import Profile
from rvsim.loop.study import ForecastSettings

# The share of a forecast error that is still there an hour later.
_PERSISTENCE = 0.85
_NOISE_MEMORY_HOURS = 24


@dataclass(frozen=True, eq=False)
class Forecast:
    rows: Floats  # (hours, series)
    vm_margin_pu: float


class Forecaster:
    def __init__(self, profile: Profile, settings: ForecastSettings, seed: int) -> None:
        self._profile, self._settings = profile, settings
        series = profile.actual.shape[1]
        self._shock = lru_cache(128)(lambda k: stream(seed, "forecast", k).standard_normal(series))

    def forecast(self, hour: int, count: int) -> Forecast:
        """`count` hours from `hour`, corrected by the error measured in the hour before."""
        rows = self._uncorrected(hour, count)
        if hour > 0:
            error = self._profile.actual_rows(hour - 1, 1) - self._uncorrected(hour - 1, 1)
            corrected = rows + error * _PERSISTENCE ** np.arange(1, count + 1)[:, None]
            rows = np.where(corrected * rows > 0, corrected, rows)  # no sun at night
        return Forecast(rows, self._settings.vm_margin_pu)

    def _uncorrected(self, hour: int, count: int) -> Floats:
        profile, kind = self._profile, self._settings.kind
        if kind == "column" and profile.forecast is not None:
            return profile.forecast[hour : hour + count]
        truth = profile.actual_rows(hour, count)
        if kind == "perfect":
            return truth
        noise = np.array([self._noise(k) for k in range(hour, hour + count)])
        return truth * (1 + self._settings.error * noise)

    def _noise(self, hour: int) -> Floats:
        """Unit variance, and as persistent as real forecast errors are."""
        weights = _PERSISTENCE ** np.arange(_NOISE_MEMORY_HOURS)[::-1]
        shocks = np.array([self._shock(hour + k) for k in range(_NOISE_MEMORY_HOURS)])
        return weights @ shocks / np.linalg.norm(weights)
