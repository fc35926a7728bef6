"""The table of limits, on a two-bus grid whose flow has a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim import api
from rvsim.flow.checker import Checker
from rvsim.flow.limits import LIMITS, Quantities, Violation, ranked
from rvsim.flow.margins import Margins
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import violations
from rvsim.grid.injections import at_factor
from rvsim.grid.network import Network
from rvsim.grid.system import System
from tests.flow.odd_grid import small_case

# A lossless line of 0.1 pu carries 0.5 pu of Mvar: V² - V + 0.05 = 0, and the slack gives 0.5 / V.
SLACK_MVAR = 50 / (0.5 + 0.2**0.5)


@pytest.fixture
def system(tmp_path):
    grid = small_case(tmp_path, [(3, 0, 0), (1, 0, 50)], [(1, 0, -40, 40, 1)], [(1, 2, 0, 0.1, 1)])
    grid = replace(grid, branches=replace(grid.branches, rating_mva=np.array([45.0])))
    return System(grid, infeed_q_mvar=(-30, 30), slack_range_scored=True)


def broken(system):
    network = Network(system)
    return violations(network, PowerFlow(network).solve(at_factor(system.grid), system.initial))


def test_each_limit_is_measured_in_its_own_unit_and_listed_in_order(system):
    found = broken(system)
    assert [one.kind for one in found] == ["slack", "loading", "infeed"]
    amounts = [SLACK_MVAR - 40, SLACK_MVAR / 45 - 1, SLACK_MVAR - 30]
    assert [one.amount for one in found] == pytest.approx(amounts)
    assert str(found[0]) == "the slack unit at bus 1 12.79 Mvar above its range"
    low = Violation("voltage", "2", -0.01)
    assert ranked([*found[::-1], low]) == [low, *found]


def test_a_slacks_capability_curve_narrows_its_range(system):
    curve = ((-10.0, -40.0, 40.0), (10.0, -40.0, 20.0))  # 30 Mvar at most, with no MW
    found = broken(replace(system, grid=replace(system.grid, q_curves={0: curve})))
    assert (found[0].kind, found[0].amount) == ("slack", pytest.approx(SLACK_MVAR - 30))


def test_a_study_that_did_not_score_the_slacks_range_still_does_not(system):
    assert broken(System(system.grid, branch_limits=False)) == []


def test_a_limit_outweighs_the_margin_and_the_margin_a_rating(system):
    system = replace(system, infeed_q_mvar=None)
    checker = Checker(Network(system), LIMITS, Margins(0.02), (system.low, system.high))
    vm_pu = np.array([[1, 1], [1, 1], [1, 1.09], [1, 1.11], [1, 1]])
    loading, mvar = np.array([[1, 1.01, 1, 1, 1], [0, 0, 0, 0, 41]])[:, :, None]
    within, rating, margin, voltage, slack = checker.penalty_pu(
        Quantities(vm_pu, loading, mvar, 0 * mvar, 0 * mvar)
    )
    assert 0 == within < rating < margin < min(voltage, slack)


def test_an_hour_beyond_the_slacks_range_is_counted_apart_and_verified(system, tmp_path):
    grid = {"source": tmp_path / "small.m"}
    scenario = {"grid": grid, "load": {"factors": [0.5, 1.0, 0.6]}}
    run = api.replay(scenario, "fixed", runtime="local", out=tmp_path / "run")
    assert run.hours.status.tolist() == ["ok", "violation", "ok"]
    assert (run.summary["slack_beyond_range_hours"], run.summary["violation_hours"]) == (1, 1)
    assert run.summary["voltage_violation_hours"] == 0 and run.verify() == []
    proven = api.bound(scenario, runtime="local").status == "proven_infeasible"
    assert proven.tolist() == [False, True, False]
