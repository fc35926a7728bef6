"""Reactive-limit switching that cycles, or that leads Newton's method astray, is no collapse."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from scipy.optimize import brentq

from rvsim.flow.batch import Base, BatchFlow
from rvsim.flow.continuation import NoMargin, trace
from rvsim.flow.curve import Curve
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.growth import Growth
from rvsim.grid.injections import at_factor
from rvsim.grid.network import Network
from rvsim.grid.system import System
from tests.flow.odd_grid import small_case

SLACK = (1, 0, -999, 999, 1.0)
pytestmark = pytest.mark.parametrize("name", get_args(EngineName))


def solved(name, grid):
    system = System(grid)
    return make_engine(name, Network(system)).solve(at_factor(grid), system.initial)


def given_pu(vm_pu, p_pu=1.8, x_pu=0.5):
    """The Mvar that hold a bus at `vm_pu`, while it sends `p_pu` to a slack through a reactance."""
    return (vm_pu**2 - np.sqrt(vm_pu**2 - (p_pu * x_pu) ** 2)) / x_pu


def exporter(tmp_path, low_mvar, high_mvar, set_pu, solved_pu=None):
    """Up to 1.03 pu, it takes more Mvar to hold a lower voltage."""
    unit = (2, 180, low_mvar, high_mvar, set_pu)
    grid = small_case(tmp_path, [(3, 0, 0), (2, 0, 0)], [SLACK, unit], [(1, 2, 0, 0.5, 1)])
    if solved_pu is None:
        return grid
    va_deg = np.rad2deg([0, np.arcsin(0.9 / solved_pu)])
    buses = replace(grid.buses, vm_start_pu=np.array([1, solved_pu]), va_start_deg=va_deg)
    return replace(grid, buses=buses)


@pytest.mark.parametrize(("low", "high"), [(120, 120), (120, 121), (-50, 120)])
def test_a_solved_case_solves_to_its_own_voltages(name, tmp_path, low, high):
    vm_pu = brentq(lambda vm: given_pu(vm) - 1.2, 1.03, 1.5)
    flow = solved(name, exporter(tmp_path, low, high, 0.91, round(vm_pu, 5)))
    assert (flow.vm_pu[1], flow.gen_q_mvar[1]) == pytest.approx((vm_pu, 120), abs=1e-6)


def test_a_unit_that_cycles_on_its_lower_limit_stays_there(name, tmp_path):
    grid = exporter(tmp_path, 125, 130, 0.96)
    assert given_pu(0.96) < 1.25
    flow = solved(name, grid)
    assert flow.converged and flow.at_limit[1] == -1
    assert given_pu(flow.vm_pu[1]) == pytest.approx(1.25, abs=1e-7) and flow.vm_pu[1] < 0.96
    with pytest.raises(NoMargin, match="generators at bus 2 can neither hold"):
        network, injections = Network(System(grid)), at_factor(grid)
        growth = Growth(injections.load_mva + 1, 0.0, np.zeros(2))
        trace(Curve(network, injections, System(grid).initial, growth), flow)
    base = Base(at_factor(grid), System(grid).initial, flow.start)
    batch = BatchFlow(Network(System(grid))).solve([base], np.zeros(1, int), None)
    assert batch.vm_pu[:, 0] == pytest.approx(flow.vm_pu)


def test_a_unit_that_lacks_the_mvar_for_its_set_point_is_still_a_collapse(name, tmp_path):
    assert given_pu(0.91) > 1.2
    assert "reactive limits" in solved(name, exporter(tmp_path, -50, 120, 0.91)).reason


def test_two_units_that_fight_do_not_both_go_to_their_limits(name, tmp_path):
    """With one at its most and the other at its least, the grid has no solution."""
    units = [SLACK, (2, 0, -20, 20, 1.05), (3, 0, -150, 150, 0.98)]
    lines = [(1, 2, 0, 0.5, 1), (2, 3, 0, 0.02, 1)]
    flow = solved(name, small_case(tmp_path, [(3, 0, 0), (2, 40, 30), (2, 0, 0)], units, lines))
    assert flow.at_limit.tolist() == [0, 1, 0] and flow.vm_pu[2] == pytest.approx(0.98)
    assert flow.gen_q_mvar[1] == pytest.approx(20) and abs(flow.gen_q_mvar[2]) < 150
