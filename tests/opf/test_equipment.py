"""Prices, inverters and regulators in the model, against the power flow and a search over it."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.margins import Margins
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import violations
from rvsim.grid import costs
from rvsim.grid.injections import at_factor
from rvsim.grid.inverters import Inverter
from rvsim.grid.model import Regulation
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.objective import Objective
from rvsim.grid.system import System
from rvsim.inputs.scenario import load_study
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from tests.flow.odd_grid import small_case
from tests.flow.test_inverters import CURVE
from tests.flow.test_regulation import feeder
from tests.flow.test_ties import SLACK
from tests.limits import vm_excess_pu
from tests.opf.test_model import awkward_system, check_derivatives

solvers = pytest.mark.parametrize("solver", ["auto", "ipopt"])


def cost_mw(system, injections, setting, flow):
    return costs.weighted_mw(
        system, costs.usage(system, injections, setting, flow.vm_pu, flow.loss_mw)
    )


def confirmed(system, solver, factor=1.0, ranges=None, margin_pu=0.0):
    """Solve, and check that the power flow reaches the model's voltages and cost."""
    engine, injections = PowerFlow(Network(system)), at_factor(system.grid, factor)
    opf = Opf(engine, solver)
    found = opf.solve(
        Problem(Moment(injections), *(ranges or system.bounds(system.initial)), Margins(margin_pu))
    )
    flow = engine.solve(injections, found.setting)
    assert found.feasible and not opf.counts["fallbacks"]
    assert flow.vm_pu == pytest.approx(found.start.x[opf.layout.vm], abs=1e-4)
    assert cost_mw(system, injections, found.setting, flow) == pytest.approx(
        found.cost_mw, rel=1e-3
    )
    assert violations(engine.network, flow) == []
    return found, flow


def least_over(system, control, low, high, factor=1.0):
    """The least cost over one control, by power flows alone."""
    engine, injections = PowerFlow(Network(system)), at_factor(system.grid, factor)

    def cost(value):
        setting = system.initial.copy()
        setting[control] = value
        flow = engine.solve(injections, setting)
        outside_pu = np.abs(vm_excess_pu(engine.network, flow)).sum()
        return cost_mw(system, injections, setting, flow) + 1e5 * outside_pu

    for _ in range(4):
        values = np.linspace(low, high, 41)
        best = int(np.argmin([cost(value) for value in values]))
        low, high = values[max(best - 1, 0)], values[min(best + 1, 40)]
    return cost(values[best])


@solvers
@pytest.mark.parametrize(
    "prices",
    [Objective(60, load_per_mwh=60), Objective(60, voltage_target_pu=0.99, voltage_per_pu2=1e4)],
)
def test_priced_terms_are_those_of_the_score_and_lower_the_voltages(solver, prices):
    plain = awkward_system()
    (_, least_loss), (_, priced) = (
        confirmed(s, solver, 0.7) for s in (plain, replace(plain, objective=prices))
    )
    assert priced.vm_pu.mean() < least_loss.vm_pu.mean() - 0.02


@solvers
def test_the_infeed_stays_in_its_band(solver):
    system = awkward_system()
    _, free = confirmed(system, solver, 0.8)
    edge = free.gen_q_mvar[0] + 2 if free.gen_q_mvar[0] < 5 else free.gen_q_mvar[0] - 4
    _, banded = confirmed(replace(system, infeed_q_mvar=(edge, edge + 2)), solver, 0.8)
    assert edge - 1e-3 < banded.gen_q_mvar[0] < edge + 2 + 1e-3


@solvers
@pytest.mark.parametrize("name", ["ieee30", "ieee118"])
def test_a_unit_leaves_its_held_set_point_at_a_limit_and_costs_nothing(solver, name):
    system = load_study(name).system
    buses = replace(
        system.grid.buses,
        vm_min_pu=np.full(len(system.grid.buses), 0.9),
        vm_max_pu=np.full(len(system.grid.buses), 1.1),
    )
    system = replace(
        system, grid=replace(system.grid, buses=buses), hold=system.ids[system.part["vm"]]
    )
    network = Network(system)
    slack_mvar = confirmed(system, solver)[1].gen_q_mvar[system.grid.generators.slack]
    assert (
        network.q_min_mvar[network.infeed] - 0.01 < slack_mvar < network.q_max_mvar[network.infeed]
    )
    system = replace(system, slack_range_scored=False)  # so that only the loss is at stake
    found, flow = confirmed(system, solver)
    engine, injections = PowerFlow(Network(system)), at_factor(system.grid)
    assert flow.at_limit.any() and found.penalty_mw == 0
    assert found.loss_mw < engine.solve(injections, system.initial).loss_mw
    for device in range(len(system.devices)):
        for sign in (-1, 1):
            moved = found.setting.copy()
            moved[device] += sign * 0.05 * system.step[device]
            near = engine.solve(injections, np.clip(moved, system.low, system.high), flow.start)
            outside = np.abs(vm_excess_pu(engine.network, near)).max() > 1e-7
            assert near.loss_mw > flow.loss_mw - 1e-5 or outside


REGULATORS = {
    "remote": ([(3, 30, -100, 100, 1.02)], {1: Regulation(1)}),
    "shared": (
        [(3, 0, -50, 10, 1.0), (4, 0, -5, 60, 1.0)],
        {1: Regulation(1, 75), 2: Regulation(1, 25)},
    ),
    "shared with a local": ([(2, 0, -9, 9, 1.0), (4, 0, -5, 25, 1.0)], {2: Regulation(1)}),
    "statcom": ([(2, 0, -20, 20, 1.0)], {1: Regulation(1, limit_exponent=1)}),
    "svc": ([(3, 0, -20, 20, 1.0)], {1: Regulation(1, limit_exponent=2)}),
}


@solvers
@pytest.mark.parametrize("kind", REGULATORS)
def test_a_regulators_best_set_point_is_that_of_a_search(solver, kind, tmp_path):
    system = replace(feeder(tmp_path, *REGULATORS[kind]), hold=("vm:1",))
    found, _ = confirmed(system, solver)
    assert found.cost_mw == pytest.approx(least_over(system, 1, 0.9, 1.1), rel=1e-4)
    for set_point_pu in (0.94, 0.97, 1.0):
        setting = np.array([system.initial[0], set_point_pu])
        confirmed(system, solver, 0.6, (setting, setting))


@pytest.mark.parametrize("kind", REGULATORS)
def test_regulators_derivatives_match_finite_differences(kind, tmp_path):
    system = feeder(tmp_path, *REGULATORS[kind])
    check_derivatives(system, Problem(Moment(at_factor(system.grid)), system.low, system.high))


def with_inverter(folder, p_mw, inverter, **controls):
    """A line with a load of 10 MW and 5 Mvar, and one inverter at its end."""
    units = [SLACK, (2, p_mw, -100, 100, 1.0)]
    grid = small_case(folder, [(3, 0, 0), (1, 10, 5)], units, [(1, 2, 0.2, 0.3, 1)])
    generators = replace(grid.generators, p_min_mw=np.zeros(2), p_max_mw=np.full(2, 100.0))
    buses = replace(grid.buses, vm_max_pu=np.full(2, 1.05))
    return System(
        replace(grid, generators=generators, buses=buses), inverters=(inverter,), **controls
    )


MODES = {
    "q_of_v": Inverter(1, 61, "q_of_v", curve=tuple((v, q / 4) for v, q in CURVE)),
    "clipped q_of_v": Inverter(1, 60.05, "q_of_v", curve=CURVE),
    "power_factor": Inverter(1, 70, power_factor=-0.995),
    "power_factor_of_p": Inverter(1, 70, "power_factor_of_p", curve=((0.4, 1.0), (1.0, -0.996))),
}
ONE = np.array([1])
CURTAILED = {
    "p_units": ONE,
    "curtailable": ONE,
    "objective": Objective(60, curtailment_per_mwh=100),
}


@solvers
@pytest.mark.parametrize("mode", MODES)
def test_an_inverter_follows_its_mode_while_the_set_point_moves(solver, mode, tmp_path):
    system = with_inverter(tmp_path, 60, MODES[mode])
    found, flow = confirmed(system, solver)
    assert flow.gen_q_mvar[1] < -1
    assert found.cost_mw == pytest.approx(least_over(system, 0, 0.9, 1.05), rel=1e-3)


@solvers
@pytest.mark.parametrize("mode", MODES)
def test_an_inverter_follows_its_mode_while_it_is_curtailed(solver, mode, tmp_path):
    system = with_inverter(tmp_path, 60, MODES[mode], hold=("vm:1",), **CURTAILED)
    found, _ = confirmed(system, solver)
    assert found.setting[1] < 59.99
    assert found.cost_mw == pytest.approx(least_over(system, 1, 0, 60), rel=1e-2)


@solvers
def test_curtailment_frees_the_mvar_of_a_dispatched_inverter(solver, tmp_path):
    system = with_inverter(tmp_path, 60, Inverter(1, 60), hold=("vm:1",), q_units=ONE, **CURTAILED)
    found, flow = confirmed(system, solver)
    assert np.hypot(*found.setting[1:]) == pytest.approx(60, abs=1e-3)
    assert flow.vm_pu[1] == pytest.approx(1.05, abs=1e-5) and 58 < found.setting[1] < 59.9


def test_inverters_derivatives_match_finite_differences(tmp_path):
    system = with_inverter(tmp_path, 50, MODES["q_of_v"], q_units=ONE, **CURTAILED)
    for q_mvar in (np.nan, 20.0):
        low, high = np.append(system.low[:2], -q_mvar), np.append(system.high[:2], q_mvar)
        check_derivatives(system, Problem(Moment(at_factor(system.grid)), low, high))
