import json
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rvsim.errors import InputError
from rvsim.inputs.scenario import load_study
from tests.commands import rvsim
from tests.int_pso.days import QUICK, plan, request
from tests.int_pso.exhaustive import BUDGETS, CASES, costs_mw, least_mwh, small_case
from tests.studies import SMALL_TOML, run, small_study


def quick_study(**tables):
    return small_study(method={"int-pso": QUICK}, **tables)


def stages_of(made, name):
    return [stage for stage in made.story["stages"] if stage["stage"] == name]


def test_ieee9(tmp_path):
    """68.5838 is the best constant setting and 68.3786 the optimum, both from a separate model."""
    summary, hours = run(tmp_path, load_study("ieee9"), "plan", "int-pso")
    stages = hours[0].story["stages"]
    searched = [stage for stage in stages if stage["stage"] == "search"]
    paper = [stage for stage in stages if stage["stage"] == "correction"][-1]
    assert searched[0]["loss_mwh"] == pytest.approx(68.5838, abs=1e-3)
    assert [stage["segments"] for stage in searched[:3]] == [1, 2, 3]
    assert all(a["loss_mwh"] >= b["loss_mwh"] for a, b in pairwise(stages))
    assert 68.378 < summary["loss_mwh"] <= 68.385 < paper["loss_mwh"] <= 68.66
    assert summary["loss_mwh"] == pytest.approx(stages[-1]["loss_mwh"], abs=1e-4)
    assert summary["actions"] == sum(stages[-1]["moves"]) == 8 * stages[-1]["l"]
    assert (summary["violation_hours"], summary["refusals"]) == (0, 0)


def test_ieee14():
    last = plan(load_study("ieee14"), variant="refined", **QUICK).story["stages"][-1]
    assert last["loss_mwh"] <= 229.801 * 1.0005
    assert last["infeasible_hours"] == 0
    assert max(last["moves"]) <= 8


@cache
def searched_case(name):
    study = small_case(name)
    return study, costs_mw(study.system, request(study))


@pytest.mark.parametrize("budget", BUDGETS, ids=lambda budget: "-".join(map(str, budget.values())))
@pytest.mark.parametrize("name", CASES)
def test_tight_budgets_against_exhaustive_search(name, budget):
    study, table_mw = searched_case(name)
    asked, system = request(study, **budget), study.system
    schedule = system.positions(plan(study, asked, "refined", **QUICK).settings)
    found_mwh = table_mw[np.arange(len(schedule)), *(schedule - system.first).T].sum()
    best_mwh = least_mwh(system, table_mw, **budget)
    assert best_mwh > table_mw.reshape(len(schedule), -1).min(axis=1).sum() + 1e-3  # it binds
    assert not asked.allowance.overspent(schedule).any()
    assert found_mwh == pytest.approx(best_mwh, rel=2e-4)


def test_refined_goes_on_from_paper():
    study = small_study()
    paper, refined = (plan(study, variant=v, **QUICK).story["stages"] for v in ("paper", "refined"))
    assert refined[: len(paper)] == paper
    assert refined[-1]["loss_mwh"] < paper[-1]["loss_mwh"]


def test_the_rivals():
    study = load_study("ieee9")
    asked = request(study, [0.6, 0.62, 0.7, 0.8, 0.9, 1.0, 0.85], per_day=6)
    ours = plan(study, asked, **QUICK)
    by_load = plan(study, asked, segments="load-curve", correction=False, **QUICK)
    greedy = plan(study, asked, fewest_moves=False, **QUICK)
    assert stages_of(ours, "search")[1]["first_hours"] == [0, 6]
    assert stages_of(by_load, "search")[1]["first_hours"] == [0, 3]
    assert stages_of(ours, "correction")
    assert not stages_of(by_load, "correction")
    assert stages_of(greedy, "search")[1]["l"] > stages_of(ours, "search")[1]["l"]
    assert greedy.story["splitting_stopped"] == "the next split would break a budget"

    # Its budget stops the splits early, so correction and search have more than one round to go.
    *_, searched, corrected = greedy.story["stages"]
    assert len(stages_of(greedy, "correction")) > 1
    assert (searched["stage"], corrected["stage"]) == ("search", "correction")
    assert corrected["loss_mwh"] == searched["loss_mwh"]


@pytest.mark.parametrize("seed", range(12))
def test_any_allowance_is_kept(seed):
    study, rng = small_study(), np.random.default_rng(seed)
    hours, cyclic = int(rng.choice([1, 2, 5, 7])), seed % 3 == 0
    held = rng.random(len(study.system.ids)) < 0.15
    per_day = rng.integers(0, 4, 4)
    asked = request(
        study,
        rng.uniform(0.5, 1.0, hours),
        per_day=per_day,
        remaining=per_day if cyclic else rng.integers(0, per_day + 1),
        count=["steps", "operations"][seed % 2],
        cyclic=cyclic,
        midnight=-1 if cyclic else rng.integers(1, 6),
        wait_hours=np.where(held[:4], hours, 0 if cyclic else rng.integers(0, 3, 4)),
        gap_hours=rng.integers(1, 4, 4),
    )
    variant = "paper" if seed < 8 else "refined"
    made = plan(study, replace(asked, held=held), variant, particles=5, iterations=3, band=0.0)
    assert not asked.allowance.overspent(study.system.positions(made.settings)).any()
    assert made.settings[:, held] == pytest.approx(np.tile(asked.setting[held], (hours, 1)))


def test_a_25_hour_day_with_the_least_effort():
    study = small_study()
    asked = request(study, np.linspace(0.6, 1, 25))
    made = plan(study, asked, particles=1, iterations=1, max_flows=1)
    assert made.settings.shape == (25, len(study.system.ids))
    assert made.story["splitting_stopped"] == "max_flows is spent"
    assert made.story["power_flows"] <= 4 * 25


def test_a_grid_with_no_devices(tmp_path):
    study = quick_study(taps=[], shunts=[], load={"factors": [0.7, 1.0]})
    summary, _ = run(tmp_path, study, "plan", "int-pso")
    assert summary["loss_mwh"] == pytest.approx(summary["relaxed_mwh"], rel=1e-6)


def test_hours_with_an_outage_or_no_solution(tmp_path):
    outage = {"kind": "branch_outage", "branch": "2-4", "step": 2, "hours": 1}
    study = quick_study(load={"factors": [0.8, 30.0, 0.8, 0.8]}, events=[outage])
    _, hours = run(tmp_path, study, "plan", "int-pso")
    assert [hour.status for hour in hours] == ["ok", "failed", "ok", "ok"]
    assert hours[2].loss_mw > 1.05 * hours[3].loss_mw
    json.dumps(hours[0].story, allow_nan=False)


def test_a_replan_is_seeded_with_the_last_plan_and_costs_little():
    study = small_study()
    asked = replace(request(study), rolling=True)
    first = plan(study, asked, "refined", particles=40, iterations=20)
    positions = study.system.positions(first.settings)
    moved = positions[0] != asked.allowance.positions
    left = request(study, [1.0] * 5, per_day=2, count="operations", cyclic=False).allowance
    left = replace(left, positions=positions[0], remaining=2 - moved)
    later = replace(asked, hours=asked.hours[1:], setting=first.settings[0], memory=first.memory)
    second = plan(study, replace(later, allowance=left), "refined", particles=40, iterations=20)
    assert second.story["stages"][0]["stage"] == "last plan"
    assert (
        second.story["stages"][0]["moves"]
        == (first.story["stages"][-1]["moves"] - 1 * moved).tolist()
    )
    assert second.story["power_flows"] < first.story["power_flows"] / 5

    # Somebody else has moved the devices, and spent the day's budgets.
    spent = replace(left, positions=positions[0] // 2, remaining=np.zeros(4, int))
    third = plan(study, replace(later, allowance=spent), **QUICK)
    assert_array_equal(study.system.positions(third.settings), [spent.positions] * 5)


def test_a_large_grids_plan_stands_between_small_swarms_unless_it_breaks_a_limit(monkeypatch):
    monkeypatch.setattr("rvsim.methods.int_pso.optimiser._BUSES_AN_HOUR", 7)  # every second hour
    study = small_study()
    asked = replace(request(study, [0.6] * 4), rolling=True)
    memory = plan(study, asked, **QUICK).memory

    def flows(step, factor):
        later = request(study, [factor] * 4)
        later = replace(later, hours=later.hours[step : step + 2], rolling=True, memory=memory)
        later = replace(later, allowance=request(study, [factor] * 2).allowance)
        return plan(study, later, **QUICK).story["power_flows"]

    assert flows(1, 0.6) == 0
    assert flows(2, 0.6) > 0 and flows(1, 1.5) > 0


def test_a_closed_loop_day_with_an_outage_keeps_the_margin_and_the_budgets(tmp_path):
    outage = {"kind": "branch_outage", "branch": "2-4", "step": 9}
    study = quick_study(events=[outage], forecast={"kind": "perfect", "vm_margin_pu": 0.005})
    summary, hours = run(tmp_path, study, "replay", "int-pso", variant="paper")
    assert (summary["refusals"], summary["optimiser_failures"]) == (0, 0)
    assert summary["actions"] > 0
    assert max(hour.vm_max_pu for hour in hours if hour.step != 9) < 1.06 - 0.005 + 1e-4


@pytest.mark.parametrize(
    ("key", "value"),
    [("particles", 0), ("iterations", 0), ("band", -0.001), ("segments", "even"), ("max_flows", 0)],
)
def test_bad_settings_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=f"int-pso.*{key}"):
        small_study(method={"int-pso": {key: value}})


def test_the_command_on_ray_gives_the_local_plan_and_its_story(tmp_path):
    settings = "".join(f"{key} = {value}\n" for key, value in QUICK.items())
    (tmp_path / "s.toml").write_text(f"{SMALL_TOML}\n[method.int-pso]\n{settings}")
    rvsim("plan", "s.toml", "--method", "int-pso", "--workers", 2, "--out", "ray", cwd=tmp_path)
    run(tmp_path / "local", quick_study(), "plan", "int-pso")
    for name in ("schedule.csv", "story.json"):
        assert (tmp_path / "ray" / name).read_text() == (tmp_path / "local" / name).read_text()
    assert "Loss and wear after each stage" in (tmp_path / "ray" / "story.json").read_text()
