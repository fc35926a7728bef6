"""The load forecast: profile factors for the coming hours, from data known before they start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats
from rvsim.control.learning import Learner
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings
from rvsim.scenario.weather import PERSISTENCE, Weather

HORIZON_HOURS = 24
# The adaptive margin is the scenario's when the error one hour ahead is this large (RMS).
_USUAL_ERROR = 0.02
_ERROR_MEMORY_HOURS = 72
_USUAL_ERROR_HOURS = 6  # the sample is padded with the usual error up to this size
_MARGIN_STEPS, _MOST_MARGINS = 5, 4  # it moves in fifths of the scenario's, up to four times it


@dataclass(frozen=True, eq=False)
class Forecast:
    """The coming hours' factors, and the allowance for their errors."""

    rows: Floats  # (hours, series)
    vm_margin_pu: float
    # By series: the error of wind and PV in the first hour that the margin should cover too.
    upper_error: Floats | None = None


class Forecaster:
    """Corrects a forecast `column` by the hours that have been measured, or learns from them."""

    def __init__(
        self, profile: Profile, settings: ForecastSettings, column: Callable[[int, int], Floats]
    ) -> None:
        self._profile, self._settings = profile, settings
        self._column, self._weather = column, Weather(profile, settings)
        self._learner = Learner(profile) if settings.kind == "learned" else None
        self._error = lru_cache(2 * _ERROR_MEMORY_HOURS)(self._error_in)

    def forecast(self, hour: int, count: int) -> Forecast:
        """Forecast `count` hours from `hour`. The result does not depend on earlier calls."""
        rows, upper_error = self._rows(hour, count), None
        if (deviations := self._settings.margin_deviations) and len(rows):
            uncorrected = math.sqrt(1 - PERSISTENCE**2) if hour else 1.0
            worst = rows[0] + deviations * uncorrected * self._weather.deviation(rows[0])
            upper_error = self._weather.possible(worst[None])[0] - rows[0]
        return Forecast(rows, self._margin_pu(hour), upper_error)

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
        rows = self._column(hour, count)
        if hour > 0:
            error = self._profile.actual_rows(hour - 1, 1) - self._column(hour - 1, 1)
            corrected = rows + error * PERSISTENCE ** np.arange(1, count + 1)[:, None]
            rows = np.where(corrected * rows > 0, corrected, rows)  # no sun at night
        return self._weather.possible(rows) if self._settings.kind == "noisy" else rows
