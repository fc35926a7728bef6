"""A forecast learned from the measured past, and from the operator's forecast if there is one.

For each series and horizon, the change from the last measured hour is a linear combination of
predictors: days of the same type, yesterday, the last week's mean and the operator's forecast. The
coefficients are fitted by ridge regression on the last four weeks, and shrunk toward defaults.
"""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.scenario.profile import Profile

HORIZON = 24
_WINDOW_DAYS = 28
_REFIT_HOURS = 24
_DEFAULT_WEIGHT_HOURS = 60.0  # one hour ahead, the defaults weigh as much as this history
_DAY_FADE = 0.85  # a day's weight against the next newer one's
_OTHER_TYPE = 0.02  # a working day's weight in a Sunday's shape
_OTHER_WEEKEND = 0.15
_FIRST_GUESS = 0.7  # of the peak, when nothing has been measured: a usual midnight
_SERIES_AT_ONCE = 16
_AHEAD = np.arange(HORIZON)


class Learner:
    """A forecast depends only on `hour` and the rows before it. Fits are cached."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._clock = np.array([time[:13] for time in profile.times], "M8[h]").astype(np.int64)
        self._fitted = lru_cache(4)(self._fit)

    def rows(self, hour: int, count: int) -> Floats:
        if self._profile.repeats and hour >= len(self._clock):  # all of it has been measured
            return self._profile.actual_rows(hour, count)
        if hour == 0:
            rows = self._operator(np.arange(count))
            return (
                np.full((count, self._profile.actual.shape[1]), _FIRST_GUESS)
                if rows is None
                else rows
            )
        past = self._past(hour)
        predictors = past.predictors(np.arange(hour - 2, hour + HORIZON), slice(None))
        features = _features(predictors, past.at(np.arange(hour - 2, hour)), np.array([2]))[:, :, 0]
        coefficients = self._fitted(hour - hour % _REFIT_HOURS)
        rows = past.rows[-1] + np.einsum("shf,shf->hs", features, coefficients)
        return past.clipped(rows)[np.arange(count) % HORIZON]

    def _past(self, hour: int) -> "_Past":
        first = max(0, hour - (_WINDOW_DAYS + 7) * 24)
        hours = np.arange(first, hour + HORIZON)
        known = np.minimum(hours, len(self._clock) - 1)
        clock = self._clock[known] + hours - known
        rows = self._profile.actual_rows(first, hour - first)
        return _Past(first, rows, clock, self._operator(hours))

    def _operator(self, hours: Ints) -> Floats | None:
        column = self._profile.forecast
        return None if column is None else column[np.minimum(hours, len(column) - 1)]

    def _fit(self, hour: int) -> Floats:
        """Fit the coefficients on the hours before `hour`, as (series, horizon, feature)."""
        series = self._profile.actual.shape[1]
        default = _default_coefficients(self._profile.forecast is not None)
        first = max(26, hour - _WINDOW_DAYS * 24)  # the first day has no yesterday
        if hour <= first:
            return np.broadcast_to(default, (series, *default.shape))
        past, fits = self._past(hour), []
        origins = np.arange(2, hour - first + 2)
        hours = np.arange(first - 2, hour + HORIZON)
        for start in range(0, series, _SERIES_AT_ONCE):
            some = slice(start, start + _SERIES_AT_ONCE)
            truth = past.at(hours)[:, some]
            features = _features(past.predictors(hours, some), truth, origins)
            change = (truth[origins + _AHEAD[:, None]] - truth[origins - 1]).transpose(2, 0, 1)
            features *= (origins + _AHEAD[:, None] <= origins[-1])[..., None]  # measured by now
            fits.append(_ridge(features, change, default))
        return np.concatenate(fits)


class _Past:
    """The measured rows up to an hour, with the calendar and the operator's forecast a day on."""

    def __init__(self, first: int, rows: Floats, clock: Ints, operator: Floats | None) -> None:
        self.first, self.rows, self.clock, self.operator = first, rows, clock, operator

    def at(self, hours: Ints) -> Floats:
        """Return the rows of these hours, or the nearest measured row where there is none."""
        return self.rows[np.clip(hours - self.first, 0, len(self.rows) - 1)]

    def _earlier_days(self, hours: Ints, days: int) -> tuple[Ints, Floats]:
        """Return the rows at the same time on earlier days, and a weight of 1 where they exist."""
        clock = self.clock[np.maximum(hours - self.first, 0)]
        wanted = clock[:, None] - 24 * np.arange(1, days + 1)
        rows = np.minimum(np.searchsorted(self.clock, wanted), len(self.rows) - 1)
        return rows, (wanted >= self.clock[0]).astype(float)

    def predictors(self, hours: Ints, series: slice) -> Floats:
        """Return (predictor, hour, series), known a day ahead. The first gives only a shape."""
        rows = self.rows[:, series]
        earlier, exists = self._earlier_days(hours, _WINDOW_DAYS)
        alike = _similarity(self.clock[np.maximum(hours - self.first, 0)] // 24)
        weights = alike * _DAY_FADE ** np.arange(_WINDOW_DAYS) * exists * (earlier > 0)
        steps = rows[earlier] - rows[np.maximum(earlier - 1, 0)]
        unseen = rows[-1] * (1 - exists[:, :1])
        predictors = [
            np.cumsum(_mean(steps, weights), axis=0),
            rows[earlier[:, 0]] * exists[:, :1] + unseen,
            _mean(rows[earlier[:, :7]], exists[:, :7]) + unseen,
        ]
        if self.operator is not None:
            operator = self.operator[:, series]
            errors = rows[earlier[:, :7]] - operator[earlier[:, :7]]
            column = operator[np.maximum(hours - self.first, 0)]
            predictors += [
                column,
                column + _mean(errors, exists[:, :7]) * exists[:, :7].mean(1, keepdims=True),
            ]
        return np.array(predictors)

    def clipped(self, rows: Floats) -> Floats:
        """Clip a forecast: zero where the last week was (PV at night), and near the seen range."""
        now = len(self.rows)
        earlier, exists = self._earlier_days(self.first + now + _AHEAD, 7)
        dark = ~(self.rows[earlier] * exists[..., None]).any(axis=1) & (exists[:, :1] > 0)
        seen = self.rows
        if self.operator is not None:
            dark &= self.operator[now:] == 0
            seen = np.concatenate([seen, self.operator[now:]])
        low, high = 1.5 * np.minimum(seen.min(0), 0), 1.5 * np.maximum(seen.max(0), 0)
        return np.where(dark, 0, np.clip(rows, low, high))


def _similarity(days: Ints) -> Floats:
    """Weigh earlier days by their similarity to each day. Monday to Friday are one type."""
    weekday = (days[:, None] - np.arange(_WINDOW_DAYS + 1) + 3) % 7  # 1970 began on a Thursday
    kind = np.maximum(weekday, 4)
    own, others = kind[:, :1], kind[:, 1:]
    unlike = np.where(np.minimum(own, others) > 4, _OTHER_WEEKEND, _OTHER_TYPE)
    return np.where(own == others, 1, unlike)


def _mean(values: Floats, weights: Floats) -> Floats:
    """Average (hour, day, series) over days, with weights. The mean of no days is 0."""
    shares = weights / np.maximum(weights.sum(1, keepdims=True), 1e-12)
    return (shares[:, None, :] @ values)[:, 0]


def _features(predictors: Floats, truth: Floats, origins: Ints) -> Floats:
    """Return (series, horizon, origin, feature). An origin is the first hour to be forecast.

    The features are each predictor's change since the last measured hour, its error in that hour,
    and the last measured change less the first predictor's.
    """
    last = predictors[:, origins - 1]
    changes = predictors[:, origins + _AHEAD[:, None]] - last[:, None]
    gaps = last[1:] - truth[origins - 1]
    residual = truth[origins - 1] - truth[origins - 2] - (last[0] - predictors[0, origins - 2])
    fixed = np.concatenate([gaps, residual[None]])
    spread = np.broadcast_to(fixed[:, None], (len(fixed), *changes.shape[1:]))
    return np.ascontiguousarray(np.concatenate([changes, spread]).transpose(3, 1, 2, 0))


def _default_coefficients(operator: bool) -> Floats:
    """Return (horizon, feature): follow similar days or the operator, as the error decays."""
    predictors = 5 if operator else 3
    follow, fade = np.zeros((2, HORIZON, predictors))
    if operator:  # halfway between the column as it is and without its habitual error
        follow[:, 3:] = 0.5
        fade[:, 3:] = 0.5 * (1 - 0.9 ** (_AHEAD[:, None] + 1))
    else:
        follow[:, 0], fade[:, 1] = 1, 1 - 0.99 ** (_AHEAD + 1)
    return np.column_stack([follow, fade[:, 1:], np.zeros(HORIZON)])


def _ridge(features: Floats, change: Floats, default: Floats) -> Floats:
    """Solve the ridge regression. The penalty grows with the defaults' error and with the horizon,
    because overlapping forecasts share their errors and so carry less information.
    """
    residuals = (change * features.any(-1))[..., None] - features @ default[..., None]
    transposed = features.swapaxes(-1, -2)
    penalty = _DEFAULT_WEIGHT_HOURS * (_AHEAD + 1) * (residuals**2).mean((-2, -1)) + 1e-9
    gram = transposed @ features + penalty[..., None, None] * np.eye(default.shape[-1])
    return default + np.linalg.solve(gram, transposed @ residuals)[..., 0]
