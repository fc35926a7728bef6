"""Seeds, ranks and failures in a comparison. Figures are checked against the runs' own files."""

import statistics
import tomllib
from contextlib import nullcontext

import pytest

from rvsim import api, feedback
from tests.report.pages import Report
from tests.studies import SMALL_TOML, rows

TABLES = tomllib.loads(SMALL_TOML)
QUICK = {"runtime": "local", "stability": False, "variant": "paper"}


def test_seeds_give_each_methods_mean_and_spread(tmp_path):
    table = api.compare(TABLES, "three-stage,fixed", seed=5, seeds=3, out=tmp_path / "c", **QUICK)
    alone = api.replay(TABLES, seed=6, out=tmp_path / "alone", **QUICK)
    assert table.loss_mwh["three-stage-seed6"] == pytest.approx(alone.summary["loss_mwh"])
    losses_mwh = [
        sum(float(hour["loss_mw"]) for hour in rows(tmp_path / f"c/three-stage-seed{k}/hours.csv"))
        for k in (5, 6, 7)
    ]
    mean, deviation = statistics.mean(losses_mwh), statistics.stdev(losses_mwh)
    ours, fixed = rows(tmp_path / "c/seeds.csv")
    assert float(ours["loss_mwh_mean"]) == pytest.approx(mean)
    assert float(ours["loss_mwh_std"]) == pytest.approx(deviation, rel=1e-4) and deviation > 0
    assert float(ours["loss_mwh_max"]) == pytest.approx(max(losses_mwh))
    assert float(fixed["loss_mwh_std"]) < 1e-12
    assert f"{mean:.3f} ± {deviation:.3f}" in Report(tmp_path / "c").text


def test_prices_decide_the_rank_and_violations_are_sized(tmp_path):
    wide = {"grid": TABLES["grid"] | {"vm_pu": [0.9, 1.1]}, "forecast": {"kind": "perfect"}}

    class Restless:
        """Saves loss with a bank, at the price of a move."""

        def __init__(self, context):
            self.bank = context.system.index["shunt:14"]

        def plan(self, request):
            setting = request.setting.copy()
            setting[self.bank] = 5
            return api.Plan(setting[None])

    for move, winner in ((0, "Restless"), (1000, "fixed")):
        priced = TABLES | wide | {"objective": {"loss_per_mwh": 60, "move": move}}
        table = api.compare(priced, [Restless, "fixed"], out=tmp_path / str(move), **QUICK)
        assert table.loss_mwh["Restless"] < table.loss_mwh["fixed"]
        assert table.cost.tolist() == pytest.approx(60 * table.loss_mwh + [move, 0])
        assert table["rank"].idxmin() == winner
        assert Report(tmp_path / str(move)).answer.startswith(f"{winner} wins, with a cost of")

    row = api.compare(TABLES, "fixed", out=tmp_path / "tight", **QUICK).iloc[0]
    highest_pu = api.Run(tmp_path / "tight/fixed").vm_pu.max(axis=1)
    assert row.worst_voltage_pu == pytest.approx(highest_pu.max() - 1.06)
    assert row.voltage_pu_hours == pytest.approx((highest_pu - 1.06).sum())


def test_a_run_that_fails_is_named_and_the_others_finish(tmp_path):
    class Unbuildable:
        def __init__(self, context):
            raise KeyError("a slip")

    with pytest.raises(api.RvsimError, match=r"Unbuildable failed: KeyError\('a slip'\)"):
        api.compare(TABLES, [Unbuildable, "fixed"], out=tmp_path, **QUICK)
    assert api.Run(tmp_path / "fixed").summary["finished"]
    assert not (tmp_path / "compare.json").exists()


def test_solves_are_counted_before_the_first_hour_closes(tmp_path):
    class Watching(feedback.Listener):
        hours = solves_in_first_plan = 0

        def solved(self, count):
            self.solves_in_first_plan += count * (self.hours == 0)

        def progress(self, title):
            return nullcontext(lambda done, total: setattr(self, "hours", done))

    with feedback.listening(watching := Watching()):
        api.plan(TABLES, out=tmp_path, **QUICK)
    assert watching.solves_in_first_plan > 1 and watching.hours == 6
