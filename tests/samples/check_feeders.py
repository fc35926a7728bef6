"""The IEEE feeders, from the outside samples in the folder that RVSIM_SAMPLES names."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rvsim import api
from tests.commands import rvsim
from tests.feeders.ieee import from_init, master

OPENDSS_LOSS_KW = {"IEEE 8500": 1210.3, "IEEE 123": 95.98, "IEEE 13": 112.39}  # slowest first


def replayed(scenario, method, runtime="local"):
    out = scenario.with_name(f"{scenario.stem} {method} {runtime}")
    rvsim("replay", scenario, "--method", method, "--runtime", runtime, "--out", out)
    return out


with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as threads:
    runs = {}
    for name in OPENDSS_LOSS_KW:
        (scenario := Path(folder, f"{name}.toml")).write_text(from_init(name))
        runs[name] = [threads.submit(replayed, scenario, m) for m in ("three-stage", "local")]
    on_ray = threads.submit(replayed, Path(folder, "IEEE 123.toml"), "three-stage", "ray")

    for name, expected_kw in OPENDSS_LOSS_KW.items():
        loss_kw = 1000 * api.flow(master(name)).attrs["loss_mw"]
        print(f"{name}: {loss_kw:.2f} kW")
        assert abs(loss_kw / expected_kw - 1) < 1e-3
        ours, local = (json.loads((r.result() / "summary.json").read_text()) for r in runs[name])
        for summary in (ours, local):
            keys = ("method", "cost", "loss_mwh", "actions", "violation_hours")
            print(" ", {key: summary[key] for key in keys}, flush=True)
        assert ours["cost"] < local["cost"]
        assert ours["violation_hours"] <= local["violation_hours"]
        assert ours["refusals"] == ours["optimiser_failures"] == 0
        assert not api.verify(runs[name][0].result())["findings"]

    here = runs["IEEE 123"][0].result()
    for file in ("hours.csv", "schedule.csv"):
        assert (on_ray.result() / file).read_text() == (here / file).read_text()
