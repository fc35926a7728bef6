"""The optimal power flows of a request's hours, cached by device positions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.margins import NO_MARGINS, Margins
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.opf.problem import OpfStart, Problem, Solution
from rvsim.scheduling import hourly, staircase
from rvsim.scheduling.failures import failed_hours, failure_notes
from rvsim.scheduling.hour_cache import drift, held_values, margins_of, same_limits
from rvsim.scheduling.pool import Pool
from rvsim.scheduling.prices import (
    MANY_FITS_BUSES,
    moves_mwh,
    moves_priced,
    smaller_budgets,
    step_costs,
)
from rvsim.scheduling.protocol import Request
from rvsim.scheduling.ramp import Bounds, hour_bounds, ramped
from rvsim.scheduling.repair import no_bounds
from rvsim.scheduling.safe_positions import is_passive, safe_positions

# An hour with no solution ranks below any other, but sums must still tell one from two.
UNSOLVED_MW = 1e9
# Among thousands of rounded taps, some always break a limit that no set point can restore, and such
# an hour is very slow to solve. So a large grid's continuous devices keep room for their rounding.
_ROUNDING_ROOM_BUSES, _ROUNDING_ROOM_STEPS, _MOST_ROUNDING_ROOM_PU = 5000, 0.64, 0.01
_HOURLY_BUS_DEVICES = 2000  # up to this many buses times devices, each plan measures `step_costs`


@dataclass(frozen=True, eq=False)
class SolvedHour:
    """One hour's solutions, as they are remembered from one request to the next."""

    hour: Moment
    pinned: Floats  # by control: its value where it was held, else inf
    solutions: tuple[tuple[Floats, Solution], ...]  # by positions; NaN where a device was free
    margins: Margins = NO_MARGINS
    step_costs: Floats | None = None  # a large grid's, which serve until this hour has passed


class Horizon:
    """Solves a request's hours at any device positions, and none of them twice.

    A later hour whose injections have drifted less than `tolerance` since an `earlier` request
    keeps those injections and their solutions. The first hour, which will be applied, is always
    exact. With `rough`, hours with continuous devices are solved to a looser optimum.
    """

    def __init__(
        self,
        pool: Pool,
        system: System,
        request: Request,
        earlier: Iterable[SolvedHour] = (),
        tolerance: float = 0.0,
        rough: bool = False,
    ) -> None:
        self._pool, self.system = pool, system
        self.free: Floats = np.full((len(request.hours), len(system.devices)), np.nan)
        self.solves, self._rough, earlier = 0, rough, tuple(earlier)
        self._measured = next((one for one in earlier if one.step_costs is not None), None)
        self._rounding_pu = _rounding_room_pu(system)
        self._pinned = held_values(request)
        self._known: list[dict[bytes, Solution]] = [{} for _ in request.hours]
        self._starts: list[OpfStart | None] = [None] * len(request.hours)
        self._margins = [margins_of(request, hour) for hour in request.hours]
        hours, by_step = list(request.hours), {solved.hour.step: solved for solved in earlier}
        for k, hour in enumerate(request.hours):
            solved = by_step.get(hour.step) or by_step.get(hour.step - 1)
            if solved is None or solved.hour.outages != hour.outages:
                continue
            self._starts[k] = solved.solutions[0][1].start
            if solved.hour.step == hour.step and self._reusable(solved, request, k, tolerance):
                hours[k], self._margins[k] = solved.hour, solved.margins
                self._known[k] = {_key(positions): found for positions, found in solved.solutions}
        self.request = replace(request, hours=tuple(hours))

    def _reusable(self, solved: SolvedHour, request: Request, k: int, tolerance: float) -> bool:
        margins = solved.margins
        if self._rough and k:  # swings move with every setting, but the positions hardly with them
            margins = replace(margins, swing_pu=self._margins[k].swing_pu)
        return (
            drift(solved.hour, request.hours[k]) <= (tolerance if k else 0)
            and same_limits(request, margins, solved.pinned, solved.hour)
            and (k > 0 or solved.margins == margins_of(request))
            and (k > 0 or self.system.vm_ramp_pu is None)
        )

    def solve_at(self, wanted: Sequence[tuple[int, Ints | Floats]]) -> list[Solution]:
        """Solve each (hour's index, positions), starting from that hour's latest solution."""
        keys = [(k, _key(positions)) for k, positions in wanted]
        if new := dict.fromkeys((k, key) for k, key in keys if key not in self._known[k]):
            tasks = [self._task(k, np.frombuffer(key), None) for k, key in new]
            solutions = hourly.solve_all(self._pool, tasks, len(self.system.devices))
            for (k, key), solution in zip(new, solutions, strict=True):
                self._known[k][key] = solution
            self.solves += len(tasks)
        found = [self._known[k][key] for k, key in keys]
        for (k, _), solution in zip(keys, found, strict=True):
            self._starts[k] = solution.start or self._starts[k]
        return found

    def _task(self, k: int, positions: Ints | Floats, bounds: Bounds | None) -> Problem:
        bounds = bounds or hour_bounds(self.system, self.request, k)
        hour, (low, high) = self.request.hours[k], hourly.pinned(self.system, bounds, positions)
        margins = self._margins[k]
        if self._rounding_pu and np.isnan(positions).any():
            margins = margins.widened(self._rounding_pu)
        problem = Problem(hour, low, high, margins, self._starts[k])
        if self._rough and np.isnan(positions).any():
            problem = replace(problem, rough=True)
        relaxed = self._known[k].get(_key(self.free[k]))
        if relaxed is None:
            return problem
        # Only an overload that continuous devices leave is lasting. Any other counts in full
        # against these positions.
        return replace(problem, lasting=relaxed.lasting, chase=True)

    def solve(self, schedule: Ints | Floats) -> list[Solution]:
        """Solve the first hours, one for each row. A device whose position is NaN is continuous."""
        return self.solve_at(list(enumerate(np.asarray(schedule, float))))

    def cost_mwh(self, schedule: Ints) -> float:
        """Return the objective, with the penalties of broken limits and the price of the moves."""
        hourly_mwh = sum(cost_mw(solution) for solution in self.solve(schedule))
        return hourly_mwh + moves_mwh(self.system, self.request, schedule)

    @cached_property
    def step_costs(self) -> Floats | None:
        """What `staircase.fit` needs to price moves, or None if they are free."""
        if self._measured is not None:
            return self._measured.step_costs
        return step_costs(self._pool, self.system, self.request, self.relaxed()[0])

    @cached_property
    def safe_positions(self) -> Floats:
        """Bounds for `staircase.fit` that keep the voltages, where no set point can do so."""
        if not (self.system.devices and is_passive(self.system)):
            return no_bounds(*self.free.shape)
        hours = list(zip(self.request.hours, self._margins, self.solve(self.free), strict=True))
        return self._pool.map(safe_positions, [hours])[0]

    def staircases(self, relaxed: Floats) -> list[Ints]:
        """Return the least-squares fit to relaxed positions, and if moves have a price, its rivals.

        The rivals are the priced fit and, in open loop, the fits to smaller budgets.
        """
        system, allowance = self.system, self.request.allowance
        fits = [staircase.fit(system, relaxed, allowance)]
        if moves_priced(system):
            fits.append(staircase.fit(system, relaxed, allowance, step_costs=self.step_costs))
            if not self.request.rolling and len(system.grid.buses) <= MANY_FITS_BUSES:
                fits += [staircase.fit(system, relaxed, a) for a in smaller_budgets(allowance)]
        return fits

    def cheapest(self, schedules: Sequence[Ints]) -> Ints:
        """Return the schedule of least cost, the first of equals. A single one is not solved."""
        return schedules[0] if len(schedules) == 1 else min(schedules, key=self.cost_mwh)

    def loss_mwh(self, schedule: Ints | Floats) -> float:
        """Return the loss summed over the hours that have a solution."""
        return float(sum(solution.loss_mw for solution in self.solve(schedule) if solution.solved))

    def infeasible_hours(self, schedule: Ints | Floats) -> int:
        return sum(not solution.feasible for solution in self.solve(schedule))

    def hours_to_repair(self, schedule: Ints | Floats) -> int:
        """Return the number of hours that break a limit, other than by a lasting overload."""
        return sum(solution.needs_repair for solution in self.solve(schedule))

    def relaxed(self) -> tuple[Floats, Floats | None]:
        """Return each hour's setting and loss with continuous devices; NaN where unsolved.

        The loss is None where room was kept for rounding, as it is then not the least.
        """
        solutions = self.solve(self.free)
        loss_mw = None if self._rounding_pu else np.array([s.loss_mw for s in solutions])
        return np.array([s.setting for s in solutions]), loss_mw

    def settings(self, schedule: Ints, hours: int | None = None) -> tuple[Floats, list[str]]:
        """Return a plan's settings, and notes on the hours in which the solver failed.

        The first `hours` are solved at the schedule, and later ones take their relaxed set points.
        An hour with no solution keeps the set points of the hour before.
        """
        solutions = self.solve(schedule[:hours])
        applied = solutions[:1] if self.request.rolling else solutions
        if self.system.grid.branches.has_rating.any() and self.system.devices:
            # What these positions leave overloaded is lasting too, now that they are final.
            broken = [k for k, s in enumerate(applied) if s.solved and s.needs_repair]
            tasks = [replace(self._task(k, schedule[k], None), chase=False) for k in broken]
            for k, eased in zip(broken, hourly.solve_all(self._pool, tasks), strict=True):
                solutions[k] = eased if eased.solved else solutions[k]
        solutions += self.solve(self.free)[len(solutions) :]
        rows, before = [], self.request.setting
        for positions, solution in zip(schedule, solutions, strict=True):
            before = self.system.placed(solution.setting if solution.solved else before, positions)
            rows.append(before)
        failed = failed_hours(self._pool, self.request, np.array(rows), solutions)

        def resolve(k: int, bounds: Bounds) -> tuple[Floats, bool]:
            task = replace(self._task(k, schedule[k], bounds), chase=False)
            (found,) = hourly.solve_all(self._pool, [task])
            return found.setting if found.solved else rows[k], found.feasible

        settings = ramped(self.system, self.request, np.array(rows), resolve, len(schedule[:hours]))
        return settings, failure_notes(self.request, failed)

    def to_remember(self, *schedules: Ints | Floats) -> tuple[SolvedHour, ...]:
        """Return the known solutions of these schedules. Only each hour's first keeps its start."""
        kept, stacked = [], np.array(schedules, float).swapaxes(0, 1)
        for k, hour in enumerate(self.request.hours):
            rows, known = {row.tobytes(): row for row in stacked[k]}, self._known[k]
            found = [(row, known[key]) for key, row in rows.items() if key in known]
            found[1:] = [(row, replace(s, start=None) if s.start else s) for row, s in found[1:]]
            if found:
                kept.append(SolvedHour(hour, self._pinned, tuple(found), self._margins[k]))
        size = len(self.system.grid.buses) * len(self.system.devices)
        if size > _HOURLY_BUS_DEVICES and "step_costs" in vars(self):
            # They take two power flows for each device, so they are measured once a day.
            until = (self._measured or kept[-1]).hour.step
            kept = [
                replace(h, step_costs=self.step_costs) if h.hour.step == until else h for h in kept
            ]
        return tuple(kept)


def _rounding_room_pu(system: System) -> float:
    if len(system.grid.buses) <= _ROUNDING_ROOM_BUSES:
        return 0.0
    step = float(np.abs(system.step[system.part["tap"]]).max(initial=0))
    return min(_ROUNDING_ROOM_STEPS * step, _MOST_ROUNDING_ROOM_PU)


def cost_mw(solution: Solution) -> float:
    return min(solution.cost_mw, UNSOLVED_MW)


def _key(positions: Ints | Floats) -> bytes:
    return np.asarray(positions, float).tobytes()
