import itertools

import numpy as np
import pytest

from rvsim.inputs.scenario import load_study, scenario_tables, study_from
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.pool import LocalPool
from tests.studies import day_request, run, small_study


# The relaxed losses and the paper's are from a separate Ipopt model and power flow.
@pytest.mark.parametrize(
    ("name", "relaxed_mwh", "paper_mwh", "most_mwh"),
    [
        ("ieee30-free", 21.075, 21.592, 21.37),
        ("ieee30", 298.478, 299.066, 298.83),
        ("ieee118", 1976.658, 1977.323, 1977.33),
    ],
)
def test_reference_plans(tmp_path, name, relaxed_mwh, paper_mwh, most_mwh):
    paper, _ = run(tmp_path / "paper", load_study(name), "plan", variant="paper")
    refined, _ = run(tmp_path / "refined", load_study(name), "plan")
    assert paper["relaxed_mwh"] == pytest.approx(relaxed_mwh, rel=1e-4)
    assert paper["loss_mwh"] == pytest.approx(paper_mwh, rel=1e-4)
    assert refined["loss_mwh"] <= min(most_mwh, paper["loss_mwh"])
    assert (refined["violation_hours"], refined["refusals"]) == (0, 0)


def test_refinement_mends_the_hour_that_rounding_leaves_infeasible(tmp_path):
    paper, _ = run(tmp_path / "paper", load_study("ieee30-tight"), "plan", variant="paper")
    refined, _ = run(tmp_path / "refined", load_study("ieee30-tight"), "plan")
    assert paper["violation_hours"] == 1
    assert refined["violation_hours"] == 0
    assert refined["loss_mwh"] <= 319.2


def test_an_infeasible_hour_is_a_result_that_says_where(tmp_path):
    tables = scenario_tables("ieee30")
    tables["grid"]["vm_pu"], tables["load"]["factors"] = [0.98, 1.02], [0.6, 1.0]
    summary, hours = run(tmp_path, study_from(tables), "plan")
    assert [hour.status for hour in hours] == ["ok", "violation"]
    assert max(abs(violation.amount) for violation in hours[1].violations) < 0.01
    assert "bus" in summary["troubles"][0]["note"]


def test_a_collapsed_hour_does_not_spoil_the_plan(tmp_path):
    _, hours = run(tmp_path, small_study(load={"factors": [0.8, 30.0, 0.8]}), "plan")
    assert [hour.status for hour in hours] == ["ok", "failed", "ok"]


@pytest.mark.parametrize("count", ["operations", "steps"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_refined_is_near_exhaustive_search(tmp_path, count, cyclic):
    factors = [0.5, 1.0, 0.7]
    study = small_study(
        taps=[],
        shunts=[{"buses": [9, 14], "mvar": {"min": 0, "max": 18, "step": 6, "initial": 0}}],
        budget={"per_day": 2, "count": count, "cyclic": cyclic},
        load={"factors": factors},
    )
    request = day_request(study, factors)
    horizon = Horizon(LocalPool(study.system), study.system, request)
    paths = [np.array(path)[:, None] for path in itertools.product(range(4), repeat=3)]
    allowed = [path for path in paths if not request.allowance.overspent(np.tile(path, 2)).any()]
    best_mwh = min(
        horizon.cost_mwh(np.hstack(pair)) for pair in itertools.product(allowed, repeat=2)
    )
    summary, _ = run(tmp_path, study, "plan")
    assert summary["loss_mwh"] == pytest.approx(best_mwh, rel=2e-4)
    assert summary["refusals"] == 0


def test_a_grid_with_no_devices_still_gets_its_voltages(tmp_path):
    summary, _ = run(tmp_path, small_study(taps=[], shunts=[]), "plan")
    assert summary["loss_mwh"] == pytest.approx(summary["relaxed_mwh"], rel=1e-6)
