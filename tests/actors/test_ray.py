"""Real Ray, in a process of its own, so that the tests' process never forks after starting it."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from rvsim_actors.session import head_environment
from tests.commands import rvsim, still_running
from tests.studies import SMALL_TOML, rows, run, small_study

DAYS = 5


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    run(folder, small_study(), days=DAYS)
    return rows(folder / "schedule.csv")


def started(tmp_path, hours, *words):
    """Start a command, and return once a run of it has stored `hours`. There it stands still."""
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    command = [sys.executable, str(Path(__file__).with_name("holding.py")), str(hours), *words]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen(command, cwd=tmp_path, text=True, start_new_session=True, **pipes)
    assert process.stdout.readline() == "held\n", process.stderr.read()
    return process


def stopped(process, number):
    """Signal the whole group, as a terminal or systemd does, and return the standard error."""
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, number)
    process.wait(120)
    stderr = process.communicate()[1]
    assert process.returncode == 1 and "Traceback" not in stderr, stderr
    assert still_running(family, 0) == []
    return stderr


def test_a_head_gets_a_home_that_stops_its_cloud_lookup(tmp_path):
    environment = head_environment(tmp_path / "home")
    assert (tmp_path / "home/ray_bootstrap_config.yaml").read_text().strip() == "{}"
    assert environment["HOME"] == str(tmp_path / "home")
    assert environment["RAY_USAGE_STATS_ENABLED"] == "0"


def test_ray_stays_on_loopback_and_sigterm_keeps_the_hours_and_leaves_no_process(
    tmp_path, undisturbed
):
    process = started(tmp_path, 3, "replay", "s.toml", "--days", str(DAYS), "--out", "run")
    family = psutil.Process(process.pid).children(recursive=True)
    head = next(child for child in family if child.name() == "gcs_server")
    assert os.path.exists(os.path.join(head.environ()["HOME"], "ray_bootstrap_config.yaml"))
    assert head.environ()["RAY_AUTH_MODE"] == "token"
    assert head.environ()["RAY_task_oom_retries"] == "2"
    pids = {child.pid for child in family} | {process.pid}
    sockets = [s for s in psutil.net_connections() if s.pid in pids]
    hosts = {end.ip for s in sockets for end in (s.laddr, s.raddr) if end}
    assert hosts
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    for child in family:  # systemd reaches those in other groups too
        with suppress(psutil.NoSuchProcess):
            child.terminate()
    assert "rvsim resume" in stopped(process, signal.SIGTERM)
    kept = rows(tmp_path / "run/schedule.csv")
    assert len(rows(tmp_path / "run/hours.csv")) >= 3
    assert kept == undisturbed[: len(kept)]


def test_a_run_killed_at_random_moments_resumes_to_the_same_schedule(tmp_path, undisturbed):
    rng = np.random.default_rng(2)
    words = ["replay", "s.toml", "--days", str(DAYS), "--out", "run", "--runtime", "local"]
    for hours, runtime in ((1, "local"), (4, "local"), (9, "ray"), (15, "local")):
        process = started(tmp_path, hours, *words[:-1], runtime)
        family = psutil.Process(process.pid).children(recursive=True)
        print("two more hours", file=process.stdin, flush=True)
        time.sleep(0.02 * rng.random())
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert still_running(family, 20) == []
        process.communicate()
        words = ["resume", "run", "--runtime", runtime]
    rvsim("resume", "run", "--runtime", "local", cwd=tmp_path)
    assert rows(tmp_path / "run/schedule.csv") == undisturbed


def test_runs_played_side_by_side_and_stopped_end_as_those_played_in_turn(tmp_path):
    words = ["compare", "s.toml", "--methods=three-stage,fixed", "--variant=paper", "--seeds=2"]
    words += ["--days=20", "--no-stability"]  # several segments each
    process = started(tmp_path, 1, *words, "--workers=2", "--out=ray")
    assert "run it again with --out ray" in stopped(process, signal.SIGINT)
    assert sum(len(rows(tmp_path / f"ray/three-stage-seed{seed}/hours.csv")) for seed in (0, 1))

    rvsim(*words, "--workers=1", "--out=ray", cwd=tmp_path)
    rvsim(*words, "--runtime=local", "--out=local", cwd=tmp_path)
    tables = [rows(tmp_path / name / "compare.csv") for name in ("ray", "local")]
    for there, here in zip(*tables, strict=True):
        assert there | {"seconds": 0} == here | {"seconds": 0}
        for file in (f"{here['run']}/schedule.csv", f"{here['run']}/hours.csv"):
            assert rows(tmp_path / "ray" / file) == rows(tmp_path / "local" / file)
        files = (tmp_path / name / here["run"] / "summary.json" for name in ("ray", "local"))
        summaries = [json.loads(file.read_text()) for file in files]
        counts = {(summary["opf_solves"], summary["ipopt_fallbacks"]) for summary in summaries}
        assert len(counts) == 1 and (counts.pop()[0] > 0) == (here["method"] != "fixed")


def test_python_calls_get_the_ray_that_they_ask_for_and_leave_the_environment_alone(tmp_path):
    command = [sys.executable, "-m", "tests.actors.sessions", str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


def test_killed_actors_and_workers_rebuild_and_change_nothing(tmp_path, undisturbed):
    command = [sys.executable, "-m", "tests.actors.killing", str(tmp_path), str(DAYS)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    restarts = json.loads((tmp_path / "restarts.json").read_text())
    assert restarts == {"three-stage": 1, "grid": 1, "budget": 1, "forecaster": 1}
    assert rows(tmp_path / "schedule.csv") == undisturbed
