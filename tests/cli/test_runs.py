import json
import subprocess
import sys
from dataclasses import replace

import pytest

from rvsim.errors import InputError
from rvsim.inputs.scenario import load_study
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from tests.commands import rvsim
from tests.studies import SMALL_TOML, rows

LOCAL = ("--runtime", "local")


def test_a_plan_writes_the_contracts_files_and_is_not_overwritten(tmp_path):
    done = rvsim("plan", "ward-hale", *LOCAL, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    keys = "method steps loss_mwh violation_hours failed_hours unserved_mwh actions seconds"
    assert set(keys.split()) <= set(summary)
    assert summary["relaxed_mwh"] == pytest.approx(8.714, abs=5e-4)
    assert "8.714" in done.stdout
    schedule = rows(tmp_path / "schedule.csv")
    assert list(schedule[0]) == ["step", "time", "device", "kind", "position", "value"]
    assert [row["device"] for row in schedule] == [
        "tap:6-5",
        "tap:4-3",
        "shunt:4",
        "shunt:6",
        "vm:1",
        "vm:2",
    ]
    columns = ["step", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status"]
    assert list(rows(tmp_path / "hours.csv")[0])[:7] == columns
    assert "--overwrite" in rvsim("plan", "ieee9", "--out", tmp_path, status=2).stderr
    assert rows(tmp_path / "schedule.csv") == schedule


def test_bad_input_is_answered_without_ray_or_numba(tmp_path):
    program = (
        "import sys, atexit; from rvsim_services.cli import main;"
        "atexit.register(lambda: print('ray' in sys.modules or 'numba' in sys.modules));"
        "sys.argv = 'rvsim replay ieee9 --method three-stag --start soon'.split(); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, done.stdout.strip()) == (2, "False")
    assert "did you mean 'three-stage'" in done.stderr
    assert "'soon' is not a date" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_days_and_start_are_held_to_the_load_file(tmp_path):
    lines = [f"2024-05-{1 + k // 24:02} {k % 24:02}:00,{100 + k}" for k in range(60)]
    (tmp_path / "load.csv").write_text("\n".join(["time,load", *lines]))
    (tmp_path / "s.toml").write_text(SMALL_TOML.split("factors")[0] + 'file = "load.csv"')
    study = load_study(tmp_path / "s.toml")
    spec = make_spec(study, "replay", RunOptions(start="2024-05-02"))
    assert (spec.first_hour, spec.steps) == (24, 24)
    assert (
        make_spec(
            replace(study, profile=replace(study.profile, times=study.profile.times[23:])),
            "replay",
            RunOptions(),
        ).steps
        == 24
    )
    with pytest.raises(InputError, match="60 hours"):
        make_spec(study, "replay", RunOptions(days=3))
    with pytest.raises(InputError, match="runs from 2024-05-01 to 2024-05-03"):
        make_spec(study, "replay", RunOptions(start="2024-06-01"))


def test_compare_counts_only_the_hours_that_all_solved(tmp_path):
    """At 1.85 times its load, the grid collapses unless its banks are switched in."""
    scenario = (
        SMALL_TOML.split("factors")[0] + 'factors = [0.8, 1.85]\n[forecast]\nkind = "perfect"'
    )
    (tmp_path / "s.toml").write_text(scenario)
    done = rvsim(
        "compare", "s.toml", "--methods", "three-stage,fixed", *LOCAL, "--out", "c", cwd=tmp_path
    )
    ours, fixed = rows(tmp_path / "c/compare.csv")
    assert (ours["failed_hours"], fixed["failed_hours"]) == ("0", "1")
    for row in (ours, fixed):
        assert row["loss_mwh"] == rows(tmp_path / "c" / row["run"] / "hours.csv")[0]["loss_mw"]
    assert "the 1 h that every run solved" in done.stdout


def test_compare_sweeps_the_budget(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    words = ("--methods", "three-stage", "--budgets", "0,2", "--variant", "paper", *LOCAL)
    rvsim("compare", "s.toml", *words, "--out", "c", cwd=tmp_path)
    none, two = json.loads((tmp_path / "c/compare.json").read_text())["runs"]
    assert none["actions"] == 0 < two["actions"]
    assert two["saved_mwh_per_move"] == pytest.approx((none["loss_mwh"] - two["loss_mwh"]) / 2)
    assert 0 < two["gap_percent"] < none["gap_percent"]
    assert two["load_margin"] > none["load_margin"] > 0
