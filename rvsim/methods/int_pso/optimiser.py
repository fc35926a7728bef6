"""Plan by the paper's search, re-plan from the last plan, and refine either."""

from dataclasses import dataclass

import numpy as np

from rvsim import codec
from rvsim.arrays import Ints
from rvsim.methods.int_pso.diagnostics import diagnostics
from rvsim.methods.int_pso.search import SegmentSearch
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon, SolvedHour
from rvsim.scheduling.protocol import Context, Hour, Plan, Request
from rvsim.scheduling.refine import polish

_RESOLVE_TOLERANCE = 0.01
_SEARCH_EVERY_HOURS = 24
_POLISH_BUS_SOLVES, _MOST_POLISH_SOLVES = 100_000, 2_000
_REPLAN_POLISH_SHARE = 1 / 64


@dataclass(frozen=True, eq=False)
class Memory:
    step: int
    schedule: Ints
    hours: tuple[SolvedHour, ...]
    searched_step: int  # when the last full search was made
    next_device: int


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system

    def plan(self, request: Request) -> Plan:
        system, step = self._system, request.hours[0].step
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier = memory.hours if memory else ()
        horizon = Horizon(self._context.pool, system, request, earlier, _RESOLVE_TOLERANCE)
        relaxed = horizon.solve(horizon.free)
        schedule, told = np.zeros((len(request.hours), 0), np.int64), {}
        searched_step, next_device = step, 0
        if system.devices:
            search = SegmentSearch(self._context, horizon)
            searched_step, next_device = self._search(search, horizon, memory)
            schedule, told = search.schedule, diagnostics(horizon, search)
        kept = horizon.worth_keeping(horizon.free, schedule)
        memory = Memory(step, schedule, kept, searched_step, next_device)
        settings, notes = horizon.settings(schedule)
        return Plan(
            settings=settings,
            ideal=np.array([solution.setting for solution in relaxed]),
            relaxed_mw=np.array([solution.loss_mw for solution in relaxed]),
            story=told | {"notes": notes},
            memory=codec.encode(memory) if request.rolling else b"",
        )

    def _search(
        self, search: SegmentSearch, horizon: Horizon, memory: Memory | None
    ) -> tuple[int, int]:
        """Returns the step of the last full search, and the device to be refined next."""
        now, refined = horizon.request.hours[0], self._context.variant == "refined"
        solves = min(_POLISH_BUS_SOLVES // len(self._system.grid.buses), _MOST_POLISH_SOLVES)
        if memory is None or _outdated(memory, now):
            search.plan(None if memory is None else self._carried(memory, horizon.request))
            searched_step, device = now.step, 0
            if refined:
                search.search_without_band()
        else:
            search.replan(self._carried(memory, horizon.request))
            searched_step, device = memory.searched_step, memory.next_device
            solves = int(np.ceil(solves * _REPLAN_POLISH_SHARE))
        if refined:
            schedule, device = polish(horizon, search.schedule, solves, device)
            search.keep("true costs", schedule)
        return searched_step, device

    def _carried(self, memory: Memory, request: Request) -> Ints:
        """The rest of the last plan, as nearly as the present positions and balances allow."""
        ahead = [hour.step - memory.step for hour in request.hours]
        rest = memory.schedule.take(ahead, axis=0, mode="clip")
        off = np.flatnonzero(request.allowance.overspent(rest))
        rest[:, off] = staircase.fit(self._system, rest.astype(float), request.allowance, off)
        return rest


def _outdated(memory: Memory, now: Hour) -> bool:
    changed = memory.hours[0].hour.outages != now.outages
    return changed or now.step - memory.searched_step >= _SEARCH_EVERY_HOURS
