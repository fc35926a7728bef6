"""`elite-ga` in operation: the GA places the existing devices, weighing loss against N-1 margin.

Ipopt's relaxed hour gives the set points and a first individual. Hours of like load share one
search, as steps away from their own relaxed positions. The staircase fits the result into the
budget, and Ipopt chooses the set points again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.methods.elite_ga import account
from rvsim.methods.elite_ga.fitness import penalty
from rvsim.methods.elite_ga.positions import HourSearch, SearchedHour
from rvsim.opf.problem import Solution
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon, SolvedHour, cost_mw
from rvsim.scheduling.protocol import Context, Hour, Plan, Request
from rvsim.scheduling.refine import polish, usual_solves

_RESOLVE_DRIFT = 0.03  # beyond this, Ipopt solves a later hour again
_SEARCH_DRIFT = 0.08  # an hour this near to a searched one takes its result
_SEARCHES, _ROLLING_SEARCHES, _KEPT_SEARCHES = 5, 1, 12
_NO_PENALTY = 1e-4  # of the day's loss
_ROLLING_MENDING_SOLVES = 48


@dataclass(frozen=True, eq=False)
class Memory:
    hours: tuple[SolvedHour, ...]
    choices: tuple[SearchedHour, ...]
    free: Ints


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system

    def plan(self, request: Request) -> Plan:
        system = self._system
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier = memory.hours if memory else ()
        horizon = Horizon(self._context.pool, system, request, earlier, _RESOLVE_DRIFT)
        relaxed = horizon.solve(horizon.free)
        settings = np.array([solution.setting for solution in relaxed])
        solved = np.array([solution.solved for solution in relaxed])
        least_loss = np.where(solved[:, None], system.relaxed_positions(settings), np.nan)

        free = np.flatnonzero(~request.held[system.part["devices"]] & (system.last > system.first))
        choices = list(memory.choices) if memory and np.array_equal(memory.free, free) else []
        searches = self._search(horizon, relaxed, free, choices) if len(free) else []
        offsets = np.array([_offset(choices, hour, len(system.devices)) for hour in request.hours])
        ideal = np.clip(least_loss + offsets, system.first, system.last)

        schedule = staircase.fit(system, ideal, request.allowance)
        cautious = staircase.fit(system, least_loss, request.allowance)
        refined = self._context.variant == "refined"
        if refined and _breaks_more(horizon, schedule, cautious):
            schedule, ideal = cautious, least_loss
        schedule = _mended(horizon, schedule) if refined else schedule
        # In closed loop the later rows are only a fallback, and keep their relaxed set points.
        rows, notes = horizon.settings(schedule, 1 if request.rolling else None)
        kept = horizon.worth_keeping(horizon.free, schedule, cautious)
        memory = Memory(kept, tuple(choices[-_KEPT_SEARCHES:]), free)
        return Plan(
            rows,
            system.placed(settings, ideal),
            story=self._story(searches, rows) | {"ipopt_solves": horizon.solves, "notes": notes},
            memory=codec.encode(memory) if request.rolling else b"",
        )

    def _search(
        self, horizon: Horizon, relaxed: list[Solution], free: Ints, choices: list[SearchedHour]
    ) -> list[tuple[int, HourSearch, SearchedHour]]:
        """Add to `choices` the hours least like any searched so far, the heaviest first."""
        hours, searches = horizon.request.hours, []
        usable = [k for k, solution in enumerate(relaxed) if solution.solved]
        for _ in range((_ROLLING_SEARCHES if choices else _SEARCHES) * bool(usable)):
            away = {k: min((_drift(c, hours[k]) for c in choices), default=np.inf) for k in usable}
            k = max(usable, key=lambda k: (away[k], hours[k].injections.load_mva.real.sum()))
            if away[k] <= _SEARCH_DRIFT:
                break
            search, choice = self._choose(horizon, k, relaxed[k], free)
            choices.append(choice)
            searches.append((k, search, choice))
        return searches

    def _choose(
        self, horizon: Horizon, k: int, relaxed: Solution, free: Ints
    ) -> tuple[HourSearch, SearchedHour]:
        system, hour = self._system, horizon.request.hours[k]
        rounded = system.positions(relaxed.setting)
        (centre,) = horizon.solve_at([(k, rounded)])
        setting = centre.setting if centre.solved else system.placed(relaxed.setting, rounded)
        search = HourSearch(self._context, hour, setting)
        best, history = search.evolve(free)
        if self._context.variant == "refined" and centre.solved and (best != rounded).any():
            # The GA held the set points still, but Ipopt moves them: judge what will be applied.
            (moved,) = horizon.solve_at([(k, best)])
            if not moved.solved or search.fitness_at(moved.setting) < search.fitness_at(setting):
                best = rounded
        return search, SearchedHour(hour, (best - rounded).astype(float), history)

    def _story(
        self, searches: list[tuple[int, HourSearch, SearchedHour]], rows: Floats
    ) -> dict[str, Any]:
        if not searches:
            return {"searches": 0, "charts": [], "tables": []}
        cells, histories = [], {}
        for k, search, choice in searches:
            before, after = (
                search.evaluator.terms(search.evaluator.before),
                search.terms_at(rows[k]),
            )
            figures = (before.margin, after.margin, after.loss)
            counts = (
                choice.hour.step,
                int(np.count_nonzero(choice.offset)),
                int(after.unsolved[0]),
            )
            cells.append([*counts, *(float(figure[0]) for figure in figures)])
            histories[f"step {choice.hour.step}"] = choice.history
        columns = ("step", "devices the GA moved", "unsolved", "M at least loss", "M", "Gl")
        first = searches[0][1]
        return {
            "searches": len(searches),
            "outages_scored": len(first.evaluator.cases.branches),
            "charts": [
                account.betweenness_chart(self._system.grid, first.evaluator.cases),
                account.convergence_chart(histories, penalty(first.weights)),
            ],
            "tables": [account.table("The searched hours, as planned", columns, sorted(cells))],
        }


def _drift(choice: SearchedHour, hour: Hour) -> float:
    same = choice.hour.outages == hour.outages
    return choice.hour.injections.drift(hour.injections) if same else np.inf


def _offset(choices: list[SearchedHour], hour: Hour, devices: int) -> Floats:
    """That of the nearest searched hour with the same outages."""
    near = [choice for choice in choices if choice.hour.outages == hour.outages]
    return min(near, key=lambda c: _drift(c, hour)).offset if near else np.zeros(devices)


def _breaks_more(horizon: Horizon, schedule: Ints, cautious: Ints) -> bool:
    """Whether margin under outages was bought with limits broken under none."""
    hours = 1 if horizon.request.rolling else len(schedule)

    def penalty_mwh(positions: Ints) -> float:
        solutions = horizon.solve(positions[:hours])
        return sum(s.penalty_mw if s.solved else cost_mw(s) for s in solutions)

    ours = penalty_mwh(schedule)
    slight = _NO_PENALTY * sum(s.loss_mw for s in horizon.solve(schedule[:hours]) if s.solved)
    return ours > slight and ours > penalty_mwh(cautious) + slight


def _mended(horizon: Horizon, schedule: Ints) -> Ints:
    """Rounding can break a limit that the next step would keep. Limits come before margin."""
    rolling, solves = horizon.request.rolling, usual_solves(horizon.system)
    if all(s.feasible or not s.solved for s in horizon.solve(schedule[: 1 if rolling else None])):
        return schedule
    solves = min(solves, _ROLLING_MENDING_SOLVES) if rolling else solves
    better, _ = polish(horizon, schedule, solves)
    return better if _breaks_more(horizon, schedule, better) else schedule
