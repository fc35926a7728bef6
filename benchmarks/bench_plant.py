"""A plant hour with reactive limits, against pandapower's `runpp`."""

from benchmarks.harness import report, seconds
from benchmarks.peers import runpp_seconds
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import load_study
from rvsim.loop.plant import Conditions, Plant

DAY = load_study("ieee118").profile.actual[:, 0].tolist()


def plant_seconds(name: str, factors: list[float]) -> float:
    system = System(read_grid(f"matpower:{name}"))
    plant, start = Plant(system), None

    def hours() -> None:
        nonlocal start
        for factor in factors:
            conditions = Conditions(at_factor(system.grid, factor), system.initial, INTACT)
            start = plant.solve(conditions, start).flow.start
            assert start is not None

    return seconds(hours, 5) / len(factors)


# The largest grid has no solution at night with its set points fixed, so it gets the daytime.
for name, factors, target in (
    ("case118", DAY, 50),
    ("case1354pegase", DAY, 10),
    ("case9241pegase", DAY[8:21], 8),
):
    ours, theirs = plant_seconds(name, factors), runpp_seconds(name, factors, 1 + 2 * (target > 10))
    detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms"
    report(
        f"A plant hour on {name}, times faster than `runpp`", theirs / ours, detail, at_least=target
    )
