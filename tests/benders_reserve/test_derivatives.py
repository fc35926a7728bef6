"""The power balance and its derivatives, against the power flow and central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rvsim.flow.derivatives import Derivatives
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from tests.flow.odd_grid import odd_hour, odd_system


@pytest.fixture(params=[(0, INTACT), (1, INTACT), (2, Outages(frozenset({11}), frozenset({2})))])
def solved(request):
    seed, outages = request.param
    network = Network(odd_system(seed), outages)
    injections, setting = odd_hour(network.system, seed)
    setting[network.system.part["p"]] = 3.0
    flow = PowerFlow(network).solve(injections, setting)
    assert flow.converged
    return network, injections, setting, flow


def differences(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in steps]).T


def test_the_balance_is_what_the_regulating_units_give(solved):
    network, injections, setting, flow = solved
    p_mw, q_mvar = network.dispatch(injections, setting)
    beyond = network.by_bus(flow.gen_p_mw - p_mw) + 1j * network.by_bus(flow.gen_q_mvar - q_mvar)
    balance_pu = Derivatives(network, injections, setting).balance_pu(flow.v_pu)
    assert_allclose(balance_pu * network.grid.base_mva, beyond, atol=1e-6)


def test_by_voltage(solved):
    network, injections, setting, flow = solved
    model, v_pu = Derivatives(network, injections, setting), np.nan_to_num(flow.v_pu, nan=1)
    vm, va = np.abs(v_pu), np.angle(v_pu)
    by_angle, by_magnitude = model.by_voltage(flow.v_pu)
    expected = differences(lambda x: model.balance_pu(vm * np.exp(1j * x)), va)
    assert_allclose(by_angle.toarray(), expected, atol=1e-6)
    expected = differences(lambda x: model.balance_pu(x * np.exp(1j * va)), vm)
    assert_allclose(by_magnitude.toarray(), expected, atol=1e-6)


def test_by_setting(solved):
    network, injections, setting, flow = solved
    expected = differences(
        lambda x: Derivatives(network, injections, x).balance_pu(flow.v_pu), setting
    )
    found = Derivatives(network, injections, setting).by_setting(flow.v_pu)
    assert_allclose(found.toarray(), expected, atol=1e-6)
