"""Solving many hours' optimal power flows on the pool, with good warm starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.injections import Injections
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.opf.problem import SMALL_BUSES, Problem, Solution
from rvsim.scheduling.hour_cache import margins_of
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Request
from rvsim.scheduling.ramp import Bounds

_CHAIN_HOURS = 12


def _solve_chain(solvers: SolverCache, chain: Sequence[Problem]) -> list[Solution]:
    """Solve tasks in order. Each starts from the solution before it, if that was feasible."""
    solutions: list[Solution] = []
    for problem in chain:
        if solutions and solutions[-1].feasible:
            problem = replace(problem, start=solutions[-1].start)
        solutions.append(solvers.opf(problem.moment.outages).solve(problem))
    return solutions


def pinned(system: System, bounds: Bounds, positions: Ints | Floats) -> Bounds:
    """Return the ranges with the devices pinned at `positions`, except where these are NaN."""
    ranges, values = np.array(bounds), system.values(positions)
    np.copyto(ranges[:, : len(values)], values, where=~np.isnan(values))
    return ranges[0], ranges[1]


def scheduled(system: System, injections: Injections, setting: Floats) -> Floats:
    """Return the setting with the scheduled MW and Mvar in place of NaN."""
    units = np.append(injections.gen_p_mw[system.p_units], injections.gen_q_mvar[system.q_units])
    return np.where(np.isnan(setting), np.append(setting[: system.part["p"].start], units), setting)


def hour_problem(
    system: System, request: Request, hour: Moment, positions: Ints | Floats | None = None
) -> Problem:
    """Return an hour's problem with no ramp, and with any devices pinned at `positions`."""
    bounds = request.bounds(system)
    bounds = bounds if positions is None else pinned(system, bounds, positions)
    return Problem(hour, *bounds, margins_of(request, hour))


def solve_all(pool: Pool, tasks: Sequence[Problem], devices: int = 0) -> list[Solution]:
    """Solve the tasks. Of those with no start, the one of median load starts the others.

    A task with any of its first `devices` controls pinned starts from its neighbour in load.
    """
    if len(tasks) < 2:
        return [chain[0] for chain in pool.map(_solve_chain, [[task] for task in tasks])]
    tasks, solved = list(tasks), dict[int, Solution]()

    def solve(chains: list[list[int]]) -> None:
        found = pool.map(_solve_chain, [[tasks[k] for k in chain] for chain in chains])
        for chain, solutions in zip(chains, found, strict=True):
            solved.update(zip(chain, solutions, strict=True))

    by_load = sorted(range(len(tasks)), key=lambda k: tasks[k].moment.demand_mw)
    cold: dict[Outages, list[int]] = {}
    for k in by_load:
        if tasks[k].start is None:
            cold.setdefault(tasks[k].moment.outages, []).append(k)
    # Two cold solves of a small grid take no longer than one and then the other.
    least = 3 if tasks[0].moment.injections.load_mva.shape[1] <= SMALL_BUSES else 2
    groups = {group[len(group) // 2]: group for group in cold.values() if len(group) >= least}
    if groups:
        solve([[anchor] for anchor in groups])

    chains = []
    for anchor, group in groups.items():
        for k in group:
            tasks[k] = replace(tasks[k], start=solved[anchor].start)
        middle = len(group) // 2
        chains += _chains(tasks, group[:middle][::-1]) + _chains(tasks, group[middle + 1 :])
    # A relaxed hour starts best from its own last solution. A pinned hour's was found at other
    # positions, so its neighbour in load is the better start.
    grouped = {k for group in groups.values() for k in group}
    fixed = {k for k, problem in enumerate(tasks) if (problem.low == problem.high)[:devices].any()}
    chains += _chains(tasks, [k for k in by_load if k in fixed and k not in grouped])
    solve(chains + [[k] for k in range(len(tasks)) if k not in fixed and k not in grouped])
    return [solved[k] for k in range(len(tasks))]


def _chains(tasks: Sequence[Problem], order: Sequence[int]) -> list[list[int]]:
    """Group tasks with the same outages and ranges into chains.

    A large grid's hours stay apart, so that every worker gets some. The number of workers must play
    no part, because starts affect the last digits.
    """
    alike: dict[tuple[Outages, bytes, bytes], list[int]] = {}
    for k in order:
        outages, problem = tasks[k].moment.outages, tasks[k]
        alike.setdefault((outages, problem.low.tobytes(), problem.high.tobytes()), []).append(k)
    small = all(tasks[k].moment.injections.load_mva.shape[1] <= SMALL_BUSES for k in order)
    length = _CHAIN_HOURS if small else 1
    return [run[at : at + length] for run in alike.values() for at in range(0, len(run), length)]


def relaxed(pool: Pool, system: System, request: Request) -> list[Solution]:
    """Solve each hour with continuous devices and no budget."""
    return solve_all(pool, [hour_problem(system, request, hour) for hour in request.hours])
