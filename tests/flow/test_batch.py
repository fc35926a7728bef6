import numpy as np
import pytest
from numpy.testing import assert_allclose

from rvsim.flow.batch import Base, BatchFlow
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import loading
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.inputs.scenario import load_study
from tests.flow.odd_grid import odd_hour, odd_system


def agree(system, outages, hours, cases):
    """Random positions solved both ways. Returns the flows that were solved one at a time."""
    network, rng = Network(system, outages), np.random.default_rng(0)
    single = PowerFlow(network)
    bases = [Base(*hour, single.solve(*hour).start) for hour in hours]
    base_of = rng.integers(len(bases), size=cases)
    positions = rng.integers(system.first, system.last + 1, (cases, len(system.devices)))
    found = BatchFlow(network).solve(bases, base_of, positions)
    flows = [
        single.solve(hours[k][0], system.placed(hours[k][1], row))
        for k, row in zip(base_of, positions, strict=True)
    ]
    for k, flow in enumerate(flows):
        assert flow.converged
        assert found.loss_mw[k] == pytest.approx(flow.loss_mw, abs=1e-5)
        assert_allclose(found.vm_pu[network.live, k], flow.vm_pu[network.live], atol=1e-7)
        assert_allclose(found.loading[:, k], loading(network, flow)[network.rated], atol=1e-6)
        slack_mw = network.by_bus(flow.gen_p_mw * system.grid.generators.slack)[network.infeed]
        assert_allclose(found.output_mva[network.infeed, k].real, slack_mw, atol=1e-4)
        q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)[network.regulated]
        assert_allclose(found.output_mva[network.regulated, k].imag, q_mvar, atol=1e-4)
    return flows


@pytest.mark.parametrize("outages", [INTACT, Outages(frozenset({11}), frozenset({2}))])
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_equipment_agrees_with_the_plant(seed, outages):
    system = odd_system(seed)
    agree(system, outages, [odd_hour(system, seed), odd_hour(system, seed + 10)], 20)


def test_units_go_on_and_off_their_limits_as_in_the_plant():
    system = load_study("ieee118").system
    hours = [(at_factor(system.grid, factor), system.initial) for factor in (0.6, 1.0)]
    flows = agree(system, INTACT, hours, 40)
    assert len({flow.at_limit.tobytes() for flow in flows}) > 30


def test_a_case_that_diverges_spoils_no_other():
    system = load_study("ieee9").system
    network = Network(system)
    flow = PowerFlow(network).solve(at_factor(system.grid), system.initial)
    bases = [Base(at_factor(system.grid, factor), system.initial, flow.start) for factor in (1, 9)]
    found = BatchFlow(network).solve(bases, np.array([0, 1, 0]), np.zeros((3, 3), int))
    assert_allclose(found.loss_mw, [4.641021, np.nan, 4.641021], atol=1e-6)  # MATPOWER's


def test_a_later_call_may_pass_arrays_of_another_layout_or_dtype():
    """Only an engine's first call goes through numba's check of the types."""
    system = load_study("ieee9").system
    engine, injections = PowerFlow(Network(system)), at_factor(system.grid)
    first = engine.solve(injections, system.initial)
    newton, dispatch = engine._newton, engine.network.dispatch(injections, system.initial)
    inputs = newton.inputs(injections, system.initial, *dispatch)
    inputs = inputs._replace(load_pu=np.asfortranarray(inputs.load_pu))
    z, at_limit = newton.point(np.ones(9, complex)).repeat(2)[::2], np.zeros(9, np.int8)
    again = newton.solve_one(inputs, system.initial, z, at_limit, newton.options(1e-9, True, False))
    assert_allclose(again.v_pu[0], first.v_pu, atol=1e-8)
