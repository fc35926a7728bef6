from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from rvsim.errors import RvsimError
from rvsim.inputs.scenario import load_study
from rvsim.scenario.profile import single_factor
from rvsim.scenario.study import ForecastSettings
from rvsim.scheduling.protocol import Plan
from tests.studies import rows, run, small_study


def with_column(study, actual, forecast, start=datetime(2024, 1, 1, tzinfo=UTC), zone=UTC):
    times = tuple(
        (start + timedelta(hours=k)).astimezone(zone).isoformat() for k in range(len(actual))
    )
    profile = single_factor(study.system.grid, times, actual, forecast)
    return replace(study, profile=profile, forecast=ForecastSettings("column"))


def moves_by_day(folder):
    """Recounted from the file, apart from the ledger."""
    last, moves = {}, Counter()
    for row in rows(folder / "schedule.csv"):
        if row["position"]:
            moves[row["device"], row["time"][:10]] += (
                last.get(row["device"], row["position"]) != row["position"]
            )
            last[row["device"]] = row["position"]
    return moves


@pytest.mark.parametrize("variant", ["paper", "refined"])
def test_the_optimiser_never_sees_the_true_load_of_its_hour_or_later(tmp_path, variant):
    forecast = 0.8 + 0.15 * np.sin(np.arange(24) / 3)
    actual = forecast * 1.01
    changed = np.where(np.arange(24) >= 9, actual * 0.85, actual)
    settings = [
        np.array([hour.setting for hour in hours])
        for name, load in (("a", actual), ("b", changed))
        for _, hours in [
            run(tmp_path / name, with_column(small_study(), load, forecast), variant=variant)
        ]
    ]
    assert np.array_equal(settings[0][:10], settings[1][:10])
    assert not np.array_equal(settings[0][10], settings[1][10])


def test_rolling_holds_the_voltages_within_budget(tmp_path):
    summaries = {
        method: run(tmp_path / method, small_study(), method=method, days=2)[0]
        for method in ("three-stage", "fixed")
    }
    assert summaries["three-stage"]["violation_hours"] == summaries["three-stage"]["refusals"] == 0
    assert summaries["three-stage"]["actions"] > 0 == summaries["fixed"]["actions"]
    assert max(moves_by_day(tmp_path / "three-stage").values()) <= 2


def test_forecast_error_by_horizon(tmp_path):
    """A column that is always 0.1 low: only the first forecast has no error to learn from."""
    study = with_column(small_study(), np.full(24, 0.9), np.full(24, 0.8))
    summary, _ = run(tmp_path, study, method="restless", own=Restless)
    for hours_ahead in (1, 6):
        later = 24 - hours_ahead
        expected = (0.1 + later * 0.1 * (1 - 0.85**hours_ahead)) / (later + 1)
        assert summary["forecast_error"][str(hours_ahead)] == pytest.approx(expected)


class Restless:
    """Wants a bank to move every hour."""

    def __init__(self, context):
        self.bank = context.system.index["shunt:9"]

    def plan(self, request):
        setting = request.setting.copy()
        setting[self.bank] = 5 - setting[self.bank]
        return Plan(setting[None])


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 30, 23), (10, 26, 25)])
def test_budgets_refill_on_calendar_days_of_any_length(tmp_path, month, day, hours):
    paris, load = ZoneInfo("Europe/Paris"), np.full(hours + 24, 0.8)
    start = datetime(2025, month, day, tzinfo=paris).astimezone(UTC)
    study = with_column(small_study(), load, load, start, paris)
    summary, records = run(tmp_path, study, method="restless", own=Restless, days=2)
    assert [hour.step for hour in records if hour.actions] == [0, 1, hours, hours + 1]
    assert summary["refusals"] == hours + 24 - 4


class FailsLater:
    def __init__(self, context):
        self.vm = context.system.index["vm:1"]

    def plan(self, request):
        if request.hours[0].step > 1:
            raise ArithmeticError("no luck")
        settings = np.tile(request.setting, (3, 1))
        settings[:, self.vm] = 1.05, 1.04, 1.03
        return Plan(settings)


def test_the_last_good_plan_stays_in_force_and_the_hour_says_so(tmp_path):
    study = small_study()
    summary, hours = run(tmp_path, study, method="fails", own=FailsLater)
    set_points = [hour.setting[study.system.index["vm:1"]] for hour in hours]
    assert set_points == [1.05, 1.05, 1.04, 1.03, 1.03, 1.03]
    assert summary["optimiser_failures"] == 4
    assert ["no luck" in row["note"] for row in rows(tmp_path / "hours.csv")] == [False] * 2 + [
        True
    ] * 4


def test_a_diverged_hour_has_no_loss_and_spoils_no_other(tmp_path):
    study = small_study(load={"factors": [1.0, 30.0, 1.0]})
    summary, _ = run(tmp_path, study, method="fixed")
    good, failed, after = rows(tmp_path / "hours.csv")
    assert (failed["status"], failed["loss_mw"], failed["vm_min"]) == ("failed", "", "")
    assert float(after["loss_mw"]) == pytest.approx(float(good["loss_mw"]), abs=1e-6)
    assert summary["failed_hours"] == 1
    assert summary["loss_mwh"] == pytest.approx(2 * float(good["loss_mw"]))


def test_an_outage_that_cuts_off_load_is_unserved_energy(tmp_path):
    events = [
        {"kind": "branch_outage", "branch": b, "step": 2, "hours": 2} for b in ("9-14", "13-14")
    ]
    summary, hours = run(tmp_path, small_study(events=events))
    assert [hour.unserved_mw for hour in hours] == pytest.approx([0, 0, 14.9, 0.9 * 14.9, 0, 0])
    assert summary["unserved_mwh"] == pytest.approx(1.9 * 14.9)
    assert [hour.status for hour in hours[2:4]] == ["violation"] * 2
    assert summary["optimiser_failures"] == 0


def test_a_stuck_device_never_moves(tmp_path):
    _, hours = run(
        tmp_path, small_study(events=[{"kind": "stuck_device", "device": "shunt:14", "step": 0}])
    )
    assert {hour.setting[3] for hour in hours} == {0}
    assert sum(hour.refusals for hour in hours[1:]) == 0


def test_a_plan_keeps_the_least_interval(tmp_path):
    bank = {"min": 0, "max": 30, "step": 1, "initial": 0}
    shunts = [{"buses": [14], "mvar": bank, "per_day": 6, "min_interval_minutes": 150}]
    summary, hours = run(tmp_path, small_study(taps=[], shunts=shunts), days=2)
    moves = [hour.step for hour in hours if hour.actions]
    assert len(moves) > 1
    assert min(np.diff(moves)) >= 3
    assert summary["refusals"] == 0


def test_local_relays_lower_the_loss_and_do_not_hunt(tmp_path):
    study = load_study("ieee118")
    fixed, _ = run(tmp_path / "fixed", study, method="fixed")
    local, _ = run(tmp_path / "local", study, method="local")
    assert local["loss_mwh"] < fixed["loss_mwh"]
    assert local["violation_hours"] <= fixed["violation_hours"]
    assert local["refusals"] == 0
    steady = replace(study, profile=replace(study.profile, actual=np.full((24, 1), 0.9)))
    _, hours = run(tmp_path / "steady", steady, method="local")
    assert hours[0].actions > 0
    assert sum(hour.actions for hour in hours[4:]) == 0


@pytest.mark.parametrize("method", ["three-stage", "linear-lp"])
def test_a_collapse_does_not_steer_the_next_plan(tmp_path, method):
    study = small_study(
        load={"factors": [0.8] * 4},
        forecast={"kind": "perfect"},
        events=[{"kind": "load_step", "factor": 6.0, "step": 1, "hours": 1}],
    )
    _, hours = run(tmp_path, study, method=method)
    assert [hour.status for hour in hours] == ["ok", "failed", "ok", "ok"]
    assert hours[2].loss_mw <= hours[0].loss_mw * (1 + 1e-6)


def test_a_cyclic_plan_must_afford_its_closing_move(tmp_path):
    class OneWay(Restless):
        def plan(self, request):
            return Plan(np.vstack([request.setting, super().plan(request).settings]))

    study = small_study(budget={"per_day": 1, "cyclic": True}, load={"factors": [0.7, 0.9]})
    with pytest.raises(RvsimError, match="shunt:9 breaks its budget"):
        run(tmp_path, study, "plan", "one-way", OneWay)


def test_an_optimiser_that_writes_to_its_request_still_meets_the_ledger(tmp_path):
    class Careless:
        def __init__(self, context):
            self.bank = context.system.index["shunt:9"]

        def plan(self, request):
            request.setting[self.bank] = 5 + 5 * (request.hours[0].step % 2)
            return Plan(request.setting[None])

    study = small_study(budget={"per_day": 1})
    summary, hours = run(tmp_path, study, method="Careless", own=Careless)
    assert {hour.setting[study.system.index["shunt:9"]] for hour in hours} == {5}
    assert (summary["actions"], summary["refusals"]) == (1, len(hours) // 2)
