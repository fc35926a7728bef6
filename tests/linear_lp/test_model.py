"""The linear model against finite differences, and the programs against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csc_matrix

from rvsim.flow.sensitivities import per_unit
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study
from rvsim.methods.linear_lp.blocks import Blocks
from rvsim.methods.linear_lp.iterate import Case, FlowTask, evaluate, ineffective
from rvsim.methods.linear_lp.partition import owners, ties
from rvsim.methods.linear_lp.program import Costs, LinearProgram, LpTask, Pattern
from rvsim.methods.linear_lp.settings import Settings
from rvsim.methods.linear_lp.tangent import Tangent
from rvsim.scheduling.pool import SolverCache
from tests.flow.odd_grid import odd_hour, odd_system


def linearised(solvers, case, setting):
    point = evaluate(solvers, FlowTask(case, setting, q_limits=False))
    return point, Tangent(solvers.flow(case.moment.outages).network, case, point)


def nearly_full(system, injections, setting):
    """Every branch at 90 % of a rating, every other one a current, and the slack at its most MW."""
    flow, grid = SolverCache(system).flow().solve(injections, setting, q_limits=False), system.grid
    branches = replace(
        grid.branches,
        rating_mva=np.maximum(np.abs(flow.s_from_mva), 1e-3) / 0.9,
        rated_by_current=np.arange(len(grid.branches)) % 2 == 0,
    )
    units = replace(grid.generators, p_max_mw=flow.gen_p_mw)
    return replace(system, grid=replace(grid, branches=branches, generators=units), free_power=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("outages", [INTACT, Outages(frozenset({11}))])
def test_gradients_and_responses_match_finite_differences(seed, outages):
    injections, setting = odd_hour(odd_system(seed), seed)
    system = nearly_full(odd_system(seed), injections, setting)
    solvers, size = SolverCache(system), len(system.grid.buses)
    case = Case(Moment(injections, outages), system.low - 1e3, system.high + 1e3)
    point, tangent = linearised(solvers, case, setting)
    slopes, vm = tangent.slopes(), system.part["vm"]
    assert len(slopes.watched) > 5 and slopes.watched[-1] >= len(system.grid.branches)
    variable, scale = size + np.arange(len(setting)), per_unit(system)
    variable[vm], scale[vm] = system.vm_buses, 1.0
    for k in np.flatnonzero(~ineffective(solvers.flow(outages).network)):
        nudge = 1e-4 * (np.arange(len(setting)) == k) / scale
        up, down = (
            evaluate(solvers, FlowTask(case, point.setting + side, q_limits=False))
            for side in (nudge, -nudge)
        )
        loss = (up.loss_mw - down.loss_mw) / system.grid.base_mva / 2e-4
        shared = (up.shared[slopes.watched] - down.shared[slopes.watched]) / 2e-4
        change = tangent.response(1.0 * (np.arange(len(point.value)) == variable[k]))[1]
        assert slopes.reduced[variable[k]] == pytest.approx(loss, abs=1e-4)
        assert slopes.shared[:, variable[k]] == pytest.approx(shared, rel=1e-2, abs=1e-3)
        assert change == pytest.approx((up.value - down.value) / 2e-4, abs=2e-3)


@pytest.fixture(scope="module")
def ieee118():
    system = load_study("ieee118").system
    case = Case(Moment(at_factor(system.grid)), system.low, system.high)
    return system, *linearised(SolverCache(system), case, system.initial)


def test_the_papers_gradient_is_its_equation_14(ieee118):
    system, point, tangent = ieee118
    branches, v_pu, expected = system.grid.branches, point.start.v_pu, np.zeros(118)
    for near, far in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
        drop = np.abs(v_pu[near]) - np.abs(v_pu[far]) * np.cos(np.angle(v_pu[near] / v_pu[far]))
        np.add.at(expected, near, 2 * (1 / branches.z_pu).real * drop)
    assert tangent.slopes().direct[:118] == pytest.approx(expected, abs=1e-9)


def test_the_tie_line_rule_is_exact_when_both_ends_move_alike(ieee118):
    system, point, tangent = ieee118
    owner, balance = owners(system, Settings(subsystems=5)), tangent.slopes().balance
    cut, branches = ties(system, owner), system.grid.branches
    change = np.random.default_rng(0).normal(size=len(point.value))
    change[np.append(branches.from_bus[cut], branches.to_bus[cut])] = 0.3
    blocks = Blocks(system, owner)
    entries, found = blocks.entries(balance, 1.0), np.zeros(118)
    for k, (part, own) in enumerate(zip(blocks.parts, blocks.variables, strict=True)):
        values, entries = np.split(entries, [len(part.rows)])
        matrix = csc_matrix((values, part.rows, part.starts), (part.buses, len(own)))
        found[owner == k] = matrix @ change[own]
    assert found == pytest.approx(balance @ change)
    assert sum(part.buses for part in blocks.parts) == 118


def random_task(rng, buses=6, variables=14, shared=2):
    def around_zero(low, high):
        return [-low * rng.random(variables), high * rng.random(variables)]

    price = rng.normal(size=variables)
    costs = Costs(
        np.array([*around_zero(1, 1), price]),
        np.array([*around_zero(0, rng.random(variables) < 0.5), price + 1]),
    )
    return LpTask(
        rng.normal(size=buses * variables),
        costs.main[0] / 2,
        costs,
        rng.normal(size=(shared, variables)),
        rng.normal(size=shared),
        10.0,
        rng.random(variables) < 0.4,
    )


def test_a_program_finds_the_optimum_whatever_it_solved_before():
    part = Pattern(6, np.tile(np.arange(6), 14), 6 * np.arange(15))
    kept, rng = LinearProgram(part), np.random.default_rng(1)
    for task in (random_task(rng) for _ in range(20)):
        (answer,), (fresh,) = kept([task]), LinearProgram(part)([task])
        assert np.array_equal(answer.x, fresh.x)
        matrix = task.entries.reshape(14, 6).T
        low, high, price = np.hstack([task.costs.main, task.costs.extra])
        best = linprog(
            np.append(price, [task.price] * 2),
            np.hstack([task.shared, task.shared, -np.eye(2)]),
            task.room,
            np.hstack([matrix, matrix, np.zeros((6, 2))]),
            matrix @ task.centre,
            [*zip(low, high, strict=True), (0, None), (0, None)],
        )
        assert answer.x == pytest.approx(best.x[:14] + best.x[14:28], abs=1e-6)
