"""The runs that fd63524 stored of one feeder, with prices, inverters, ticks and events.

`resumed` in a run's folder is what that release made of it.

- A method's name: stopped after 20 of its 24 hours, during a load step.
- `served`: stopped at minute 25 of step 13, with a refusal, a cap and a lasting injection.
- `plan` and `comparison`: finished.
"""

import json
import shutil

import pytest

from rvsim import api
from rvsim.report import write_report
from tests.runs.test_stored import STORED, assert_same_rows, lost
from tests.service.serving import Server, to
from tests.studies import rows

FILES = ("hours.csv", "ticks.csv", "schedule.csv")
METHODS = ("three-stage", "int-pso", "linear-lp", "benders-reserve", "elite-ga", "local")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED / "format-1-fd63524", tmp_path / "stored")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_ends_as_the_release_ended_it(folder, then, share):
    for name in FILES:
        assert_same_rows(then[name], rows(folder / name))
    now, ended = summary(folder), summary(folder / "resumed")
    for key in ("steps", "violation_hours", "violation_minutes", "refusals", "optimiser_failures"):
        assert now[key] == ended[key], key
    for key in ("loss_mwh", "cost"):
        assert now[key] == pytest.approx(ended[key], rel=share), key
    assert api.Run(folder).verify() == []


@pytest.mark.parametrize("name", [*METHODS, "served", "plan", "comparison/three-stage"])
def test_a_run_opens_with_every_figure(stored, name):
    folder = stored / name
    then, run = summary(folder), api.Run(folder)
    assert lost(then, json.loads(json.dumps(run.summary))) == set()
    assert len(run.ticks) == 3 * then["steps"]
    assert write_report(folder).exists()


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_goes_on(stored, method):
    then = {name: rows(stored / method / name) for name in FILES}
    api.resume(stored / method, runtime="local")
    assert_ends_as_the_release_ended_it(stored / method, then, 1e-7 if method == "local" else 1e-2)


def test_a_plan_verifies(stored):
    assert api.Run(stored / "plan").verify() == []


def test_a_served_run_reruns_and_is_served_on_from_its_open_hour(stored, tmp_path):
    folder = (stored / "served").rename(tmp_path / "out")
    then = {name: rows(folder / name) for name in FILES}
    again = api.rerun(folder, out=tmp_path / "again")
    assert again.summary["cost"] == pytest.approx(summary(folder)["cost"], rel=1e-7)
    with Server(tmp_path, stored / "scenario.toml") as server:
        a = server.client()
        assert a.wait().step == 13
        assert a.operate(to("shunt:6", 0.8), minute=25, command_id="first").accepted  # a retry
        assert [m.value for m in a.read("shunt:6").measurements] == [0.8]
        while not a.step().finished:
            pass
        server.terminate()
    assert_ends_as_the_release_ended_it(folder, then, 1e-7)


def test_a_comparison_opens_and_a_stopped_one_goes_on(stored):
    folder = stored / "comparison"
    then = json.loads((folder / "compare.json").read_text())
    page = write_report(folder).read_text("utf-8")
    assert all(row["run"] in page for row in then["runs"])

    for name in ("compare.json", "compare.csv", "report.html"):
        (folder / name).unlink()
    shutil.rmtree(folder / "fixed")
    methods = ["three-stage", "fixed"]
    table = api.compare(stored / "scenario.toml", methods, runtime="local", out=folder)
    for row in then["runs"]:
        for key in ("loss_mwh", "cost", "actions", "violation_minutes"):
            assert table.loc[row["run"], key] == pytest.approx(row[key], rel=1e-5)
