"""`int-pso`: a full search once a day, a small one around the last plan in the other hours."""

from dataclasses import dataclass

import numpy as np

from rvsim import codec
from rvsim.arrays import Ints
from rvsim.grid.moment import Moment
from rvsim.methods.int_pso.diagnostics import diagnostics
from rvsim.methods.int_pso.search import SegmentSearch
from rvsim.scheduling import staircase
from rvsim.scheduling.first_hour import improve_first_hour
from rvsim.scheduling.horizon import Horizon, SolvedHour
from rvsim.scheduling.prices import moves_priced
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.refine import effort, polish, violates_more

_RESOLVE_TOLERANCE = 0.01
_SEARCH_EVERY_HOURS = 24
# A large grid's small swarm seldom gains. It runs every so many hours, or when a limit needs it.
_BUSES_AN_HOUR, _MOST_HOURS_BETWEEN = 500, 6
_POLISH_BUS_SOLVES, _MOST_POLISH_SOLVES = 100_000, 2_000
_REPLAN_POLISH_SHARE = 1 / 64
_MOST_EFFORT = 3  # this method's polish is a long one already


@dataclass(frozen=True, eq=False)
class Memory:
    """What one plan passes to the next."""

    step: int
    schedule: Ints
    hours: tuple[SolvedHour, ...]
    searched_step: int  # when the last full search was made
    next_device: int


class Optimiser:
    """The `int-pso` method, which schedules the devices by an integer particle swarm."""

    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system

    def plan(self, request: Request) -> Plan:
        system, step = self._system, request.hours[0].step
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier = memory.hours if memory else ()
        horizon = Horizon(self._context.pool, system, request, earlier, _RESOLVE_TOLERANCE)
        relaxed, relaxed_mw = horizon.relaxed()
        schedule, report = np.zeros((len(request.hours), 0), np.int64), {}
        searched_step, next_device, limits = step, 0, []
        if system.devices:
            search = SegmentSearch(self._context, horizon)
            searched_step, next_device = self._search(search, horizon, memory)
            schedule, report = search.schedule, diagnostics(horizon, search)
            limits = search.notes
        kept = horizon.to_remember(horizon.free, schedule)
        memory = Memory(step, schedule, kept, searched_step, next_device)
        settings, notes = horizon.settings(schedule)
        notes += limits
        packed = codec.encode(memory) if request.rolling else b""
        return Plan(settings, relaxed, relaxed_mw, report | {"notes": notes}, packed)

    def _search(
        self, search: SegmentSearch, horizon: Horizon, memory: Memory | None
    ) -> tuple[int, int]:
        """Run the search. Return the step of the last full one, and the next device to polish."""
        now, refined = horizon.request.hours[0], self._context.variant == "refined"
        solves = min(_POLISH_BUS_SOLVES // len(self._system.grid.buses), _MOST_POLISH_SOLVES)
        last, allowance = None, horizon.request.allowance
        if memory is not None:
            elapsed = now.step - memory.step
            last = staircase.carried(self._system, memory.schedule, elapsed, allowance)
        if memory is None or last is None or _outdated(memory, now):
            search.plan(last)
            searched_step, device = now.step, 0
            if refined:
                search.search_without_band()
        elif self._may_wait(horizon, last, now.step - memory.searched_step):
            search.keep("last plan", last)
            return memory.searched_step, memory.next_device
        else:
            search.replan(last)
            searched_step, device = memory.searched_step, memory.next_device
            solves = int(np.ceil(solves * _REPLAN_POLISH_SHARE))
        if moves_priced(self._system):  # a swarm moves whole segments, and cannot price one move
            fits = horizon.staircases(self._system.relaxed_positions(horizon.relaxed()[0]))
            search.keep("priced staircases", horizon.cheapest([search.schedule, *fits]))
        if refined:
            solves *= min(effort(self._system), _MOST_EFFORT)
            schedule, device = polish(horizon, search.schedule, solves, device)
            if horizon.request.rolling:
                schedule = improve_first_hour(horizon, schedule)
            search.keep("true costs", schedule)
        return searched_step, device

    def _may_wait(self, horizon: Horizon, last: Ints, hours_since_search: int) -> bool:
        """Return whether the last plan may stand for another hour without a small swarm."""
        every = np.clip(len(self._system.grid.buses) // _BUSES_AN_HOUR, 1, _MOST_HOURS_BETWEEN)
        if "max_flows" in self._context.settings.model_fields_set or not hours_since_search % every:
            return False
        return not violates_more(horizon, last, horizon.free)


def _outdated(memory: Memory, now: Moment) -> bool:
    changed = memory.hours[0].hour.outages != now.outages
    return changed or now.step - memory.searched_step >= _SEARCH_EVERY_HOURS
