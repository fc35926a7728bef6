"""Sensitivities against central differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.sensitivities import Sensitivities, per_unit
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.scheduling.hourly import scheduled
from tests.flow.odd_grid import odd_hour, odd_system
from tests.flow.test_regulation import regulated_case


def odd(seed, outages=INTACT):
    system = odd_system(seed)
    injections, setting = odd_hour(system, seed)
    return Network(system, outages), injections, scheduled(system, injections, setting)


def remote(seed):
    """Plants that share remote buses, with SVCs and STATCOMs at their limits."""
    system = regulated_case(seed)
    return Network(system), at_factor(system.grid, 1.15), system.initial


@pytest.mark.parametrize(
    "case", [(odd, 0), (odd, 1, Outages(frozenset({11}))), *((remote, seed) for seed in range(4))]
)
def test_every_slope_matches_finite_differences(case):
    network, injections, setting = case[0](*case[1:])
    engine, count = PowerFlow(network), len(setting)
    centre = engine.solve(injections, setting)
    assert centre.at_limit.any() or case[0] is odd
    linear = Sensitivities(network, injections, setting, centre.start)

    def results(added_mva, moved):
        load_mva = injections.load_mva + np.outer([1, 0, 0], added_mva)
        flow = engine.solve(replace(injections, load_mva=load_mva), setting + moved, centre.start)
        assert (flow.at_limit == centre.at_limit).all()
        q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)
        return np.concatenate([np.nan_to_num(flow.vm_pu), q_mvar, [flow.loss_mw]])

    def slope(added_mva, moved, step):
        up, down = (results(way * added_mva, way * moved) for way in (step, -step))
        return (up - down) / (2 * step)

    steps = 1e-5 / np.where(np.array(network.system.kinds) == "vm", 1, per_unit(network.system))
    none = np.zeros(network.size)
    true = np.array([slope(none, np.eye(count)[k], steps[k]) for k in range(count)]).T
    assert_allclose(np.vstack(linear.by_controls(np.arange(count))), true, rtol=1e-3, atol=1e-4)
    assert_allclose(linear.vm_gradients(np.arange(network.size)), true[: network.size], atol=1e-5)
    assert_allclose(linear.loss_gradient(), true[-1], rtol=1e-3, atol=1e-4)

    added_mva = np.random.default_rng(0).normal(size=(network.size, 2)) @ [1, 1j]
    found = np.vstack(linear.by_demand(added_mva[:, None]))[:, 0]
    assert_allclose(found, slope(added_mva, 0 * setting, 1e-3), rtol=1e-3, atol=1e-6)
