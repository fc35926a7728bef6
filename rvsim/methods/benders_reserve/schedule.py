"""Solving the hours of a schedule for the shared repair, and bounding the infeasible ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.methods.benders_reserve.decomposition import PINNED_ROUNDS
from rvsim.methods.benders_reserve.master import maximise_at
from rvsim.methods.benders_reserve.scoring import Candidate, ReserveCase, violates_less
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

    def beats(self, other: "Day") -> bool:
        """Return whether this day violates less or, failing that, has more summed load margin."""
        own, others = _violation(self.points), _violation(other.points)
        if violates_less(own, others) or violates_less(others, own):
            return own < others
        ours, theirs = (np.nansum([point.margin for point in day.points]) for day in (self, other))
        return bool(ours > theirs)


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
    allowance: Allowance
    cases: Sequence[ReserveCase]
    settings: Floats  # by hour: its optimum with no budget

    def solve(self, schedule: Ints, previous: dict[int, Any]) -> list[Candidate]:
        searches = [solved_again(self.cases[k], self.settings[k], schedule[k]) for k in previous]
        return together(self.pool, searches)

    def safe_bounds(self, schedule: Ints, results: dict[int, Candidate]) -> dict[int, Floats]:
        hours = [k for k, point in results.items() if violates_less(0, point.violation)]
        frozen = self.allowance.frozen
        searches = [ask(_safe_range, self.cases[k], schedule[k], frozen(k)) for k in hours]
        return dict(zip(hours, together(self.pool, searches), strict=True))

    def violation(self, results: list[Candidate]) -> tuple[float]:
        return (round(_violation(results), 4),)


def _violation(points: list[Candidate]) -> float:
    return sum(min(point.violation, 1e9) for point in points)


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
