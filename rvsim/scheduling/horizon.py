"""A request's hours, solved by Ipopt for any device positions, and never twice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.opf.problem import OpfStart, Solution
from rvsim.scheduling import hourly
from rvsim.scheduling.failures import failed_hours, failure_notes
from rvsim.scheduling.pool import Pool
from rvsim.scheduling.protocol import Hour, Request

# An hour with no solution ranks below any other, but sums must still tell one from two.
UNSOLVED_MW = 1e9
_SAME_MARGIN_PU = 5e-4


@dataclass(frozen=True, eq=False)
class SolvedHour:
    """What is worth carrying to the next request."""

    hour: Hour
    vm_margin_pu: float
    pinned: Floats  # by control: its value where it was held, else inf
    solutions: tuple[tuple[Floats, Solution], ...]  # by positions; NaN where a device was free


class Horizon:
    """A later hour whose injections have drifted less than `tolerance` since it was solved keeps
    those injections and their solutions. The first hour, which will be applied, is always exact."""

    def __init__(
        self,
        pool: Pool,
        system: System,
        request: Request,
        earlier: Iterable[SolvedHour] = (),
        tolerance: float = 0.0,
    ) -> None:
        self._pool, self.system = pool, system
        self.free: Floats = np.full((len(request.hours), len(system.devices)), np.nan)
        self.solves = 0
        self._pinned = np.where(request.held, request.setting, np.inf)
        self._known: list[dict[bytes, Solution]] = [{} for _ in request.hours]
        self._starts: list[OpfStart | None] = [None] * len(request.hours)
        self._margins_pu = [request.vm_margin_pu] * len(request.hours)
        hours, by_step = list(request.hours), {solved.hour.step: solved for solved in earlier}
        for k, hour in enumerate(request.hours):
            solved = by_step.get(hour.step) or by_step.get(hour.step - 1)
            if solved is None or solved.hour.outages != hour.outages:
                continue
            self._starts[k] = solved.solutions[0][1].start
            if solved.hour.step == hour.step and self._still_good(solved, request, k, tolerance):
                hours[k], self._margins_pu[k] = solved.hour, solved.vm_margin_pu
                self._known[k] = {_key(positions): found for positions, found in solved.solutions}
        self.request = replace(request, hours=tuple(hours))

    def _still_good(self, solved: SolvedHour, request: Request, k: int, tolerance: float) -> bool:
        return (
            solved.hour.injections.drift(request.hours[k].injections) <= (tolerance if k else 0)
            and abs(solved.vm_margin_pu - request.vm_margin_pu) <= (_SAME_MARGIN_PU if k else 0)
            and np.array_equal(solved.pinned, self._pinned, equal_nan=True)
        )

    def known(self, k: int, positions: Ints | Floats) -> Solution | None:
        return self._known[k].get(_key(positions))

    def solve_at(self, wanted: Sequence[tuple[int, Ints | Floats]]) -> list[Solution]:
        """Each (hour's index, positions), started from that hour's latest solution."""
        new = {(k, _key(p)): p for k, p in wanted if self.known(k, p) is None}
        jobs = [
            hourly.opf_task(
                self.system,
                replace(self.request, vm_margin_pu=self._margins_pu[k]),
                self.request.hours[k],
                positions,
                self._starts[k],
            )
            for (k, _), positions in new.items()
        ]
        solutions = hourly.solve_all(self._pool, jobs, len(self.system.devices))
        for (k, key), solution in zip(new, solutions, strict=True):
            self._known[k][key] = solution
        self.solves += len(jobs)
        found = [self._known[k][_key(positions)] for k, positions in wanted]
        for (k, _), solution in zip(wanted, found, strict=True):
            self._starts[k] = solution.start or self._starts[k]
        return found

    def solve(self, schedule: Ints | Floats) -> list[Solution]:
        """The first hours, one for each row. A position that is NaN is left to Ipopt."""
        return self.solve_at(list(enumerate(schedule)))

    def cost_mwh(self, schedule: Ints) -> float:
        return sum(cost_mw(solution) for solution in self.solve(schedule))

    def settings(self, schedule: Ints, hours: int | None = None) -> tuple[Floats, list[str]]:
        """Return a plan's settings, and notes on the hours in which the solver failed.

        The first `hours` are solved at the schedule, and later ones take their relaxed set points.
        An hour with no solution keeps the set points of the hour before.
        """
        solutions = self.solve(schedule[:hours])
        solutions += self.solve(self.free)[len(solutions) :]
        rows, before = [], self.request.setting
        for positions, solution in zip(schedule, solutions, strict=True):
            before = self.system.placed(solution.setting if solution.solved else before, positions)
            rows.append(before)
        failed = failed_hours(self._pool, self.request, np.array(rows), solutions)
        return np.array(rows), failure_notes(self.request, failed)

    def worth_keeping(self, *schedules: Ints | Floats) -> tuple[SolvedHour, ...]:
        """The solutions that these schedules have. Each hour's first starts its next solve."""
        kept = []
        for k, hour in enumerate(self.request.hours):
            rows = {_key(schedule[k]): schedule[k].astype(float) for schedule in schedules}
            found = [
                (row, self._known[k][key]) for key, row in rows.items() if key in self._known[k]
            ]
            slim = [(row, replace(s, start=None) if n else s) for n, (row, s) in enumerate(found)]
            if slim:
                kept.append(SolvedHour(hour, self._margins_pu[k], self._pinned, tuple(slim)))
        return tuple(kept)


def cost_mw(solution: Solution) -> float:
    return min(solution.cost_mw, UNSOLVED_MW)


def _key(positions: Ints | Floats) -> bytes:
    return np.asarray(positions, float).tobytes()
