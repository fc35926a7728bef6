"""Forecast errors of wind and PV, which are far larger than those of load."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings

PERSISTENCE = 0.85  # the autocorrelation of forecast errors that are one hour apart
SHARED_VARIANCE = 0.5  # plants of one kind in one grid see much the same weather
_FLATTEST = 0.02  # even a calm or a full wind has the error of this share of the peak


class Weather:
    """The wind and PV series of a profile. Each method returns one value for each series."""

    def __init__(self, profile: Profile, settings: ForecastSettings) -> None:
        self._settings = settings
        self._pv, self._wind = list(settings.pv_series), list(settings.wind_series)
        self.series = self._pv + self._wind
        self._least, self._peak = profile.actual.min(axis=0), profile.actual.max(axis=0)

    def deviation(self, rows: Floats) -> Floats:
        """The standard deviation of the error, and 0 for other series.

        PV's is in proportion to its output. Wind's is largest at half the peak, where a turbine's
        power curve is steepest.
        """
        deviation, peak = np.zeros_like(rows), self._peak[self._wind]
        deviation[..., self._pv] = self._settings.pv_error * np.abs(rows[..., self._pv])
        share = np.clip(rows[..., self._wind] / peak, _FLATTEST, 1 - _FLATTEST)
        steepness = 2 * np.sqrt(share * (1 - share))
        deviation[..., self._wind] = self._settings.wind_error * peak * steepness
        return deviation

    def correlated(self, own: Floats, shared: Floats) -> Floats:
        """Mix each series' unit noise with that of its kind: `shared` has PV's, then wind's."""
        mixed = own.copy()
        for series, common in zip((self._pv, self._wind), shared, strict=True):
            mixed[series] *= np.sqrt(1 - SHARED_VARIANCE)
            mixed[series] += np.sqrt(SHARED_VARIANCE) * common
        return mixed

    def possible(self, rows: Floats) -> Floats:
        """A copy with wind and PV kept between their least output and their peak."""
        rows, series = rows.copy(), self.series
        rows[:, series] = np.clip(rows[:, series], self._least[series], self._peak[series])
        return rows
