from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rvsim.errors import InputError
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.stability import margin_and_reserve, margin_slope, reserves_of, weakest_buses
from rvsim.grid.injections import Injections, at_factor
from rvsim.grid.model import Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.scenario import load_study
from rvsim.studies.margin import collapse_of_grid
from tests.benders_reserve.curves import case, collapse_at, last_solved
from tests.flow.odd_grid import odd_hour, odd_system, small_case

SLACK = (1, 0, -999, 999, 1.0)


# MATPOWER 8.1's runcpf without limits; with them, a bisection in which units may return.
@pytest.mark.parametrize(
    ("name", "unlimited", "limited", "cause"),
    [
        ("case9", 1.64124, 1.5656, "limit"),
        ("case14", 3.06025, 0.7780, "nose"),
        ("case_ieee30", 1.95882, 0.5467, "nose"),
        ("case39", 1.13570, 0.2991, "limit"),
    ],
)
def test_reference_margins(name, unlimited, limited, cause):
    assert collapse_of_grid(case(name), False).margin == pytest.approx(unlimited, abs=1e-5)
    collapse = collapse_of_grid(case(name))
    assert (collapse.margin, collapse.cause) == (pytest.approx(limited, abs=1e-4), cause)


@pytest.mark.parametrize("seed", range(6))
def test_two_buses_against_the_closed_form(tmp_path, seed):
    r, x, p, q = np.random.default_rng(seed).uniform([0, 0.05, 5, -10], [0.1, 0.3, 60, 40])
    grid = small_case(tmp_path, [(3, 0, 0), (1, p, q)], [SLACK], [(1, 2, r, x, 1)])
    zs = np.hypot(r, x) * np.hypot(p, q) / 100
    factor = 1 / (2 * ((r * p + x * q) / 100 + zs))
    collapse = collapse_of_grid(grid)
    assert collapse.margin == pytest.approx(factor - 1, rel=1e-7)
    assert collapse.points[-1][collapse.curve.vm][1] == pytest.approx(
        (factor * zs) ** 0.5, abs=1e-5
    )


@pytest.mark.parametrize(("most_mvar", "cause"), [(50, "nose"), (400, "limit")])
def test_a_limit_against_the_closed_form(tmp_path, most_mvar, cause):
    """A unit holds its load's bus at 1 pu over X = 0.2 until Q = (1 - cos δ) / X runs out."""
    units = [SLACK, (2, 0, -999, most_mvar, 1.0)]
    grid = small_case(tmp_path, [(3, 0, 0), (2, 100, 0)], units, [(1, 2, 0, 0.2, 1)])
    collapse, qx = collapse_of_grid(grid), most_mvar / 100 * 0.2
    at_limit = np.sqrt(1 - (1 - qx) ** 2) / 0.2 - 1
    assert [switch.margin for switch in collapse.switches] == pytest.approx([at_limit], abs=1e-7)
    expected = at_limit if cause == "limit" else np.sqrt(0.25 + qx) / 0.2 - 1
    assert (collapse.margin, collapse.cause) == (pytest.approx(expected, abs=1e-7), cause)
    assert reserves_of(collapse).critical_mvar[1] == pytest.approx(most_mvar)


def test_each_event_is_where_the_power_flow_switches():
    grid = case("case39")
    engine, collapse = PowerFlow(Network(System(grid))), collapse_of_grid(grid)
    assert {switch.to for switch in collapse.switches} == {-1, 0, 1}
    for switch in collapse.switches[1:-1]:
        before, after = (
            engine.solve(at_factor(grid, 1 + switch.margin + aside), engine.network.system.initial)
            for aside in (-1e-6, 1e-6)
        )
        assert before.at_limit[switch.bus] != switch.to == after.at_limit[switch.bus]


@pytest.mark.parametrize("name", ["case118", "case_RTS_GMLC", "case300", "case1354pegase"])
def test_larger_grids_end_where_the_power_flow_does(name):
    grid = case(name)
    engine = PowerFlow(Network(System(grid)))
    setting = engine.network.system.initial
    expected = last_solved(lambda m, start: engine.solve(at_factor(grid, 1 + m), setting, start))
    assert collapse_of_grid(grid).margin == pytest.approx(expected, abs=2e-5)
    assert collapse_of_grid(grid, in_full=False).margin == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("supply", ["proportional", "reserve"])
def test_growth_at_chosen_buses(supply):
    grid = case("case39")
    engine, base = PowerFlow(Network(System(grid))), at_factor(grid)
    setting, units = engine.network.system.initial, grid.generators
    load_mva = base.load_mva * np.isin(grid.buses.number, [4, 8])
    spare_mvar = units.q_max_mvar - engine.solve(base, setting).gen_q_mvar
    share = units.p_mw / base.load_mva.real.sum()
    if supply == "reserve":
        share = spare_mvar / spare_mvar.sum()
    more = Injections(load_mva, 1022 * share, 0 * share)
    expected = last_solved(lambda m, start: engine.solve(base.plus(more, m), setting, start))
    assert collapse_of_grid(grid, True, supply, [4, 8]).margin == pytest.approx(expected, abs=2e-5)


def odd(seed):
    outages = Outages(frozenset({11}), frozenset({2})) if seed % 2 else Outages()
    network = Network(odd_system(seed), outages)
    injections, setting = odd_hour(network.system, seed)
    setting[network.system.part["p"]] = 3.0
    return network, injections, setting


@pytest.mark.parametrize("seed", range(4))
def test_every_point_on_an_odd_grid_is_a_power_flow(seed):
    network, injections, setting = odd(seed)
    collapse, engine, start = collapse_at(*odd(seed), in_full=True), PowerFlow(network), None
    for z in collapse.points[:-2]:
        grown = setting.copy()
        grown[network.system.part["p"]] *= 1 + z[-1]
        flow = engine.solve(injections.plus(injections, z[-1]), grown, start)
        assert_allclose(z[collapse.curve.vm][network.live], flow.vm_pu[network.live], atol=1e-5)
        start = flow.start


def ieee39():
    system = load_study("ieee39").system
    return Network(system), at_factor(system.grid), system.placed(system.initial, [8, 4, 8])


@pytest.mark.parametrize("q_limits", [True, False])
@pytest.mark.parametrize("make", [ieee39, lambda: odd(0), lambda: odd(1)])
def test_the_margins_slope_against_differences(make, q_limits):
    network, injections, setting = make()
    steps = np.diag(np.where(np.isin(network.system.kinds, ("tap", "vm")), 1e-4, 1e-2))
    ahead, behind = (
        np.array([collapse_at(network, injections, x, q_limits).margin for x in settings])
        for settings in (setting + steps, setting - steps)
    )
    slope = margin_slope(collapse_at(network, injections, setting, q_limits))
    assert_allclose(2 * steps @ slope, ahead - behind, rtol=1e-3, atol=1e-7)


def test_the_weakest_bus_of_a_feeder_is_its_far_end():
    grid = case("case33bw")
    assert grid.buses.number[weakest_buses(collapse_of_grid(grid))[:2]].tolist() == [18, 17]


def test_a_load_of_constant_impedance_has_no_nose(tmp_path):
    grid = small_case(tmp_path, [(3, 0, 0), (1, 0, 100)], [SLACK], [(1, 2, 0, 0.2, 1)])
    grid = replace(
        grid, loads=replace(grid.loads, impedance_share=np.full(len(grid.loads), 1 + 1j))
    )
    collapse = collapse_of_grid(grid)  # V = 1 / (1 + 0.2 factor) is 0.1 at a factor of 45
    assert (collapse.margin, collapse.cause) == (pytest.approx(44), "voltage")


@pytest.mark.parametrize(
    ("buses", "words"),
    [
        ([(3, 0, 0), (1, 900, 0)], "base case has no solution"),
        ([(3, 0, 0), (1, 0, 0)], "growth direction is zero"),
        ([(3, 50, 0), (1, 0, 0)], "without end"),
    ],
)
def test_where_there_is_no_margin(tmp_path, buses, words):
    grid = small_case(tmp_path, buses, [SLACK], [(1, 2, 0, 0.2, 1)])
    with pytest.raises(InputError, match=words):
        collapse_of_grid(grid)
    network, injections = Network(System(grid)), at_factor(grid)
    flow = PowerFlow(network).solve(injections, network.system.initial)
    assert np.isnan(margin_and_reserve(network, injections, network.system.initial, flow)).all()


def test_every_single_outage_has_a_margin_or_no_solution():
    system = System(case("case14"))
    injections, grid = at_factor(system.grid), system.grid
    outages = [Outages(branches=frozenset({k})) for k in range(len(grid.branches))]
    outages += [Outages(generators=frozenset({k})) for k in range(len(grid.generators))]
    for outage in outages:
        network = Network(system, outage)
        flow = PowerFlow(network).solve(injections, system.initial)
        figures = margin_and_reserve(network, injections, system.initial, flow)
        assert np.isfinite(figures).tolist() == [flow.converged] * 2
