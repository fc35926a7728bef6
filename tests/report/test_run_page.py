"""Figures are checked against the run's CSV files, which other code writes."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from rvsim.report import controls
from rvsim.report import run as run_page
from rvsim.scheduling.protocol import Plan
from tests.commands import rvsim
from tests.report import cases
from tests.report.cases import HOSTILE
from tests.report.pages import Report
from tests.studies import rows, run, small_study


def column(folder, name):
    return [float(row[name]) if row[name] else None for row in rows(folder / "hours.csv")]


def remark(report, device):
    return next(c["remark"] for c in report.data["controls"]["controls"] if c["id"] == device)


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    cases.troubled(folder := tmp_path_factory.mktemp("troubled"))
    return Report(folder)


def test_the_charts_show_the_hours_and_a_failed_one_is_a_gap(troubled):
    for title, name, field in (
        ("Load and forecast", "load", "load_factor"),
        ("Loss", "loss", "loss_mw"),
        ("Voltage band", "lowest bus", "vm_min"),
        ("Voltage band", "highest bus", "vm_max"),
        ("Unserved load", "unserved", "unserved_mw"),
        ("Moves by hour", "moves", "actions"),
    ):
        assert troubled.y(title, name) == pytest.approx(column(troubled.path.parent, field))
    gaps = [step for step, loss in enumerate(troubled.y("Loss", "loss")) if loss is None]
    assert gaps == troubled.data["hours"]["failed"] == [1, 7]
    assert [one["y"][0] for one in troubled.charts["Voltage band"]["series"][2:]] == [1.06, 0.94]


def test_the_answer_admits_what_went_wrong(troubled):
    loss_mwh = sum(filter(None, column(troubled.path.parent, "loss_mw")))
    assert f"{loss_mwh:.3f} MWh, not counting 2 hours with no solution" in troubled.answer
    assert f"{0.8 * 14.9:.3f} MWh of load went unserved" in troubled.answer


def test_events_refusals_and_budgets(troubled):
    assert troubled.rows("step", "from") == [
        ["4", "2024-01-01 04:00", f"branch outage {branch}", "", "1 h", "the scenario"]
        for branch in ("9-14", "13-14")
    ]
    refusals = troubled.rows("step", "time", "who")
    assert [int(row[0]) for row in refusals] == [2, 3, 4, 5, 8, 9, 10, 11]
    assert {tuple(row[3:5]) for row in refusals} == {("shunt:9", "budget spent")}
    assert remark(troubled, "shunt:9") == "4 moves; all 2 on 2 of 2 days"
    assert troubled.y("Budgets used", "busiest day") == [2, 0, 0, 0]


def test_names_stay_text(troubled):
    assert f"{HOSTILE} under {HOSTILE}" in troubled.text
    assert troubled.rows("step", "time", "who")[0][2] == HOSTILE
    assert troubled.charts[HOSTILE]["series"][0]["x"] == ["7", HOSTILE]
    assert troubled.tags["img"] == troubled.tags["a"] == 0
    assert troubled.links == ["data:,"]


def test_characters_that_hide_or_turn_text_are_spelled_out(tmp_path):
    class Odd(cases.Restless):
        story = {"tables": [{"columns": ["name"], "rows": [["a\u202eb\x00"]]}]}  # noqa: RUF012

    run(tmp_path, small_study(), method="odd", own=Odd)
    assert Report(tmp_path).rows("name") == [[r"a\u202eb\x00"]]


def test_a_story_of_another_shape_spoils_no_run(tmp_path):
    class Odd(cases.Restless):
        story = {"charts": [{"title": "no series"}]}  # noqa: RUF012

    run(tmp_path, small_study(), method="odd", own=Odd)
    assert "cannot be drawn: KeyError('series')" in Report(tmp_path).text


def test_a_served_run_says_who_acted(tmp_path):
    cases.served(tmp_path)
    report = Report(tmp_path)
    assert "the first 2 of this unfinished run’s 6 hours" in report.answer
    assert report.rows("who") == [["desk", "3", "2", "1", "0", "0"], [HOSTILE, *"10010"]]
    assert report.rows("step", "from") == [
        ["1", "2024-01-01 01:00", "load step 14", "load × 1.5", "2 h", HOSTILE]
    ]
    assert report.rows("step", "time", "who")[0][:3] == ["0", "2024-01-01 00:30", "desk"]
    assert remark(report, "shunt:9") == "2 of 2 moves"  # there and back, within one hour


@pytest.mark.parametrize(
    ("case", "words", "charts"),
    [
        (cases.empty, "no result yet", set()),
        (cases.all_failed, "no solution in 2 hours", {"Load", "Budgets used"}),
        (
            cases.no_devices,
            "Over 6 hours",
            {"Load", "Loss", "Voltage band", "Load margin", "Reactive reserve"}
            | {"Voltage by bus and hour", "Generation", "Mvar at the infeed"},
        ),
    ],
)
def test_only_what_exists_is_drawn(tmp_path, case, words, charts):
    case(tmp_path)
    report = Report(tmp_path)
    assert words in report.answer
    assert set(report.charts) == charts
    assert "0.000" not in report.answer


def test_a_plan_is_set_against_the_relaxed_loss(tmp_path):
    cases.one_hour(tmp_path)
    report = Report(tmp_path)
    (loss_mw,), (relaxed_mw,) = report.y("Loss", "loss"), report.y("Loss", "relaxed")
    assert f"{100 * (loss_mw / relaxed_mw - 1):.3f} % above the relaxed" in report.answer
    assert report.rows("after")[0][0] == "relaxed"


def test_a_cyclic_plan_pays_for_its_way_back(tmp_path):
    class Climbs(cases.Restless):
        def plan(self, request):
            settings = np.tile(request.setting, (6, 1))
            settings[3:, self.bank] = 10
            return Plan(settings, relaxed_mw=np.ones(6))

    study = small_study(budget={"per_day": 5, "cyclic": True, "count": "steps"})
    run(tmp_path, study, "plan", "climbs", Climbs)
    assert remark(Report(tmp_path), "shunt:9") == "4 of 5 steps"


@pytest.mark.parametrize("day", [(3, 30, 23), (10, 26, 25)])
def test_days_of_23_and_25_hours(tmp_path, day):
    cases.clock_change(tmp_path, *day)
    report = Report(tmp_path)
    assert len(set(report.data["hours"]["times"])) == len(report.y("Loss", "loss")) == day[2] + 24
    assert remark(report, "shunt:9") == "4 moves; all 2 on 2 of 2 days"
    times = [row[1] for row in report.rows("step", "time", "who")]
    assert len(set(times)) == len(times) == day[2] + 20


def test_a_bus_with_limits_of_its_own_shows_in_the_least_room(tmp_path):
    study = small_study()
    buses = study.system.grid.buses
    buses = replace(buses, vm_min_pu=np.where(buses.number == 14, 1.05, buses.vm_min_pu))
    system = replace(study.system, grid=replace(study.system.grid, buses=buses))
    _, hours = run(tmp_path, replace(study, system=system), method="fixed")
    room_pu = Report(tmp_path).y("Least room at any bus", "to a lower one")
    assert room_pu == pytest.approx([abs(hour.v_pu[13]) - 1.05 for hour in hours])
    assert min(room_pu) < 0


def peak_kb(folder):
    script = (
        "import pathlib, sys; from rvsim.report import write_report;"
        "write_report(pathlib.Path(sys.argv[1]));"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script, folder]))


def test_369_devices_for_70_days(tmp_path, monkeypatch):
    week, weeks = tmp_path / "7", tmp_path / "70"
    cases.long_and_wide(week, 7)
    cases.long_and_wide(weeks, 70)
    assert peak_kb(weeks) <= 1.2 * peak_kb(week)
    report = Report(weeks)
    assert report.path.stat().st_size < 10_000_000
    assert report.data["controls"]["devices"] == 369
    assert "fit on this page" not in report.text

    whole_bytes = (week / "report.html").stat().st_size
    monkeypatch.setattr(controls, "MOST_PACKED_BYTES", 50_000)
    monkeypatch.setattr(run_page, "MOST_STORY_CHARACTERS", 10_000)
    report = Report(week)
    assert "hours fit on this page; schedule.csv has them all" in report.text
    assert "of 6 days fit on this page; story.json has them all" in report.text
    assert report.path.stat().st_size < whole_bytes - 200_000


def test_the_command(tmp_path):
    assert "nothing to report" in rvsim("report", tmp_path, status=2).stderr
    cases.empty(tmp_path)
    assert str(tmp_path / "report.html") in rvsim("report", tmp_path).stdout
    assert "no result yet" in (tmp_path / "report.html").read_text("utf-8")
