"""The verdict over seeds, why a run won, and what is said of money."""

import tomllib

import pytest
from scipy import stats

from rvsim import api
from rvsim.report.verdict import _BREACH_WORDS, verdict
from rvsim.results.ranking import BREACHES, pairs, spread, with_ranks
from tests.report.pages import Report
from tests.studies import SMALL_TOML

TABLES = tomllib.loads(SMALL_TOML)


def compared(**methods):
    """Each keyword has its figures as lists by seed."""
    runs = [
        dict.fromkeys(BREACHES, 0)
        | {"run": name, "method": name, "per_day": None, "seed": seed, "actions": 0}
        | {figure: values[seed] for figure, values in figures.items()}
        for name, figures in methods.items()
        for seed in range(len(figures["loss_mwh"]))
    ]
    result = {"steps": 24, "common_hours": 24, "runs": with_ranks(runs)}
    return result | ({"spread": spread(runs)} if len(runs) > len(methods) else {})


def test_pairing_finds_a_small_steady_lead_and_no_winner_in_noise():
    a, steady, noisy = [100, 120, 140], [101, 121.1, 140.9], [104, 119, 143]
    result = compared(a={"loss_mwh": a}, b={"loss_mwh": steady})
    (pair,) = pairs(result["runs"], result["spread"])
    expected = stats.ttest_rel(a, steady).confidence_interval()
    assert (pair["low"], pair["high"]) == pytest.approx(tuple(expected))
    assert verdict(result).text.startswith("a wins")
    found = verdict(compared(a={"loss_mwh": a}, b={"loss_mwh": steady}, c={"loss_mwh": noisy}))
    assert "cannot tell a from c" in found.text and "wins" not in found.text and not found.saves


def test_one_seeds_violation_makes_no_winner():
    lucky = {"loss_mwh": [90, 90, 90], "violation_hours": [0, 1, 0]}
    assert "no clear winner" in verdict(compared(a={"loss_mwh": [99] * 3}, b=lucky)).text


def test_a_winner_that_costs_more_keeps_limits_in_the_order_of_their_table():
    assert set(_BREACH_WORDS) == set(BREACHES)
    slack = {"loss_mwh": [90], "violation_hours": [1], "slack_beyond_range_hours": [1]}
    overloads = {"loss_mwh": [99], "violation_hours": [5], "overload_hours": [5]}
    found = verdict(compared(a=slack, b=overloads))
    assert found.text.startswith("b wins") and not found.saves
    assert "keeps limits that the others break" in found.text
    assert found.text.endswith("which had the slack beyond its range in 1 hour.")


def test_money_has_its_currency_and_its_assumptions_and_a_year_for_a_week(tmp_path):
    tables = TABLES | {"objective": {"currency": "<EUR>"}, "load": {"factors": [0.8, 0.9] * 12}}
    day = api.replay(tables, "fixed", out=tmp_path / "day", runtime="local").summary
    assert day["assumed_prices"] == {"loss_per_mwh": 60} and "cost_per_year" not in day
    table = api.compare(
        tables, "local,fixed", days=7, out=tmp_path / "week", runtime="local", stability=False
    )
    assert table.cost_per_year["fixed"] == pytest.approx(365 * day["cost"])
    for words in ("<EUR> a year, scaled from 7 days", "assumed prices (loss_per_mwh = 60)"):
        assert words in Report(tmp_path / "week").answer
        assert words in Report(tmp_path / "week/local").answer


def test_a_price_from_init_is_assumed_until_it_is_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    api.init("matpower:case9")
    path = tmp_path / "scenario.toml"
    path.write_text(path.read_text().replace("loss_per_mwh = 60", "loss_per_mwh = 85"))
    run = api.replay(path, "fixed", out=tmp_path / "run", runtime="local")
    assert run.summary["assumed_prices"] == {"move": 2}
