import json
import re
import shutil

import pytest

from rvsim.errors import InputError
from rvsim.report import write_report
from rvsim.runs.compare import COLUMNS
from tests.report import cases
from tests.report.pages import Report
from tests.studies import rows


def test_a_budget_sweep(tmp_path):
    result = cases.compared(tmp_path, ("fixed", "three-stage"), (0, 2))
    report, names = Report(tmp_path), [row["run"] for row in result["runs"]]
    hourly = {
        name: [float(row["loss_mw"]) for row in rows(tmp_path / name / "hours.csv")]
        for name in names
    }
    best_mwh, rigid_mwh = sum(hourly["three-stage-2"]), sum(hourly["three-stage-0"])
    assert report.answer.startswith(f"three-stage at 2 moves a day wins, with {best_mwh:.3f} MWh")
    assert f": {abs(sum(hourly['fixed-0']) - best_mwh):.3f} MWh" in report.answer
    assert "fixed at 0 moves a day, which had 6 violation hours" in report.answer
    assert f"{(rigid_mwh - best_mwh) / 2:.3f} MWh from 0 to 2" in report.answer
    assert [row[0] for row in report.rows("run")] == names
    for name in names:
        assert report.y("Loss", name) == pytest.approx(hourly[name])
    assert [(tmp_path / link).is_file() for link in report.links[1:]] == [True] * 4

    shutil.rmtree(tmp_path / "fixed-2")
    (tmp_path / "fixed-0" / "report.html").unlink()
    report = Report(tmp_path)
    assert "folders are missing: fixed-2" in report.text
    assert [(tmp_path / link).is_file() for link in report.links[1:]] == [True] * 3


def test_the_runs_of_a_comparison_share_one_plotly(tmp_path):
    cases.compared(tmp_path / "made", ("fixed", "local"), ())
    write_report(tmp_path / "made")
    moved = (tmp_path / "made").rename(tmp_path / "moved")
    for run in (moved / "fixed", moved / "local"):
        page = (run / "report.html").read_text("utf-8")
        (source,) = re.findall('<script src="(.*?)"', page)
        assert len(page) < 200_000 and "* plotly.js v" in (run / source).read_text("utf-8")
    for page in (moved / "report.html", write_report(moved / "fixed")):  # these stand alone
        text = page.read_text("utf-8")
        assert "* plotly.js v" in text and '<script src="..' not in text


def test_a_comparison_with_a_failed_hour(tmp_path):
    cases.compared(tmp_path, ("fixed", "local"), (), load={"factors": [0.8, 30.0, 0.9]})
    report = Report(tmp_path)
    assert "in the 2 hours that every run solved" in report.answer
    assert [loss is None for loss in report.y("Loss", "local")] == [False, True, False]


@pytest.mark.parametrize(
    ("a", "common", "answer"),
    [
        (
            {"loss_mwh": 90.0},
            24,
            "a wins, with 90.000 MWh lost and 0 violation hours: 10.000 MWh (10.00 %) less than b.",
        ),
        (
            {"loss_mwh": 80.0, "violation_hours": 3},
            24,
            "(25.00 %) more than a, which had 3 violation hours.",
        ),
        (
            {"loss_mwh": 80.0, "unserved_mwh": 5.0},
            24,
            "more than a, which left 5.000 MWh unserved.",
        ),
        ({"failed_hours": 1}, 23, "the same loss as a, which had no solution in 1 hour."),
        ({}, 24, "a and b tie, with 100.000 MWh lost and 0 violation hours."),
        ({"loss_mwh": None}, 0, "their losses cannot be compared."),
    ],
)
def test_breaking_limits_wins_nothing(tmp_path, a, common, answer):
    row = dict.fromkeys(COLUMNS) | {"loss_mwh": 100.0, "unserved_mwh": 0.0, "actions": 0}
    row |= {"violation_hours": 0, "failed_hours": 0}
    runs = [row | {"run": "a", "method": "a"} | a, row | {"run": "b", "method": "b"}]
    result = {"scenario": "s", "steps": 24, "common_hours": common, "relaxed_mwh": None}
    (tmp_path / "compare.json").write_text(json.dumps(result | {"runs": runs}))
    assert Report(tmp_path).answer.endswith(answer)


def test_a_siting_result(tmp_path):
    cases.sited(tmp_path, before={"fitness": 0.125})
    report = Report(tmp_path)
    assert report.answer == (
        "Build 12.5 Mvar at bus 14 and 30 Mvar at bus 9, at a cost of 1,250."
        " The fitness goes from 0.125 to 0.25."
    )
    assert report.rows("bus") == [["14", "12.5"], ["9", "30"]]
    assert report.y(cases.HOSTILE, cases.HOSTILE + "1") == [1.5, 2]
    cases.sited(tmp_path, before={"fitness": -999.0, "unsolved": 1}, unsolved=0)
    assert Report(tmp_path).answer.endswith("With nothing built, 1 case had no solution.")
    cases.sited(tmp_path, sites=[], fitness=None, reason="too dear", unreachable=["peak"])
    answer = "Build nothing: too dear. The limits are still broken in 1 operating mode."
    assert Report(tmp_path).answer == answer


@pytest.mark.parametrize("name", ["compare.json", "siting.json"])
@pytest.mark.parametrize("content", [b'{"runs": [', b"[]", b"{}", b"\xff\xfe\xfd"])
def test_a_damaged_result_is_named_and_the_old_page_stays(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(InputError, match=f"{name}: it is damaged"):
        write_report(tmp_path)
    assert (tmp_path / "report.html").read_text() == "old"
