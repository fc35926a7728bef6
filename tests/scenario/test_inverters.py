"""`[[inverters]]`: the table, its refusals, and what a run and `verify` make of it."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.errors import InputError
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid import inverters
from rvsim.grid.network import Network
from rvsim.inputs.scenario import load_study, scenario_tables, study_from
from rvsim.methods.registry import BASELINES, METHODS
from rvsim.results.verify import verify
from tests.studies import run

ALL = {"generators": "all"}


def feeder(*tables, hours=None, **others):
    """The built-in PV feeder with other inverters, and with only the given hours of its day."""
    scenario = scenario_tables("feeder-pv") | {"inverters": list(tables)} | others
    if hours:
        load, (sun,) = scenario["load"], scenario["load"]["series"]
        load["factors"] = [load["factors"][hour] for hour in hours]
        sun["factors"] = [sun["factors"][hour] for hour in hours] + [0] * (24 - len(hours))
    return study_from(scenario)


def test_ratings_and_modes_with_a_later_table_winning():
    system = feeder(
        {"generators": "pv", "mode": "q_of_v"},
        {"generators": [7], "rating_mva": 4, "power_factor": -0.95},
        {"generators": ["9"], "oversize": 1.5, "mode": "power_factor_of_p"},
    ).system
    assert [one.rating_mva for one in system.inverters] == pytest.approx([1.65, 4, 2.85, 3.3])
    modes = ["q_of_v", "power_factor", "power_factor_of_p", "q_of_v"]
    assert [one.mode for one in system.inverters] == modes
    assert system.high[system.part["q"]] == pytest.approx([1.65, 4, 2.85, 3.3])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (ALL | {"curve": [[0.95, 0.4], [1.05, 0], [1.0, -0.4]]}, "curve: the curve doubles back"),
        (ALL | {"curve": [[0.95, -0.4], [1.05, 0.4]]}, "so the curve must fall"),
        (ALL | {"curve": [[19, 0.4], [21, -0.4]]}, "[19, 0.4] is not [pu from 0.5 to 1.5"),
        (ALL | {"mode": "power_factor_of_p", "curve": [[0, 1], [1, 0]]}, "0 is no power factor"),
        (ALL | {"mode": "q_of_v", "power_factor": 0.9}, '"q_of_v" has no power_factor'),
        (ALL | {"mode": "qu"}, 'inverters[1].mode: must be "power_factor", '),
        (ALL | {"power_factor": 1.2}, "power_factor: 1.2 is no power factor"),
        (ALL | {"rating_mva": 2, "oversize": 1.1}, "give rating_mva or oversize, not both"),
        (ALL | {"rating_mva": -2}, "rating_mva: must be more than 0"),
        ({"generators": [1]}, "generators[1]: generator 1 holds a voltage"),
        ({"generators": [6]}, "there is no generator at '6'"),
        ({"generators": "wind"}, "no static generator in service that its file marks as wind"),
        ({}, "generators: this key is missing"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError) as raised:
        feeder(table)
    assert len(raised.value.faults) == 1 and message in str(raised.value)


@pytest.mark.parametrize(
    "table", [{"mode": "q_of_v"}, {"mode": "power_factor_of_p"}, {"power_factor": -0.8}]
)
def test_verify_checks_the_rule_with_code_of_its_own(tmp_path, monkeypatch, table):
    study = feeder(ALL | table, hours=[3, 10, 12])
    run(tmp_path / "right", study, method="fixed")
    assert verify(tmp_path / "right").findings == ()

    # A fault in the code that both engines share.
    points = inverters._points
    monkeypatch.setattr(inverters, "_points", lambda one: [(x, y / 2) for x, y in points(one)])
    run(tmp_path / "wrong", feeder(ALL | table, hours=[10]), method="fixed")
    assert any("inverter 10 gives" in found.cause for found in verify(tmp_path / "wrong").findings)


def test_dispatch_beats_the_curves_on_the_built_in_feeder(tmp_path):
    study = load_study("feeder-pv")
    central, local = (run(tmp_path / m, study, method=m)[0] for m in ("three-stage", "local"))
    assert central["cost"] < local["cost"]
    assert central["voltage_violation_hours"] <= local["voltage_violation_hours"]
    assert verify(tmp_path / "three-stage").findings == ()


@pytest.mark.parametrize("method", [name for name in METHODS if name not in BASELINES])
def test_only_what_the_limits_need_is_curtailed(tmp_path, method):
    """With no tap changer and no control of Mvar, only a cap keeps noon within the limits."""
    study = feeder(ALL, hours=[8, 12], taps=[], shunts=[], generators={})
    study = replace(study, system=replace(study.system, q_units=np.zeros(0, int)))
    summary, hours = run(tmp_path, study, "plan", method)
    caps = study.system.part["p"]
    available_mw = np.array([hour.moment.injections.gen_p_mw[1:] for hour in hours])
    given_mw = np.fmin([hour.setting[caps] for hour in hours], available_mw)
    assert summary["violation_hours"] == 0 and hours[1].vm_max_pu == pytest.approx(1.05, abs=2e-4)
    # The unit at the far end moves the highest voltage most.
    assert np.argwhere(given_mw < available_mw).tolist() == [[1, 3]]
    assert summary["curtailed_mwh"] == pytest.approx((available_mw - given_mw).sum())


@pytest.mark.parametrize("method", ["elite-ga", "benders-reserve", "linear-lp"])
def test_no_method_curtails_what_a_device_can_cure(tmp_path, method):
    study = feeder(ALL | {"mode": "q_of_v"}, hours=[3, 10, 12, 19], boundary={"q_mvar": [0, 1.5]})
    summary, _ = run(tmp_path, study, "plan", method)
    assert summary["violation_hours"] == 0 and summary["curtailed_mwh"] < 0.05


@pytest.mark.parametrize("method", ["fixed", "three-stage", "linear-lp"])
def test_an_inverter_stays_within_its_rating_and_that_is_no_curtailment(tmp_path, method):
    study = feeder(ALL | {"rating_mva": 0.5}, hours=[12])
    summary, (noon,) = run(tmp_path, study, "plan", method)
    flow = PowerFlow(Network(study.system)).solve(noon.moment.injections, noon.setting)
    given_mva = (flow.gen_p_mw + 1j * flow.gen_q_mvar)[1:]
    assert np.abs(given_mva).max() == pytest.approx(0.5, abs=1e-6) and given_mva.real.min() > 0.45
    assert summary["curtailed_mwh"] == pytest.approx((0.5 - given_mva.real).sum(), abs=1e-9)
    assert noon.status == "ok"


def test_caps_guard_a_rating_against_more_sun_than_was_forecast(tmp_path):
    study = feeder(ALL | {"mode": "q_of_v"}, hours=[10, 11, 12, 13])
    grid = study.system.grid
    rating_mva = np.where(np.array(grid.branch_labels) == "9-10", 2.7, np.inf)
    grid = replace(grid, branches=replace(grid.branches, rating_mva=rating_mva))
    study = replace(study, system=replace(study.system, grid=grid))
    assert run(tmp_path / "fixed", study, method="fixed")[0]["overload_hours"] >= 3
    for seed in range(3):
        _, hours = run(tmp_path / str(seed), study, seed=seed)
        # What is left is the error of the load behind the line.
        assert max((one.amount for hour in hours for one in hour.violations), default=0) < 0.005
