from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.circuit import winding_ratios
from rvsim.flow.contingencies import NO_BRANCH, BaseCase, list_outages
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.methods.elite_ga.fitness import FitnessEvaluator, fitness, objective
from rvsim.scenario.siting import FitnessWeights
from rvsim.scheduling.pool import LocalPool, SolverCache
from tests.flow.odd_grid import odd_hour, odd_system
from tests.siting import reference
from tests.siting.reference import PAPER_PLANS, by_bus, planner


def test_each_term_is_the_papers_on_pypowers_flows():
    plan, weight = PAPER_PLANS[80], reference.betweenness("case14")
    margin = loss = 0.0
    for k in range(20):
        new = reference.paper_figures(reference.solve("case14", k, plan))
        margin += weight[k] / weight.sum() * new[0] / 3
        if (before := reference.solve("case14", k)) is not None:
            old = reference.paper_figures(before)
            loss += new[1] / old[1] - 1 + new[2] / old[2] - 1
    old, new = (reference.paper_figures(reference.solve("case14", None, p)) for p in ({}, plan))
    cost = (new[3] + sum(plan.values())) / old[3] - 1

    terms = planner().terms(by_bus(plan))
    assert [*terms.margin, *terms.loss, *terms.cost] == pytest.approx(
        [margin, loss, cost], abs=1e-5
    )
    weighed = objective(terms, FitnessWeights(margin=2, loss=3, cost=5))
    assert weighed == pytest.approx(2 * margin - 3 * loss - 5 * cost, abs=1e-4)


@pytest.mark.parametrize("weights", [FitnessWeights(), FitnessWeights(margin=0, loss=0, cost=1e6)])
def test_fewer_unsolved_outages_always_rank_higher(weights):
    random = np.random.default_rng(0)
    added_mvar = random.uniform(0, 50, (40, 14)) * (random.random((40, 14)) < 0.1)
    terms = planner().terms(added_mvar)
    scores = fitness(terms, weights)
    assert set(terms.unsolved) == {0, 1} and np.isfinite(scores).all()
    assert scores[terms.unsolved == 0].min() > scores[terms.unsolved == 1].max()


def test_only_a_limit_that_the_plan_breaks_is_charged():
    before = reference.voltages(reference.solve("case14"))
    for plan, breaks in (({}, False), ({5: 10}, False), ({13: 20}, True)):
        after = reference.voltages(reference.solve("case14", None, plan))
        assert ((after > 1.0601) & (before <= 1.0601)).any() == breaks
        assert (planner().terms(by_bus(plan)).breach[0] > 1e-6) == breaks


def test_modes_are_averaged_and_their_unsolved_cases_added():
    modes = [{"load_factor": 0.8}, {"load_factor": 1.1, "branch_outages": ["2-5"]}]
    added_mvar = by_bus({9: 4})
    both, *each = (
        planner(siting={"modes": m}).terms(added_mvar) for m in (modes, modes[:1], modes[1:])
    )
    assert both.margin == pytest.approx((each[0].margin + each[1].margin) / 2)
    assert both.unsolved == each[0].unsolved + each[1].unsolved > 0


def series_mvar(network, setting, flow):
    branches, live = network.grid.branches, network.live_branches
    inside_pu = flow.vm_pu[[branches.from_bus, branches.to_bus]] / winding_ratios(
        network.system, setting
    )
    charging_pu = np.array([branches.y_from_pu, branches.y_to_pu]).imag * inside_pu**2
    charging_pu += branches.outer_pu.imag * flow.vm_pu[[branches.from_bus, branches.to_bus]] ** 2
    net_mvar = (flow.s_from_mva + flow.s_to_mva).imag.sum()
    return net_mvar + network.grid.base_mva * charging_pu[:, live].sum()


@pytest.mark.parametrize("seed", range(3))
def test_batches_agree_with_one_flow_at_a_time_on_an_odd_grid(seed):
    system, random = odd_system(seed), np.random.default_rng(seed)
    grid, size = system.grid, len(system.grid.buses)
    injections, setting = odd_hour(system, seed)
    point = BaseCase(Moment(injections), setting).with_start(SolverCache(system))
    cases = list_outages(system, point, {})
    positions = random.integers(system.first, system.last + 1, (3, len(system.devices)))
    added_mvar = random.uniform(0, 3, (3, size))
    added_mvar[:, system.vm_buses] = 0
    figures = FitnessEvaluator(LocalPool(system), system, point, cases).figures(
        positions, added_mvar
    )
    assert figures.solved.mean() > 0.5
    for k in range(3):
        buses = replace(grid.buses, shunt_mva=grid.buses.shunt_mva + 1j * added_mvar[k])
        built = replace(system, grid=replace(grid, buses=buses))
        for case, branch in enumerate([NO_BRANCH, *cases.branches.tolist()]):
            power = PowerFlow(Network(built, point.without(built.grid, branch)))
            flow = power.solve(point.moment.injections, system.placed(point.setting, positions[k]))
            series = series_mvar(power.network, system.placed(point.setting, positions[k]), flow)
            expected = np.nan_to_num([flow.converged, flow.loss_mw, series, flow.gen_p_mw.sum()])
            found = figures.solved, figures.loss_mw, figures.loss_mvar, figures.generation_mw
            assert [x[case, k] for x in found] == pytest.approx(expected, abs=1e-4)
