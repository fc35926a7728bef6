"""Snapshots: `recorded` against a separate solver, the matching of parts, times and refusals."""

import shutil

import numpy as np
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.inputs.scenario import study_from
from rvsim.scheduling.protocol import Plan
from tests.history.cases import case, history_study, snapshots, write
from tests.studies import run

HOURS = [f"2024-03-04_{hour:02}00.m" for hour in range(6)]
TAPS = [{"branches": ["4-7"], "ratio": {"min": 0.928, "max": 1.028, "step": 0.01}}]


def operated(k, own):
    own["gen"][1, 5] += 0.002 * k
    own["gen"][4, 7] = k not in (2, 3)
    own["branch"][3, 10] = k != 4
    own["branch"][7, 8] += 0.01 * (k % 2)
    own["branch"][9, 8] += 0.0037 * k
    own["bus"][8, 5] = 19 * (k != 1)


def losses(folder, study, **options):
    summary, hours = run(folder / "run", study, method="recorded", **options)
    assert summary["refusals"] == 0
    return [hour.loss_mw for hour in hours]


def test_recorded_gives_each_loss_whatever_the_budget_and_verifies(tmp_path):
    expected = snapshots(tmp_path, HOURS, operated)
    prices = {"loss_per_mwh": 1, "move": 3}
    study = history_study(tmp_path, taps=TAPS, budget={"per_day": 1}, objective=prices)
    summary, hours = run(tmp_path / "run", study, method="recorded")
    assert [hour.loss_mw for hour in hours] == pytest.approx(expected, rel=1e-8)
    assert (summary["actions"], summary["refusals"], summary["cost_by_kind"]["moves"]) == (
        12,
        0,
        36,
    )
    assert not api.verify(tmp_path / "run", runtime="local")["findings"]


def test_an_optimiser_knows_the_statuses_ahead_and_starts_from_the_record(tmp_path):
    snapshots(tmp_path, HOURS, operated)
    trip = {"kind": "branch_outage", "branch": "2-5", "step": 1}
    study, seen = history_study(tmp_path, events=[trip]), []

    class Watching:
        def __init__(self, context):
            pass

        def plan(self, request):
            seen.append(
                [(set(h.outages.branches), set(h.outages.generators)) for h in request.hours]
            )
            return Plan(request.setting[None])

    _, hours = run(tmp_path / "run", study, method="Watching", own=Watching)
    assert seen[0] == [(set(), set())] * 2 + [(set(), {4})] * 2 + [({3}, set()), (set(), set())]
    assert seen[3] == [({4}, {4}), ({3, 4}, set()), ({4}, set())]
    assert seen[5] == [({4}, set())]
    assert hours[-1].setting[study.system.index["vm:2"]] == 1.045
    assert study.known().record is None and not study.known().profile.actual.size


def test_an_optimisers_run_verifies_and_is_set_against_the_record(tmp_path):
    expected = snapshots(tmp_path, HOURS, operated)
    study = history_study(tmp_path, grid={"source": "matpower:case14", "vm_pu": [0.95, 1.1]})
    summary, _ = run(tmp_path / "run", study, variant="paper")
    assert summary["loss_mwh"] < sum(expected) and summary["optimiser_failures"] == 0
    assert not api.verify(tmp_path / "run", runtime="local")["findings"]
    page = api.report(tmp_path / "run").read_text()
    saved = f"Against recorded, three-stage saved {sum(expected) - summary['loss_mwh']:.3f} MWh"
    assert page.index(saved) < page.index("Against local")
    assert "matches the snapshots’ own solutions in 6 hours" in page


def test_parts_may_appear_vanish_and_change_their_order(tmp_path):
    rng = np.random.default_rng(0)

    def change(k, own):
        if k in (1, 2):  # a unit, a load, and a bus on a new line
            own["bus"] = np.vstack([own["bus"], own["bus"][13]])
            own["bus"][14, 0], own["bus"][6, 2], own["bus"][13, 1] = 15, 4.0, 2
            own["branch"] = np.vstack([own["branch"], own["branch"][19]])
            own["branch"][20, :2] = 14, 15
            own["gen"] = np.vstack([own["gen"], own["gen"][3]])
            own["gen"][5, [0, 1, 5]] = 14, 9.0, 1.04
        if k == 3:  # the slack moves, and a line is gone
            own["bus"][:2, 1], own["gen"][0, 1:5] = (2, 3), (150, 0, 99, -99)
            own["branch"] = np.delete(own["branch"], 5, axis=0)
        if k == 5:  # a transformer is written from its other end
            turned = own["branch"][7]
            turned[[0, 1, 3, 8]] = turned[1], turned[0], turned[3] * turned[8] ** 2, 1 / turned[8]
        if k >= 4:  # a phase shifter turns
            own["branch"][8, 9] = k - 3.0
        for table in ("bus", "gen", "branch"):
            own[table] = rng.permutation(own[table])

    expected = snapshots(tmp_path, HOURS, change)
    study = history_study(tmp_path)
    assert losses(tmp_path, study) == pytest.approx(expected, rel=1e-7)
    said = " ".join(study.notices)
    for part in ("bus 15", "branch 14-15", "generator 14"):
        assert f"{part} (first in {HOURS[1]})" in said
    assert f"branch 3-4 (first in {HOURS[3]})" in said


def test_the_slack_leaves_a_plant_that_stops(tmp_path):
    def change(k, own):
        own["gen"][1, 3:5] = 200, -200
        if k == 1:
            own["bus"][:2, 1], own["gen"][0, 7] = (1, 3), 0

    expected = snapshots(tmp_path, HOURS[:3], change)
    study = history_study(tmp_path, source=f"day/{HOURS[0]}", generators={"q_min_mvar": {"1": -99}})
    assert losses(tmp_path, study) == pytest.approx(expected, rel=1e-7)
    assert "at bus 2, is the slack" in " ".join(study.notices)


def test_quarter_hours_are_played_tick_by_tick(tmp_path):
    names = [f"20240304_{k // 4:02}{k % 4 * 15:02}.m" for k in range(8)]
    expected = snapshots(tmp_path, names, operated)
    study = study_from({"history": {"snapshots": "day"}}, folder=tmp_path)
    _, hours = run(tmp_path / "run", study, method="recorded")
    assert [t.loss_mw for hour in hours for t in hour.ticks] == pytest.approx(expected, rel=1e-8)
    assert not api.verify(tmp_path / "run", runtime="local")["findings"]


@pytest.mark.parametrize(
    ("names", "keys", "first", "hours"),
    [
        (["s2.m", "s10.m", "s6.m"], {"start": "2024-05-06 07:00"}, "2024-05-06T07:00:00", 3),
        (["h1.m", "h2.m"], {"step_minutes": 180}, "2024-01-01T00:00:00", 6),
        (["20240304_0030_SN1.m", "20240304_0130_SN1.m"], {}, "2024-03-04T00:00:00", 2),
        (["31.01.2024 23.m", "01.02.2024 00.m"], {}, "2024-01-31T23:00:00", 2),
        (["20240304T2300Z.m"], {"timezone": "Europe/Paris"}, "2024-03-05T00:00:00+01:00", 1),
        (
            ["2024-03-31 01.m", "2024-03-31 03.m", "2024-03-31 04.m"],
            {"timezone": "Europe/Paris"},
            "2024-03-31T01:00:00+01:00",
            3,
        ),
        (["t0030.m", "t0000.m", "t0100.m", "t0130.m"], {}, "2024-01-01T00:00:00", 2),
        (["d1_h1.m", "d1_h2.m", "d2_h1.m", "d2_h2.m"], {}, "2024-01-01T00:00:00", 4),
    ],
)
def test_times_come_from_names_or_from_the_table(tmp_path, names, keys, first, hours):
    snapshots(tmp_path, names)
    times = history_study(tmp_path, history={"snapshots": "day/*.m"} | keys).profile.times
    assert (times[0], len(times)) == (first, hours)


def test_times_come_from_headers(tmp_path):
    expected = snapshots(tmp_path, ["a.m", "b.m"])
    for name, hour in (("a.m", 9), ("b.m", 8)):
        path = tmp_path / "day" / name
        path.write_text(f"% State of 2024-03-04 {hour:02}:00\n{path.read_text()}")
    study = history_study(tmp_path)
    assert study.profile.times[0] == "2024-03-04T08:00:00"
    assert losses(tmp_path, study) == pytest.approx(expected[::-1])


@pytest.mark.parametrize("names", [HOURS, [f"case_{k}.m" for k in range(8, 14)]])
@pytest.mark.parametrize("fault", ["missing", "doubled", "damaged", "another grid"])
def test_a_bad_snapshot_is_refused_by_name(tmp_path, names, fault):
    snapshots(tmp_path, names)
    path, named = tmp_path / "day" / names[2], names[2]
    if fault == "missing":
        path.unlink()
        named = "02:00 is missing" if names is HOURS else "number 10 is missing"
    elif fault == "doubled":
        shutil.copy(path, path.with_stem(f"{path.stem} (1)"))
        named = f"{path.stem} (1).m"
    elif fault == "damaged":
        path.write_text(path.read_text()[:2500])
    else:
        write(path, case("case30"))
    with pytest.raises(InputError) as caught:
        history_study(tmp_path)
    assert named in str(caught.value) and len(caught.value.faults) == 1


def test_init_writes_the_table(tmp_path, monkeypatch):
    expected = snapshots(tmp_path, HOURS, operated)
    monkeypatch.chdir(tmp_path)
    found = api.init(f"day/{HOURS[0]}", snapshots="day/*.m")["found"]
    assert any("6 hours" in line for line in found)
    played = api.replay("scenario.toml", method="recorded", runtime="local", out="run")
    assert played.hours["loss_mw"].tolist() == pytest.approx(expected, rel=1e-8)


def test_recorded_needs_a_history(tmp_path):
    with pytest.raises(InputError, match="recorded plays a history"):
        api.replay("ieee9", method="recorded", runtime="local", out=tmp_path)
