"""Plans that survive the listed outages, as PYPOWER sees them."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.limits import security_bands_pu
from rvsim.flow.margins import Margins
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.methods.registry import OPTIMISERS
from rvsim.opf.problem import Problem
from rvsim.runs.run import load_loop, play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.pool import LocalPool
from rvsim.scheduling.securing import Securing
from rvsim.scheduling.settling import settled
from rvsim.store.store import Store
from tests.security.second_opinion import SecondOpinion, with_meshed_outages
from tests.studies import run, small_study

# The least secure loss in MW with continuous devices, by a model with a copy of the grid for each
# of the worst outages.
BY_COPIES = {"ieee39": {0.61: 18.624, 1.0: 43.583}, "ieee118": {0.61: 42.336, 1.0: 115.006}}
LINES = ["branch:1-2", "branch:9-10", "branch:9-14", "branch:4-7", "generator:6"]


def short_study(factors=(0.9, 1.0), **tables):
    return small_study(
        **{"load": {"factors": list(factors)}, "security": {"outages": LINES}} | tables
    )


def breaches(study, hours):
    return [SecondOpinion(study, hour).breaches_pu() for hour in hours]


@pytest.mark.parametrize("name", BY_COPIES)
def test_a_plan_is_secure_and_near_the_least_secure_loss(name, tmp_path):
    study = with_meshed_outages(scenario_tables(name) | {"load": {"factors": [0.61, 1.0]}})
    summary, hours = run(tmp_path, study, "plan")
    assert summary["violation_hours"] == 0 and summary["lasting_outages"] == []
    for hour, least_mw in zip(hours, BY_COPIES[name].values(), strict=True):
        assert hour.loss_mw == pytest.approx(least_mw, rel=0.005) and hour.binding_outages
        # The benchmark tries all of IEEE 118's.
        tried = hour.binding_outages if name == "ieee118" else None
        assert SecondOpinion(study, hour).breaches_pu(tried) == {}


@pytest.mark.parametrize("method", [*OPTIMISERS, "constant"])
def test_every_method_plans_securely(method, tmp_path):
    summary, hours = run(tmp_path, study := short_study(), "plan", method)
    assert summary["violation_hours"] == 0 and breaches(study, hours) == [{}, {}]


def test_without_enforce_the_plan_is_that_of_no_security_and_fails(tmp_path):
    study = short_study(security={"outages": LINES, "enforce": False})
    summary, hours = run(tmp_path / "counted", study, "plan")
    plain = run(tmp_path / "plain", replace(study, security=None), "plan")[0]
    assert summary["loss_mwh"] == plain["loss_mwh"] and all(breaches(study, hours))


def test_a_closed_loop_is_secure_and_resumes_to_the_same_settings(tmp_path):
    study = short_study([0.8, 0.9, 1.0, 0.95])
    _, whole = run(tmp_path / "whole", study)
    assert not any(breaches(study, whole))
    spec = make_spec(study, "replay", RunOptions(method="three-stage"))
    with Store.create(tmp_path / "cut", study, spec) as store:
        loop = load_loop(store, LocalRuntime())
        loop.play_hour(), loop.play_hour()
        play(store, LocalRuntime())
        assert np.array_equal([h.setting for h in store.hours()], [h.setting for h in whole])


@pytest.mark.parametrize("kind", ["plan", "replay"])
def test_dead_bands_and_a_price_on_orders_do_not_undo_security(kind, tmp_path):
    tables = {"controls": {"vm_dead_band_pu": 0.003}}
    tables["objective"] = {"loss_per_mwh": 50, "set_point": 5}
    study = short_study([0.9, 0.92, 0.94], **tables)
    summary, hours = run(tmp_path, study, kind, variant="paper")
    assert not any(breaches(study, hours))
    set_points = np.array([study.system.initial, *(hour.setting for hour in hours)])
    changes_pu = np.abs(np.diff(set_points[:, study.system.part["vm"]], axis=0))
    assert changes_pu[changes_pu > 0].min() >= 0.003 and summary["set_point_orders"] <= 8


def test_an_outage_that_no_setting_secures_is_named_and_not_chased(tmp_path):
    # Without line 6-10, the reactor at bus 6 hangs on one long line.
    tables = {"grid": {"source": "matpower:case24_ieee_rts"}, "load": {"factors": [1.0]}}
    tables["taps"] = [{"branches": "all", "ratio": {"min": 0.9, "max": 1.1, "step": 0.01}}]
    study = with_meshed_outages(tables)
    summary, hours = run(tmp_path / "all", study, "plan")
    assert summary["lasting_outages"] == list(*breaches(study, hours)) == ["branch:6-10"]
    others = [label for label in study.security.labels if label != "branch:6-10"]
    without = study_from(tables | {"security": {"outages": others}})
    least_mwh = run(tmp_path / "others", without, "plan")[0]["loss_mwh"]
    assert summary["loss_mwh"] == pytest.approx(least_mwh, rel=1e-3)


def test_a_large_grids_fewer_rounds_secure_a_closed_loop_too(tmp_path, monkeypatch):
    for module in ("rvsim.control.security", "rvsim.scheduling.securing"):
        monkeypatch.setattr(f"{module}.LARGE_BUSES", 0)
    summary, hours = run(tmp_path, study := short_study([0.8, 0.9, 1.0]), variant="paper")
    assert summary["optimiser_failures"] == 0 and not any(breaches(study, hours))


def test_the_intact_grids_limits_come_before_security(tmp_path):
    # Only voltages that the intact grid may not have would survive this outage.
    security = {"outages": ["branch:9-14"], "vm_pu": [1.04, 1.2]}
    study = short_study([1.0], security=security, shunts=[])
    summary, hours = run(tmp_path / "tight", study, "plan")
    assert summary["violation_hours"] == 0 and summary["lasting_outages"] == ["branch:9-14"]
    wide = {"source": "matpower:case14", "vm_pu": [0.94, 1.15]}
    study = short_study([1.0], security=security, shunts=[], grid=wide)
    summary, hours = run(tmp_path / "wide", study, "plan")
    assert summary["lasting_outages"] == [] and breaches(study, hours) == [{}]


def securing(study, margins=Margins(), extremes=(), solver="auto"):  # noqa: B008
    system = study.system
    problem = Problem(Moment(at_factor(system.grid)), system.low, system.high, margins)
    pool = CountingPool(LocalPool(system), solver)
    return Securing(pool, system, study.security, problem, extremes)


def test_the_margins_hold_after_an_outage(tmp_path):
    study = short_study([1.0], security={"outages": LINES[1:]})
    grid, (hour,) = study.system.grid, run(tmp_path, study, "plan")[1]
    loads = [at_factor(grid, factor) for factor in (0.93, 1.07)]
    assert any(SecondOpinion(study, hour, load).breaches_pu() for load in loads)
    extremes = [load.plus(hour.moment.injections, -1) for load in loads]
    steps = securing(study, Margins(0.008), extremes)
    hour = replace(hour, setting=steps.solved(steps.problem, settled(steps, None).cuts)[0].setting)
    assert not any(SecondOpinion(study, hour, load).breaches_pu() for load in loads)


def test_a_cut_follows_the_voltage_after_its_outage(tmp_path):
    study = short_study([1.0], security={"outages": LINES[1:], "vm_pu": [1.05, 1.06]})
    system, steps = study.system, securing(study)
    hour = run(tmp_path, study, "plan", "fixed")[1][0]
    point = steps.point(hour.setting)
    cuts = steps.renewed(None, steps.full_survey(point, None, []))
    change = (
        np.random.default_rng(0).normal(size=len(system.ids)) * (system.high - system.low) / 2e3
    )
    moved = steps.point(hour.setting + change)
    opinion = SecondOpinion(study, replace(hour, setting=moved.setting))
    after_pu = np.array([opinion.vm_pu(out) for out in study.security.outages])[
        cuts.outage, cuts.bus
    ]
    assert len(cuts) > 10 and np.abs(after_pu - cuts.vm_pu).max() > 5e-5
    assert cuts.at(moved.flows[0].vm_pu, moved.setting) == pytest.approx(after_pu, abs=3e-6)


def test_both_solvers_price_cuts_that_cannot_be_kept_alike():
    study = short_study(security={"outages": LINES, "vm_pu": [1.04, 1.06]})
    steps = securing(study, margins := Margins(0.003))
    cuts = steps.renewed(None, steps.full_survey(steps.point(study.system.initial), None, []))
    ours, point = steps.solved(steps.problem, cuts)
    beyond_pu = cuts.at(point.flows[0].vm_pu, ours.setting) - security_bands_pu(cuts, margins)[0]
    assert (cuts.outward * beyond_pu).max() > 1e-3 and not ours.feasible
    theirs, _ = securing(study, margins, solver="ipopt").solved(steps.problem, cuts)
    assert theirs.cost_mw == pytest.approx(ours.cost_mw, rel=1e-4)
