"""Plans and replays. The relaxed losses are from a separate Ipopt model and power flow."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.result import loading, violations
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study, scenario_tables, study_from
from rvsim.methods.linear_lp.optimiser import Optimiser
from rvsim.methods.linear_lp.settings import Settings
from rvsim.opf.problem import Problem
from rvsim.results.verify import verify
from rvsim.scheduling import staircase
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.scheduling.protocol import Context
from tests.commands import rvsim
from tests.flow.odd_grid import odd_hour, odd_system
from tests.limits import vm_excess_pu
from tests.studies import SMALL_TOML, day_request, rows, run, small_study


def planned(system, request, variant="refined", **settings):
    """The plan, and each hour's flow from a cold start."""
    context = Context(system, LocalPool(system), Settings(**settings), variant)
    plan, solvers = Optimiser(context).plan(request), SolverCache(system)
    json.dumps(plan.story, allow_nan=False)
    assert not request.allowance.overspent(system.positions(plan.settings)).any()
    return plan, [
        solvers.flow(hour.outages).solve(hour.injections, setting)
        for hour, setting in zip(request.hours, plan.settings, strict=True)
    ]


def day(name, factors=None, **options):
    """The plan, its loss, and its violations."""
    study = load_study(name) if isinstance(name, str) else name
    request = day_request(study, factors or scenario_tables(name)["load"]["factors"])
    plan, flows = planned(study.system, request, **options)
    network = SolverCache(study.system).flow().network
    broken = [violation for flow in flows for violation in violations(network, flow)]
    return plan, sum(flow.loss_mw for flow in flows), broken


def feeder(**tables):
    """A radial feeder whose source voltage is fixed: only the devices can hold the limits."""
    return study_from(
        {
            "grid": {"source": "matpower:case33bw"},
            "taps": [{"branches": ["1-2"], "ratio": {"min": 0.86, "max": 1.1, "step": 0.02}}],
            "shunts": [{"buses": [14, 30], "mvar": {"min": 0, "max": 1.2, "step": 0.3}}],
            "load": {"factors": [0.4, 0.6, 1.0, 0.8]},
        }
        | tables
    )


@pytest.mark.parametrize(("variant", "most_mw"), [("refined", 8.75), ("paper", 9.0)])
def test_ward_hale(variant, most_mw):
    plan, loss_mw, broken = day("ward-hale", variant=variant)
    assert plan.story["charts"][0]["series"][0]["y"][0] == pytest.approx(11.612, abs=1e-3)
    assert 8.714 <= loss_mw <= most_mw and not broken
    assert plan.story["iterations"] <= 10


def test_ieee118_whole_and_in_five_subsystems():
    (_, whole_mwh, broken), (plan, split_mwh, more) = (day("ieee118", subsystems=k) for k in (1, 5))
    assert not broken and not more
    assert plan.story["subsystems"] == 5
    assert 1976.6 < whole_mwh <= 1.01 * 1976.658
    assert split_mwh == pytest.approx(whole_mwh, rel=0.003)


def test_the_papers_gradient_raises_the_loss_of_ieee118():
    assert day("ieee118", [1.0], variant="paper")[1] > 135


def test_pegase1354_at_peak_in_four_subsystems():
    _, loss_mw, broken = day("pegase1354", [1.0], subsystems=4)
    assert loss_mw <= 1.02 * 1456.567 and not broken


@pytest.mark.parametrize("subsystems", [1, 3])
@pytest.mark.parametrize(
    ("source", "grid"),
    [("case_ieee30", {"active_power": "free"}), ("case5", {}), ("case_ACTIVSg200", {})],
)
def test_near_ipopt_with_free_power_or_ratings_and_no_devices(source, grid, subsystems):
    tables = {"grid": {"source": f"matpower:{source}"} | grid, "load": {"factors": [1.0]}}
    study = study_from(tables)
    system, request = study.system, day_request(study, [1.0])
    solvers, (_, (flow,)) = SolverCache(system), planned(system, request, subsystems=subsystems)
    best = solvers.opf().solve(Problem(request.hours[0], system.low, system.high))
    assert flow.loss_mw == pytest.approx(best.loss_mw, rel=0.02)
    assert not violations(solvers.flow().network, flow)
    if source == "case5":
        assert loading(solvers.flow().network, flow).max() > 0.99
    if grid:
        assert flow.gen_p_mw[0] >= -0.01


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("variant", ["refined", "paper"])
def test_held_controls_stay_on_odd_grids(seed, variant):
    system, rng = odd_system(seed), np.random.default_rng(seed)
    study = small_study()
    budget = replace(study.budget, per_day=np.full(6, 1), min_interval_minutes=np.zeros(6))
    request = day_request(replace(study, system=system, budget=budget), [1.0] * 3)
    held = rng.random(len(system.ids)) < 0.4
    hours = tuple(
        Moment(odd_hour(system, seed + k)[0], Outages(frozenset({11} if k == 1 else ())), step=k)
        for k in range(3)
    )
    allowance = replace(request.allowance, wait_hours=3 * held[:6])
    request = replace(request, hours=hours, held=held, allowance=allowance)
    plan, flows = planned(system, request, variant, subsystems=1 + seed % 3)
    assert all(flow.converged for flow in flows)
    for setting in plan.settings:
        assert np.array_equal(setting[held], system.initial[held], equal_nan=True)
        assert not ((setting < system.low - 1e-9) | (setting > system.high + 1e-9))[~held].any()


def test_the_margin_is_kept_where_it_can_be_and_gives_way_to_the_limits():
    study = load_study("ieee30")
    network = SolverCache(study.system).flow().network
    for margin_pu, kept_pu in ((0.01, 0.01), (0.045, 0.0)):
        request = replace(day_request(study, [1.0]), vm_margin_pu=margin_pu)
        (flow,) = planned(study.system, request)[1]
        assert np.abs(vm_excess_pu(network, flow, kept_pu)).max() < 1e-5


@pytest.mark.parametrize("variant", ["refined", "paper"])
@pytest.mark.parametrize(("vm_pu", "solves_unlimited"), [(0.94, True), (0.5, False)])
def test_a_start_with_no_power_flow_is_rescued(variant, vm_pu, solves_unlimited):
    study = small_study(
        generators={"vm_pu": vm_pu, "q_max_mvar": {"1": 200}},
        grid={"source": "matpower:case14", "vm_pu": [0.5, 1.1]},
    )
    request, engine = day_request(study, [1.8]), SolverCache(study.system).flow()
    start = (request.hours[0].injections, request.setting)
    assert not engine.solve(*start).converged
    assert engine.solve(*start, q_limits=False).converged == solves_unlimited
    (flow,) = planned(study.system, request, variant)[1]
    assert flow.converged and not violations(engine.network, flow)


def test_a_collapsed_hour_and_an_infeasible_one_are_results(tmp_path):
    study = small_study(load={"factors": [0.8, 30.0, 1.7, 0.8]})
    _, hours = run(tmp_path, study, "plan", "linear-lp")
    assert [hour.status for hour in hours] == ["ok", "failed", "violation", "ok"]


def test_refined_mends_what_the_nearest_step_breaks():
    study = feeder()
    system, engine = study.system, SolverCache(study.system).flow()
    plan, _, broken = day(study, [0.4, 0.6, 1.0, 0.8])
    nearest = system.placed(plan.ideal[0], system.positions(plan.ideal[0]))
    assert violations(engine.network, engine.solve(at_factor(system.grid, 0.4), nearest))
    assert not broken


@pytest.mark.parametrize("count", ["operations", "steps"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_the_staircases_are_the_shared_ones(count, cyclic):
    study = small_study(budget={"per_day": 2, "count": count, "cyclic": cyclic})
    system, request = study.system, day_request(study, [0.4, 1.0, 0.5, 0.9, 0.7])
    plan, _ = planned(system, request, "paper")
    ideal = system.relaxed_positions(plan.ideal)
    expected = staircase.fit(system, ideal, request.allowance)
    distance = ((system.positions(plan.settings) - ideal) ** 2).sum(axis=0)
    assert distance == pytest.approx(((expected - ideal) ** 2).sum(axis=0))


def test_the_objectives_trade_loss_against_compensation():
    tables = scenario_tables("ieee118")
    tables["grid"]["vm_pu"] = [0.98, 1.04]
    study, found = study_from(tables), []
    for objective in ("loss", "both", "compensation"):
        plan, loss_mw, broken = day(study, [1.0], objective=objective, mw_per_mvar=0.004)
        assert not broken
        found.append((loss_mw, plan.settings[0, study.system.part["shunt"]].sum()))
    loss_mw, mvar = np.transpose(found)
    assert (np.diff(loss_mw) > 0).all() and (np.diff(mvar) < 0).all()


def test_a_replay_keeps_limits_and_budgets_through_events(tmp_path):
    events = [
        {"kind": "branch_outage", "step": 2, "hours": 3, "branch": "4-7"},
        {"kind": "stuck_device", "step": 0, "device": "shunt:9"},
    ]
    study = small_study(events=events, forecast={"kind": "perfect"})
    summary, hours = run(tmp_path / "linear", study, method="linear-lp")
    yardstick, _ = run(tmp_path / "ipopt", study, variant="paper")
    assert not any(hour.refusals for hour in hours[1:])  # only the first hour shows it to be stuck
    assert summary["violation_hours"] <= yardstick["violation_hours"] <= 2
    assert summary["loss_mwh"] == pytest.approx(yardstick["loss_mwh"], rel=0.01)
    assert len(hours) == summary["steps"]


def test_a_feeder_stays_within_limits_in_closed_loop(tmp_path):
    summary, _ = run(tmp_path, feeder(), method="linear-lp")
    assert (summary["violation_hours"], summary["refusals"]) == (0, 0)


def test_closed_loop_solves_again_only_what_drifted():
    study = small_study()

    def after(memory, factors):
        request = replace(day_request(study, factors), rolling=True, memory=memory)
        return planned(study.system, request)[0]

    first = after(b"", [0.6, 0.8, 0.805, 1.0])
    second = after(first.memory, [0.81, 0.8, 0.99, 0.7])
    assert (first.story["hours_solved"], second.story["hours_solved"]) == (3, 1)
    assert np.array_equal(second.settings, after(first.memory, [0.81, 0.8, 0.99, 0.7]).settings)


def test_subsystem_actors_give_the_local_result_and_it_verifies(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_TOML + "[method.linear-lp]\nsubsystems = 2\n")
    words = ("plan", "s.toml", "--method", "linear-lp")
    rvsim(*words, "--workers", 2, "--out", "ray", cwd=tmp_path)
    run(tmp_path / "local", load_study(tmp_path / "s.toml"), "plan", "linear-lp")
    assert rows(tmp_path / "ray/schedule.csv") == rows(tmp_path / "local/schedule.csv")
    assert verify(tmp_path / "ray").agrees
