"""Spikes and running totals are no power, and rough series that are real stay as they are."""

import numpy as np
import pytest

from tests.profiles.files import intervals, loads, noted, read, refusal


def file_of(values, name="load", minutes=60):
    times = (a for a, _, _ in intervals("2024-05-13", len(values), minutes))
    rows = (f"{a:%F %R},{v}" for a, v in zip(times, values, strict=False))
    return "\n".join([f"time,{name}", *rows])


def sun(days):
    return np.tile(np.maximum(0, np.sin((np.arange(24) - 6) * np.pi / 12)).round(4), days)


@pytest.mark.parametrize("hours", [[10], [0], [47], [10, 11], [3, 40]])
@pytest.mark.parametrize("value", [13_000, 99_999, -32_768, 3.4e38])
def test_a_spike_is_a_gap(tmp_path, hours, value):
    values = np.array(loads(48))
    good = np.setdiff1d(np.arange(48), hours)
    expected = np.interp(np.arange(48), good, values[good])
    values[hours] = value
    reading = read(tmp_path, file_of(values))
    assert reading.actual == pytest.approx(expected) and reading.peak == max(loads(48))
    assert noted(reading, "a spike")
    kept = read(tmp_path, file_of(values), values="as-written")
    assert kept.actual == pytest.approx(values)


def test_a_spike_of_a_quarter_of_an_hour(tmp_path):
    values = np.repeat(loads(48), 4)
    values[49] *= 3
    assert read(tmp_path, file_of(values, minutes=15)).actual == pytest.approx(loads(48))


def test_a_spike_in_sunshine_or_above_daily_batches(tmp_path):
    for clean in (sun(3), np.tile([10.0] * 6 + [45] + [10] * 17, 3)):
        values = clean.copy()
        values[26] = 10 * clean.max()
        assert read(tmp_path, file_of(values)).actual == pytest.approx(clean)


def test_many_huge_values_are_refused(tmp_path):
    values = np.array(loads(168))
    values[::24] = 999_999
    assert "--values as-written" in refusal(tmp_path, file_of(values))


@pytest.mark.parametrize("days", [1, 2, 7, 30])
def test_real_series_stay_as_they_are(tmp_path, days):
    chance, hours = np.random.default_rng(days), 24 * days
    for _ in range(5):
        clouds = sun(days) * chance.choice([0.15, 0.4, 1], hours)
        speed = 7 + np.convolve(chance.normal(0, 1.5, hours + 5), np.ones(6), "valid")
        wind = np.clip((speed - 3) / 9, 0, 1) ** 3
        shifts = np.tile([1] * 6 + [8] * 16 + [1] * 2, days) * chance.uniform(0.7, 1.3, hours)
        batches = chance.uniform(0.9, 1.1, hours)
        batches[24 * np.arange(days) + chance.integers(4, 20, days)] = 5
        peaker = np.where(np.arange(hours) == 18, 50.0, 0)
        for values in (clouds, wind, shifts, peaker, *([batches] if days > 1 else [])):
            assert read(tmp_path, file_of(values, "MWh")).actual == pytest.approx(values)


@pytest.mark.parametrize("name", ["Energy [kWh]", "Zählerstand", "Meter reading"])
@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize("power", [loads(48), sun(2)], ids=["load", "sun"])
def test_a_running_total_becomes_power(tmp_path, name, parts, power):
    total = 5e6 + np.append(0, np.cumsum(np.repeat(power, parts) / parts))
    reading = read(tmp_path, file_of(total, name, 60 // parts))
    assert reading.actual == pytest.approx(power, abs=1e-6) and noted(reading, "running total")
    assert reading.times[0] == "2024-05-13T00:00:00"


@pytest.mark.parametrize("kind", ["rollover", "daily reset", "lost reading"])
def test_a_fall_of_the_register_is_a_gap(tmp_path, kind):
    total = 60_000 + np.append(0, np.cumsum(loads(72)))
    if kind == "rollover":
        total %= 100_000
    elif kind == "daily reset":
        total -= np.repeat(total[::24], 24)[:73]
    else:
        total[30] = 0
    assert read(tmp_path, file_of(total, "kWh")).actual == pytest.approx(loads(72), rel=0.04)


@pytest.mark.parametrize("name", ["load", "load [MW]"])
def test_a_total_that_is_not_named_as_one_is_refused_until_the_user_says(tmp_path, name):
    total = np.append(0, np.cumsum(loads(48)))
    text = file_of(total, name)
    assert "--values running-total" in refusal(tmp_path, text)
    assert read(tmp_path, text, values="running-total").actual == pytest.approx(loads(48))
    assert read(tmp_path, text, values="as-written").actual == pytest.approx(total)


def test_a_ramp_is_a_load(tmp_path):
    ramp = np.linspace(50, 150, 48).round(2)
    assert read(tmp_path, file_of(ramp)).actual == pytest.approx(ramp)
