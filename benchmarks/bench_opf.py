"""The compiled interior point against Ipopt, on the same problems from the same starts."""

import time
from dataclasses import replace

from benchmarks.harness import report
from rvsim.flow.margins import Margins
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from rvsim.scheduling.pool import SolverCache

# The grid, the first load factor, and the number of warm hours, each 1 % lighter than the last.
CASES = (("ieee30", 1.0, 24), ("ieee30", 1.7, 5), ("ieee118", 1.0, 24), ("pegase1354", 1.0, 6))


def compare(name: str, factor: float, hours: int) -> None:
    system = load_study(name).system
    flow = SolverCache(system).flow()
    solvers = Opf(flow), Opf(flow, "ipopt")
    problem = Problem(
        Moment(at_factor(system.grid, factor)), system.low, system.high, Margins(0.005)
    )
    last = [opf.solve(problem) for opf in solvers][1]  # each builds its model
    what = f"`{name}`" + ("" if last.feasible else " outside its limits")
    seconds, apart = [0.0, 0.0], 0.0
    for hour in range(1, hours + 1):
        injections, found = at_factor(system.grid, factor * 0.99**hour), []
        for k, opf in enumerate(solvers):
            began = time.perf_counter()
            found.append(opf.solve(replace(problem, moment=Moment(injections), start=last.start)))
            seconds[k] += time.perf_counter() - began
        last, apart = found[1], max(apart, abs(found[0].cost_mw / found[1].cost_mw - 1))
    ours_ms, theirs_ms = (1e3 * taken / hours for taken in seconds)
    detail = f"{ours_ms:.2f} against {theirs_ms:.1f} ms; {solvers[0].counts['fallbacks']} fallbacks"
    report(f"{what}, a warm hour: times faster than Ipopt", theirs_ms / ours_ms, detail)
    report(f"{what}: the largest difference in cost, %", 100 * apart, at_most=0.02)


if __name__ == "__main__":
    for case in CASES:
        compare(*case)
