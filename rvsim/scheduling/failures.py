"""Reporting hours in which a solver failed, so that a failure never looks like a result."""

from collections.abc import Sequence

from rvsim.arrays import Floats
from rvsim.errors import RvsimError
from rvsim.grid.moment import Moment
from rvsim.opf.problem import Solution
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Request


def failure_notes(request: Request, failed: Sequence[int]) -> list[str]:
    """Return a note on the hours, given by index, whose set points the solver failed to optimise.

    Raises if that leaves no plan: all hours failed, or in closed loop the one to be applied.
    """
    steps = ", ".join(str(request.hours[k].step) for k in failed)
    cause = f"the optimisation failed at step {steps}, although the power flow has a solution"
    if len(failed) == len(request.hours) or (request.rolling and 0 in failed):
        raise RvsimError(cause)
    return [f"{cause}; the set points there are not optimised"] if failed else []


def failed_hours(
    pool: Pool, request: Request, settings: Floats, solutions: Sequence[Solution]
) -> list[int]:
    """Return the hours that are unsolved through the solver's fault, and not through a collapse.

    The optimisation model relaxes every limit, so it has a solution wherever a power flow has one.
    """
    applied = solutions[:1] if request.rolling else solutions
    unsolved = [k for k, solution in enumerate(applied) if not solution.solved]
    converged = pool.map(_has_power_flow, [(request.hours[k], settings[k]) for k in unsolved])
    return [k for k, has_flow in zip(unsolved, converged, strict=True) if has_flow]


def _has_power_flow(solvers: SolverCache, task: tuple[Moment, Floats]) -> bool:
    hour, setting = task
    return solvers.flow(hour.outages).solve(hour.injections, setting).converged
