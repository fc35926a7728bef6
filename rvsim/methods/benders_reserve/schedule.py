"""From each hour's best setting to a day within the budgets.

A best setting lies on some limit, so a staircase that strays from it may break that limit. Such
an hour is then told where its devices may stand, and the staircases are fitted again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.decomposition import PINNED_ROUNDS
from rvsim.methods.benders_reserve.master import maximise_at
from rvsim.methods.benders_reserve.scoring import Candidate, ReserveCase, violates_less
from rvsim.opf.problem import Goal, Problem
from rvsim.scheduling import staircase
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.batching import Search, ask, together
from rvsim.scheduling.pool import Pool, SolverCache

_REPAIRS = 5
_INSISTENCE = 1e5  # for each step outside an hour's range, in squared steps from the ideal
_ON_A_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Day:
    schedule: Ints
    points: list[Candidate]  # for the hours that were solved again, from the first

    @property
    def violation(self) -> float:
        return sum(min(point.violation, 1e9) for point in self.points)

    def beats(self, other: "Day") -> bool:
        """Limits first, then the summed load margin."""
        if violates_less(self.violation, other.violation) or violates_less(
            other.violation, self.violation
        ):
            return self.violation < other.violation
        ours, theirs = (np.nansum([point.margin for point in day.points]) for day in (self, other))
        return bool(ours > theirs)


def solved_again(case: ReserveCase, setting: Floats, positions: Ints) -> Search[Candidate]:
    return ask(maximise_at, case, Candidate(setting), positions, PINNED_ROUNDS)


def fit_day(
    pool: Pool,
    system: System,
    allowance: Allowance,
    wanted: Floats,
    has_say: Bools,
    cases: Sequence[ReserveCase],
) -> Day:
    """Staircases to the `wanted` settings, and new set points for the hours that have a case."""
    levels = [np.arange(a, b + 1) for a, b in zip(system.first, system.last, strict=True)]
    ideal = system.relaxed_positions(wanted)
    costs = [has_say[:, None] * (ideal[:, [d]] - level) ** 2 for d, level in enumerate(levels)]
    solved: dict[tuple[int, bytes], Candidate] = {}
    days: list[Day] = []
    while True:
        schedule = np.empty(ideal.shape, np.int64)
        for d, cost in enumerate(costs):
            schedule[:, d] = staircase.cheapest(cost, int(system.first[d]), allowance, d)
        keys = [(k, schedule[k].tobytes()) for k in range(len(cases))]
        new = [k for k, key in enumerate(keys) if key not in solved]
        points = together(pool, [solved_again(cases[k], wanted[k], schedule[k]) for k in new])
        solved.update(zip([keys[k] for k in new], points, strict=True))
        days.append(Day(schedule, [solved[key] for key in keys]))
        broken = [k for k in new if violates_less(0, solved[keys[k]].violation)]
        if not broken or not levels or len(days) > _REPAIRS:
            return min(days, key=lambda day: round(day.violation, 4))
        asked = [ask(_safe_range, cases[k], schedule[k], _spent(allowance, k)) for k in broken]
        for k, ends in zip(broken, together(pool, asked), strict=True):
            for cost, level, (low, high) in zip(costs, levels, ends.T, strict=True):
                cost[k] += _INSISTENCE * np.abs(level - np.clip(level, low, high))


def _spent(allowance: Allowance, k: int) -> Bools:
    """By device: whether it can have made no move by hour `k`."""
    left = allowance.remaining + allowance.per_day * allowance.new_day[: k + 1].any()
    return (allowance.wait_hours > k) | ((left <= 0) & (not allowance.cyclic))


def _safe_range(solvers: SolverCache, case: ReserveCase, positions: Ints, spent: Bools) -> Ints:
    """(2, devices): the lowest and highest positions that should bring an hour within its limits.

    One end is the setting of least loss. The other is as far back towards `positions` as the
    limits allow, so that few devices have to move.
    """
    system, opf, devices = (
        solvers.system,
        solvers.opf(case.hour.outages),
        solvers.system.part["devices"],
    )
    injections, values = case.hour.injections, system.values(positions)
    low, high = case.low.copy(), case.high.copy()
    low[devices][spent] = high[devices][spent] = values[spent]
    safe = opf.solve(Problem(injections, low, high, case.vm_margin_pu))
    if not safe.solved:
        return np.array([system.first, system.last])
    low[devices], high[devices] = np.sort([values, safe.setting[devices]], axis=0)
    back, slope_mw = (
        np.sign(positions - system.relaxed_positions(safe.setting)),
        np.zeros((1, len(low))),
    )
    slope_mw[0, devices] = 1e-3 * np.abs(injections.load_mva).sum() * back / system.step
    constant_mw = -slope_mw @ np.nan_to_num(safe.setting)
    goal = Goal(constant_mw, slope_mw, np.zeros((1, opf.network.size)), loss_weight=0.01)
    near = opf.solve(Problem(injections, low, high, case.vm_margin_pu, safe.start, goal))
    edge = back * np.floor(
        back * system.relaxed_positions((near if near.solved else safe).setting) + _ON_A_STEP
    )
    edge = np.where(back, edge, positions).astype(np.int64)
    return np.sort([edge, system.positions(safe.setting)], axis=0)
