"""Folders to report on. Each function fills the folder that it is given."""

import json
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from rvsim.inputs.scenario import load_study
from rvsim.loop.ledger import Commands
from rvsim.loop.records import Change
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.compare import compare, compared_runs
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.events import Event
from rvsim.scenario.options import RunOptions
from rvsim.scenario.profile import single_factor
from rvsim.scheduling.protocol import Plan
from rvsim.store.store import Store
from tests.studies import run, small_study

HOSTILE = (
    "</script><script>window.ran=1</script><!--<script>\"'><img src=x onerror=window.ran=1>"
    '<a href="x">link</a><b>&amp;%{x}'
)
HOSTILE_ACCOUNT = {
    "charts": [
        {
            **dict.fromkeys(("title", "x_label", "y_label"), HOSTILE),
            "kind": kind,
            "series": [{"name": HOSTILE + name, "x": x, "y": [1.5, 2.0]} for name in "12"],
        }
        for kind, x in (("line", [1, 2]), ("bar", ["7", HOSTILE]))
    ],
    "tables": [{"title": HOSTILE, "columns": [HOSTILE], "rows": [[HOSTILE]]}],
}


class Restless:
    """Wants a bank to move every hour, whatever its budget."""

    story = HOSTILE_ACCOUNT | {HOSTILE: HOSTILE}

    def __init__(self, context):
        self.bank = context.system.index["shunt:9"]

    def plan(self, request):
        setting = request.setting.copy()
        setting[self.bank] = 5 - setting[self.bank]
        ideal = setting + 0.001 * request.hours[0].step
        return Plan(setting[None], ideal[None], story=self.story)


def troubled(folder):
    """A failed hour, lost load, refusals, and markup in every name."""
    events = [
        {"kind": "branch_outage", "branch": branch, "step": 4, "hours": 1}
        for branch in ("9-14", "13-14")
    ]
    study = small_study(load={"factors": [0.7, 30.0, 1.0, 0.9, 0.8, 0.7]}, events=events)
    banks = tuple(replace(bank, name=HOSTILE) for bank in study.system.banks)
    study = replace(
        study, name=HOSTILE, notices=(HOSTILE,), system=replace(study.system, banks=banks)
    )
    run(folder, study, method=HOSTILE, own=Restless, days=2)


def served(folder):
    """Stopped after two hours, in which two outside controllers acted."""
    study = small_study()
    with Store.create(folder, study, make_spec(study, "serve", RunOptions())) as store:
        loop, bank = load_loop(store, LocalRuntime()), np.array([study.system.index["shunt:9"]])
        loop.open_hour(loop.plan())
        for minute, mvar in ((10, 5.0), (20, 0.0), (30, 10.0)):
            loop.apply(Change("desk", commands=Commands(bank, np.array([mvar]))), minute)
        loop.apply(Change(HOSTILE, events=(Event("load_step", 1, 2, "14", 1.5),)))
        loop.close_hour()
        loop.play_hour()


def empty(folder):
    study = small_study()
    Store.create(folder, study, make_spec(study, "serve", RunOptions())).close()


def one_hour(folder):
    run(folder, small_study(load={"factors": [1.0]}), "plan")


def no_devices(folder):
    run(folder, small_study(taps=[], shunts=[]), method="fixed", stability=True)


def all_failed(folder):
    run(folder, small_study(load={"factors": [30.0, 30.0]}), method="fixed")


def clock_change(folder, month=10, day=26, hours=25):
    paris, study = ZoneInfo("Europe/Paris"), small_study()
    start = datetime(2025, month, day, tzinfo=paris).astimezone(UTC)
    times = [(start + timedelta(hours=k)).astimezone(paris).isoformat() for k in range(hours + 24)]
    profile = single_factor(study.system.grid, tuple(times), np.linspace(0.7, 1, len(times)))
    run(folder, replace(study, profile=profile), method="restless", own=Restless, days=2)


def pegase(folder):
    run(folder, load_study("pegase1354"), method="local")


def long_and_wide(folder, days=70):
    """369 devices. One hour is played; the rest are copies with random, hard to pack, controls."""
    grid = {"source": "matpower:case300", "branch_limits": False}
    taps = [{"branches": "all", "ratio": {"min": 0.8, "max": 1.2, "step": 0.01, "initial": 1.0}}]
    bare = small_study(grid=grid, taps=taps, shunts=[]).system
    buses = bare.grid.buses.number[: 369 - len(bare.taps)].tolist()
    shunts = [{"buses": buses, "mvar": {"min": 0, "max": 30, "step": 5, "initial": 0}}]
    study = small_study(grid=grid, taps=taps, shunts=shunts, load={"factors": [1.0] * 24})
    system, random = study.system, np.random.default_rng(0)
    with Store.create(folder, study, make_spec(study, "replay", RunOptions(days=days))) as store:
        loop = load_loop(store, LocalRuntime())
        hour = loop.play_hour()
        for step in range(1, 24 * days):
            ideal = random.uniform(system.low, system.high)
            setting = system.placed(ideal, system.positions(ideal))
            copy = replace(
                hour,
                step=step,
                time=study.profile.time(step),
                setting=setting,
                ideal=ideal,
                story=HOSTILE_ACCOUNT if step % 24 == 0 else {},
                load_factor=0.8 + 0.2 * np.sin(step * np.pi / 12),
            )
            store.save(loop.state, hour=copy)


def compared(folder, methods=("fixed", "three-stage", "local"), budgets=(0, 1, 3), **tables):
    study = small_study(**tables)
    specs = [
        (make_spec(study, "replay", RunOptions(method=method, variant="paper")), None)
        for method in methods
    ]
    field = compared_runs(study, specs, budgets)
    return compare(folder, field, lambda: nullcontext(LocalRuntime()), stability=False)


def sited(folder, **changes):
    sites = [{"bus": 14, "mvar": 12.5}, {"bus": 9, "mvar": 30.0}]
    result = {"scenario": HOSTILE, "sites": sites, "cost": 1250.0, "fitness": 0.25}
    folder.mkdir(exist_ok=True)
    (folder / "siting.json").write_text(json.dumps(result | HOSTILE_ACCOUNT | changes))
