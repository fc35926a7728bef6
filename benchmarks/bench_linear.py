"""`linear-lp` by grid size and number of subsystems, beside Ipopt, and on more workers.

The first part solves the peak hour with continuous devices from the file's state, each figure in a
fresh process with one thread.
"""

import multiprocessing
import pickle
import resource
import statistics
import time
from dataclasses import dataclass

from benchmarks.harness import report
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study
from rvsim.methods.linear_lp.iterate import Case
from rvsim.methods.linear_lp.settings import Settings
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.scheduling.protocol import Context
from rvsim_actors.runtime import open_runtime

GRIDS = ("ieee118", "pegase1354", "pegase2869", "pegase9241")
SUBSYSTEMS = (1, 2, 4, 8, 16)
USUAL = 8  # what `subsystems = "auto"` gives at 9,241 buses
FACTORS = (1.0, 0.98, 0.96, 0.94)
DAY_HOURS = 24
BYTES_A_SECOND = 1.25e9  # 10 Gbit/s


@dataclass
class Result:
    seconds: float
    mb: float
    loss_mw: float
    feasible: bool

    def __str__(self) -> str:
        verdict = "" if self.feasible else ", NOT within limits"
        return f"{self.mb:.0f} MB; {self.loss_mw:.2f} MW{verdict}"


def solver_of(system, pool, subsystems: int) -> SlpSolver:
    return SlpSolver(Context(system, pool, Settings(subsystems=subsystems)))


def solve(solver: SlpSolver, factors) -> list:
    system = solver.system
    cases = [Case(Moment(at_factor(system.grid, f)), system.low, system.high) for f in factors]
    return [o.point for o in solver.solve([solver.task(case, system.initial) for case in cases])]


def peak_hour(name: str, subsystems: int | None) -> Result:
    """With no subsystems, by Ipopt."""
    system = load_study(name).system
    bench = SolverCache(system)
    bench.flow()  # neither pays for loading the power flow
    if subsystems is None:
        from rvsim.opf.problem import Problem
        from rvsim.opf.solver import Opf

        began = time.perf_counter()
        found = Opf(bench.flow(), "ipopt").solve(
            Problem(Moment(at_factor(system.grid)), system.low, system.high)
        )
    else:
        began = time.perf_counter()
        (found,) = solve(solver_of(system, LocalPool(system), subsystems), [1.0])
    taken, mb = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Result(taken, mb / 1e3, found.loss_mw, found.feasible)


def apart(name: str, subsystems: int | None) -> Result:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(peak_hour, (name, subsystems))


def sizes() -> None:
    for name in GRIDS:
        ipopt = apart(name, None)
        report(f"`{name}`, one hour by Ipopt: seconds", ipopt.seconds, str(ipopt))
        results = {count: apart(name, count) for count in SUBSYSTEMS}
        gaps = {k: 100 * (result.loss_mw / ipopt.loss_mw - 1) for k, result in results.items()}
        for count, result in results.items():
            detail = f"{result}, {gaps[count]:+.2f} % on Ipopt"
            report(f"`{name}`, `linear-lp` in {count} subsystems: seconds", result.seconds, detail)
    # Two more turns for the figures that have a target: this is the median of three.
    turns = [{None: ipopt, **results}]
    turns += [{count: apart(name, count) for count in (None, USUAL, 16)} for _ in range(2)]
    for count in (USUAL, 16):
        ratio = statistics.median(turn[None].seconds / turn[count].seconds for turn in turns)
        what = f"`{name}` in {count} subsystems"
        report(f"{what}: times faster than Ipopt", ratio, at_least=2)
        report(f"{what}: loss over Ipopt's, %", gaps[count], at_most=2)


def workers(system) -> None:
    taken = {}
    for count in (2, 1):  # Ray starts with as many cores as the first runtime asks for
        with open_runtime("ray", workers=count) as runtime:
            solver = solver_of(system, runtime.pool(system), USUAL)
            solver.settings, usual = Settings(iterations=1), solver.settings
            solve(solver, FACTORS[:2])  # the actors and workers start
            solver.settings = usual
            for factors in (FACTORS[:1], FACTORS):
                began = time.perf_counter()
                solve(solver, factors)
                taken[count, len(factors)] = time.perf_counter() - began
            solver.coordinator.close()
    for hours, target in ((1, None), (len(FACTORS), 1.5)):
        one_s, two_s = taken[1, hours], taken[2, hours]
        what = f"`pegase9241`, {hours} h at once: two workers, times faster than one"
        report(what, one_s / two_s, f"{two_s:.1f} s against {one_s:.1f} s", at_least=target)


class Metered(LocalPool):
    """Times the work that Ray would take elsewhere, and counts the bytes there and back."""

    flows_s = programs_s = counting_s = 0.0
    sent_bytes = 0

    def _measured(self, work, tasks):
        began = time.perf_counter()
        results = work(tasks)
        ended = time.perf_counter()
        self.sent_bytes += sum(len(pickle.dumps(part, 5)) for part in (*tasks, *results))
        self.counting_s += time.perf_counter() - ended
        return results, ended - began

    def map(self, work, tasks):
        results, taken = self._measured(lambda t: LocalPool.map(self, work, t), tasks)
        self.flows_s += taken
        return results

    def group(self, build, parts):
        self._group = super().group(build, parts)
        return self

    def call(self, tasks):
        results, taken = self._measured(self._group.call, tasks)
        self.programs_s += taken
        return results


def estimate(system) -> None:
    """Amdahl's law for a day: flows spread over its hours, and programs over the subsystems."""
    pool, began = Metered(system), time.perf_counter()
    solve(solver_of(system, pool, max(SUBSYSTEMS)), FACTORS)
    whole_s = time.perf_counter() - began - pool.counting_s
    serial_s = whole_s - pool.flows_s - pool.programs_s
    what = f"`pegase9241` in {max(SUBSYSTEMS)} subsystems"
    report(f"{what}: serial share, %", 100 * serial_s / whole_s)
    report(f"{what}: MB sent for each hour", pool.sent_bytes / 1e6 / len(FACTORS))
    for cores in (16, 64):
        spread_s = pool.flows_s / min(cores, DAY_HOURS) + pool.programs_s / max(SUBSYSTEMS)
        speed = whole_s / (serial_s + spread_s + pool.sent_bytes / BYTES_A_SECOND)
        detail = "not measured: from the two rows above, at 10 Gbit/s"
        report(f"{what}: ESTIMATE for a day on {cores} cores, times faster than one", speed, detail)


if __name__ == "__main__":
    sizes()
    largest = load_study(GRIDS[-1]).system
    estimate(largest)
    workers(largest)
