"""How wrong a run's forecasts were, by hours ahead."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.control.forecaster import HORIZON_HOURS
from rvsim.loop.records import HourRecord
from rvsim.loop.runtime import make_forecaster
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study

_MOST_FORECASTS = 199  # a prime, so that a long run's sample falls on every hour of the day


class ForecastErrors:
    """A running tally of a run's forecast errors, by hours ahead."""

    def __init__(self) -> None:
        self._waiting: list[tuple[int, Floats]] = []
        self._total, self._count = np.zeros(HORIZON_HOURS), np.zeros(HORIZON_HOURS)
        self._steps: list[int] = []

    def add(self, hour: HourRecord) -> None:
        if hour.forecast_factors is not None:
            self._waiting.append((hour.step, hour.forecast_factors))
            self._steps.append(hour.step)
        self._waiting = [(step, f) for step, f in self._waiting if hour.step - step < len(f)]
        for step, factors in self._waiting:
            self._total[hour.step - step] += abs(factors[hour.step - step] - hour.load_factor)
            self._count[hour.step - step] += 1

    def of_load(self) -> dict[str, float]:
        """The mean absolute error of the load factor."""
        return _by_hours_ahead(self._total, self._count)

    def of_generation(self, study: Study, spec: RunSpec) -> dict[str, dict[str, float]]:
        """The mean absolute error of all PV's MW and of all wind's, as a share of their peak.

        The store does not hold these forecasts. The seed gives them again.
        """
        profile, units, settings = study.profile, study.system.grid.generators, study.forecast
        series_mw, nominal_mw = {}, profile.nominal(study.system.grid).generation_mva.real
        for kind, series in (("pv", settings.pv_series), ("wind", settings.wind_series)):
            counted = np.isin(profile.generator_series, series) & units.in_service
            if nominal_mw[counted].any() and self._steps:
                followed, size = profile.generator_series[counted], profile.actual.shape[1]
                series_mw[kind] = np.bincount(followed, nominal_mw[counted], size)
        if not series_mw:
            return {}
        forecaster, weights = (
            make_forecaster(profile, settings, spec.seed),
            np.array([*series_mw.values()]),
        )
        total, count = np.zeros((HORIZON_HOURS, len(weights))), np.zeros(HORIZON_HOURS)
        for k in np.unique(np.linspace(0, len(self._steps) - 1, _MOST_FORECASTS).astype(int)):
            hour = spec.first_hour + self._steps[k]
            rows = forecaster.forecast(hour, profile.has(hour, HORIZON_HOURS)).rows
            total[: len(rows)] += np.abs((rows - profile.actual_rows(hour, len(rows))) @ weights.T)
            count[: len(rows)] += 1
        shares = total / np.abs(profile.actual @ weights.T).max(axis=0)
        return {kind: _by_hours_ahead(shares[:, k], count) for k, kind in enumerate(series_mw)}


def _by_hours_ahead(total: Floats, count: Floats) -> dict[str, float]:
    return {str(k + 1): float(total[k] / count[k]) for k in np.flatnonzero(count)}
