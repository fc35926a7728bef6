"""Set point orders: their count and price, the dead bands, and what methods make of both."""

import tomllib

import numpy as np
import pytest

from rvsim import api
from rvsim.gym import VoltVarEnv
from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.methods.registry import OPTIMISERS
from rvsim.results.commands import journalled_orders
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.limits import WIDE_SLACK
from tests.studies import SMALL_TOML, rows, run

SMALL = tomllib.loads(SMALL_TOML)
NINE = {"grid": {"source": "matpower:case9"}, "load": {"factors": [0.6, 0.7, 1.0, 0.65]}}


def priced(tables, price):
    return tables | {"objective": {"loss_per_mwh": 60, "move": 0.5, "set_point": price}}


def scripted(values):
    """An optimiser that gives `vm:2` these values, one for each hour."""

    class Scripted:
        def __init__(self, context):
            self.place = context.system.index["vm:2"]

        def plan(self, request):
            planned = request.setting.copy()
            planned[self.place] = values[request.hours[0].step]
            return api.Plan(planned[None])

    return Scripted


def changes(folder, study):
    """Return the size of each set point order in commands.csv."""
    values = dict(zip(study.system.ids, study.system.initial[:, None].tolist(), strict=True))
    for row in rows(folder / "commands.csv"):
        values[row["control"]].append(float(row["value"] or "nan"))
    own = [np.abs(np.diff(v)) for name, v in values.items() if name.startswith(("vm:", "q:"))]
    return np.concatenate(own)


def test_orders_are_counted_priced_and_verified(tmp_path):
    method, tables = scripted([1.03, 1.03, 1.0301, 1.02]), priced(NINE, 7)
    summary = api.replay(tables, method, out=tmp_path, runtime="local").summary
    assert summary["set_point_orders"] == 3
    assert summary["cost"] == pytest.approx(60 * summary["loss_mwh"] + 3 * 7)
    assert api.verify(tmp_path)["agrees"]
    with Store.read(tmp_path) as store:
        assert journalled_orders(store, 3) == 2


def test_the_reward_pays_for_orders_and_the_present_action_is_none():
    env = VoltVarEnv(priced(NINE, 7), controls=["vm:*"])
    env.reset(seed=0)
    *_, info = env.step(action := env.present_action())
    assert (info["set_point_orders"], info["cost"]) == (0, pytest.approx(60 * info["loss_mwh"]))
    action[1:] += 0.1
    *_, info = env.step(action)
    assert info["cost"] == pytest.approx(60 * info["loss_mwh"] + 2 * 7)


def test_a_small_change_waits_unless_a_limit_needs_it(tmp_path):
    tables = NINE | {"controls": {"vm_dead_band_pu": 0.01}}
    own = scripted([1.03, 1.034, 1.036, 1.03])
    _, hours = run(tmp_path / "free", study_from(tables), method="own", own=own)
    assert [hour.setting[1] for hour in hours] == [1.025, 1.025, 1.036, 1.036]

    tight = tables | {"limits": [{"buses": [2], "vm_pu": [1.029, 1.031]}]}
    summary, _ = run(tmp_path / "tight", study_from(tight))
    assert summary["violation_hours"] == 0  # it starts at 1.025


@pytest.mark.parametrize("method", [*OPTIMISERS, "constant"])
def test_every_method_keeps_the_dead_band(tmp_path, method):
    tables = NINE | {"load": {"factors": [0.7, 0.72]}, "controls": {"vm_dead_band_pu": 0.004}}
    summary, _ = run(tmp_path, study := study_from(tables), "plan", method)
    sizes = changes(tmp_path, study)
    assert (summary["violation_hours"], summary["set_point_orders"]) == (0, len(sizes))
    assert sizes.min() >= 0.004


def test_inverters_keep_their_dead_band(tmp_path):
    tables = scenario_tables("feeder-pv") | {
        "controls": {"q_dead_band_percent": 10, "hold": ["vm:*"]}
    }
    summary, _ = run(tmp_path, study := study_from(tables))
    system, q = study.system, study.system.part["q"]
    assert summary["violation_hours"] == 0
    assert np.nanmin(changes(tmp_path, study)) >= 0.1 * (system.high - system.low)[q].min()


def test_a_dead_band_on_ieee118_saves_most_orders_for_little_loss(tmp_path):
    tables = scenario_tables("ieee118")
    free, _ = run(tmp_path / "free", study_from(tables))
    banded, _ = run(
        tmp_path / "band", study_from(tables | {"controls": {"vm_dead_band_pu": 0.002}})
    )
    assert banded["set_point_orders"] < 150
    assert banded["violation_hours"] == 0
    assert banded["loss_mwh"] <= 1.001 * free["loss_mwh"]


@pytest.mark.parametrize("kind", ["replay", "plan"])
def test_with_a_price_it_beats_both_constant_and_its_unpriced_schedule(tmp_path, kind):
    tables = SMALL | WIDE_SLACK | {"load": {"factors": [0.6, 0.7, 1.0, 0.9]}}
    free, _ = run(tmp_path / "free", study_from(priced(tables, 0)), kind)
    for price in (0.2, 50):
        study = study_from(priced(tables, price))
        ours, once = (
            run(tmp_path / f"{method}{price}", study, kind, method)[0]
            for method in ("three-stage", "constant")
        )
        assert ours["violation_hours"] == 0
        assert ours["cost"] <= once["cost"]
        assert ours["cost"] < free["cost"] + price * free["set_point_orders"]


def test_no_price_buys_a_violation(tmp_path):
    tables = SMALL | {"load": {"factors": [0.6, 1.0]}}  # as given, its voltages are too high
    summary, _ = run(tmp_path, study_from(priced(tables | WIDE_SLACK, 1e9)))
    assert summary["violation_hours"] == 0 < summary["set_point_orders"]


def test_a_priced_run_that_is_resumed_goes_on_as_it_would_have(tmp_path):
    study = study_from(priced(NINE, 2))
    whole, _ = run(tmp_path / "whole", study)
    spec = make_spec(study, "replay", RunOptions(method="three-stage"))
    with Store.create(tmp_path / "cut", study, spec) as store:
        load_loop(store, LocalRuntime()).play_hour()
    resumed = api.resume(tmp_path / "cut", runtime="local").summary
    assert resumed["cost"] == whole["cost"]
    assert resumed["set_point_orders"] == whole["set_point_orders"] > 0
