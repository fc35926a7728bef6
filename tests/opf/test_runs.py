"""The choice of solver, and the count of fallbacks, in whole runs."""

import pytest

from rvsim.numerics import interior_point
from rvsim.opf import interior, ipopt
from tests.studies import run, small_study


def refuse(*_):
    raise AssertionError("the other solver was used")


@pytest.mark.parametrize("kind", ["plan", "replay"])
def test_each_solver_works_alone_and_both_lose_the_same(tmp_path, monkeypatch, kind):
    summaries = {}
    for solver, other in (("auto", (ipopt, "solve")), ("ipopt", (interior, "minimise"))):
        with monkeypatch.context() as patch:
            patch.setattr(*other, refuse)
            found, _ = run(tmp_path / solver, small_study(), kind, variant="paper", solver=solver)
        assert (found["solver"], found["optimiser_failures"]) == (solver, 0)
        assert found["opf_solves"] >= 12 and found["ipopt_fallbacks"] == 0
        summaries[solver] = found
    assert summaries["auto"]["loss_mwh"] == pytest.approx(summaries["ipopt"]["loss_mwh"], rel=1e-6)


def test_the_summary_counts_each_time_that_ipopt_takes_over(tmp_path, monkeypatch):
    calls, plain = [], ipopt.solve
    monkeypatch.setattr(interior, "minimise", lambda *_: (interior_point.STALLED, 1))
    monkeypatch.setattr(ipopt, "solve", lambda *given: calls.append(1) or plain(*given))
    summary, _ = run(tmp_path, small_study(), variant="paper")
    assert summary["ipopt_fallbacks"] == summary["opf_solves"] == len(calls) > 0
