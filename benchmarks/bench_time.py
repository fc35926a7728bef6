"""Time within the hour: a month of quarter hours, and the Gymnasium environment.

`python -m benchmarks.bench_time [month] [gym]`. Lock-step over gRPC is in `bench_service`.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pandapower.control
import pandapower.timeseries
import simbench

import rvsim.gym  # noqa: F401
from benchmarks.harness import report, seconds
from benchmarks.peers import runpp_seconds
from rvsim.inputs.scenario import load_study, study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store

GRID = "1-MV-rural--0-sw"


def timeseries_seconds(ticks: int) -> float:
    """pandapower's `run_timeseries` with tap control, on the quicker of its two solvers."""
    net = simbench.get_simbench_net(GRID)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    simbench.apply_const_controllers(net, profiles)
    net.trafo["tap_changer_type"] = "Ratio"  # SimBench leaves it empty, and taps would do nothing
    for trafo in net.trafo.index:
        pandapower.control.DiscreteTapControl(net, trafo, 1.005, 1.035)
    writer = pandapower.timeseries.OutputWriter(net, output_path=None, log_variables=[])
    for table, column in (("res_bus", "vm_pu"), ("res_line", "pl_mw"), ("res_trafo", "pl_mw")):
        writer.log_variable(table, column)

    def run(count: int, lightsim: bool) -> None:
        options = {"verbose": False, "numba": True, "lightsim2grid": lightsim}
        pandapower.timeseries.run_timeseries(net, range(count), **options)

    quicker = min((False, True), key=lambda on: seconds(lambda: run(48, on), 1))
    return seconds(lambda: run(ticks, quicker), 1, warm_up=False)


def month(days: int = 31) -> None:
    """Both sides start from a loaded grid. Ours includes the store and the result files."""
    study = study_from({"grid": {"source": f"simbench:{GRID}"}, "time": {"tick_minutes": 15}})
    spec = make_spec(study, "replay", RunOptions(method="local", days=days))

    def ours(steps: int) -> float:
        with (
            tempfile.TemporaryDirectory() as folder,
            Store.create(Path(folder), study, replace(spec, steps=steps)) as store,
        ):
            assert store.study.tick_minutes == 15  # loaded, like the peer's net
            began = time.perf_counter()
            assert play(store, LocalRuntime())["failed_hours"] == 0
            return time.perf_counter() - began

    ours(2)
    ours_seconds = float(np.median([ours(spec.steps) for _ in range(3)]))
    peer_seconds = timeseries_seconds(4 * spec.steps)
    report(
        f"{days} days of quarter hours on SimBench {GRID} under `local`, times `run_timeseries`",
        peer_seconds / ours_seconds,
        f"{ours_seconds:.2f} s against {peer_seconds:.1f} s",
        at_least=30,
    )


def gym(episodes: int = 20) -> None:
    """Each step moves every set point, so it solves twice: for the action, and for the new hour."""
    env, rng = gymnasium.make("rvsim/VoltVar-v0", scenario="ieee118"), np.random.default_rng(0)
    env.reset(seed=0)
    present = env.unwrapped.present_action()
    noise = rng.normal(0, 0.02, (24, len(present["set_points"]))).astype(np.float32)
    actions = [present | {"set_points": present["set_points"] + row} for row in noise]

    def play_days() -> None:
        for _ in range(episodes):
            env.reset()
            assert [env.step(action)[2] for action in actions][-1]

    ours_seconds = seconds(play_days) / (24 * episodes)
    peer_seconds = runpp_seconds("case118", load_study("ieee118").profile.actual[:, 0].tolist())
    report(
        "Gymnasium steps a second on IEEE 118, times a loop over `runpp`",
        peer_seconds / ours_seconds,
        f"{1 / ours_seconds:.0f} against {1 / peer_seconds:.1f}",
        at_least=30,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("month", "gym"):
        {"month": month, "gym": gym}[name]()
