"""The contract that every power flow engine meets."""

from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rvsim import codec
from rvsim.flow.engines import EngineName, make_engine
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.numerics.block_lu import BlockPattern
from tests.flow.odd_grid import odd_hour, odd_system, small_case

SLACK = (1, 0, -999, 999, 1.0)
case = cache(lambda name: read_grid(f"matpower:{name}"))


@pytest.fixture(params=get_args(EngineName))
def name(request):
    return request.param


def solver(name, grid, outages=INTACT):
    engine = make_engine(name, Network(System(grid), outages))

    def solve(factor=1.0, start=None, q_limits=True):
        return engine.solve(at_factor(grid, factor), engine.network.system.initial, start, q_limits)

    return solve


# The first two figures are MATPOWER 8.1's; the last is from a separate two-way limit loop.
@pytest.mark.parametrize(
    ("grid", "loss_mw", "vm_min_pu", "limited_loss_mw"),
    [
        ("case9", 4.641021, 0.995631, 4.641021),
        ("case14", 13.393272, 1.010000, 13.393272),
        ("case_ieee30", 17.556948, 0.992235, 17.551895),
        ("case33bw", 0.202677, 0.913090, 0.202677),
        ("case118", 132.862872, 0.943000, 132.480749),
        ("case_RTS_GMLC", 153.965292, 0.950613, 153.967890),
        ("case1354pegase", 1663.467495, 0.981907, 1672.142609),
        ("case9241pegase", 7931.720389, 0.823485, 7948.729231),
    ],
)
def test_standard_cases(name, grid, loss_mw, vm_min_pu, limited_loss_mw):
    solve = solver(name, case(grid))
    free = solve(q_limits=False)
    assert (free.loss_mw, free.vm_pu.min()) == pytest.approx((loss_mw, vm_min_pu), abs=1e-5)
    assert not free.at_limit.any()
    assert solve().loss_mw == pytest.approx(limited_loss_mw, abs=1e-5)


def test_an_hour_with_no_solution_has_no_figures_and_spoils_no_other(name, tmp_path):
    grid = small_case(tmp_path, [(3, 0, 0), (1, 0, 1)], [SLACK], [(1, 2, 0.5, 1, 1)])
    engine, start, flows = make_engine(name, Network(System(grid))), None, []
    for p_mw in (2, 4, 200, 6, 2):
        injections = at_factor(grid)
        injections.load_mva[0, 1] += p_mw
        flows.append(engine.solve(injections, engine.network.system.initial, start))
        start = flows[-1].start or start
    pypower_pu = [0.979463, 0.968367, np.nan, 0.956528, 0.979463]
    assert_allclose([flow.vm_pu[1] for flow in flows], pypower_pu, atol=1e-6)
    failed = flows[2]
    assert not failed.converged and "no solution" in failed.reason and failed.start is None
    assert np.isnan([failed.loss_mw, *failed.gen_p_mw, *failed.s_from_mva]).all()


def test_collapse_at_a_reactive_limit_says_so(name):
    solve = solver(name, case("case14"))
    assert solve(1.9, q_limits=False).converged
    assert "reactive limits" in solve(1.9).reason


def chain(tmp_path, third_bus, *units):
    buses = [(3, 0, 0), (1, 30, 10), (third_bus, 10, 4), (1, 5, 2)]
    lines = [(1, 2, 0.02, 0.08, 1), (2, 3, 0.02, 0.08, 1), (3, 4, 0.02, 0.08, 1)]
    return small_case(tmp_path, buses, [SLACK, *units], lines)


def test_an_island_without_a_slack_is_unserved_even_with_a_generator(name, tmp_path):
    grid = chain(tmp_path, 2, (3, 15, -99, 99, 1.0))
    flow = solver(name, grid, Outages(branches=frozenset({1})))()
    assert_allclose(flow.vm_pu, [1, 0.985545, np.nan, np.nan], atol=1e-6)
    assert (flow.loss_mw, flow.unserved_mw) == pytest.approx((0.205910, 15), abs=1e-6)
    assert flow.gen_p_mw[1] == flow.gen_q_mvar[1] == flow.s_from_mva[2] == 0


def test_an_island_with_its_own_slack_is_served(name, tmp_path):
    grid = chain(tmp_path, 3, (3, 0, -99, 99, 1.0))
    flow = solver(name, grid, Outages(branches=frozenset({1})))()
    assert (flow.vm_pu[3], flow.unserved_mw) == pytest.approx((0.997387, 0), abs=1e-6)


def test_a_slack_left_alone_feeds_its_own_bus(name, tmp_path):
    grid = small_case(tmp_path, [(3, 7, 2), (1, 5, 1)], [(1, 0, -9, 9, 1.04)], [(1, 2, 0, 0.1, 1)])
    flow = solver(name, grid, Outages(branches=frozenset({0})))()
    assert_allclose(flow.vm_pu, [1.04, np.nan])
    assert_allclose(
        [*flow.gen_p_mw, *flow.gen_q_mvar, flow.unserved_mw, flow.loss_mw], [7, 2, 5, 0]
    )


def test_losing_the_only_slack_leaves_all_load_unserved(name, tmp_path):
    flow = solver(name, chain(tmp_path, 1), Outages(generators=frozenset({0})))()
    assert not flow.converged and "slack" in flow.reason and flow.unserved_mw == 45


def test_a_unit_returns_from_its_limit(name, tmp_path):
    """Of the nine combinations of limits, each solved in PYPOWER, only this one is consistent."""
    units = [SLACK, (2, 0, -15, 50, 1.0), (3, 0, -20, 20, 1.03)]
    lines = [(1, 2, 0.01, 0.1, 1), (2, 3, 0.005, 0.05, 1)]
    flow = solver(name, small_case(tmp_path, [(3, 0, 0), (2, 0, 0), (2, 40, 30)], units, lines))()
    assert_allclose(flow.vm_pu, [1, 1, 0.992756], atol=1e-6)
    assert_allclose(flow.gen_q_mvar[1:], [15.694353, 20], atol=1e-5)
    assert flow.at_limit.tolist() == [0, 0, 1]


def test_units_on_one_bus_share_by_their_ranges(name, tmp_path):
    units = [SLACK, (2, 10, -10, 10, 1.0), (2, 20, 0, 60, 1.0)]
    grid = small_case(tmp_path, [(3, 0, 0), (2, 60, 30)], units, [(1, 2, 0.02, 0.08, 1)])
    assert_allclose(solver(name, grid)().gen_q_mvar[1:], [1.977271, 35.931814], atol=1e-5)


def test_limits_hold_both_ways_and_warm_equals_cold(name):
    grid = case("case118")
    solve, units, start, sides = solver(name, grid), grid.generators, None, set()
    for factor in (1.1, 0.6):
        cold, warm = solve(factor), solve(factor, start)
        assert_allclose(warm.v_pu, cold.v_pu, atol=1e-8)
        assert_array_equal(warm.at_limit, cold.at_limit)
        side, above_pu = warm.at_limit[units.bus], warm.vm_pu[units.bus] - units.vm_pu
        inside = np.clip(warm.gen_q_mvar, units.q_min_mvar, units.q_max_mvar)
        expected = np.choose(side + 1, [units.q_min_mvar, inside, units.q_max_mvar])
        assert_allclose(warm.gen_q_mvar[~units.slack], expected[~units.slack], atol=1e-5)
        assert (side * above_pu <= 1e-8).all() and np.abs(above_pu[side == 0]).max() < 1e-9
        start, sides = warm.start, sides | set(side)
    assert sides == {-1, 0, 1}


def test_a_useless_warm_start_is_dropped(name):
    solve = solver(name, case("case14"))
    cold = solve()
    scrambled = replace(cold.start, v_pu=0.05 * np.exp(2j * np.arange(14)))
    assert_allclose(solve(start=scrambled).v_pu, cold.v_pu, atol=1e-8)


def test_inputs_are_unchanged_and_earlier_calls_leave_no_trace(name):
    system = odd_system(0)
    engine, hour = make_engine(name, Network(system)), odd_hour(system, 0)
    start = engine.solve(*odd_hour(system, 1)).start
    before = codec.encode((system, hour, start))
    first = engine.solve(*hour, start)
    kept = codec.encode(first)
    engine.solve(at_factor(system.grid, 50), hour[1])
    assert codec.encode((system, hour, start)) == before
    assert codec.encode(engine.solve(*hour, start)) == codec.encode(first) == kept


@pytest.mark.parametrize("seed", range(4))
def test_power_balances_at_every_bus_and_the_engines_agree(seed):
    system = odd_system(seed)
    grid, (injections, setting) = system.grid, odd_hour(system, seed)
    outages = Outages(frozenset({1, 3} if seed % 2 else ()), frozenset({0, 3} if seed > 1 else ()))
    network = Network(system, outages)
    flows = [make_engine(name, network).solve(injections, setting) for name in get_args(EngineName)]
    shunt_mva = grid.buses.shunt_mva.copy()
    shunt_mva[5] += 1j * setting[4]
    shunt_mva[3] += (setting[5] + 1) * (1j - 0.02)
    for flow in flows:
        vm_pu, (power, current, impedance) = flow.vm_pu, injections.load_mva
        left_mva = -(power + current * vm_pu + (impedance + shunt_mva.conj()) * vm_pu**2)
        np.add.at(left_mva, grid.generators.bus, flow.gen_p_mw + 1j * flow.gen_q_mvar)
        np.subtract.at(left_mva, grid.branches.from_bus, flow.s_from_mva)
        np.subtract.at(left_mva, grid.branches.to_bus, flow.s_to_mva)
        assert np.abs(left_mva[:10]).max() < 1e-6 and np.isnan(vm_pu[10:]).all()
        assert flow.unserved_mw == pytest.approx(injections.load_mva[:, 10].real.sum())
    for field in (
        "v_pu",
        "at_limit",
        "gen_p_mw",
        "gen_q_mvar",
        "s_from_mva",
        "s_to_mva",
        "loss_mw",
    ):
        tolerance = 1e-8 if field == "v_pu" else 1e-6
        assert_allclose(*(getattr(flow, field) for flow in flows), atol=tolerance, err_msg=field)


def test_devices_may_stand_between_steps(name):
    system = odd_system(0)
    injections, setting = odd_hour(system, 0)
    engine = make_engine(name, Network(system))
    low, half, high = (
        engine.solve(injections, system.placed(setting, system.first + part), None, False).vm_pu[
            :10
        ]
        for part in (0, 0.5, 1)
    )
    assert np.abs(half - (low + high) / 2).max() < np.abs(high - low).max() / 20


def test_a_line_with_no_reactance_matches_its_closed_form(name):
    """At equal angles its Jacobian has zeros on the diagonal, which cannot be the pivots."""
    grid = case("case9")
    grid = replace(grid, generators=replace(grid.generators, in_service=np.arange(3) == 0))
    r_pu = np.full(len(grid.branches), 0.01 + 0j)
    nothing = np.zeros(len(grid.branches), complex)
    branches = replace(grid.branches, z_pu=r_pu, z_back_pu=r_pu, y_from_pu=nothing, y_to_pu=nothing)
    engine = make_engine(name, Network(System(replace(grid, branches=branches))))
    injections = at_factor(grid, 0.0)
    injections.load_mva[0, 3] = 200  # at the slack's only neighbour
    flow = engine.solve(injections, engine.network.system.initial)
    assert flow.vm_pu[3] == pytest.approx((1.04 + np.sqrt(1.04**2 - 4 * 0.01 * 2)) / 2, abs=1e-9)


def test_a_series_capacitor_that_cancels_a_line_needs_pivoting_and_gets_it(tmp_path, monkeypatch):
    """Bus 2 has no admittance of its own, and puts buses 1 and 3 at one voltage."""
    lines = [(1, 2, 0, 0.1, 1), (2, 3, 0, -0.1, 1), (3, 4, 0, 0.1, 1), (3, 5, 0, 0.1, 1)]
    lines += [(f, t, 0, 0.1, 1) for f, t in ((1, 4), (1, 5), (4, 5))]
    grid = small_case(
        tmp_path, [(3, 0, 0), (1, 0, 0), (1, 50, 20), *[(1, 0, 0)] * 2], [SLACK], lines
    )
    calls, solve = [], BlockPattern.pivoting_solve
    monkeypatch.setattr(BlockPattern, "pivoting_solve", lambda *a: calls.append(1) or solve(*a))
    assert_allclose(solver("klu", grid)().v_pu, [1, 0.98 - 0.05j, 1, 1, 1], atol=1e-9)
    assert calls
