"""The compiled interior point against Ipopt, and what happens when it fails."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.margins import Margins
from rvsim.grid.injections import at_factor, scaled
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study, study_from
from rvsim.numerics import interior_point, ldl
from rvsim.numerics.kkt import Program
from rvsim.opf import interior
from rvsim.opf.problem import Goal, Problem
from rvsim.opf.solver import Opf
from rvsim.opf.terms import NONE, Functions, joined, linear, terms
from rvsim.scheduling.pool import SolverCache
from tests.opf.test_model import awkward_system
from tests.studies import small_study


def random_problem(system, rng):
    """An hour with its own load at each bus, and none, some or all of its devices pinned."""
    factor = rng.uniform(0.5, 1.1)
    loads = factor * rng.uniform(0.85, 1.15, len(system.grid.loads))
    values = system.values(
        np.clip(
            system.positions(system.initial) + rng.integers(-2, 3, len(system.devices)),
            system.first,
            system.last,
        )
    )
    pinned = np.flatnonzero(rng.random(len(values)) < rng.choice([0, 0.5, 1]))
    low, high = system.low.copy(), system.high.copy()
    low[pinned] = high[pinned] = values[pinned]
    return Problem(
        Moment(scaled(system.grid, loads, loads, factor)),
        low,
        high,
        Margins(rng.choice([0, 0.005])),
    )


def narrow(system):
    """Limits that few hours can meet."""
    buses = system.grid.buses
    ones = np.ones(len(buses))
    buses = replace(buses, vm_min_pu=0.995 * ones, vm_max_pu=1.015 * ones)
    return replace(system, grid=replace(system.grid, buses=buses))


@pytest.mark.parametrize(
    ("make", "least_infeasible"),
    [
        (awkward_system, 0),
        (lambda: load_study("ieee30-tight").system, 3),
        (lambda: narrow(load_study("ieee30").system), 12),
        (lambda: load_study("ieee118").system, 0),
    ],
    ids=["awkward", "tight", "narrow", "ieee118"],
)
def test_both_solvers_agree_on_random_hours_outages_and_infeasible_limits(make, least_infeasible):
    system, rng = make(), np.random.default_rng(7)
    solvers, infeasible, fallbacks = SolverCache(system), 0, 0
    for out in ([], *([k] for k in rng.choice(len(system.grid.branches), 3).tolist())):
        flow = solvers.flow(Outages(frozenset(out)))
        ours, reference, start = Opf(flow), Opf(flow, "ipopt"), None
        for _ in range(5):
            problem = random_problem(system, rng)
            found, expected = ours.solve(replace(problem, start=start)), reference.solve(problem)
            assert (found.solved, found.feasible) == (expected.solved, expected.feasible)
            assert found.cost_mw == pytest.approx(expected.cost_mw, rel=2e-5)
            if found.feasible:
                plant = flow.solve(problem.moment.injections, found.setting)
                assert plant.loss_mw == pytest.approx(found.loss_mw, rel=1e-5)
            start, infeasible = found.start, infeasible + (not found.feasible)
        fallbacks += ours.counts["fallbacks"]
        assert not reference.counts["fallbacks"]
    assert infeasible >= least_infeasible
    assert fallbacks <= 1  # or Ipopt would be compared with itself


@pytest.mark.parametrize("cuts", [1, 3])
def test_both_solvers_agree_on_a_goal(cuts):
    system, rng = small_study().system, np.random.default_rng(cuts)
    flow, buses = SolverCache(system).flow(), len(system.grid.buses)
    by_setting = rng.normal(size=(cuts, len(system.ids))) / (system.high - system.low)
    goal = Goal(-by_setting @ system.initial, by_setting, 0.01 * rng.normal(size=(cuts, buses)))
    problem, ours = (
        Problem(Moment(at_factor(system.grid)), system.low, system.high, goal=goal),
        Opf(flow),
    )
    found, expected = ours.solve(problem), Opf(flow, "ipopt").solve(problem)
    assert found.setting == pytest.approx(expected.setting, abs=2e-3)
    assert found.loss_mw > ours.solve(replace(problem, goal=None)).loss_mw + 0.01
    assert not ours.counts["fallbacks"]


def test_ipopt_takes_over_and_is_counted(monkeypatch):
    system = small_study().system
    problem = Problem(Moment(at_factor(system.grid)), system.low, system.high)
    opf = SolverCache(system).opf()
    expected = opf.solve(problem)
    monkeypatch.setattr(interior, "minimise", lambda *_: (interior_point.STALLED, 1))
    assert opf.solve(problem).loss_mw == pytest.approx(expected.loss_mw, rel=1e-6)
    assert opf.counts == {"solves": 2, "fallbacks": 1}


def test_a_start_that_is_not_finite_spoils_nothing():
    system = small_study().system
    problem, opf = (
        Problem(Moment(at_factor(system.grid)), system.low, system.high),
        SolverCache(system).opf(),
    )
    good = opf.solve(problem)
    for part in ("x", "row_duals"):
        broken = replace(good.start, **{part: getattr(good.start, part) * np.nan})
        assert opf.solve(replace(problem, start=broken)).loss_mw == pytest.approx(good.loss_mw)


def saddle(start, constant=0.0, stop=False):
    """Minimise x² - y² subject to x - z = constant, with y from -1 to 1. Zero is a saddle point."""
    x, y, z = (np.array([k]) for k in range(3))
    objective = [terms(np.array([sign]), (0, NONE), [(v, 2)]) for sign, v in ((1, x), (-1, y))]
    functions = Functions(joined([*objective, linear(1.0, 1, x), linear(-1.0, 1, z)]), 2, 3)
    rows, columns = (
        np.append(functions.hessian_rows, [3, 3]),
        np.append(functions.hessian_columns, [0, 2]),
    )
    program = Program(
        functions.table,
        functions.jacobian_rows.astype(np.uint32),
        functions.jacobian_columns.astype(np.uint32),
        ldl.analyse(rows, columns, 4, np.array([[2], [3]])),
        np.ones(3),
    )
    limits = np.array(
        [[[-np.inf, -1, -np.inf, constant]], [[np.inf, 1, np.inf, constant]], [[0] * 4]]
    )
    point = interior_point.Point(
        np.array(start, float), np.array([1.0, 0]), np.zeros(3), np.empty(2), np.empty(3)
    )
    how = interior_point.Start(True, 1e-4, 1e-8, 0.0, 1e-5, 60, 6)
    return interior_point.minimise(program, limits, how, point, np.array([stop]))[0], point.x


def test_a_saddle_point_meets_the_first_order_conditions_but_is_left():
    status, x = saddle([0, 0, 0])
    assert status == interior_point.OPTIMAL
    assert np.abs(x) == pytest.approx([0, 1, 0], abs=1e-6)


def test_no_result_is_optimal_with_nan_in_it_or_after_a_stop():
    assert saddle([0, 0.5, np.nan])[0] == interior_point.NOT_FINITE
    assert saddle([0, 0.5, 0], stop=True)[0] == interior_point.STOPPED


def test_a_large_grid_with_every_device_free_needs_no_fallback():
    """The losses are Ipopt's."""
    system = load_study("pegase1354").system
    opf, start = SolverCache(system).opf(), None
    for factor, loss_mw in ((1.0, 1471.473), (0.6, 520.703), (0.9, 1179.640)):
        found = opf.solve(
            Problem(
                Moment(at_factor(system.grid, factor)),
                system.low,
                system.high,
                Margins(0.005),
                start,
            )
        )
        assert found.loss_mw == pytest.approx(loss_mw, rel=2e-5)
        start = found.start
    assert not opf.counts["fallbacks"]


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_an_overload_that_no_setting_removes_leaves_the_voltage_margin_whole(solver):
    grid = {"source": "matpower:case60nordic", "branch_limits": True}
    parallel = {
        "branches": ["36-8", "36-8:2"],
        "ratio": {"min": 0.9, "max": 1.1, "step": 0.0125, "initial": 1.0},
    }
    system = study_from({"grid": grid, "taps": [parallel]}).system
    flow, injections = SolverCache(system).flow(), at_factor(system.grid)
    found = Opf(flow, solver).solve(
        Problem(Moment(injections), system.low, system.high, Margins(0.005))
    )
    assert found.solved and not found.feasible
    assert np.abs(flow.solve(injections, found.setting).vm_pu - 1).max() < 0.095 + 1e-5
