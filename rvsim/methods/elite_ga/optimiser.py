"""`elite-ga` in operation: the GA places the existing devices, weighing loss against N-1 margin.

The relaxed hour gives the set points and a first individual. Similar hours share one search, as
offsets from their own relaxed positions. The staircases fit the result into the budgets, and the
set points are solved again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.grid.moment import Moment
from rvsim.methods.elite_ga.charts import betweenness_chart, convergence_chart
from rvsim.methods.elite_ga.fitness import penalty
from rvsim.methods.elite_ga.positions import HourSearch, SearchedHour
from rvsim.opf.problem import Solution
from rvsim.scheduling import staircase
from rvsim.scheduling.diagnostics import table
from rvsim.scheduling.first_hour import improve_first_hour
from rvsim.scheduling.horizon import Horizon, SolvedHour
from rvsim.scheduling.hour_cache import HourCache, drift
from rvsim.scheduling.prices import moves_priced
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.refine import repair_by_polish, violates_more

_RESOLVE_DRIFT = 0.03  # beyond this, a later hour is solved again
_SEARCH_DRIFT = 0.08  # an hour this near to a searched one takes its result
_SEARCHES, _ROLLING_SEARCHES, _KEPT_SEARCHES = 5, 1, 12


@dataclass(frozen=True, eq=False)
class Memory:
    """What one plan passes to the next."""

    hours: tuple[SolvedHour, ...]
    choices: tuple[SearchedHour, ...]
    free: Ints


class Optimiser:
    """The `elite-ga` method, which places the devices by a genetic search."""

    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system

    def plan(self, request: Request) -> Plan:
        system = self._system
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier = memory.hours if memory else ()
        horizon = Horizon(self._context.pool, system, request, earlier, _RESOLVE_DRIFT)
        relaxed = horizon.solve(horizon.free)
        settings = horizon.relaxed()[0]
        least_loss = system.relaxed_positions(settings)

        free = np.flatnonzero(~request.held[system.part["devices"]] & (system.last > system.first))
        valid = memory.choices if memory and np.array_equal(memory.free, free) else ()
        choices = HourCache(valid, _SEARCH_DRIFT, distance=lambda hour, old: drift(old, hour))
        searches = self._search(horizon, relaxed, free, choices) if len(free) else []
        offsets = np.array([_offset(choices, hour, len(system.devices)) for hour in request.hours])
        wanted = np.clip(least_loss + offsets, system.first, system.last)

        refined = self._context.variant == "refined"
        safe = horizon.safe_positions if refined else None
        schedule = staircase.fit(system, wanted, request.allowance, None, safe, horizon.step_costs)
        cautious = horizon.cheapest(horizon.staircases(least_loss))
        if (refined or moves_priced(system)) and violates_more(horizon, schedule, cautious):
            schedule, wanted = cautious, least_loss
        schedule = repair_by_polish(horizon, schedule) if refined else schedule
        if refined and request.rolling:
            schedule = improve_first_hour(horizon, schedule)
        # In closed loop the later rows are only a fallback, and keep their relaxed set points.
        rows, notes = horizon.settings(schedule, 1 if request.rolling else None)
        notes += searches[0][1].notes if searches else []
        kept = horizon.to_remember(horizon.free, schedule, cautious)
        memory = Memory(kept, tuple(choices.entries[-_KEPT_SEARCHES:]), free)
        return Plan(
            rows,
            system.placed(settings, wanted),
            story=self._diagnostics(searches, rows)
            | {"ipopt_solves": horizon.solves, "notes": notes},
            memory=codec.encode(memory) if request.rolling else b"",
        )

    def _search(
        self,
        horizon: Horizon,
        relaxed: list[Solution],
        free: Ints,
        choices: HourCache[SearchedHour],
    ) -> list[tuple[int, HourSearch, SearchedHour]]:
        """Add to `choices` the hours least like any searched so far, the heaviest first."""
        hours, searches = horizon.request.hours, []
        usable = [k for k, solution in enumerate(relaxed) if solution.solved]
        for _ in range((_ROLLING_SEARCHES if choices.entries else _SEARCHES) * bool(usable)):
            away = {k: choices.distance(hours[k]) for k in usable}
            k = max(usable, key=lambda k: (away[k], hours[k].demand_mw))
            if away[k] <= choices.tolerance:
                break
            search, choice = self._choose(horizon, k, relaxed[k], free)
            choices.entries.append(choice)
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
            # The GA held the set points still, but they will be solved again: score that result.
            (moved,) = horizon.solve_at([(k, best)])
            if not moved.solved or search.fitness_at(moved.setting) < search.fitness_at(setting):
                best = rounded
        return search, SearchedHour(hour, (best - rounded).astype(float), history)

    def _diagnostics(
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
                betweenness_chart(self._system.grid, first.evaluator.cases),
                convergence_chart(histories, penalty(first.weights)),
            ],
            "tables": [table("The searched hours, as planned", columns, sorted(cells))],
        }


def _offset(searched: HourCache[SearchedHour], hour: Moment, devices: int) -> Floats:
    """Return the offsets of the nearest searched hour with the same outages, or else zeros."""
    return searched.nearest(hour).offset if searched.distance(hour) < np.inf else np.zeros(devices)
