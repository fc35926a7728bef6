"""A day of quarter hours on the IEEE feeders, against a bare OpenDSS loop.

`python -m benchmarks.bench_feeders [local] [three_stage] [large]`. It needs RVSIM_SAMPLES.
"""

import json
import os
import statistics
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from benchmarks.running import command_cost
from rvsim.flow.feeder.commands import TOLERANCE_PU
from rvsim.inputs.scenario import study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.plant.true_load import TrueLoad
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.scenario.study import Study
from rvsim.store.store import Store
from tests.feeders.feeders import opendss
from tests.feeders.ieee import from_init, master

QUARTERS = "\n[time]\ntick_minutes = 15\n"
DEFAULT_TOLERANCE_PU = 1e-4


def bare_day(name: str, study: Study, tolerance_pu: float) -> float:
    """Return the CPU seconds of a loop with the feeder's own controls, on a built circuit."""
    load = TrueLoad(study)
    factors = [load.at(hour, minute)[1] for hour in range(24) for minute in range(0, 60, 15)]
    dss = opendss(master(name), f"set tolerance={tolerance_pu}")
    began = time.process_time()
    for factor in factors:
        dss.Solution.LoadMult(factor)
        dss.Solution.Solve()
        assert dss.Solution.Converged() and len(dss.Circuit.AllBusMagPu())
    return time.process_time() - began


def our_day(study: Study, method: str) -> float:
    """Return the CPU seconds of a run, with building its circuits, the store and the tables."""
    spec = make_spec(study, "replay", RunOptions(method=method))
    with tempfile.TemporaryDirectory() as folder, Store.create(Path(folder), study, spec) as store:
        assert store.study.tick_minutes == 15  # loaded
        began = time.process_time()
        assert play(store, LocalRuntime())["failed_hours"] == 0
        return time.process_time() - began


def against_the_loop(name: str, method: str, at_most: float, repeats: int) -> None:
    study = study_from(tomllib.loads(from_init(name) + QUARTERS))
    tolerances = DEFAULT_TOLERANCE_PU, TOLERANCE_PU
    rounds = [
        (our_day(study, method), *(bare_day(name, study, pu) for pu in tolerances))
        for _ in range(repeats)
    ]
    ours, loop, exact = map(statistics.median, np.transpose(rounds))
    report(
        f"A day of quarter hours on {name} under `{method}`, over a bare OpenDSS loop",
        ours / loop,
        f"{ours:.3g} s against {loop:.3g} s; at our tolerance the loop takes {exact:.3g} s",
        at_most=at_most,
    )


def local() -> None:
    for name, repeats in (("IEEE 13", 7), ("IEEE 123", 7), ("IEEE 8500", 1)):
        against_the_loop(name, "local", 2, repeats)


def three_stage() -> None:
    against_the_loop("IEEE 123", "three-stage", 200, 3)


def large() -> None:
    """The whole command, with its report."""
    with tempfile.TemporaryDirectory() as folder:
        (scenario := Path(folder, "scenario.toml")).write_text(from_init("IEEE 8500") + QUARTERS)
        run = Path(folder, "run")
        taken, mb = command_cost("replay", str(scenario), "--runtime", "local", folder=str(run))
        summary = json.loads((run / "summary.json").read_text())
    what = "A day of quarter hours on IEEE 8500 under `three-stage`"
    detail = f"cost {summary['cost']:.1f}, {summary['violation_hours']} violation hours"
    report(f"{what}: minutes", taken / 60, detail, at_most=10)
    report(f"{what}: GB", mb / 1000, at_most=2)


if __name__ == "__main__":
    if "RVSIM_SAMPLES" not in os.environ:
        sys.exit("the IEEE feeders need RVSIM_SAMPLES, the folder with feeders/")
    for part in sys.argv[1:] or ("local", "three_stage", "large"):
        {"local": local, "three_stage": three_stage, "large": large}[part]()
