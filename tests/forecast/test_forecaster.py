"""The forecaster on made-up loads, whose best possible forecast is known."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy.signal import lfilter

from rvsim.loop.runtime import make_forecaster
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings

WEEK = 168
SHOCK = 0.005  # each hour's surprise, which no forecast can know


def profile_of(actual, forecast=None, start=datetime(2024, 1, 1, tzinfo=UTC), repeats=False):
    clock = [start + timedelta(hours=k) for k in range(len(actual))]
    times = tuple(time.astimezone(ZoneInfo("Europe/London")).isoformat() for time in clock)
    columns = [None if a is None else np.reshape(a, (len(a), -1)) for a in (actual, forecast)]
    none = np.zeros(0, int)
    return Profile(times, *columns, none, none, none, repeats)


def weather(hours, seed, persistence=0.95):
    return lfilter([1], [1, -persistence], np.random.default_rng(seed).normal(0, SHOCK, hours))


def demand(weeks, seed=0):
    hour = np.arange(weeks * WEEK)
    swing = np.where(hour // 24 % 7 < 5, 0.15, 0.07)
    return 0.6 + swing * (1 - np.cos(hour * np.pi / 12)) + weather(len(hour), seed)


def forecaster(profile, kind="learned", **settings):
    return make_forecaster(profile, ForecastSettings(kind, **settings), 0)


def errors(profile, kind, hours):
    """The mean absolute error, by horizon and series."""
    made = forecaster(profile, kind)
    return np.mean([abs(made.forecast(k, 24).rows - profile.actual_rows(k, 24)) for k in hours], 0)


@pytest.mark.parametrize(("kind", "column"), [("column", 1), ("learned", 1), ("learned", 0)])
@pytest.mark.parametrize("hour", [0, 1, 2, 23, 24, 25, 48, 73, 90, 97, 120])
def test_the_true_load_from_the_hour_on_is_never_used(kind, column, hour):
    actual = np.column_stack([demand(1), demand(1, 1)])
    spring = datetime(2024, 3, 28, tzinfo=UTC)  # hour 73 follows a clock change
    profile = profile_of(actual, actual[::-1] if column else None, spring)
    unknown = replace(profile, actual=np.where(np.arange(WEEK)[:, None] < hour, actual, np.nan))
    one, other = (
        forecaster(p, kind, adaptive_margin=True).for_planning(hour, 24, 60)
        for p in (profile, unknown)
    )
    assert np.array_equal(one.rows, other.rows) and one.vm_margin_pu == other.vm_margin_pu


@pytest.mark.parametrize("kind", ["learned", "noisy", "column"])
def test_a_restart_changes_nothing(kind):
    profile = profile_of(demand(1), demand(1, 1))
    running = forecaster(profile, kind, adaptive_margin=True)
    for hour in range(110):
        went_on = running.for_planning(hour, 24, 60)
        if hour % 27 == 0:
            restarted = forecaster(profile, kind, adaptive_margin=True).for_planning(hour, 24, 60)
            assert np.array_equal(went_on.rows, restarted.rows)
            assert went_on.vm_margin_pu == restarted.vm_margin_pu


@pytest.mark.parametrize("seed", range(3))
def test_learned_beats_yesterday_and_nears_the_best_possible(seed):
    actual, hours = demand(5, seed), np.arange(3 * WEEK, 5 * WEEK - 24)
    learned = errors(profile_of(actual), "learned", hours)
    assert learned.mean() < 0.6 * abs(actual[hours] - actual[hours - 24]).mean()
    assert learned[0] < 1.35 * SHOCK * np.sqrt(2 / np.pi)


def test_learned_removes_an_operators_habitual_error():
    actual, hours = demand(4), np.arange(2 * WEEK, 4 * WEEK - 24)
    evening = 0.04 * (np.arange(len(actual)) % 24 >= 18)
    profile = profile_of(actual, actual + evening + weather(len(actual), 9, 0.7))
    learned, raw = errors(profile, "learned", hours), abs(profile.forecast - profile.actual)[hours]
    assert learned.max() < 0.8 * raw.mean()
    assert learned[0] < errors(profile, "column", hours)[0]


def test_many_series_are_each_forecast_as_if_alone():
    sun = np.maximum(0, -np.cos(np.arange(WEEK) * np.pi / 12)).round(9) * (demand(1, 5) + 0.1)
    table = np.column_stack([sun, 0 * sun, -demand(1), *(demand(1, k) for k in range(20))])
    together = forecaster(profile_of(table)).forecast(110, 24).rows
    for k in (0, 1, 2, 22):
        alone = forecaster(profile_of(table[:, k])).forecast(110, 24).rows
        assert together[:, k] == pytest.approx(alone[:, 0], abs=1e-9)
    assert np.array_equal(np.sign(together), np.sign(table[110:134]))


@pytest.mark.parametrize("hours", [1, 5, 24])
def test_a_repeating_day_is_learned_exactly(hours):
    profile = profile_of(demand(1)[:hours], repeats=True)
    made = forecaster(profile)
    assert all(np.isfinite(made.forecast(k, 24).rows).all() for k in range(30))
    assert made.forecast(100, 24).rows == pytest.approx(profile.actual_rows(100, 24), abs=1e-3)


def test_the_day_follows_the_clock_across_its_change():
    spring = profile_of(np.zeros(2 * WEEK), start=datetime(2024, 3, 25, tzinfo=UTC))
    at_eight = np.array([0.6 + 0.3 * (time[11:13] == "08") for time in spring.times])
    profile = replace(spring, actual=at_eight[:, None])
    assert errors(profile, "learned", [WEEK - 20, WEEK]).max() < 0.01


def test_the_last_hours_of_a_file_can_be_forecast():
    profile = profile_of(demand(1), demand(1, 1))
    assert forecaster(profile).forecast(WEEK - 2, 2).rows == pytest.approx(
        profile.actual[-2:], abs=0.03
    )


def test_the_adaptive_margin_follows_the_error():
    def margin_pu(error, hour=100, adaptive=True):
        # An error that flips each hour is made 1.85 times as large by the correction.
        column = 1 + error / 1.85 * (-1.0) ** np.arange(WEEK)
        made = forecaster(profile_of(np.ones(WEEK), column), "column", adaptive_margin=adaptive)
        return made.for_planning(hour, 24, 60).vm_margin_pu

    margins = [margin_pu(error) for error in (0, 0.011, 0.02, 0.04, 0.5)]
    assert margins == pytest.approx([0.001, 0.003, 0.005, 0.01, 0.02])
    assert margin_pu(0, hour=0) == margin_pu(0.5, adaptive=False) == 0.005
