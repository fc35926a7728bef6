"""Capability curves in every layer, against fixed limits, brute force and the curve itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from rvsim.flow.engines import make_engine
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.capability import Capability
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Regulation
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.scenario import study_from
from rvsim.methods.registry import OPTIMISERS
from rvsim.opf.convex.hour import state_bound
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from rvsim.results.verify import verify
from tests.flow.odd_grid import small_case
from tests.studies import run

CURVE = ((0.0, -60.0, 70.0), (50.0, -50.0, 55.0), (100.0, -10.0, 5.0))
CASE = """function mpc = curved
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1.02 0 110 1 1.02 1.02; 2 2 130 60 0 0 1 1 0 110 1 1.06 0.9];
mpc.gen = [1 0 0 400 -400 1.02 100 1 400 0 0 0 0 0 0 0;
           2 80 0 70 -70 1.0 100 1 100 0 0 100 -70 70 -20 20];
mpc.branch = [1 2 0.02 0.1 0 0 0 0 0 0 1];
"""


def most_mvar(p_mw):
    return np.interp(p_mw, *np.transpose(CURVE)[[0, 2]])


def curved(tmp_path, kind=2, unit=1, **changes):
    """A load of 110 MW and 70 Mvar beside a unit, whose every MW and Mvar saves loss."""
    units = [(1, 0, -999, 999, 1.05), (2, 70, -99, 99, 1.05), (3, 0, -99, 99, 1.05)]
    buses = [(3, 0, 0), (kind, 110, 70), (2 if changes else 1, 0, 0)]
    lines = [(1, 2, 0.03, 0.1, 1), (2, 3, 0.2, 0.1, 1)]
    grid = small_case(tmp_path, buses, units[: 3 if changes else 2], lines)
    units = replace(grid.generators, p_max_mw=np.where(grid.generators.slack, 999.0, 100.0))
    return replace(grid, generators=units, q_curves={unit: CURVE}, **changes)


def test_limits_follow_the_curve_within_the_fixed_ones():
    capability = Capability(np.array([[-55.0, -1], [40, 1]]), {0: CURVE})
    for p_mw in np.random.default_rng(0).uniform(-20, 120, 30):
        low, high = (np.interp(p_mw, *np.transpose(CURVE)[[0, side]]) for side in (1, 2))
        expected = np.array([[max(low, -55), -1], [min(high, 40), 1]])
        assert capability.at(np.full(2, p_mw)) == pytest.approx(expected)
    assert capability.over(np.full(2, 75.0), np.full(2, np.inf))[:, 0] == pytest.approx([-30, 30])


@pytest.mark.parametrize("engine", ["klu", "pandapower"])
def test_a_flow_has_the_limits_of_the_hours_mw(tmp_path, engine):
    system = System(grid := curved(tmp_path))
    solver = make_engine(engine, Network(system))
    for factor in (0.7, 1.0, 1.3):
        flow = solver.solve(at_factor(grid, factor), system.initial)
        assert flow.gen_q_mvar[1] == pytest.approx(most_mvar(70 * factor)) and flow.at_limit[1] == 1


@pytest.mark.parametrize("kind", [2, 1], ids=["regulating", "static"])
@pytest.mark.parametrize("free", [False, True])
def test_the_optimum_and_the_bound_keep_to_the_curve(tmp_path, kind, free):
    grid = curved(tmp_path, kind)
    system = System(
        grid, p_units=np.array([1] * free, int), q_units=np.array([1] * (2 - kind), int)
    )
    engine, injections = PowerFlow(Network(system)), at_factor(grid)
    best = Opf(engine).solve(Problem(Moment(injections), system.low, system.high))

    def loss_mw(p_mw):  # at the slack's highest voltage, with all the Mvar that there are
        v_pu, drawn_pu = 1.0, (110 - p_mw + 1j * (70 - most_mvar(p_mw))) / 100
        for _ in range(40):
            v_pu = 1.1 - (0.03 + 0.1j) * np.conj(drawn_pu / v_pu)
        return 3 * abs(drawn_pu / v_pu) ** 2

    least_mw = minimize_scalar(loss_mw, bounds=(0, 100)).fun if free else loss_mw(70)
    assert best.feasible and best.loss_mw == pytest.approx(least_mw, rel=1e-3)
    assert engine.solve(injections, best.setting).loss_mw == pytest.approx(least_mw, rel=1e-3)
    bound_mw = state_bound(engine.network, injections, best).loss_mw
    assert bound_mw <= least_mw and (free or bound_mw > 0.99 * least_mw)


@pytest.mark.parametrize("free", [False, True])
def test_the_optimum_of_plants_that_share_a_bus_is_their_power_flow(tmp_path, free):
    grid = curved(tmp_path, regulation={1: Regulation(1, 90), 2: Regulation(1, 10)})
    system = System(grid, p_units=np.array([1] * free, int))
    engine = PowerFlow(Network(system))
    opf = Opf(engine)
    for factor in (1.2, 0.9):
        best = opf.solve(
            Problem(Moment(injections := at_factor(grid, factor)), system.low, system.high)
        )
        flow = engine.solve(injections, best.setting)
        assert flow.loss_mw == pytest.approx(best.loss_mw, rel=3e-3)
        assert flow.gen_q_mvar[1] <= most_mvar(flow.gen_p_mw[1]) + 1e-6


def test_a_slack_is_planned_within_its_curve(tmp_path):
    grid = replace(curved(tmp_path), q_curves={0: ((0.0, -90.0, 10.0), (100.0, -90.0, -40.0))})
    engine = PowerFlow(Network(system := System(grid)))
    best = Opf(engine).solve(Problem(Moment(at_factor(grid)), system.low, system.high))
    flow = engine.solve(at_factor(grid), best.setting)
    assert flow.gen_q_mvar[0] == pytest.approx(10 - flow.gen_p_mw[0] / 2, abs=0.01)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_every_method_keeps_a_files_curve(tmp_path, method):
    (tmp_path / "curved.m").write_text(CASE)
    tables = {"grid": {"source": str(tmp_path / "curved.m")}, "load": {"factors": [1.0, 0.9]}}
    summary, hours = run(tmp_path / "run", study_from(tables), "plan", method)
    assert summary["violation_hours"] == 0 and verify(tmp_path / "run").findings == ()
    for hour, factor in zip(hours, (1.0, 0.9), strict=True):
        v_pu = hour.v_pu
        q_mvar = 100 * (v_pu[1] * np.conj((v_pu[1] - v_pu[0]) / (0.02 + 0.1j))).imag + 60 * factor
        assert q_mvar <= 70 - 0.5 * 80 * factor + 1e-4


def test_a_scenarios_limit_replaces_that_side_of_the_curve(tmp_path):
    (tmp_path / "curved.m").write_text(CASE)
    tables = {
        "grid": {"source": str(tmp_path / "curved.m")},
        "generators": {"q_max_mvar": {"2": 90}},
    }
    grid = study_from(tables | {"load": {"factors": [1.0]}}).system.grid
    assert grid.capability.at(np.full(2, 80.0))[:, 1] == pytest.approx([-30, 90])
