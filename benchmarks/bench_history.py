"""A Grid2Op folder under `recorded`, against pandapower's `run_timeseries` on lightsim2grid.

`python -m benchmarks.bench_history [GRID FOLDER]`. By default it invents two days of IEEE 118.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from benchmarks.harness import report
from rvsim.inputs.scenario import study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store

_TICKS = 576


def invented(folder: Path) -> tuple[Path, Path]:
    """Write a grid, and five-minute series of it in which one line is out for eight hours."""
    net, rng = pandapower.networks.case118(), np.random.default_rng(0)
    level = 0.8 + 0.15 * np.sin(np.arange(_TICKS)[:, None] * 2 * np.pi / 288)
    for table in ("load", "gen", "line"):
        net[table]["name"] = [f"{table} {k}" for k in net[table].index]
    out = np.zeros((_TICKS, len(net.line)))
    out[100:196, 20] = 1
    for name, table, values in (
        ("load_p", "load", net.load.p_mw.to_numpy() * level * rng.normal(1, 0.02, (_TICKS, 99))),
        ("load_q", "load", net.load.q_mvar.to_numpy() * level * rng.normal(1, 0.02, (_TICKS, 99))),
        ("prod_p", "gen", net.gen.p_mw.to_numpy() * level),
        ("prod_v", "gen", np.tile(net.gen.vm_pu * net.bus.vn_kv[net.gen.bus].values, (_TICKS, 1))),
        ("maintenance", "line", out),
    ):
        frame = pd.DataFrame(values.round(2), columns=net[table].name)
        frame.to_csv(folder / f"{name}.csv.bz2", sep=";", index=False)
    pandapower.to_json(net, folder / "grid.json")
    return folder / "grid.json", folder


def peer(grid: Path, folder: Path, ticks: range) -> tuple[float, np.ndarray]:
    """Return the seconds of `run_timeseries` with reactive limits, and the loss at each tick."""
    net = pandapower.from_json(str(grid))

    def read(name: str, table: str) -> pd.DataFrame:
        frame = pd.read_csv(folder / f"{name}.csv.bz2", sep=";")[net[table].name]
        return frame.set_axis(net[table].index, axis=1)

    running = read("maintenance", "line") == 0
    for table, column, frame in (
        ("load", "p_mw", read("load_p", "load")),
        ("load", "q_mvar", read("load_q", "load")),
        ("gen", "p_mw", read("prod_p", "gen")),
        ("gen", "vm_pu", read("prod_v", "gen") / net.bus.vn_kv[net.gen.bus].to_numpy()),
        ("line", "in_service", running.loc[:, ~running.all()]),
    ):
        ConstControl(net, table, column, frame.columns, frame.columns, DFData(frame))
    writer = OutputWriter(net, output_path=None, log_variables=[])
    for table, column in (("res_bus", "vm_pu"), ("res_line", "pl_mw"), ("res_trafo", "pl_mw")):
        writer.log_variable(table, column)
    options = {"verbose": False, "numba": True, "lightsim2grid": True, "enforce_q_lims": True}
    run_timeseries(net, ticks[:2], **options)
    began = time.process_time()
    run_timeseries(net, ticks, **options)
    taken = time.process_time() - began
    losses = (writer.output[f"res_{table}.pl_mw"].sum(axis=1) for table in ("line", "trafo"))
    return taken, np.asarray(sum(losses))


def ours(grid: Path, folder: Path) -> tuple[float, np.ndarray]:
    """Both sides start from loaded data. Ours includes the store and the result files."""
    study = study_from({"grid": {"source": str(grid)}, "history": {"chronics": str(folder)}})
    days = len(study.profile.times) // 24
    spec, taken = make_spec(study, "replay", RunOptions(method="recorded", days=days)), []
    for _ in range(4):
        with tempfile.TemporaryDirectory() as out, Store.create(Path(out), study, spec) as store:
            began = time.process_time()
            play(store, LocalRuntime())
            taken.append(time.process_time() - began)
            losses = [tick.loss_mw for hour in store.hours() for tick in hour.ticks]
    return float(np.median(taken[1:])), np.array(losses)


def main(given: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        grid, folder = map(Path, given) if given else invented(Path(scratch))
        ours_seconds, ours_mw = ours(grid, folder)
        peer_seconds, peer_mw = peer(grid, folder, range(len(ours_mw)))
    report(
        f"{len(ours_mw)} steps of a Grid2Op folder under `recorded`, times `run_timeseries`",
        peer_seconds / ours_seconds,
        f"{ours_seconds:.2f} s against {peer_seconds:.1f} s; "
        f"the losses differ by {np.median(np.abs(ours_mw / peer_mw - 1)):.1g} at the median",
        at_least=50,
    )


if __name__ == "__main__":
    main(sys.argv[1:])
