"""A plant hour with reactive limits, against pandapower's `runpp`."""

from benchmarks.harness import report, seconds
from benchmarks.peers import runpp_seconds
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import load_study
from rvsim.plant.balanced import BalancedPlant

DAY = load_study("ieee118").profile.actual[:, 0].tolist()


def plant_seconds(name: str, factors: list[float]) -> float:
    system = System(read_grid(f"matpower:{name}"))
    plant, start = BalancedPlant(system), None

    def hours() -> None:
        nonlocal start
        for factor in factors:
            moment = Moment(at_factor(system.grid, factor))
            start = plant.solve(moment, system.initial, start).flow.start
            assert start is not None

    # For a second or so: a shorter look is at the mercy of the machine's other work.
    return seconds(hours, max(5, 15_000 // len(system.grid.buses))) / len(factors)


# The largest grid gets the daytime only, to keep this short.
for name, factors, target in (
    ("case118", DAY, 150),
    ("case1354pegase", DAY, 10),
    ("case9241pegase", DAY[8:21], 8),
):
    ours = plant_seconds(name, factors)
    for peer, lightsim in (("`runpp`", False), ("`runpp` on lightsim2grid's solver", True)):
        theirs = runpp_seconds(name, factors, 3 if target > 10 else 1, [lightsim])
        what = f"A plant hour on `{name}`, times faster than {peer}"
        report(
            what,
            theirs / ours,
            f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms",
            at_least=target,
        )
