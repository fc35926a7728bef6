"""A stored quarter hour under `fixed`, against a state of power-grid-model's Newton batch."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import power_grid_model as pgm

from benchmarks.harness import report
from rvsim.flow.circuit import closed_branches, set_points_pu, shunts_mva, winding_ratios
from rvsim.grid.network import Network
from rvsim.inputs.scenario import study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.plant.true_load import TrueLoad
from rvsim.report import write_run_report
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions, RunSpec
from rvsim.scenario.study import Study
from rvsim.store.store import Store

GRID = "1-MV-rural--0-sw"


def peer_model(network: Network) -> pgm.PowerGridModel:
    """The grid at its initial setting, with one load on each bus, on a base of 1 kV."""
    system, grid, closed = network.system, network.grid, closed_branches(network)
    branches, buses, tables = grid.branches, np.arange(network.size), {}
    base_ohm, (near, far) = 1 / grid.base_mva, winding_ratios(system, system.initial)

    def add(kind: str, count: int, **columns: object) -> None:
        first = sum(map(len, tables.values()))
        tables[kind] = table = pgm.initialize_array("input", kind, count)
        for name, values in {"id": first + np.arange(count), **columns}.items():
            table[name] = values

    z_ohm = branches.z_pu * far**2 * base_ohm
    y_siemens = (branches.y_from_pu + branches.y_to_pu) / far**2 / base_ohm
    shunt_mva = shunts_mva(system, system.initial[system.part["shunt"]])
    for bus, y_pu in zip((branches.from_bus, branches.to_bus), branches.outer_pu, strict=True):
        np.add.at(shunt_mva, bus, y_pu * closed * grid.base_mva)
    at = np.flatnonzero(shunt_mva)
    add("node", network.size, u_rated=1e3)
    add(
        "generic_branch",
        len(branches),
        from_node=branches.from_bus,
        from_status=closed,
        to_status=closed,
        to_node=branches.to_bus,
        k=near / far,
        theta=np.deg2rad(branches.shift_deg),
        r1=z_ohm.real,
        x1=z_ohm.imag,
        g1=y_siemens.real,
        b1=y_siemens.imag,
    )
    add("shunt", len(at), node=at, status=1, g1=shunt_mva[at].real, b1=shunt_mva[at].imag)
    held_pu = set_points_pu(system, system.initial)[network.infeed]
    add("source", len(held_pu), node=network.infeed, status=1, u_ref=held_pu, sk=1e30)
    add("sym_load", len(buses), node=buses, status=1, type=pgm.LoadGenType.const_power)
    return pgm.PowerGridModel(tables)


def peer_batch(study: Study, spec: RunSpec) -> Callable[[], float]:
    """Return a call that solves every tick on one thread, and gives the loss in MWh.

    The peer gets each bus's net load ready made, and returns only voltages and branch MW.
    """
    network, load, net_mva = Network(study.system), TrueLoad(study), []
    for hour in range(spec.first_hour, spec.first_hour + spec.steps):
        for minute in range(0, 60, study.tick_minutes):
            injections, _ = load.at(hour, minute)
            p_mw, q_mvar = network.dispatch(injections, study.system.initial)
            given_mva = network.by_bus(p_mw) + 1j * network.by_bus(q_mvar)
            net_mva.append(injections.load_mva.sum(axis=0) - given_mva)
    model, net_va = peer_model(network), 1e6 * np.array(net_mva)
    loads = {"p_specified": net_va.real.copy(), "q_specified": net_va.imag.copy()}

    def solve() -> float:
        flows = model.calculate_power_flow(
            update_data={"sym_load": loads},
            calculation_method="newton_raphson",
            threading=-1,
            output_component_types={"node": ["u_pu"], "generic_branch": ["p_from", "p_to"]},
        )["generic_branch"]
        return float((flows["p_from"] + flows["p_to"]).sum()) / 1e6 * study.tick_minutes / 60

    return solve


def compare(study: Study, days: int = 31, repeats: int = 3) -> None:
    """Both sides start from a loaded grid, take turns, and are timed by the CPU's clock."""
    spec = make_spec(study, "replay", RunOptions(method="fixed", days=days))
    peer, rounds = peer_batch(study, spec), []
    for _ in range(1 + repeats):
        with (
            tempfile.TemporaryDirectory() as folder,
            Store.create(Path(folder), study, spec) as store,
        ):
            assert store.study.tick_minutes == 15  # loaded, like the peer's model
            marks = [time.process_time()]
            peer_mwh = peer()
            marks.append(time.process_time())
            summary = play(store, LocalRuntime())
            marks.append(time.process_time())
            write_run_report(store, summary)
            rounds.append(np.diff([*marks, time.process_time()]) / (4 * spec.steps))
        assert np.isclose(summary["loss_mwh"], peer_mwh, 1e-5), (summary["loss_mwh"], peer_mwh)
    peer_seconds, *parts = map(statistics.median, np.transpose(rounds[1:]))
    names = ("stored, with its result files", "and with its report")
    for name, ours_seconds in zip(names, np.cumsum(parts), strict=True):
        report(
            f"A quarter hour of {GRID} under `fixed`, {name}, over power-grid-model's state",
            ours_seconds / peer_seconds,
            f"{1e6 * ours_seconds:.0f} µs against {1e6 * peer_seconds:.0f} µs",
            at_most=1.5 if name == names[0] else None,
        )


if __name__ == "__main__":
    compare(study_from({"grid": {"source": f"simbench:{GRID}"}, "time": {"tick_minutes": 15}}))
