"""`verify` passes honest runs, and catches each way in which one can be wrong."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import typer

from rvsim.errors import InputError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.loop.ledger import Commands
from rvsim.loop.records import Change
from rvsim.loop.runtime import LocalRuntime
from rvsim.results.export import stored_point
from rvsim.results.tables import write_results
from rvsim.results.verify import Workers, verify
from rvsim.results.verify import workers as sharing
from rvsim.results.verify.files import check_files
from rvsim.runs.run import load_loop, play
from rvsim.scenario.options import RunSpec
from rvsim.store.store import Store
from rvsim.studies.power_flow import flow_figures
from rvsim_services.cli.commands import verify as verify_command
from tests.commands import rvsim


def study(factors, **tables):
    return study_from(scenario_tables("ieee9") | {"load": {"factors": factors}} | tables)


def served(folder, rules, moves, forge=lambda hour: hour):
    """Two days of two hours. `moves` are (minute, Mvar) for the first bank, by step."""
    with Store.create(
        folder, rules, RunSpec(kind="serve", method="fixed", first_hour=0, steps=4)
    ) as store:
        loop, save = load_loop(store, LocalRuntime()), store.save
        store.save = lambda state, hour=None, **rest: save(state, hour=hour and forge(hour), **rest)
        for step in range(4):
            loop.open_hour()
            for minute, mvar in moves.get(step, ()):
                loop.apply(
                    Change("scada", commands=Commands(np.array([0]), np.array([mvar]))), minute
                )
            loop.close_hour()
        write_results(store)
    return folder


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """An ordinary hour, a collapse, and an hour with a load cut off."""
    folder = tmp_path_factory.mktemp("runs") / "rough"
    cuts = [{"kind": "branch_outage", "step": 2, "branch": ends} for ends in ("4-5", "5-6")]
    with Store.create(
        folder,
        study([1, 5, 0.8], events=cuts),
        RunSpec(kind="replay", method="local", first_hour=0, steps=3),
    ) as store:
        summary = play(store, LocalRuntime())
    assert (summary["failed_hours"], summary["unserved_mwh"]) == (1, pytest.approx(72))
    return folder


def test_an_unchanged_run_agrees(rough):
    result, summary = verify(rough), json.loads((rough / "summary.json").read_text())
    assert result.agrees and result.steps == 3
    assert result.loss_mwh == pytest.approx(summary["loss_mwh"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "old", "new", "finding"),
    [
        ("hours.csv", ",failed,", ",ok,", "step 1 (2024-01-01T01:00:00): hours.csv gives status"),
        ("hours.csv", "loss_mw", "loss", "hours.csv lacks the columns loss_mw"),
        ("schedule.csv", "vm:1,vm,,1.04", "vm:1,vm,,1.05", "schedule.csv gives value of vm:1"),
        (
            "schedule.csv",
            "\n2,",
            "\n3,",
            "step 2 (2024-01-01T02:00:00): schedule.csv lacks the row",
        ),
        ("summary.json", '"failed_hours": 1', '"failed_hours": 0', "gives failed_hours as 0"),
        ("summary.json", "}", "", "summary.json cannot be read"),
    ],
)
def test_an_edited_file_is_caught(rough, tmp_path, name, old, new, finding):
    folder = shutil.copytree(rough, tmp_path / "copy")
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with Store.read(folder) as store:
        assert finding in "\n".join(map(str, check_files(store, {})))


def test_a_store_that_is_wrong_is_caught_though_its_files_match_it(tmp_path):
    def forge(hour):
        setting = hour.setting.copy()
        setting[1] = 5.0
        return [
            replace(hour, loss_mw=hour.loss_mw - 1e-4),
            replace(hour, v_pu=hour.v_pu + 1e-5 * (np.arange(9) == 6)),
            replace(hour, status="failed"),
            replace(hour, setting=setting),
        ][hour.step]

    findings = verify(served(tmp_path, study([1, 0.9]), {}, forge)).findings
    for step, words in enumerate(
        ("loss_mw is", "voltage at bus 7", "status is failed, pandapower's is ok", "no command put")
    ):
        assert any(found.step == step and words in found.cause for found in findings), words


def test_moves_are_recounted_by_the_rules_and_not_by_the_ledger(tmp_path):
    moves = {0: [(10, 15.0), (40, 0.0)], 1: [(0, 5.0)], 2: [(0, 25.0)]}
    served(tmp_path, study([1, 0.9], budget={"per_day": 7, "count": "steps"}), moves)
    result = verify(tmp_path)
    assert result.agrees and result.actions == 3 + 3 + 1 + 4
    with Store.reopen(tmp_path) as store:
        stricter = {"per_day": 6, "count": "steps", "min_interval_minutes": 30}
        stuck = {"kind": "stuck_device", "step": 2, "device": "shunt:5"}
        store.put("study", study([1, 0.9], budget=stricter, events=[stuck]))
    assert [(found.step, found.cause) for found in verify(tmp_path).findings] == [
        (1, "shunt:5 moved again after 20 minutes; it must wait 30"),
        (1, "shunt:5 has made 7 steps on 2024-01-01; its budget is 6"),
        (2, "shunt:5 moved while it was stuck"),
    ]


def test_a_cyclic_plan_starts_free_and_pays_for_its_closing_move(tmp_path):
    with Store.create(
        tmp_path,
        study([0.8, 1.3]),
        RunSpec(kind="plan", method="three-stage", first_hour=0, steps=2),
    ) as store:
        play(store, LocalRuntime())
        first, last = (store.study.system.positions(h.setting) for h in store.hours())
    result = verify(tmp_path)
    assert first.any() and result.agrees and result.actions == 2 * np.abs(last - first).sum() > 0


def test_pandapower_does_not_check_itself(tmp_path):
    spec = RunSpec(kind="replay", method="fixed", first_hour=0, steps=1, engine="pandapower")
    with Store.create(tmp_path, study([1]), spec) as store:
        play(store, LocalRuntime())
    result = verify(tmp_path)
    assert result.agrees and result.engine == "klu"
    assert result.loss_mwh == pytest.approx(4.641021, abs=1e-6)  # MATPOWER's


def test_the_command_names_the_hours_and_exits_with_1(rough, tmp_path, capsys):
    folder = shutil.copytree(rough, tmp_path / "copy")
    (folder / "hours.csv").write_text(
        (folder / "hours.csv").read_text().replace(",failed,", ",ok,")
    )
    with pytest.raises(typer.Exit) as ended:
        verify_command.command(folder)
    assert ended.value.exit_code == 1
    assert capsys.readouterr().out.endswith("does not verify in steps 1\n")


def test_an_exported_hour_has_the_loss_that_was_recorded(rough, tmp_path):
    rvsim("export", rough, "--step", 2, "hour.m", cwd=tmp_path)
    with Store.read(rough) as store:
        booked_mw = store.hour(2).loss_mw
        with pytest.raises(InputError, match="the run has steps 0 to 2"):
            stored_point(store, 3)
    assert flow_figures(read_grid("hour.m", tmp_path))["loss_mw"] == pytest.approx(booked_mw)


def test_workers_are_started_only_for_a_long_run_and_find_the_same(tmp_path, monkeypatch):
    def forge(hour):
        return replace(hour, loss_mw=hour.loss_mw + 0.01) if hour.step == 3 else hour

    folder, started = served(tmp_path, study([0.8, 1.0]), {1: [(20, 5.0)]}, forge), []
    monkeypatch.setattr(sharing, "_BUS_STATES_A_TASK", 1)

    def start():
        started.append(True)
        return nullcontext(LocalRuntime())

    monkeypatch.setattr(sharing, "_START_SECONDS", np.inf)
    alone = verify(folder, workers=Workers(start=start, count=2))
    assert not started and 3 in {finding.step for finding in alone.findings}
    monkeypatch.setattr(sharing, "_START_SECONDS", 0.0)
    assert verify(folder, workers=Workers(start=start, count=1)) == alone and not started
    assert verify(folder, workers=Workers(start=start, count=2)) == alone and len(started) == 1


def test_voltages_that_are_slightly_off_are_no_solution(tmp_path):
    """The check starts from the stored voltages, and must leave them."""

    def forge(hour):
        return replace(hour, v_pu=hour.v_pu * np.exp(3e-6j * (np.arange(9) == 4)))

    result = verify(served(tmp_path, study([0.8, 1.0]), {}, forge))
    assert result.vm_difference_pu == pytest.approx(3e-6, rel=0.1)
    assert sum("voltage at bus 5" in finding.cause for finding in result.findings) == 4
