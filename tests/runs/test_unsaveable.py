"""Hours that no setting saves, against the closed form of a load behind a reactance."""

import numpy as np
import pytest

from rvsim import api
from rvsim.inputs.scenario import study_from
from rvsim.opf.shortfall import ShortfallOpf
from rvsim.results import unsaveable
from rvsim.results.ranking import unsaveable_counts, with_ranks
from tests.flow.odd_grid import small_case
from tests.studies import rows, run

X_PU = 0.2


def radial(folder, factors, mvar=50, **tables):
    """100 MW at bus 2, behind a line from a slack that may hold 0.9 to 1.1 pu."""
    small_case(folder, [(3, 0, 0), (1, 100, mvar)], [(1, 0, -999, 999, 1.0)], [(1, 2, 0, X_PU, 1)])
    scenario = {"grid": {"source": str(folder / "small.m")}, "load": {"factors": factors}}
    return study_from(scenario | tables)


def carried_mvar(p_mw, source_pu, vm_pu):
    return 100 * (np.sqrt((source_pu * vm_pu) ** 2 - (p_mw / 100 * X_PU) ** 2) - vm_pu**2) / X_PU


def test_the_missing_mvar_are_those_of_the_closed_form(tmp_path):
    """The hours are fine, lost, unsaveable, and unsaveable with no solution."""
    out = tmp_path / "run"
    summary, hours = run(out, radial(tmp_path, [0.5, 1, 1.53, 2.5]), method="fixed")
    assert [hour.status for hour in hours] == ["ok", "violation", "violation", "failed"]
    assert [summary[f"{kind}_hours"] for kind in ("lost", "unsaveable", "undecided")] == [1, 2, 0]
    for found, factor in zip(summary["unsaveable"], (1.53, 2.5), strict=True):
        missing_mvar = 50 * factor - carried_mvar(100 * factor, 1.1, 0.9)
        assert found["mvar_by_bus"] == {"2": pytest.approx(missing_mvar, rel=2e-3)}
        assert not (found["excess_mvar"] or found["mw_by_bus"] or found["held_buses"])
    words = "no setting saves this hour: about 103 Mvar are missing at bus 2"
    notes = [row["note"] for row in rows(out / "hours.csv")]
    assert notes[3].endswith(words) and "no setting" not in notes[1]
    assert summary["troubles"][2]["note"] == notes[3] == api.Run(out).hours["note"][3]
    assert (
        api.Run(out).summary["unsaveable"] == summary["unsaveable"]
        and api.verify(out, runtime="local")["agrees"]
    )
    page = api.report(out).read_text(encoding="utf-8")
    assert "Hours that no setting saves" in page and "No setting saves 2 of the 3 hours" in page


def test_an_excess_is_named_and_a_held_set_point_stays(tmp_path):
    study = radial(tmp_path, [1], -90, controls={"hold": ["vm:*"]})
    (found,) = run(tmp_path / "run", study, method="fixed")[0]["unsaveable"]
    assert found["excess_mvar"] == pytest.approx(90 + carried_mvar(100, 1, 1.1), rel=2e-3)
    assert "Mvar are in excess at bus 2" in found["note"]


def test_a_load_that_no_mvar_can_carry_is_named(tmp_path):
    study = radial(tmp_path, [8])
    (found,) = run(tmp_path / "run", study, method="fixed")[0]["unsaveable"]
    assert found["mw_by_bus"]["2"] == pytest.approx(800 - 100 * 1.1**2 / X_PU, rel=0.01)
    assert "MW cannot be carried to bus 2" in found["note"]


def test_an_hour_is_judged_by_its_worst_state(tmp_path):
    step = {"kind": "load_step", "step": 0, "minute": 10, "minutes": 10, "factor": 4}
    study = radial(tmp_path, [0.5], events=[step], time={"tick_minutes": 10})
    (found,) = run(tmp_path / "run", study, method="fixed")[0]["unsaveable"]
    assert found["missing_mvar"] == pytest.approx(100 - carried_mvar(200, 1.1, 0.9), rel=2e-3)


def test_the_search_is_bounded_takes_the_worst_first_and_skips_a_good_run(tmp_path, monkeypatch):
    solves, least = [], ShortfallOpf.least
    monkeypatch.setattr(ShortfallOpf, "least", lambda *given: solves.append(1) or least(*given))
    monkeypatch.setattr(unsaveable, "_MOST_SOLVES", 2)
    run(tmp_path / "good", radial(tmp_path, [0.5]), method="fixed")
    assert not solves
    summary, _ = run(tmp_path / "bad", radial(tmp_path, [1.53, 3, 2.5]), method="fixed")
    assert [hour["step"] for hour in summary["unsaveable"]] == [1, 2]
    assert len(solves) == 2 and summary["undecided_hours"] == 1


def test_a_collapse_that_no_setting_prevents_ranks_after_the_hours_that_a_method_lost():
    """No setting saves hour 0. The first run collapses in it; the second loses hour 1 too."""
    summaries = [{"seed": 0, "unsaveable": [{"step": 0}, {"step": 2}]}, {"seed": 0}]
    figures = [
        {"loss_mw": np.array([np.nan, 1, 1]), "voltage_excess_pu": np.array([0, 0, 0.1])},
        {"loss_mw": np.ones(3), "voltage_excess_pu": np.array([0.1, 0.1, 0])},
    ]
    first, second = unsaveable_counts(summaries, figures)
    assert (first, second["unsaveable_hours"]) == (
        {"unsaveable_hours": 1, "unsaveable_failed_hours": 1},
        1,
    )
    row = {"unserved_mwh": 0, "loss_mwh": 1}
    runs = [
        row | first | {"failed_hours": 1, "violation_hours": 1},
        row | second | {"failed_hours": 0, "violation_hours": 2},
        row | second | {"failed_hours": 0, "violation_hours": 1, "loss_mwh": 2},
    ]
    assert [one["rank"] for one in with_ranks(runs)] == [2, 3, 1]
