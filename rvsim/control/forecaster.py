"""The load forecast: profile factors for the coming hours, from data known before they start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats
from rvsim.control.learning import Learner
from rvsim.control.spread import MEMORY_HOURS, USUAL_ERROR, Past, Spread, SpreadModel
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings
from rvsim.scenario.weather import PERSISTENCE, Weather

HORIZON_HOURS = 24
_USUAL_ERROR_HOURS = 6  # an adaptive margin's sample is padded with the usual error to this size
_MARGIN_STEPS, _MOST_MARGINS = 5, 4  # it moves in fifths of the scenario's, up to four times it


@dataclass(frozen=True, eq=False)
class Forecast:
    """The coming hours' factors and, for planning, the allowance for their errors."""

    rows: Floats  # (hours, series)
    vm_margin_pu: float = 0.0  # at every bus
    spread: Spread | None = None


class Forecaster:
    """Corrects a forecast `column` by the hours that have been measured, or learns from them.

    No result depends on earlier calls.
    """

    def __init__(
        self, profile: Profile, settings: ForecastSettings, column: Callable[[int, int], Floats]
    ) -> None:
        self._profile, self._settings = profile, settings
        self._column, self._weather = column, Weather(profile, settings)
        self._learner = Learner(profile) if settings.kind == "learned" else None
        self._spread = SpreadModel(profile, settings)
        self._ahead = lru_cache(2)(self._rows)  # so that the last hour's error costs no forecast
        self._error = lru_cache(2 * MEMORY_HOURS)(self._error_in)

    def forecast(self, hour: int, count: int) -> Forecast:
        """Forecast `count` hours from `hour`."""
        return Forecast(self._rows(hour, count))

    def for_planning(self, hour: int, count: int, tick_minutes: int) -> Forecast:
        """Return the forecast with its spread."""
        settings, errors = self._settings, list[Floats]()
        if self._spread.learns or (settings.adaptive_margin and settings.vm_margin_pu):
            # Hour 0 is left out: with nothing measured, its error says nothing of later ones.
            errors = [self._error(k) for k in range(max(1, hour - MEMORY_HOURS), hour)]
        rows = self._ahead(hour, count).copy()
        past = Past(hour, np.reshape(errors, (len(errors), rows.shape[1])))
        return Forecast(rows, self._margin_pu(past), self._spread.spread(rows, past, tick_minutes))

    def _margin_pu(self, past: Past) -> float:
        """Return the scenario's margin. An adaptive one is that size at the usual error."""
        if not self._settings.adaptive_margin:
            return self._settings.vm_margin_pu
        truth = self._profile.actual_rows(past.hour - len(past.errors), len(past.errors))
        errors = list(np.abs(past.errors).sum(1) / np.maximum(np.abs(truth).sum(1), 0.05))
        errors += [USUAL_ERROR] * (_USUAL_ERROR_HOURS - len(errors))
        steps = math.ceil(_MARGIN_STEPS * np.sqrt(np.mean(np.square(errors))) / USUAL_ERROR - 1e-9)
        steps = min(max(steps, 1), _MOST_MARGINS * _MARGIN_STEPS)
        return self._settings.vm_margin_pu * (steps / _MARGIN_STEPS)

    def _error_in(self, hour: int) -> Floats:
        """Return each series' error in the one-hour-ahead forecast for `hour`."""
        rows = self._ahead(hour, self._profile.has(hour, HORIZON_HOURS))
        return rows[0] - self._profile.actual_rows(hour, 1)[0]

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
