"""Zero and near-zero impedances, against the same circuits with their ties' ends as one node."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rvsim.flow.batch import Base, BatchFlow
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.stability import margin_and_reserve
from rvsim.grid.devices import Steps, TapChanger, Winding
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from rvsim.results.verify.balance import imbalances
from tests.flow.odd_grid import small_case

SLACK = (1, 0, -999, 999, 1.0)
Z_PU, LOAD_PU = 0.02 + 0.1j, 0.6 + 0.4j
engines = pytest.mark.parametrize("name", get_args(EngineName))


def receiving_pu(z_pu, s_pu, sending_pu=1.0):
    """The closed form of a line with one load."""
    half = sending_pu**2 / 2 - (z_pu * np.conj(s_pu)).real
    return np.sqrt(half + np.sqrt(half**2 - abs(z_pu * s_pu) ** 2))


def tied(folder, ties, units=()):
    """Bus 1 feeds bus 2 over a line, and `ties` (from, to, z) lead on to the load at the last."""
    held = {unit[0] for unit in units}
    size = max(max(f, t) for f, t, _ in ties)
    buses = [(3, 0, 0), *((1 + (k in held), 0, 0) for k in range(2, size + 1))]
    buses[-1] = (buses[-1][0], 60, 40)
    lines = [(1, 2, 0.02, 0.1, 1), *((f, t, 0, 1, 1) for f, t, _ in ties)]
    grid = small_case(folder, buses, [SLACK, *units], lines)
    z_pu = np.array([Z_PU, *(z for *_, z in ties)])
    return replace(grid, branches=replace(grid.branches, z_pu=z_pu, z_back_pu=z_pu))


def solved(name, system, setting=None, start=None, **options):
    network, injections = Network(system), at_factor(system.grid)
    setting = system.initial if setting is None else setting
    flow = make_engine(name, network).solve(injections, setting, start, **options)
    if flow.converged:
        assert not list(imbalances(network, Moment(injections), setting, flow.v_pu))
    return flow


def tapped(folder):
    """A tap changer with no impedance, and a second line behind it."""
    grid = tied(folder, [(2, 3, 1e-17j), (3, 4, Z_PU / 2)])
    return System(grid, (TapChanger("tap:2-3", Steps(-8, 8, 4, 1.0, 0.0125), (Winding(1),)),))


def behind_tap_pu(ratio):
    return receiving_pu(Z_PU / ratio**2 + Z_PU / 2, LOAD_PU, 1 / ratio)


@engines
@pytest.mark.parametrize("z_pu", [0, -3e-17j, 1e-12, 9e-8, 2e-7 + 2e-7j])
def test_a_chain_of_ties_is_one_node(name, z_pu, tmp_path):
    flow = solved(name, System(tied(tmp_path, [(2, 3, z_pu), (4, 3, z_pu), (4, 5, 2 * z_pu)])))
    vm_pu = receiving_pu(Z_PU, LOAD_PU)
    assert_allclose(flow.vm_pu[1:], vm_pu, atol=1e-6, rtol=0)
    assert flow.loss_mw == pytest.approx(2 * abs(LOAD_PU / vm_pu) ** 2, abs=1e-4)
    assert_allclose(flow.s_from_mva[1:], [60 + 40j, -60 - 40j, 60 + 40j], atol=1e-3)


@engines
def test_ties_in_a_loop_share_by_their_impedances(name, tmp_path):
    flow = solved(name, System(tied(tmp_path, [(2, 3, 1e-13j), (3, 4, 2e-13j), (2, 4, 1e-13j)])))
    assert_allclose(flow.vm_pu[1:], receiving_pu(Z_PU, LOAD_PU), atol=1e-6, rtol=0)
    assert_allclose(flow.s_from_mva[1:], np.array([1, 1, 3]) * (15 + 10j), atol=1e-3)


@engines
def test_a_tap_on_a_tie_is_an_ideal_transformer_from_any_start(name, tmp_path):
    system, start = tapped(tmp_path), None
    for position in (4, -8, 8):
        setting = system.placed(system.initial, [position])
        flow = solved(name, system, setting, start)
        assert flow.vm_pu[3] == pytest.approx(behind_tap_pu(setting[0]), abs=1e-6)
        start = flow.start


@engines
@pytest.mark.parametrize("z_pu", [1e-15j, 1e-7 + 1e-7j])
@pytest.mark.parametrize(("set_pu", "at_limit"), [((1.0, 0.98), [0, -1]), ((0.97, 1.0), [-1, 0])])
def test_of_two_set_points_across_a_tie_one_holds(name, z_pu, set_pu, at_limit, tmp_path):
    units = [(2, 0, -10, 90, set_pu[0]), (3, 0, -10, 80, set_pu[1])]
    flow = solved(name, System(tied(tmp_path, [(2, 3, z_pu)], units)))
    assert_allclose(flow.vm_pu, 1, atol=1e-6)
    assert flow.at_limit[1:].tolist() == at_limit
    left_pu = LOAD_PU - 1j * flow.gen_q_mvar[1:].sum() / 100
    assert receiving_pu(Z_PU, left_pu) == pytest.approx(1, abs=1e-6)


@engines
def test_three_set_points_on_lossy_ties_are_tried_in_turn(name, tmp_path):
    """At 1.06 pu the widest unit runs out. The voltage then falls below both other set points."""
    units = [(2, 0, -10, 20, 1.06), (3, 0, -5, 5, 1.0), (4, 0, -5, 20, 0.975)]
    flow = solved(name, System(tied(tmp_path, [(2, 3, 1e-8), (3, 4, 1e-8)], units)))
    assert flow.at_limit[1:].tolist() == [1, 1, 0]
    assert_allclose(flow.vm_pu[1:], 0.975, atol=1e-6)


@engines
def test_two_voltages_forced_on_a_tie_have_no_solution(name, tmp_path):
    grid = tied(tmp_path, [(2, 3, 1e-15j)], [(2, 0, -10, 90, 1.0), (3, 0, -10, 80, 0.98)])
    flow = solved(name, System(grid), q_limits=False)
    assert not flow.converged and "branch 2-3 has next to no impedance" in flow.reason


def test_the_margin_is_that_of_the_line_alone(tmp_path):
    system = System(tied(tmp_path, [(2, 3, 1e-17j)]))
    hour = at_factor(system.grid), system.initial
    margin, _ = margin_and_reserve(Network(system), *hour, solved("klu", system))
    nose = 1 / (2 * ((Z_PU * LOAD_PU.conjugate()).real + abs(Z_PU * LOAD_PU)))
    assert margin == pytest.approx(nose - 1, abs=1e-4)


def test_a_batch_moves_a_tap_on_a_tie(tmp_path):
    system, positions = tapped(tmp_path), np.array([[-8], [0], [4], [8]])
    base = Base(at_factor(system.grid), system.initial, solved("klu", system).start)
    flows = BatchFlow(Network(system)).solve([base], np.zeros(4, int), positions)
    assert_allclose(flows.vm_pu[3], behind_tap_pu(system.values(positions)[:, 0]), atol=1e-6)


def test_the_optimiser_moves_a_tap_on_a_tie(tmp_path):
    system = tapped(tmp_path)
    problem = Problem(Moment(at_factor(system.grid)), system.low, system.high)
    solution = Opf(PowerFlow(Network(system))).solve(problem)
    flow = solved("klu", system, solution.setting)
    assert solution.feasible and solution.loss_mw == pytest.approx(flow.loss_mw, abs=1e-4)
    assert_allclose(flow.vm_pu[[0, 2]], 1.1, atol=1e-5)  # the least loss is at the highest voltage


def test_the_optimiser_keeps_a_tie_between_two_generators_within_its_rating(tmp_path):
    grid = tied(tmp_path, [(2, 3, 0)], [(2, 0, -10, 90, 1.0), (3, 0, -10, 30, 0.98)])
    system = System(
        replace(grid, branches=replace(grid.branches, rating_mva=np.array([np.inf, 61])))
    )
    solution = Opf(PowerFlow(Network(system))).solve(
        Problem(Moment(at_factor(grid)), system.low, system.high)
    )
    flow = solved("klu", system, solution.setting)
    assert solution.feasible and solution.loss_mw == pytest.approx(flow.loss_mw, abs=1e-4)
    assert abs(flow.s_from_mva[1]) < 61.01 and flow.gen_q_mvar[2] > 40 - np.sqrt(61.01**2 - 60**2)


def test_the_balance_check_rejects_voltages_that_only_look_solved(tmp_path):
    system = System(tied(tmp_path, [(2, 3, 1e-17j)]))
    inputs = Moment(at_factor(system.grid)), system.initial
    assert list(imbalances(Network(system), *inputs, np.ones(3, complex))) == [
        "the power at bus 2 is out of balance by 60 MW",
        "the power at bus 2 is out of balance by 40 Mvar",
    ]
    v_pu = solved("klu", system).v_pu * [1, 1, 1.001]
    assert "branch 2-3" in next(imbalances(Network(system), *inputs, v_pu))
