"""Solving the hours of a schedule for the shared repair, and bounding the infeasible ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.decomposition import PINNED_ROUNDS
from rvsim.methods.benders_reserve.master import maximise_at
from rvsim.methods.benders_reserve.scoring import Candidate, Cut, ReserveCase, violates_less
from rvsim.opf.problem import Goal, Problem
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.batching import Search, ask, together
from rvsim.scheduling.pool import Pool, SolverCache

_ON_A_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Day:
    """A schedule of device positions, with its solved hours."""

    schedule: Ints
    points: list[Candidate]  # for the hours that were solved again, from the first


def solved_again(case: ReserveCase, setting: Floats, positions: Ints) -> Search[Candidate]:
    return ask(
        maximise_at,
        case,
        Candidate(np.clip(setting, case.low, case.high)),
        positions,
        PINNED_ROUNDS,
    )


@dataclass(frozen=True, eq=False)
class ReserveHours:
    """The method's `HourSolver`."""

    pool: Pool
    system: System
    allowance: Allowance
    cases: Sequence[ReserveCase]
    settings: Floats  # by hour: its optimum with no budget
    _solved: dict[tuple[int, bytes], Candidate] = field(default_factory=dict)

    def solve(self, schedule: Ints, previous: dict[int, Any]) -> list[Candidate]:
        keys = [(k, schedule[k].tobytes()) for k in previous]
        new = [key for key in keys if key not in self._solved]
        searches = [solved_again(self.cases[k], self.settings[k], schedule[k]) for k, _ in new]
        self._solved.update(zip(new, together(self.pool, searches), strict=True))
        return [self._solved[key] for key in keys]

    def safe_bounds(self, schedule: Ints, results: dict[int, Candidate]) -> dict[int, Floats]:
        hours = [k for k, point in results.items() if violates_less(0, point.violation)]
        frozen = self.allowance.frozen
        searches = [ask(_safe_range, self.cases[k], schedule[k], frozen(k)) for k in hours]
        found = dict(zip(hours, together(self.pool, searches), strict=True))
        for k, point in results.items():
            if k not in found and point.cut and shortfall([self.cases[k]], [point]):
                found[k] = self._towards_required(k, schedule[k], point.cut, point.margin)
        return found

    def _towards_required(self, k: int, positions: Ints, cut: Cut, margin: float) -> Floats:
        """Return bounds that take the fewest devices to the hour's optimum that should add the
        missing margin, those that add the most first."""
        system, best = self.system, self.system.positions(self.settings[k])
        change = system.values(best) - system.values(positions)
        gain = cut.by_setting[system.part["devices"]] * change * ~self.allowance.frozen(k)
        order = np.argsort(-gain, kind="stable")
        needed = np.cumsum(gain[order]) - gain[order] < (self.cases[k].required or 0.0) - margin
        way = np.sign(best - positions) * np.isin(range(len(best)), order[needed]) * (gain > 0)
        return np.where([way > 0, way < 0], best, [[-np.inf], [np.inf]])

    def violation(self, results: list[Candidate]) -> tuple[float, float]:
        return round(total_violation(results), 4), shortfall(self.cases, results)


def total_violation(points: list[Candidate]) -> float:
    return sum(min(point.violation, 1e9) for point in points)


def shortfall(cases: Sequence[ReserveCase], points: list[Candidate]) -> float:
    """Return how far the hours' load margins fall short of the required one, in sum."""
    missing = [
        case.required - point.margin
        for case, point in zip(cases, points, strict=True)
        if case.required is not None and point.margin < case.required
    ]
    return round(sum(missing), 6)


def _safe_range(solvers: SolverCache, case: ReserveCase, positions: Ints, frozen: Bools) -> Floats:
    """Return the lowest and highest positions, (2, devices), that should make an hour feasible.

    One end is the setting of least loss. The other is as far back towards `positions` as the limits
    allow, so that few devices have to move.
    """
    system, opf = solvers.system, solvers.opf(case.hour.outages)
    devices = system.part["devices"]
    injections, values = case.hour.injections, system.values(positions)
    low, high = case.low.copy(), case.high.copy()
    low[devices][frozen] = high[devices][frozen] = values[frozen]
    safe = opf.solve(Problem(case.hour, low, high, case.margins))
    if not safe.solved:
        return np.array([system.first, system.last])
    low[devices], high[devices] = np.sort([values, safe.setting[devices]], axis=0)
    back = np.sign(positions - system.relaxed_positions(safe.setting))
    slope_mw = np.zeros((1, len(low)))
    slope_mw[0, devices] = 1e-3 * np.abs(injections.load_mva).sum() * back / system.step
    constant_mw = -slope_mw @ np.nan_to_num(safe.setting)
    goal = Goal(constant_mw, slope_mw, np.zeros((1, opf.network.size)), loss_weight=0.01)
    near = opf.solve(Problem(case.hour, low, high, case.margins, safe.start, goal))
    edge = system.relaxed_positions((near if near.solved else safe).setting)
    edge = np.where(back, back * np.floor(back * edge + _ON_A_STEP), positions)
    return np.sort([edge, system.positions(safe.setting)], axis=0)
