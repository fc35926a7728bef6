"""`linear-lp`'s longer figures: whole days, the twelve-mode example, and a day of 9,241 buses."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import report
from benchmarks.running import command_cost
from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from rvsim.studies.siting.site import SiteOptions, Siting


def planned(name: str, subsystems: int) -> dict:
    study = study_from(
        scenario_tables(name) | {"method": {"linear-lp": {"subsystems": subsystems}}}
    )
    spec = make_spec(study, "plan", RunOptions(method="linear-lp"))
    with tempfile.TemporaryDirectory() as folder, Store.create(Path(folder), study, spec) as store:
        return play(store, LocalRuntime())


def bad_hours(what: str, summary: dict) -> None:
    report(f"{what}: violation hours", summary["violation_hours"], at_most=0)


for name, split, most in (("ieee118", 5, 1), ("pegase1354", 4, 2)):
    whole, parts = planned(name, 1), planned(name, split)
    for count, summary in ((1, whole), (split, parts)):
        what = f"`{name}` day in {count} subsystems"
        gap = 100 * (summary["loss_mwh"] / summary["relaxed_mwh"] - 1)
        report(f"{what}: over relaxed, %", gap, f"{summary['loss_mwh']:.3f} MWh", at_most=most)
        bad_hours(what, summary)
    cost = 100 * (parts["loss_mwh"] / whole["loss_mwh"] - 1)
    report(f"`{name}` day: {split} subsystems over one, %", cost, at_most=0.3)

with tempfile.TemporaryDirectory() as folder:
    plan = Siting("ieee118-modes", SiteOptions("linear-lp", out=Path(folder))).run(LocalRuntime())
    detail = f"cost {plan['cost']:.2f} at {len(plan['sites'])} sites"
    report("`ieee118-modes`: unreachable modes", len(plan["unreachable"]), detail, at_most=0)

with tempfile.TemporaryDirectory() as folder:
    what = "`pegase9241`, a day replayed on Ray"
    words = ("replay", "pegase9241", "--method", "linear-lp")
    taken_s, most_mb = command_cost(*words, folder=folder)
    summary = json.loads(Path(folder, "summary.json").read_text())
    detail = f"{summary['loss_mwh']:.0f} MWh; {summary['violation_hours']} violation hours"
    report(f"{what}: minutes", taken_s / 60, detail)
    report(f"{what}: the largest process, GB", most_mb / 1e3, at_most=2)
    verify = [str(Path(sys.executable).with_name("rvsim")), "verify", folder]
    status = subprocess.run(verify, capture_output=True).returncode
    report(f"{what}: exit status of `verify`", status, at_most=0)
