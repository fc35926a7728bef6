"""Inverters, against the closed form of a line with one bus at its end."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from rvsim.flow.batch import Base, BatchFlow
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.stability import margin_and_reserve
from rvsim.grid.injections import at_factor, scaled
from rvsim.grid.inverters import Inverter
from rvsim.grid.network import Network
from rvsim.grid.system import System
from tests.flow.odd_grid import small_case
from tests.flow.test_ties import SLACK, receiving_pu

Z_PU = 0.2 + 0.3j
CURVE = ((0.94, 0.4), (0.98, 0.0), (1.02, 0.0), (1.06, -0.4))
STEEP = ((0.9899, 0.9), (0.99, 0.0), (1.01, 0.0), (1.0101, -0.9))  # plain iteration hunts on it
engines = pytest.mark.parametrize("name", get_args(EngineName))


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """A load of 10 MW and 5 Mvar, and a static generator of 10 MW and 1 Mvar."""
    buses, units = [(3, 0, 0), (1, 10, 5)], [SLACK, (2, 10, -2, 2, 1.0)]
    grid = small_case(tmp_path_factory.mktemp("grid"), buses, units, [(1, 2, 0.2, 0.3, 1)])
    return replace(grid, generators=replace(grid.generators, q_mvar=np.array([0.0, 1.0])))


def on_curve(curve, load, p_mw, rating_mva=60):
    """The voltage at which the line and the curve agree, and the Mvar there."""
    most = np.sqrt(rating_mva**2 - p_mw**2)

    def q_mvar(vm):
        return np.clip(rating_mva * np.interp(vm, *zip(*curve, strict=True)), -most, most)

    def apart(vm):  # the line's quartic
        s_pu = (load * (10 + 5j) - p_mw - 1j * q_mvar(vm)) / 100
        return abs(vm**2 + Z_PU * np.conj(s_pu)) - vm

    vm_pu = brentq(apart, 0.7, 1.3, xtol=1e-14)
    return vm_pu, q_mvar(vm_pu)


@engines
@pytest.mark.parametrize("curve", [CURVE, STEEP])
def test_q_of_v_meets_the_line_on_every_piece_of_its_curve(name, curve, grid):
    system = System(grid, inverters=(Inverter(1, 60, "q_of_v", curve=curve),))
    engine, start = make_engine(name, Network(system)), None
    for load, p_mw in ((1, 15), (0, 40), (3, 0), (0, 59.9), (6, 0)):
        flow = engine.solve(scaled(grid, load, load, p_mw / 10), system.initial, start)
        vm_pu, q_mvar = on_curve(curve, load, p_mw)
        assert flow.vm_pu[1] == pytest.approx(vm_pu, abs=1e-8)
        assert flow.gen_q_mvar[1] == pytest.approx(q_mvar, abs=1e-4)
        start = flow.start


def test_a_straight_curve_on_a_reactance_solves_a_quadratic(tmp_path):
    """V² - V = X Q with Q = k (1.05 - V), for X = 0.5 and k = 4."""
    units = [SLACK, (2, 0, 0, 0, 1.0)]
    grid = small_case(tmp_path, [(3, 0, 0), (1, 0, 0)], units, [(1, 2, 0, 0.5, 1)])
    system = System(grid, inverters=(Inverter(1, 100, "q_of_v", curve=((1, 0.2), (1.1, -0.2))),))
    flow = make_engine("klu", Network(system)).solve(at_factor(grid), system.initial)
    assert flow.vm_pu[1] == pytest.approx((np.sqrt(1 + 4 * 2.1) - 1) / 2, abs=1e-9)


COS_OF_P = ((0.2, 0.9), (0.6, -0.9))


@pytest.mark.parametrize(
    ("inverter", "p_mw", "dispatched", "q_mvar"),
    [
        (Inverter(1, 50, power_factor=-0.8), 20, np.nan, -15),
        (Inverter(1, 50, power_factor=0.6), 48, np.nan, 14),  # the capability
        (Inverter(1, 50, power_factor=0.6), 55, np.nan, 0),
        (Inverter(1, 50, "power_factor_of_p", curve=COS_OF_P), 20, np.nan, 0),
        (Inverter(1, 50, "power_factor_of_p", curve=COS_OF_P), 24, np.nan, -7),  # cos φ = 0.96
        (Inverter(1, 50, "q_of_v", curve=CURVE), 30, 5, 5),
        (Inverter(1, 50, "q_of_v", curve=CURVE), 48, -20, -14),
    ],
)
def test_each_mode_and_a_dispatch_stay_within_the_capability(
    grid, inverter, p_mw, dispatched, q_mvar
):
    system = System(grid, q_units=np.array([1]), inverters=(inverter,))
    setting = np.array([1.0, dispatched])
    flow = make_engine("klu", Network(system)).solve(scaled(grid, 1, 1, p_mw / 10), setting)
    assert flow.gen_q_mvar[1] == pytest.approx(q_mvar, abs=1e-6)
    assert flow.vm_pu[1] == pytest.approx(receiving_pu(Z_PU, (10 + 5j - p_mw - 1j * q_mvar) / 100))


def test_curtailment_frees_capability(grid):
    one, inverters = np.array([1]), (Inverter(1, 50),)
    system = System(grid, p_units=one, q_units=one, curtailable=one, inverters=inverters)
    p_mw, q_mvar = Network(system).dispatch(scaled(grid, 1, 1, 5), np.array([1.0, 30, -99]))
    assert (p_mw[1], q_mvar[1]) == (30, -40)


def test_a_static_generator_is_clipped_only_with_limits_on(grid):
    system = System(replace(grid, clipped_units=(1,)))
    engine, injections = make_engine("klu", Network(system)), scaled(grid, 1, 1, 3)
    flows = [engine.solve(injections, system.initial, None, limits) for limits in (True, False)]
    assert [flow.gen_q_mvar[1] for flow in flows] == [2, 3]


def test_batches_and_the_continuation_follow_the_curve(grid):
    system = System(grid, inverters=(Inverter(1, 60, "q_of_v", curve=CURVE),))
    network, hours = Network(system), [scaled(grid, load, load, 0) for load in (1, 3)]
    flow = make_engine("klu", network).solve(hours[0], system.initial)
    bases = [Base(hour, system.initial, flow.start) for hour in hours]
    flows = BatchFlow(network).solve(bases, np.arange(2), None)
    assert_allclose(flows.vm_pu[1], [on_curve(CURVE, load, 0)[0] for load in (1, 3)], atol=1e-7)

    def discriminant(factor):  # at the nose the inverter gives its 24 Mvar
        s_pu = (factor * (10 + 5j) - 24j) / 100
        return 0.5 - (Z_PU * np.conj(s_pu)).real - abs(Z_PU * s_pu)

    margin, _ = margin_and_reserve(network, hours[0], system.initial, flow)
    assert margin == pytest.approx(brentq(discriminant, 1, 20) - 1, abs=1e-6)
