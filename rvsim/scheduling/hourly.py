"""Solving the hours of a request with Ipopt, on the pool."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.model import Outages
from rvsim.grid.system import System
from rvsim.opf.problem import SMALL_BUSES, OpfStart, Problem, Solution
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Hour, Request

OpfTask = tuple[Outages, Problem]
_CHAIN_HOURS = 12


def _solve_chain(solvers: SolverCache, chain: Sequence[OpfTask]) -> list[Solution]:
    """Each job starts from the solution before it, or else from its own start."""
    solutions: list[Solution] = []
    for outages, problem in chain:
        if solutions and solutions[-1].feasible:
            problem = replace(problem, start=solutions[-1].start)
        solutions.append(solvers.opf(outages).solve(problem))
    return solutions


def opf_task(
    system: System,
    request: Request,
    hour: Hour,
    positions: Ints | Floats | None = None,
    start: OpfStart | None = None,
) -> OpfTask:
    """An hour with its devices pinned at `positions`; one that is NaN, or all with None, is free.

    A `start` must come from an hour with the same outages.
    """
    low, high = request.bounds(system)
    if positions is not None:
        values, devices = system.values(positions), system.part["devices"]
        low[devices] = np.where(np.isnan(values), low[devices], values)
        high[devices] = np.where(np.isnan(values), high[devices], values)
    return hour.outages, Problem(hour.injections, low, high, request.vm_margin_pu, start)


def solve_all(pool: Pool, jobs: Sequence[OpfTask], devices: int = 0) -> list[Solution]:
    """Of the jobs with no start, the one of median load goes first and starts the others.

    A job with any of its first `devices` controls pinned starts from its neighbour in load.
    """
    jobs, solved = list(jobs), dict[int, Solution]()

    def solve(chains: list[list[int]]) -> None:
        found = pool.map(_solve_chain, [[jobs[k] for k in chain] for chain in chains])
        for chain, solutions in zip(chains, found, strict=True):
            solved.update(zip(chain, solutions, strict=True))

    by_load = sorted(range(len(jobs)), key=lambda k: jobs[k][1].injections.load_mva.real.sum())
    cold: dict[Outages, list[int]] = {}
    for k in by_load:
        if jobs[k][1].start is None:
            cold.setdefault(jobs[k][0], []).append(k)
    groups = {group[len(group) // 2]: group for group in cold.values() if len(group) > 2}
    solve([[anchor] for anchor in groups])

    chains = []
    for anchor, group in groups.items():
        for k in group:
            jobs[k] = (jobs[k][0], replace(jobs[k][1], start=solved[anchor].start))
        middle = len(group) // 2
        chains += _chains(jobs, group[:middle][::-1]) + _chains(jobs, group[middle + 1 :])
    # A free hour's own start is its last solution, which no neighbour beats. A pinned hour's was
    # found at other positions.
    grouped = {k for group in groups.values() for k in group}
    pinned = {
        k for k, (_, problem) in enumerate(jobs) if (problem.low == problem.high)[:devices].any()
    }
    chains += _chains(jobs, [k for k in by_load if k in pinned and k not in grouped])
    solve(chains + [[k] for k in range(len(jobs)) if k not in pinned and k not in grouped])
    return [solved[k] for k in range(len(jobs))]


def _chains(jobs: Sequence[OpfTask], order: Sequence[int]) -> list[list[int]]:
    """Runs of jobs with the same outages and ranges. A large grid's hours stay apart, so that
    every worker gets some. The number of workers must play no part: starts affect last digits."""
    alike: dict[tuple[Outages, bytes, bytes], list[int]] = {}
    for k in order:
        outages, problem = jobs[k]
        alike.setdefault((outages, problem.low.tobytes(), problem.high.tobytes()), []).append(k)
    small = all(jobs[k][1].injections.load_mva.shape[1] <= SMALL_BUSES for k in order)
    length = _CHAIN_HOURS if small else 1
    return [run[at : at + length] for run in alike.values() for at in range(0, len(run), length)]


def relaxed(pool: Pool, system: System, request: Request) -> list[Solution]:
    """Each hour with continuous devices and no budget."""
    return solve_all(pool, [opf_task(system, request, hour) for hour in request.hours])
