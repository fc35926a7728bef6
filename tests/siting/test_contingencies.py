import json

import numpy as np
import pytest

from rvsim.errors import InputError
from rvsim.flow.betweenness import betweenness_mw
from rvsim.flow.contingencies import BaseCase, outage_of
from rvsim.flow.opening import bridges
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.scheduling.outages import try_on
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.studies.contingencies import ContingencyOptions, contingency_figures
from rvsim.studies.outage_cases import as_in_file
from tests.commands import rvsim
from tests.flow.odd_grid import small_case
from tests.siting import reference


def carried_mw(grid):
    system = System(grid)
    return betweenness_mw(Network(system), at_factor(grid), system.initial)


def study(grid, **options):
    system = System(read_grid(grid) if isinstance(grid, str) else grid)
    return contingency_figures(as_in_file(system), LocalPool(system), ContingencyOptions(**options))


def test_betweenness_of_three_buses_worked_out_on_paper(tmp_path):
    # Bus 1 gives 100 MW; bus 2 takes 36 and bus 3 takes 64, so the pairs weigh 60 and 80.
    # With x = 0.1, 0.2, 0.1 on 1-2, 1-3, 2-3, a unit from 1 to 2 loads them 3/4, 1/4, -1/4,
    # and one from 1 to 3 loads each 1/2. That makes 45 + 40, 15 + 40 and -15 + 40.
    lines = [(1, 2, 0, 0.1, 1), (1, 3, 0, 0.2, 1), (2, 3, 0, 0.1, 1)]
    buses = [(3, 0, 0), (1, 36, 0), (1, 64, 0)]
    grid = small_case(tmp_path, buses, [(1, 0, -99, 99, 1)], lines)
    assert carried_mw(grid) == pytest.approx([85, 55, 25])


def test_islands_trade_only_within_themselves(tmp_path):
    buses = [(3, 0, 0), (1, 9, 0), (3, 0, 0), (1, 16, 0), (1, 5, 0)]
    units = [(1, 0, -99, 99, 1), (3, 0, -99, 99, 1)]
    lines = [(1, 2, 0, 0.1, 1), (3, 4, 0.1, 0, 1), (4, 5, 0, 0.1, 0)]
    assert carried_mw(small_case(tmp_path, buses, units, lines)) == pytest.approx([9, 16, 0])


@pytest.mark.parametrize("name", ["case14", "case30"])
def test_betweenness_is_the_sum_over_pairs(name):
    expected = reference.betweenness(name)
    assert carried_mw(read_grid(f"matpower:{name}")) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("q_limits", [True, False])
def test_the_command_agrees_with_pypower_on_every_outage_of_ieee14(q_limits):
    flags = [] if q_limits else ["--no-q-limits"]
    figures = json.loads(rvsim("contingencies", "matpower:case14", "--json", *flags).stdout)
    rows = {row["branch"]: row for row in figures["outages"]}
    assert next(iter(rows)) == "1-2"
    assert (rows["7-8"]["status"], rows["7-8"]["cut_off"]) == ("islanded", [8])
    assert (figures["counts"]["unsolved"], figures["left_out"]) == (q_limits, [])
    for k, label in enumerate(read_grid("matpower:case14").branch_labels):
        solved = reference.solve("case14", k, q_limits=q_limits)
        assert rows[label]["converged"] == (solved is not None)
        if solved is None:
            assert "reactive limits" in rows[label]["reason"]
        else:
            vm_pu = np.array(list(rows[label]["vm"].values()), float)
            assert vm_pu == pytest.approx(reference.voltages(solved), abs=1e-6, nan_ok=True)


def test_outages_of_ieee118_agree_with_pypower():
    system = System(read_grid("matpower:case118"))
    labels = ["8-9", "8-5", "38-65", "12-117", "85-86", "49-54:2", "76-77"]
    branches = np.array([system.grid.branch_labels.index(label) for label in labels])
    point = BaseCase(Moment(at_factor(system.grid)), system.initial).with_start(SolverCache(system))
    trial = point.trial(outage_of(system.grid, branch) for branch in branches)
    _, *found = try_on(LocalPool(system), trial).results.values()
    for branch, outcome in zip(branches, found, strict=True):
        expected = reference.voltages(reference.solve("case118", branch))
        assert outcome.vm_pu == pytest.approx(expected, abs=1e-6, nan_ok=True)
    assert (found[3].cut_off, found[3].unserved_mw) == ([117], 20)


def test_severity_puts_lost_load_first_and_open_branches_are_named():
    figures = study("matpower:case33bw", by="severity")
    unserved_mw = [row["unserved_mw"] for row in figures["outages"]]
    assert unserved_mw[0] == pytest.approx(3.715)
    assert unserved_mw == sorted(unserved_mw, reverse=True)
    assert (len(unserved_mw), len(figures["left_out"])) == (32, 5)


def test_draws_follow_the_probabilities_and_the_seed():
    def shares(**options):
        figures = study("matpower:case9", probabilities={"4-5": 0.6, "5-6": 0.0}, **options)
        assert len(figures["outages"]) + len(figures["left_out"]) == 9
        return {row["branch"]: row["probability"] for row in figures["outages"]}

    exact = shares()
    assert "5-6" not in exact
    assert (exact["4-5"], exact["8-9"]) == pytest.approx((0.6, 0.4 / 7))
    assert shares(samples=100_000) == pytest.approx(exact, abs=0.01)
    assert shares(samples=5, seed=1) == shares(samples=5, seed=1) != shares(samples=5, seed=2)


@pytest.mark.parametrize(
    ("probabilities", "cause"),
    [
        ({"4-55": 0.1}, "no branch '4-55'; did you mean '4-5'"),
        ({"4-5": -0.1}, "branch 4-5 has -0.1"),
        ({"4-5": 0.7, "5-6": 0.7}, "add up to 1.4"),
    ],
)
def test_bad_probabilities_are_refused_by_name(probabilities, cause):
    with pytest.raises(InputError, match=cause):
        study("matpower:case9", probabilities=probabilities)


def test_the_printed_study_accounts_for_every_outage():
    lines = rvsim("contingencies", "matpower:case14").stdout.splitlines()
    assert lines[2].startswith("1-2") and "unsolved" in lines[2]
    assert "20 of 20 outages: 1 unsolved, 1 islanded" in lines[-1]


@pytest.mark.parametrize("source", ["matpower:case300", "matpower:case33bw"])
def test_bridges_are_the_branches_whose_loss_cuts_buses_off(source):
    system = System(read_grid(source))
    whole = Network(system)
    cutting = [
        (Network(system, Outages(frozenset([k]))).live != whole.live).any()
        for k in range(len(system.grid.branches))
    ]
    assert bridges(whole).tolist() == cutting
