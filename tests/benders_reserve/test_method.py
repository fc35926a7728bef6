import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rvsim.errors import InputError, RvsimError
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import violations
from rvsim.grid.model import Outages
from rvsim.grid.network import Network
from rvsim.inputs.scenario import load_study, scenario_tables, study_from
from rvsim.methods.benders_reserve.optimiser import Optimiser
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.opf.problem import Problem
from rvsim.scenario.study import Budget
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.scheduling.protocol import Context
from tests.benders_reserve.curves import (
    collapse_at,
    every_setting,
    first_subproblems,
    last_solved,
    searched,
)
from tests.flow.odd_grid import odd_system
from tests.limits import vm_excess_pu
from tests.studies import day_request, run, small_study

METHOD = "benders-reserve"
ieee39 = cache(lambda: load_study("ieee39"))


def plan_of(study, request, variant="refined", **settings):
    context = Context(study.system, LocalPool(study.system), Settings(**settings), variant)
    return Optimiser(context).plan(request)


def flow_of(study, hour, setting):
    network = Network(study.system, hour.outages)
    return network, PowerFlow(network).solve(hour.injections, setting)


@cache
def at_peak(variant, **settings):
    """The plan, with its margin and loss by power flows alone. It must be within every limit."""
    request = day_request(ieee39(), [1.0])
    plan, hour = plan_of(ieee39(), request, variant, **settings), request.hours[0]
    network, flow = flow_of(ieee39(), hour, plan.settings[0])
    assert violations(network, flow) == []
    engine, base = PowerFlow(network), hour.injections
    margin = last_solved(lambda m, start: engine.solve(base.plus(base, m), plan.settings[0], start))
    return plan, margin, flow.loss_mw


def test_ieee39_at_peak():
    (paper, paper_margin, _), (refined, margin, _) = at_peak("paper"), at_peak("refined")
    assert paper.story["before"]["load_margin"] == pytest.approx(0.495, abs=1e-4)
    assert paper.story["after"]["reserve_mvar"] > paper.story["before"]["reserve_mvar"]
    assert paper.story["stop"] == "stop rule"
    assert margin >= 0.575 and margin > paper_margin > 0.495
    assert refined.story["load_margins"] == pytest.approx([margin], abs=1e-4)
    assert refined.relaxed_mw is None


def test_ieee39_at_least_loss_with_and_without_its_banks_in():
    """The figures are from a separate Ipopt model and a bisection."""
    system, (hour,) = ieee39().system, day_request(ieee39(), [1.0]).hours
    solvers, margins = SolverCache(system), []
    for positions in ([system.first, system.last], [[8, 4, 8]] * 2):
        low, high = map(system.placed, (system.low, system.high), positions)
        setting = solvers.opf().solve(Problem(hour, low, high)).setting
        margins.append(collapse_at(solvers.flow().network, hour.injections, setting).margin)
    assert margins == pytest.approx([0.538, 0.580], abs=1e-3)


def test_the_story_can_be_drawn():
    story = json.loads(json.dumps(at_peak("paper")[0].story, allow_nan=False))
    curves, factors = story["charts"]
    assert [series["name"] for series in curves["series"]] == ["before", "after"]
    assert curves["series"][0]["x"][-1] == pytest.approx(0.495, abs=1e-4)
    assert [sum(series["y"]) for series in factors["series"]] == pytest.approx([1, 1], abs=1e-5)
    assert all(len(row) == len(t["columns"]) for t in story["tables"] for row in t["rows"])


def test_the_undecomposed_solution_raises_the_reserve_too():
    story = at_peak("paper", decompose=False)[0].story
    assert story["stop"] == "undecomposed"
    assert story["after"]["reserve_mvar"] > story["before"]["reserve_mvar"]


def test_the_iteration_cap_says_when_it_was_hit():
    assert not at_peak("paper")[0].story["iteration_cap_hit"]
    story = at_peak("paper", max_iterations=1)[0].story
    assert story["iteration_cap_hit"] and "max_iterations" in story["notes"][0]


def test_least_loss_for_a_required_margin():
    results = [at_peak("refined", required_margin=wanted) for wanted in (0.3, 0.57, 0.61)]
    margins, losses_mw = np.array([result[1:] for result in results]).T
    assert margins[0] == pytest.approx(0.538, abs=5e-3)  # that of least loss
    assert 0.57 <= margins[1] < 0.575 and 0.61 <= margins[2] < 0.615
    assert losses_mw[0] < losses_mw[1] < losses_mw[2] < at_peak("refined")[2]


def test_a_required_margin_out_of_reach_is_approached_and_named():
    plan, margin, _ = at_peak("refined", required_margin=2.0)
    assert margin > 0.6 and "not reached" in plan.story["notes"][0]


def test_the_papers_growth_at_chosen_buses():
    story = at_peak("refined", growth="reserve", buses=(4, 8))[0].story
    assert story["after"]["load_margin"] > story["before"]["load_margin"] > 0.6


def test_the_search_finds_the_best_banks_and_the_cut_bounds_them_all():
    solvers, first, cut, second = first_subproblems(ieee39().system, 1.0)
    system, gains_mvar = solvers.system, []
    for sub in (first, replace(first, setting=second.setting)):
        (search, found), (every, reserves_mvar) = (
            searched(solvers, sub),
            every_setting(solvers, sub),
        )
        assert search.reserve_mvar(found) == pytest.approx(reserves_mvar.max(), abs=1e-6)
        assert len(search.scored) < 9**3 / 4

        worst, hour = every[reserves_mvar.argmin()], sub.case.hour
        flow = solvers.flow().solve(hour.injections, system.placed(sub.setting, worst), None, False)
        bound_mvar = cut.at_devices(system.values(worst)) + cut.by_vm_pu @ flow.vm_pu
        gains_mvar.append(np.ptp(reserves_mvar))
        assert bound_mvar >= 0.95 * gains_mvar[-1]  # it is of first order
        assert sub is not first or bound_mvar <= 2 * gains_mvar[0]  # and close where it was made
    assert gains_mvar[1] > 2 * gains_mvar[0]  # the cut made the master leave room for the banks


def test_a_day_keeps_its_budget_and_limits_and_refined_is_not_worse():
    tables = scenario_tables("ieee39")
    tables["budget"] = {"per_day": 1}
    study = study_from(tables)
    request = day_request(study, [1.0, 0.62, 1.0])
    plans = [plan_of(study, request, variant) for variant in ("paper", "refined")]
    for plan in plans:
        assert not request.allowance.overspent(study.system.positions(plan.settings)).any()
        for hour, setting in zip(request.hours, plan.settings, strict=True):
            assert violations(*flow_of(study, hour, setting)) == []
    assert sum(plans[1].story["load_margins"]) > sum(plans[0].story["load_margins"])


def priced_plan(move, rolling=False, variant="refined", **settings):
    """The moves of a plan that keeps every limit, and its load margins."""
    study = small_study(
        grid={"source": "matpower:case14", "vm_pu": [0.94, 1.1]},
        objective={"loss_per_mwh": 50, "move": move},
    )
    request = replace(day_request(study, [1.0, 1.0]), rolling=rolling)
    plan = plan_of(study, request, variant, max_iterations=1, **settings)
    assert violations(*flow_of(study, request.hours[0], plan.settings[0])) == []
    moves = request.allowance.charges(study.system.positions(plan.settings)).sum()
    return moves, np.array(plan.story["load_margins"])


@pytest.mark.parametrize("rolling", [False, True])
def test_a_move_is_made_only_if_its_margin_is_worth_its_price(rolling):
    (free, most), (cheap, more), (dear, least) = (priced_plan(p, rolling) for p in (0, 8, 1000))
    assert free > cheap > dear == 0
    assert most[0] >= more[0] > least[0]
    gained_mwh = 2 * 259 * (more[0] - least[0])  # two hours of IEEE 14's load
    assert 0.01 * gained_mwh * 50 > 8 * cheap
    assert priced_plan(1000, rolling, margin_worth=1e4)[0] >= cheap
    assert priced_plan(1000, rolling, "paper")[0] == 0


def test_a_required_margin_is_bought_with_few_moves_at_any_price():
    unmoved = priced_plan(1000)[1].max()
    assert priced_plan(1000, required_margin=unmoved - 0.05)[0] == 0
    (free, _), (dear, margins) = (priced_plan(p, required_margin=unmoved + 0.03) for p in (0, 1000))
    assert 0 < dear < free and (margins >= unmoved + 0.03).all()


@pytest.mark.parametrize("variant", ["paper", "refined"])
def test_held_controls_the_voltage_margin_and_outages(variant):
    study = small_study(grid={"source": "matpower:case14", "vm_pu": [0.94, 1.1]})
    system, request = study.system, day_request(study, [0.8, 0.8])
    held = np.isin(system.ids, ["tap:4-7", "vm:2"])
    hours = (request.hours[0], replace(request.hours[1], outages=Outages(frozenset({3}))))
    allowance = replace(request.allowance, wait_hours=2 * held[system.part["devices"]])
    request = replace(request, hours=hours, held=held, allowance=allowance, vm_margin_pu=0.01)
    plan = plan_of(study, request, variant)
    assert (plan.settings[:, held] == system.initial[held]).all()
    assert plan.story["load_margins"][1] < plan.story["load_margins"][0]
    assert (plan.settings[:, 1] != system.initial[1]).any()  # the other tap
    for hour, setting in zip(hours, plan.settings, strict=True):
        assert abs(vm_excess_pu(*flow_of(study, hour, setting), 0.01)).max() < 1e-5


def test_hours_with_no_solution_or_no_load_spoil_no_other(tmp_path):
    study = small_study(load={"factors": [0.8, 30.0, 0.0, 0.8]})
    _, hours = run(tmp_path, study, "plan", METHOD, stability=True)
    assert [hours[k].status for k in (0, 1, 3)] == ["ok", "failed", "ok"]
    assert np.isfinite([hour.load_margin for hour in hours]).tolist() == [True, False, False, True]
    no_solution, no_load = hours[0].story["notes"]
    assert "step 1" in no_solution and "base case has no solution" in no_solution
    assert "step 2" in no_load and "growth direction is zero" in no_load


@pytest.mark.parametrize("hold", [False, True])
def test_an_odd_grid_with_mw_and_mvar_controls_free_or_held_to_their_schedules(hold):
    system = odd_system(0)
    none = np.zeros(len(system.devices), int)
    study = replace(small_study(), system=system, budget=Budget(none + 2, none))
    held = np.isin(system.kinds, ("p", "q")) & hold
    plan = plan_of(study, replace(day_request(study, [1.0]), held=held))
    assert_array_equal(np.isnan(plan.settings[0]), held)
    assert plan.story["after"]["load_margin"] > plan.story["before"]["load_margin"]


def test_a_grid_with_no_devices():
    study = study_from({"grid": {"source": "matpower:case9"}})
    story = plan_of(study, day_request(study, [1.0])).story
    assert story["after"]["load_margin"] > story["before"]["load_margin"] + 0.1


def test_a_grid_with_no_controllable_generator():
    feeder = {"grid": {"source": "matpower:case33bw"}}
    with pytest.raises(RvsimError, match="no controllable generator"):
        plan_of(study_from(feeder), day_request(study_from(feeder), [1.0]))
    bank = {"buses": [18], "mvar": {"min": 0, "max": 0.6, "step": 0.3, "initial": 0}}
    study = study_from(feeder | {"shunts": [bank]})
    plan = plan_of(study, day_request(study, [1.0]))
    assert "no controllable generator" in plan.story["notes"][0]
    assert plan.settings[0, 0] == pytest.approx(0.6)


@pytest.mark.parametrize(("buses", "words"), [([4, 99], "no bus 99"), ([7], "direction is zero")])
def test_bad_buses_are_found_in_the_scenario(buses, words):
    with pytest.raises(InputError, match=words):
        small_study(method={METHOD: {"buses": buses}})


def test_a_rolling_plan_searches_only_what_drifted_and_depends_only_on_its_request():
    study = small_study()
    first = plan_of(study, replace(day_request(study, [0.7, 0.9, 0.901]), rolling=True))
    request = replace(day_request(study, [0.905, 0.9, 1.0]), rolling=True, memory=first.memory)
    second, again = plan_of(study, request), plan_of(study, request)
    assert (first.story["searches"], second.story["searches"]) == (2, 1)
    assert_array_equal(second.settings, again.settings)
    assert second.memory == again.memory


def test_in_closed_loop_the_margin_beats_the_fixed_baselines(tmp_path):
    study = small_study(load={"factors": [0.7] * 12 + [1.0] * 12}, forecast={"kind": "perfect"})
    summary, ours = run(tmp_path / "ours", study, "replay", METHOD, stability=True)
    _, fixed = run(tmp_path / "fixed", study, "replay", "fixed", stability=True)
    assert [summary[key] for key in ("violation_hours", "refusals", "optimiser_failures")] == [
        0
    ] * 3
    assert all(a.load_margin > b.load_margin for a, b in zip(ours, fixed, strict=True))
