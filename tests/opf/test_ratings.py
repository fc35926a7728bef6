"""Ratings that are added as they come near, overloads that last, and hours with no solution."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim import feedback
from rvsim.flow.margins import Margins
from rvsim.flow.result import loading
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.numerics import interior_point
from rvsim.opf import interior, ratings
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from rvsim.scheduling.pool import SolverCache
from rvsim_services.cli.output import Terminal
from tests.flow.odd_grid import small_case
from tests.studies import small_study

SYSTEM = small_study().system
PEAK = Problem(Moment(at_factor(SYSTEM.grid)), SYSTEM.low, SYSTEM.high)
TRANSFORMER, RADIAL = (SYSTEM.grid.branch_labels.index(label) for label in ("5-6", "7-8"))


def with_branches(system, **columns):
    grid = system.grid
    return replace(system, grid=replace(grid, branches=replace(grid.branches, **columns)))


def rated(shares, system=SYSTEM):
    """The power flow with each branch rated at twice its flow at least loss, or at its share."""
    solvers = SolverCache(system)
    flow = solvers.flow().solve(PEAK.moment.injections, solvers.opf().solve(PEAK).setting)
    carried_mva = np.maximum(abs(flow.s_from_mva), abs(flow.s_to_mva))
    rating_mva = 2 * carried_mva + 20
    for branch, share in shares.items():
        rating_mva[branch] = share * carried_mva[branch]
    return SolverCache(with_branches(system, rating_mva=rating_mva)).flow()


def loadings(flow, solution):
    return loading(flow.network, flow.solve(PEAK.moment.injections, solution.setting))


def test_ratings_that_are_added_as_they_come_near_give_the_optimum_with_all(monkeypatch):
    flow = rated({TRANSFORMER: 0.97})
    expected = Opf(flow, "ipopt").solve(PEAK)
    monkeypatch.setattr(ratings, "SMALL_BUSES", 0)
    opf = Opf(flow)
    found = opf.solve(PEAK)
    assert found.feasible and found.loss_mw == pytest.approx(expected.loss_mw, rel=1e-6)
    assert loadings(flow, found)[TRANSFORMER] == pytest.approx(1, abs=1e-5)
    assert opf.counts == {"solves": 2}
    opf.solve(replace(PEAK, start=found.start))
    assert opf.counts == {"solves": 3}  # the start has brought the rating along


@pytest.mark.parametrize("small_buses", [0, 150])
def test_a_rating_keeps_its_margin_unless_its_overload_lasts(monkeypatch, small_buses):
    monkeypatch.setattr(ratings, "SMALL_BUSES", small_buses)
    flow, rise = rated({TRANSFORMER: 1.005}), np.full(len(SYSTEM.grid.branches), 0.02)
    careful = replace(PEAK, margins=Margins(rise_loading=rise))
    assert loadings(flow, Opf(flow).solve(careful))[TRANSFORMER] == pytest.approx(0.98, abs=1e-5)
    flow = rated({0: 0.5})
    assert Opf(flow).solve(careful).loss_mw == pytest.approx(Opf(flow).solve(PEAK).loss_mw)


def test_the_rounding_in_a_short_branchs_loading_does_not_stop_the_solver():
    z_pu, y_pu = SYSTEM.grid.branches.z_pu.copy(), SYSTEM.grid.branches.y_from_pu.copy()
    z_pu[RADIAL], y_pu[RADIAL] = 1e-5j, 1e-3j  # with its charging, it is no tie
    opf = Opf(rated({RADIAL: 3}, with_branches(SYSTEM, z_pu=z_pu, y_from_pu=y_pu)))
    assert opf.solve(PEAK).feasible and not opf.counts["fallbacks"]


def test_little_loss_is_given_up_for_an_overload_that_lasts_and_the_others_are_removed():
    curable = Opf(rated({TRANSFORMER: 0.97})).solve(PEAK)
    flow = rated({0: 0.5, TRANSFORMER: 0.97})
    found, chased = Opf(flow).solve(PEAK), Opf(flow).solve(replace(PEAK, chase=True))
    assert chased.loss_mw > 1.02 * curable.loss_mw and chased.needs_repair
    assert found.loss_mw < 1.002 * curable.loss_mw
    assert not found.feasible and not found.needs_repair
    assert found.lasting.branches.tolist() == [0]
    assert found.lasting.loading[0] == pytest.approx(loadings(flow, chased)[0], rel=1e-5)
    assert loadings(flow, found)[TRANSFORMER] < 1 + 1e-5


def test_an_hour_with_no_solution_is_found_out_without_ipopt():
    opf = SolverCache(SYSTEM).opf()
    assert not opf.solve(replace(PEAK, moment=Moment(at_factor(SYSTEM.grid, 5)))).solved
    assert not opf.counts["fallbacks"]


def test_an_hour_with_a_power_flow_has_an_optimum_however_low_its_voltage(tmp_path):
    grid = small_case(tmp_path, [(3, 0, 0), (1, 0, 0)], [(1, 0, -999, 999, 1)], [(1, 2, 0, 1, 1)])
    system = with_branches(System(grid), y_to_pu=np.array([-2j]))  # a divider: 1 / (1 + 2)
    problem = Problem(Moment(at_factor(system.grid)), system.initial, system.initial)
    found = (opf := SolverCache(system).opf()).solve(problem)
    assert found.solved and found.start.x[opf.layout.vm] == pytest.approx([1, 1 / 3])


def test_progress_says_when_solves_fall_back(monkeypatch, capsys):
    monkeypatch.setattr(interior, "minimise", lambda *_: (interior_point.STALLED, 1))
    with feedback.listening(Terminal()), feedback.progress("a plan") as progress:
        progress(0, 24)
        SolverCache(SYSTEM).opf().solve(PEAK)
    assert "falling back to Ipopt" in capsys.readouterr().err
