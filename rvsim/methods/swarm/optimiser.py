"""Plan by the paper's search, re-plan from the last plan, and refine either."""

from dataclasses import dataclass

import numpy as np

from rvsim import codec
from rvsim.arrays import Ints
from rvsim.methods import hourly, staircase
from rvsim.methods.horizon import Horizon, SolvedHour
from rvsim.methods.protocol import Context, Plan, Request
from rvsim.methods.refine import polish
from rvsim.methods.swarm.search import Search, Stage
from rvsim.methods.swarm.segments import constant_runs
from rvsim.methods.swarm.story import story

_RESOLVE_TOLERANCE = 0.01
_SEARCH_EVERY_HOURS = 24
_POLISH_BUS_SOLVES, _MOST_POLISH_SOLVES = 100_000, 2_000
_REPLAN_POLISH_SHARE = 1 / 32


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
            search = Search(self._context, horizon)
            searched_step, next_device = self._search(search, horizon, memory)
            schedule, told = search.schedule, story(horizon, search)
        kept = horizon.worth_keeping(horizon.free, schedule)
        memory = Memory(step, schedule, kept, searched_step, next_device)
        return Plan(
            settings=hourly.settings_of(system, request, schedule, horizon.solve(schedule)),
            ideal=np.array([solution.setting for solution in relaxed]),
            relaxed_mw=np.array([solution.loss_mw for solution in relaxed]),
            story=told,
            memory=codec.encode(memory) if request.rolling else b"",
        )

    def _search(self, search: Search, horizon: Horizon, memory: Memory | None) -> tuple[int, int]:
        step = horizon.request.hours[0].step
        solves = min(_POLISH_BUS_SOLVES // len(self._system.grid.buses), _MOST_POLISH_SOLVES)
        search.plan()
        if self._context.variant == "refined":
            schedule, _ = polish(horizon, search.schedule, solves)
            search.stages.append(Stage("true costs", constant_runs(schedule), schedule))
        return step, 0
