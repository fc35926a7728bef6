"""Outside controllers in a comparison, what they ordered, and optimisers named as MODULE:CLASS."""

import json
import shutil
import sys
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from rvsim import api
from rvsim.gym import VoltVarEnv
from rvsim.loop.ledger import Commands
from rvsim.loop.records import Change
from rvsim.loop.runtime import LocalRuntime
from rvsim.report import write_outputs
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.events import Event
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from rvsim_services.cli import _app
from tests.report.pages import Report
from tests.studies import SMALL_TOML, rows

TABLES = tomllib.loads(SMALL_TOML)
QUICK = {"runtime": "local", "stability": False}
RULE = """
from rvsim import api

class Bank:
    def __init__(self, context):
        self.bank = context.system.index["shunt:14"]

    def plan(self, request):
        if request.hours[0].step == 2 and STOP:
            raise KeyboardInterrupt
        setting = request.setting.copy()
        setting[self.bank] = 5
        return api.Plan(setting[None])

STOP = False
"""


def episode(folder, seed=0, steps=6, tables=TABLES, **keywords):
    env = VoltVarEnv(tables, controls="shunt:14", **keywords)
    env.reset(seed=seed, options={"out": folder})
    loss_mwh = sum(env.step([1])[4]["loss_mwh"] for _ in range(steps))
    env.close()
    return loss_mwh


def served(folder, *changes):
    study = api.arguments.study_of(TABLES)
    with Store.create(folder, study, make_spec(study, "serve", RunOptions())) as store:
        loop = load_loop(store, LocalRuntime())
        loop.open_hour()
        for minute, change in enumerate(changes):
            if isinstance(change, dict):
                controls = np.array([study.system.index[name] for name in change])
                change = Change("=desk", commands=Commands(controls, np.array([*change.values()])))
            loop.apply(change, 10 * minute)
        while not loop.finished:
            loop.play_hour()
        return write_outputs(store)


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}


def test_an_episode_is_ranked_under_its_name_and_left_as_it_is(tmp_path):
    loss_mwh = episode(tmp_path / "a", name="policy")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    summary, before = api.Run(tmp_path / "a").summary, contents(tmp_path / "a")
    assert (summary["method"], summary["controllers"], summary["seed"]) == ("policy", ["policy"], 0)
    out = tmp_path / "c"
    table = api.compare(TABLES, "fixed", with_=[tmp_path / "a", tmp_path / "b"], out=out, **QUICK)
    assert table.index.tolist() == ["fixed", "policy", "policy (b)"]
    assert table.loss_mwh["policy"] == pytest.approx(loss_mwh)
    assert all((out / link).is_file() for link in Report(out).links[1:])
    assert contents(tmp_path / "a") == before
    with pytest.raises(api.InputError, match="would write into it"):
        api.compare(TABLES, "fixed", with_=tmp_path / "a", out=tmp_path / "a/c", **QUICK)

    out = tmp_path / "d"
    table = api.compare(TABLES, "fixed", with_=tmp_path / "a", seeds=2, out=out, **QUICK)
    assert [group["run"] for group in table.attrs["spread"]] == ["fixed"]
    assert "for want of a run for every seed: policy" in Report(out).answer


def test_a_run_that_is_not_comparable_is_refused_with_what_differs(tmp_path):
    episode(tmp_path / "a", seed=3, steps=2, days=2, tables=TABLES | {"budget": {"per_day": 7}})
    served(tmp_path / "b", Change("tester", events=(Event("load_step", 1, 1, "", 1.1),)))
    with pytest.raises(api.InputError) as refused:
        api.compare(TABLES, with_=[tmp_path / "a", tmp_path / "b"], out=tmp_path / "c", **QUICK)
    for words in (
        *("budget.per_day", "span: 12 hours", "seed: 3", "unfinished: 2 of 12"),
        "tester injected a fault in step 0",
    ):
        assert words in str(refused.value)
    assert not (tmp_path / "c").exists()


def test_orders_are_listed_with_the_values_of_those_refused(tmp_path):
    summary = served(tmp_path / "a", {"shunt:14": 5.0}, {"vm:2": 9.0, "shunt:9": 10.0})
    assert summary["controllers"] == ["=desk"]
    listed = rows(tmp_path / "a/commands.csv")
    assert [
        (r["time"][11:16], r["by"], r["control"], float(r["value"]), r["accepted"], r["reason"])
        for r in listed
    ] == [
        ("00:00", "'=desk", "shunt:14", 5, "True", ""),
        ("00:10", "'=desk", "vm:2", 9, "False", "out_of_range"),
        ("00:10", "'=desk", "shunt:9", 10, "False", "batch_refused"),
    ]
    assert api.rerun(tmp_path / "a", out=tmp_path / "b").commands.value.tolist() == [5, 9, 10]
    path = tmp_path / "a/commands.csv"
    path.write_text(path.read_text().replace("True", "False"))
    assert "commands.csv gives accepted" in api.Run(tmp_path / "a").verify()[0]


def test_a_class_is_named_on_the_command_line_and_again_to_resume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    (tmp_path / "bank_rule.py").write_text(RULE.replace("STOP = False", "STOP = True"))
    with pytest.raises(KeyboardInterrupt):
        api.replay("s.toml", "bank_rule:Bank", out="a", runtime="local")
    sys.modules["bank_rule"].STOP = False
    with pytest.raises(api.InputError, match="MODULE:Bank"):
        api.resume("a", runtime="local")
    for words in (
        "resume a --method bank_rule:Bank",
        "compare s.toml --methods bank_rule.py:Bank --with a --out c --no-stability",
    ):
        done = CliRunner().invoke(_app(), f"{words} --runtime local", catch_exceptions=False)
    assert "Bank and Bank (a) tie" in done.stdout
    assert [(r["step"], r["by"], r["control"]) for r in rows(tmp_path / "a/commands.csv")] == [
        ("0", "Bank", "shunt:14")
    ]
    for wrong, words in (
        ("bank_rule:Bnak", "did you mean 'Bank'"),
        ("nowhere:A", "nowhere cannot"),
    ):
        with pytest.raises(api.InputError, match=words):
            api.replay("s.toml", wrong, runtime="local")
    del sys.modules["bank_rule"]


def test_a_result_has_the_versions_that_played_it(tmp_path, monkeypatch):
    today = CliRunner().invoke(_app(), "--version").stdout.split()[1]
    with monkeypatch.context() as earlier:
        earlier.setattr("rvsim.store.store.VERSION", "0.0.1")
        episode(tmp_path, steps=1)
    assert api.Run(tmp_path).summary["version"] == "0.0.1"
    with Store.reopen(tmp_path) as store:
        load_loop(store, LocalRuntime()).play_hour()
        write_outputs(store)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["version"] == f"0.0.1, {today}"
    assert summary["scenario_digest"] == api.arguments.study_of(TABLES).origin.digest
