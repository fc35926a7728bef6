"""Solving many hours' optimal power flows on the pool, with good warm starts."""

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
    """Solve tasks in order. Each starts from the solution before it, if that was feasible."""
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
    """Return an hour's task, with its devices pinned at `positions` unless these are NaN or None.

    A `start` must come from an hour with the same outages.
    """
    low, high = request.bounds(system)
    if positions is not None:
        values, devices = system.values(positions), system.part["devices"]
        low[devices] = np.where(np.isnan(values), low[devices], values)
        high[devices] = np.where(np.isnan(values), high[devices], values)
    return hour.outages, Problem(hour.injections, low, high, request.vm_margin_pu, start)


def solve_all(pool: Pool, tasks: Sequence[OpfTask], devices: int = 0) -> list[Solution]:
    """Solve the tasks. Of those with no start, the one of median load starts the others.

    A task with any of its first `devices` controls pinned starts from its neighbour in load.
    """
    tasks, solved = list(tasks), dict[int, Solution]()

    def solve(chains: list[list[int]]) -> None:
        found = pool.map(_solve_chain, [[tasks[k] for k in chain] for chain in chains])
        for chain, solutions in zip(chains, found, strict=True):
            solved.update(zip(chain, solutions, strict=True))

    by_load = sorted(range(len(tasks)), key=lambda k: tasks[k][1].injections.load_mva.real.sum())
    cold: dict[Outages, list[int]] = {}
    for k in by_load:
        if tasks[k][1].start is None:
            cold.setdefault(tasks[k][0], []).append(k)
    groups = {group[len(group) // 2]: group for group in cold.values() if len(group) > 2}
    solve([[anchor] for anchor in groups])

    chains = []
    for anchor, group in groups.items():
        for k in group:
            tasks[k] = (tasks[k][0], replace(tasks[k][1], start=solved[anchor].start))
        middle = len(group) // 2
        chains += _chains(tasks, group[:middle][::-1]) + _chains(tasks, group[middle + 1 :])
    # A relaxed hour starts best from its own last solution. A pinned hour's was found at other
    # positions, so its neighbour in load is the better start.
    grouped = {k for group in groups.values() for k in group}
    pinned = {
        k for k, (_, problem) in enumerate(tasks) if (problem.low == problem.high)[:devices].any()
    }
    chains += _chains(tasks, [k for k in by_load if k in pinned and k not in grouped])
    solve(chains + [[k] for k in range(len(tasks)) if k not in pinned and k not in grouped])
    return [solved[k] for k in range(len(tasks))]


def _chains(tasks: Sequence[OpfTask], order: Sequence[int]) -> list[list[int]]:
    """Group tasks with the same outages and ranges into chains.

    A large grid's hours stay apart, so that every worker gets some. The number of workers must play
    no part, because starts affect the last digits.
    """
    alike: dict[tuple[Outages, bytes, bytes], list[int]] = {}
    for k in order:
        outages, problem = tasks[k]
        alike.setdefault((outages, problem.low.tobytes(), problem.high.tobytes()), []).append(k)
    small = all(tasks[k][1].injections.load_mva.shape[1] <= SMALL_BUSES for k in order)
    length = _CHAIN_HOURS if small else 1
    return [run[at : at + length] for run in alike.values() for at in range(0, len(run), length)]


def relaxed(pool: Pool, system: System, request: Request) -> list[Solution]:
    """Solve each hour with continuous devices and no budget."""
    return solve_all(pool, [opf_task(system, request, hour) for hour in request.hours])
