"""`rvsim bound`, `api.bound` and `compare --bound`."""

import json
import tomllib

import numpy as np
import pytest

from rvsim import api
from tests.commands import rvsim
from tests.limits import WIDE_SLACK
from tests.studies import SMALL_TOML

SMALL = tomllib.loads(SMALL_TOML)
TWO_BUSES = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.05 0.95; 2 1 50 20 0 0 1 1 0 20 1 1.05 0.95];
mpc.gen = [1 0 0 999 -999 1 100 1 999 0];
mpc.branch = [1 2 0.02 0.08 0 0 0 0 0 0 1];
"""


def two_bus_loss_mw(factor, vm_pu):
    """The closed form, from the quadratic in the square of the load's voltage."""
    p, q, r, x = 0.5 * factor, 0.2 * factor, 0.02, 0.08
    half = vm_pu**2 / 2 - r * p - x * q
    return 100 * r * (p**2 + q**2) / (half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2)))


def test_two_buses_agree_with_the_closed_form_and_an_impossible_hour_is_proven(tmp_path):
    (tmp_path / "two.m").write_text(TWO_BUSES)
    (tmp_path / "s.toml").write_text('[grid]\nsource = "two.m"\n[load]\nfactors = [0.5, 1, 4]')
    words = ("bound", tmp_path / "s.toml", "--runtime", "local")
    printed = json.loads(rvsim(*words, "--json").stdout)
    assert [hour["status"] for hour in printed["hours"]] == [*["feasible"] * 2, "proven_infeasible"]
    for hour, factor in zip(printed["hours"], (0.5, 1), strict=False):
        assert hour["relaxed_mwh"] == pytest.approx(two_bus_loss_mw(factor, 1.05), rel=1e-5)
        least_mw = two_bus_loss_mw(factor, 1.0501)  # the plant's tolerance is 1e-4 pu
        assert least_mw * (1 - 1e-5) < hour["bound_mwh"] <= least_mw
    assert printed["bound_mwh"] == sum(hour["bound_mwh"] for hour in printed["hours"][:2])
    assert "it is proven that no setting meets the limits: steps 2" in rvsim(*words).stdout


def test_an_hour_that_must_break_the_slacks_own_range_is_proven_impossible(tmp_path):
    (tmp_path / "two.m").write_text(TWO_BUSES.replace("999 -999", "5 -5"))
    scenario = {"grid": {"source": tmp_path / "two.m"}, "load": {"factors": [1.0]}}
    table = api.bound(scenario, runtime="local")
    assert table.status.tolist() == ["proven_infeasible"]


@pytest.mark.parametrize(("name", "percent"), [("ieee9", 0.1), ("ieee30", 0.2)])
def test_a_plan_is_proven_to_be_near_the_best(tmp_path, name, percent):
    plan = api.plan(name, runtime="local", out=tmp_path)
    table = api.bound(name, runtime="local")
    assert (table.bound_mwh <= plan.hours.loss_mw).all()
    assert table.attrs["bound_mwh"] >= plan.summary["loss_mwh"] * (1 - percent / 100)
    assert table.attrs["relaxed_mwh"] == pytest.approx(plan.summary["relaxed_mwh"], rel=1e-5)


def test_ticks_and_events_are_bounded_for_as_long_as_they_stand(tmp_path):
    (tmp_path / "two.m").write_text(TWO_BUSES)
    step = {"kind": "load_step", "step": 0, "minute": 40, "factor": 2}
    scenario = {"grid": {"source": tmp_path / "two.m"}, "load": {"factors": [0.5]}}
    scenario |= {"time": {"tick_minutes": 15}, "events": [step]}
    mean_mw = (2 * two_bus_loss_mw(0.5, 1.0501) + two_bus_loss_mw(1, 1.0501)) / 3
    assert api.bound(scenario, runtime="local").bound_mwh[0] == pytest.approx(mean_mw, rel=1e-5)


def test_a_comparison_says_how_much_of_all_that_could_be_saved_each_run_took(tmp_path):
    prices = {"loss_per_mwh": 60, "move": 1, "voltage_target_pu": 1.02, "voltage_per_pu2": 200}
    scenario = SMALL | WIDE_SLACK | {"objective": prices}
    table = api.compare(scenario, ["three-stage"], bound=True, runtime="local", out=tmp_path)
    fixed, best, least = table.cost["fixed"], table.cost["three-stage"], table.attrs["bound_cost"]
    assert least == pytest.approx(api.bound(scenario, days=1, runtime="local").attrs["bound_cost"])
    assert least < best < fixed
    share = table.saving_share_percent["three-stage"]
    assert share == pytest.approx(100 * (fixed - best) / (fixed - least))
    sentence = f"three-stage took at least {np.floor(10 * share) / 10:g} % of all that could be"
    assert sentence in (tmp_path / "report.html").read_text("utf-8")
