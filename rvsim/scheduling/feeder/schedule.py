"""A feeder's schedule, by searches on its linearised hours, each checked by full solutions."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.opf.feeder.linearised import Linearised, stacked
from rvsim.opf.problem import Problem
from rvsim.scheduling.feeder.day import LinearDay
from rvsim.scheduling.feeder.periods import in_periods
from rvsim.scheduling.horizon import UNSOLVED_MW
from rvsim.scheduling.hourly import hour_problem
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Request

if TYPE_CHECKING:
    from rvsim.opf.feeder.solver import FeederOpf

_ROUNDS = 3


class FeederSearch:
    """Improves schedules for a request. No hour is solved twice at the same positions.

    If it is `steady`, devices move only before the first hour.
    """

    def __init__(self, pool: Pool, system: System, request: Request, steady: bool = False) -> None:
        self._pool, self._system, self._request, self._steady = pool, system, request, steady
        self._known: dict[tuple[int, bytes], Linearised | None] = {}

    def _hours(self, schedule: Ints) -> list[Linearised | None]:
        system, request = self._system, self._request
        keys = [(k, row.tobytes()) for k, row in enumerate(schedule)]
        if new := [key for key in keys if key not in self._known]:
            tasks = [hour_problem(system, request, request.hours[k], schedule[k]) for k, _ in new]
            self._known.update(zip(new, self._pool.map(_linearised, tasks), strict=True))
        return [self._known[key] for key in keys]

    def _day(self, schedule: Ints) -> LinearDay | None:
        """Return the hours linearised at a schedule. One with no solution takes another's place."""
        hours = self._hours(schedule)
        if not (solved := [k for k, hour in enumerate(hours) if hour]):
            return None
        nearest = [min(solved, key=lambda j: abs(j - k)) for k in range(len(hours))]
        known = stacked([cast(Linearised, hours[k]) for k in nearest])
        return LinearDay(self._system, self._request, known, schedule[nearest], self._steady)

    def _unsolved(self, schedule: Ints) -> int:
        return sum(hour is None for hour in self._hours(schedule))

    def cost_mwh(self, schedule: Ints) -> float:
        day = self._day(schedule)
        return UNSOLVED_MW * self._unsolved(schedule) + (day.cost_mwh(schedule) if day else 0.0)

    def is_at_risk(self, schedule: Ints) -> bool:
        """Return whether an hour has no solution, breaks a limit, or comes close to several."""
        if (day := self._day(schedule)) is None or self._unsolved(schedule):
            return True
        return bool(day.penalty_mw(schedule).max() > day.risk_mw)

    def descended(self, schedule: Ints) -> Ints:
        """Return the best schedule found from this one, a device at a time."""
        tried = [schedule]
        while len(tried) <= _ROUNDS and (day := self._day(tried[-1])):
            found = day.descended(tried[-1])
            if not day.is_worth(found) or any(np.array_equal(found, one) for one in tried):
                break
            tried.append(found)
        return min(tried, key=self.cost_mwh)

    def in_periods(self, schedule: Ints) -> Ints:
        """Return the better of a schedule and one for which all devices are planned together."""
        if (day := self._day(schedule)) is None or (found := in_periods(day)) is None:
            return schedule
        if not day.is_worth(found := day.descended(found)):
            return schedule
        return min(schedule, self.descended(found), key=self.cost_mwh)


def steady_setting(pool: Pool, system: System, request: Request) -> Floats:
    """Return the one setting of the devices that serves all the hours best. All else stays."""
    held = request.held | (np.arange(len(request.held)) >= len(system.devices))
    search = FeederSearch(pool, system, replace(request, held=held), steady=True)
    standing = np.tile(request.allowance.positions, (len(request.hours), 1))
    best = search.in_periods(search.descended(standing))
    if search.is_at_risk(best):  # its steps may have gone far from where it was linearised
        best = search.in_periods(best)
    return system.placed(request.setting, best[0])


def _linearised(solvers: SolverCache, problem: Problem) -> Linearised | None:
    return cast("FeederOpf", solvers.opf(problem.moment.outages)).linearised(problem)
