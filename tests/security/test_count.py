"""The plant's count of `[security]`, and all that follows from it. PYPOWER is the oracle."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rvsim import api
from rvsim.inputs.scenario import study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.plant import security as counting
from rvsim.results.verify import verify
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.report.pages import Report
from tests.siting import reference
from tests.studies import rows, run

LOW_PU = 0.985
COUNTED = {"outages": "branches", "vm_pu": [LOW_PU, 1.2], "enforce": False}
TABLES = {"grid": {"source": "matpower:case14", "vm_pu": [0.9, 1.1]}, "security": COUNTED}
TABLES["generators"] = {"q_min_mvar": {"1": -100}}  # the slack keeps its range


def tables(*factors, **more):
    return TABLES | {"load": {"factors": list(factors)}} | more


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("run"), study_from(tables(0.8, 1.0)), method="fixed")
    return folder


def test_the_files_have_the_breaches_that_pypower_finds(folder):
    expected = {}
    for k, label in enumerate(study_from(TABLES).system.grid.branch_labels):
        if (solved := reference.solve("case14", k)) is None:
            expected[f"branch:{label}"] = ("unsolved", "", None)
        elif np.nanmin(vm_pu := reference.voltages(solved)) < LOW_PU - 1e-4:
            amount = pytest.approx(np.nanmin(vm_pu) - LOW_PU, abs=1e-6)
            expected[f"branch:{label}"] = ("voltage", str(np.nanargmin(vm_pu) + 1), amount)
    found = {
        row["outage"]: (row["kind"], row["where"], float(row["amount"]) if row["amount"] else None)
        for row in rows(folder / "security.csv")
        if row["step"] == "1"
    }
    assert found == expected and len(found) > 1
    assert [row["insecure_outages"] for row in rows(folder / "hours.csv")] == ["0", str(len(found))]
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["insecure_hours"], summary["violation_hours"]) == (1, 0)
    assert api.Run(folder).security.outage.tolist() == list(found)


def test_the_report_shows_the_outages_and_each_plants_reserve(folder):
    page, solved = Report(folder), reference.solve("case14")
    assert page.y("Insecure outages", "insecure") == api.Run(folder).hours.insecure_outages.tolist()
    assert "In 1 hour, the grid would not survive a listed outage" in page.answer
    assert page.rows("outage", "hours insecure")[0][::4] == ["branch:1-2", "no solution"]
    reserves = {row[0].split()[0]: float(row[1]) for row in page.rows("plant")}
    for bus, _, q_mvar, most_mvar in solved["gen"][1:, :4]:
        assert reserves[f"{bus:.0f}"] == pytest.approx(most_mvar - q_mvar, abs=0.01)


def test_verify_agrees_and_notices_an_edited_file(folder, tmp_path):
    result = verify(folder)
    assert result.agrees and result.outages_solved == len(rows(folder / "security.csv")) + 4
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    first, _, *rest = (folder / "security.csv").read_text().splitlines(keepends=True)
    (tmp_path / "security.csv").write_text("".join([first, *rest]))
    assert "security.csv lacks the row of branch:1-2" in str(verify(tmp_path).findings[0])


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda found: (), "the run has no breach of voltage; pandapower finds bus 3"),
        (lambda found: tuple(replace(b, amount=b.amount - 1e-3) for b in found), "the run has bus"),
    ],
)
def test_verify_notices_a_wrong_count(tmp_path, monkeypatch, wrong, cause):
    right, study = counting.breaches_of, tables(1.0, security=COUNTED | {"outages": ["branch:2-3"]})
    with monkeypatch.context() as patch:
        patch.setattr(counting, "breaches_of", lambda *given: wrong(right(*given)))
        run(tmp_path, study_from(study), method="fixed")
    (finding,) = verify(tmp_path).findings
    assert f"after branch:2-3, {cause}" in finding.cause


def test_an_hour_counts_every_state_that_lasted(tmp_path):
    surge = {"kind": "load_step", "step": 0, "minute": 20, "minutes": 10, "bus": 3, "factor": 1.4}
    listed = COUNTED | {"outages": ["branch:2-3", "generator:6"]}
    run(tmp_path, study_from(tables(0.8, events=[surge], security=listed)), method="fixed")
    (row,) = (row for row in rows(tmp_path / "security.csv") if row["outage"] == "branch:2-3")
    assert (row["time"], row["where"]) == ("2024-01-01T00:20:00", "3")
    assert verify(tmp_path).agrees
    during, last = (api.contingencies(tmp_path, step=0, minute=minute) for minute in (25, None))
    assert during.vm_min[0] == pytest.approx(LOW_PU + float(row["amount"]))
    assert not last.insecure.any()


def test_overloads_and_load_that_is_cut_off_are_counted_apart(tmp_path):
    listed = {"outages": ["branch:6-28", "branch:25-26"], "vm_pu": [0.8, 1.2], "rating_percent": 50}
    study = tables(1.0, grid={"source": "matpower:case30"}, generators={}, security=listed)
    summary, (hour,) = run(tmp_path, study_from(study), method="fixed")
    assert (summary["insecure_hours"], summary["outage_overload_hours"]) == (0, 1)
    assert (summary["outage_cut_off_mw"], hour.security.load_cutting) == (pytest.approx(3.5), 1)
    assert {row["kind"] for row in rows(tmp_path / "security.csv")} == {"loading"}


def test_a_collapsed_hour_survives_no_outage(tmp_path):
    summary, (hour,) = run(tmp_path, study_from(tables(5.0)), method="fixed")
    assert (summary["failed_hours"], summary["insecure_hours"], hour.security.insecure) == (
        1,
        1,
        20,
    )


def test_a_resumed_run_has_the_same_count(folder, tmp_path):
    study = study_from(tables(0.8, 1.0))
    with Store.create(tmp_path, study, make_spec(study, "replay", RunOptions())) as store:
        loop = load_loop(store, LocalRuntime())
        loop.play_hour(), loop.open_hour()
    api.resume(tmp_path, runtime="local")
    assert (tmp_path / "security.csv").read_text() == (folder / "security.csv").read_text()


def test_compare_ranks_insecure_hours_before_loss_and_says_so(tmp_path):
    study = tables(0.8, security=COUNTED | {"vm_pu": [0.9, 1.095], "outages": ["branch:12-13"]})
    table = api.compare(study, methods=["three-stage", "fixed"], out=tmp_path, runtime="local")
    optimised, fixed = table.to_dict("records")
    assert optimised["loss_mwh"] < fixed["loss_mwh"] and not table.violation_hours.any()
    assert (table.insecure_hours.tolist(), table["rank"].tolist()) == ([1, 0], [2, 1])
    assert "fixed wins" in (answer := Report(tmp_path).answer)
    assert "three-stage, which would not survive an outage in 1 hour" in answer


def test_the_bound_says_that_it_leaves_security_out():
    assert "leaves [security] out" in api.bound(tables(0.8), runtime="local").attrs["notes"][-1]
