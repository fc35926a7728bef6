"""Solving the hours of a request with Ipopt, on the pool."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.model import Outages
from rvsim.grid.system import System
from rvsim.methods.pool import Pool, Workbench
from rvsim.methods.protocol import Hour, Request
from rvsim.opf.problem import OpfStart, Problem, Solution

Job = tuple[Outages, Problem]


def _solve(bench: Workbench, job: Job) -> Solution:
    return bench.opf(job[0]).solve(job[1])


def job(
    system: System,
    request: Request,
    hour: Hour,
    positions: Ints | Floats | None = None,
    start: OpfStart | None = None,
) -> Job:
    """An hour with its devices pinned at `positions`; one that is NaN, or all with None, is free.

    A `start` must come from an hour with the same outages.
    """
    low, high = request.bounds(system)
    if positions is not None:
        values, devices = system.values(positions), system.part["devices"]
        low[devices] = np.where(np.isnan(values), low[devices], values)
        high[devices] = np.where(np.isnan(values), high[devices], values)
    return hour.outages, Problem(hour.injections, low, high, request.vm_margin_pu, start)


def solve_all(pool: Pool, jobs: Sequence[Job]) -> list[Solution]:
    """Of the jobs with no start, the one of median load goes first and starts the others."""
    jobs, solved = list(jobs), dict[int, Solution]()
    cold: dict[Outages, list[int]] = {}
    for k, (outages, problem) in enumerate(jobs):
        if problem.start is None:
            cold.setdefault(outages, []).append(k)
    groups = [
        sorted(group, key=lambda k: jobs[k][1].injections.load_mva.real.sum())
        for group in cold.values()
        if len(group) > 2
    ]
    anchors = [group[len(group) // 2] for group in groups]
    solved.update(zip(anchors, pool.map(_solve, [jobs[k] for k in anchors]), strict=True))
    for group, anchor in zip(groups, anchors, strict=True):
        for k in group:
            jobs[k] = (jobs[k][0], replace(jobs[k][1], start=solved[anchor].start))
    rest = [k for k in range(len(jobs)) if k not in solved]
    solved.update(zip(rest, pool.map(_solve, [jobs[k] for k in rest]), strict=True))
    return [solved[k] for k in range(len(jobs))]


def relaxed(pool: Pool, system: System, request: Request) -> list[Solution]:
    """Each hour with continuous devices and no budget."""
    return solve_all(pool, [job(system, request, hour) for hour in request.hours])


def settings_of(
    system: System, request: Request, schedule: Ints, solutions: Sequence[Solution]
) -> Floats:
    """A plan's settings. An hour with no solution keeps the set points of the hour before."""
    rows, before = [], request.setting
    for positions, solution in zip(schedule, solutions, strict=True):
        before = system.placed(solution.setting if solution.solved else before, positions)
        rows.append(before)
    return np.array(rows)
