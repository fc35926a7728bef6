"""A price on moves, against exhaustive search and against plans with smaller budgets."""

import itertools

import numpy as np
import pytest

from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.pool import LocalPool
from tests.linear_lp.test_plans import feeder
from tests.methods.test_every_method import QUICK
from tests.studies import day_request, run, small_study

PRICED = ("three-stage", "int-pso", "linear-lp")
FACTORS = [0.5, 1.0, 0.7]
TWO_BANKS = {
    "taps": [],
    "shunts": [{"buses": [9, 14], "mvar": {"min": 0, "max": 18, "step": 6, "initial": 0}}],
    "load": {"factors": FACTORS},
    "method": QUICK,
}


@pytest.fixture(scope="module")
def every_schedule():
    """The loss of each feasible schedule of two banks, and the steps that each bank makes."""
    study = small_study(**TWO_BANKS)
    horizon = Horizon(LocalPool(study.system), study.system, day_request(study, FACTORS))
    rows = np.array(list(itertools.product(range(4), repeat=2)))
    mw = [[s.cost_mw for s in horizon.solve_at([(k, row) for row in rows])] for k in range(3)]
    chosen = np.array(list(itertools.product(range(len(rows)), repeat=3)))
    steps = np.abs(np.diff(rows[chosen], axis=1, prepend=0))
    return np.array(mw)[range(3), chosen].sum(axis=1), steps


@pytest.mark.parametrize("method", PRICED)
@pytest.mark.parametrize(("count", "price"), [("operations", 0.5), ("steps", 2.0), ("steps", 500)])
def test_a_priced_plan_is_near_exhaustive_search(tmp_path, every_schedule, method, count, price):
    loss_mwh, steps = every_schedule
    used = (steps if count == "steps" else steps > 0).sum(axis=1)
    least = (60 * loss_mwh + price * used.sum(axis=1))[(used <= 2).all(axis=1)].min()
    prices, budget = {"loss_per_mwh": 60, "move": price}, {"per_day": 2, "count": count}
    study = small_study(**TWO_BANKS, objective=prices, budget=budget)
    summary, _ = run(tmp_path, study, "plan", method)
    assert summary["cost"] == pytest.approx(least, rel=4e-3 if method == "linear-lp" else 2e-4)
    assert (summary["actions"] == 0) == (price == 500)


@pytest.mark.parametrize("method", [*PRICED, "elite-ga"])
def test_no_price_buys_a_violation_and_a_dear_move_is_made_only_for_a_limit(tmp_path, method):
    tables = {"grid": {"source": "matpower:case33bw", "vm_pu": [0.95, 1.05]}, "method": QUICK}
    study = feeder(
        **tables, controls={"hold": ["vm:*"]}, objective={"loss_per_mwh": 60, "move": 1e4}
    )
    assert run(tmp_path / "fixed", study, method="fixed")[0]["violation_hours"]
    summary, _ = run(tmp_path / "run", study, method=method)
    assert (summary["violation_hours"], summary["optimiser_failures"]) == (0, 0)
    if method != "linear-lp":  # its repair looks for the shortest moves, not for the fewest
        assert 1 <= summary["actions"] <= 3


def test_a_priced_plan_costs_no_more_than_the_least_loss_plan_at_any_budget(tmp_path):
    tables, plans = scenario_tables("ieee30"), []
    for per_day in range(5):
        study = study_from(tables | {"budget": {"per_day": per_day}})
        plans.append(run(tmp_path / str(per_day), study, "plan")[0])
    study = study_from(tables | {"objective": {"loss_per_mwh": 60, "move": 2}})
    cost = run(tmp_path / "priced", study, "plan")[0]["cost"]
    assert cost < min(60 * plan["loss_mwh"] + 2 * plan["actions"] for plan in plans)


def test_a_priced_day_of_ieee118_makes_few_moves(tmp_path):
    tables = scenario_tables("ieee118") | {"objective": {"loss_per_mwh": 60, "move": 2}}
    summary, _ = run(tmp_path, study_from(tables))
    assert summary["actions"] <= 25 and summary["violation_hours"] == 0
    assert summary["loss_mwh"] < 1998  # free moves give 1996.9 MWh, and no moves 2022.3
