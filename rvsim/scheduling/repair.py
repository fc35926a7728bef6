"""Repairing staircases that make some hours infeasible.

An optimum usually lies on a limit, so a staircase that strays from it may break that limit. Such an
hour gets bounds on its device positions, and the staircases are fitted again.
"""

from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling import staircase
from rvsim.scheduling.allowance import Allowance

Result = TypeVar("Result")
_ROUNDS = 6


class HourSolver(Protocol[Result]):
    """A method's own way to solve hours. The dicts are keyed by the hour's index."""

    def solve(self, schedule: Ints, previous: dict[int, Any]) -> list[Result]:
        """Solve the set points of these hours, given each one's previous result or None."""
        ...

    def safe_bounds(self, schedule: Ints, results: dict[int, Result]) -> dict[int, Floats]:
        """Return, for the infeasible hours, lowest and highest positions that should cure them."""
        ...

    def violation(self, results: list[Result]) -> tuple[float, ...]:
        """Return a measure of the broken limits by which two schedules can be ranked."""
        ...


@dataclass(frozen=True, eq=False)
class Fit(Generic[Result]):
    """A schedule fitted within bounds on the positions, with its solved hours."""

    schedule: Ints
    results: dict[int, Result]  # by hour, for those that were solved
    bounds: Floats  # (hours, 2, devices): the lowest and highest positions that it was fitted to


def no_bounds(hours: int, devices: int) -> Floats:
    return np.tile([[-np.inf], [np.inf]], (hours, 1, devices))


def fit_and_repair(
    system: System,
    allowance: Allowance,
    relaxed: Floats,
    solver: HourSolver[Result],
    hours: list[int],
    bounds: Floats | None = None,
    repair: bool = True,
    step_costs: Floats | None = None,
) -> Fit[Result]:
    """Fit staircases to relaxed positions, solve `hours`, and return the least violating fit."""
    bounds = no_bounds(*relaxed.shape) if bounds is None else bounds
    fits: list[Fit[Result]] = []
    results: dict[int, Result] = {}
    while True:
        schedule = staircase.fit(system, relaxed, allowance, None, bounds, step_costs)
        changed = [k for k in hours if not fits or (schedule[k] != fits[-1].schedule[k]).any()]
        solved = solver.solve(schedule, {k: results.get(k) for k in changed})
        new = dict(zip(changed, solved, strict=True))
        results = results | new
        fits.append(Fit(schedule, results, bounds))
        may_repair = repair and system.devices and len(fits) <= _ROUNDS
        if not may_repair or not (safe := solver.safe_bounds(schedule, new)):
            return min(fits, key=lambda fit: solver.violation(list(fit.results.values())))
        bounds = bounds.copy()
        for k, (low, high) in safe.items():
            bounds[k] = np.maximum(bounds[k, 0], low), np.minimum(bounds[k, 1], high)
