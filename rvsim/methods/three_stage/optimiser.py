"""Relax each hour, fit a staircase to each device, and solve each hour again with those fixed."""

from dataclasses import dataclass

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.methods.three_stage.diving import dive
from rvsim.methods.three_stage.settings import Settings
from rvsim.scheduling import staircase
from rvsim.scheduling.horizon import Horizon, SolvedHour
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.refine import polish, usual_solves

_ROLLING_POLISH_SOLVES = 6
_DIVE_EVERY_HOURS = 24


@dataclass(frozen=True, eq=False)
class Memory:
    step: int
    schedule: Ints
    hours: tuple[SolvedHour, ...]
    dived_step: int
    next_device: int


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system
        self._settings: Settings = context.settings

    def plan(self, request: Request) -> Plan:
        system, step = self._system, request.hours[0].step
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier, tolerance = memory.hours if memory else (), self._settings.resolve_tolerance
        horizon = Horizon(self._context.pool, system, request, earlier, tolerance)

        relaxed = horizon.solve(horizon.free)
        ideal = np.array([solution.setting for solution in relaxed])
        rounded = staircase.fit(system, system.relaxed_positions(ideal), request.allowance)
        stages: dict[str, Ints] = {"staircase": rounded}
        dived_step, next_device = (memory.dived_step, memory.next_device) if memory else (step, 0)
        if self._context.variant == "refined" and system.devices:
            dived_step, next_device = self._refine(horizon, stages, memory)
        schedule = list(stages.values())[-1]

        # Rolling, the paper needs stage 3 for the first hour only. The others are a fallback.
        hours = 1 if request.rolling and len(stages) == 1 else len(schedule)
        settings, notes = horizon.settings(schedule, hours)
        relaxed_mw = np.array([solution.loss_mw for solution in relaxed])
        kept = horizon.worth_keeping(horizon.free, schedule, rounded)
        memory = Memory(step, schedule, kept, dived_step, next_device)
        story = _story(horizon, stages if hours == len(schedule) else {}) | {"notes": notes}
        return Plan(
            settings, ideal, relaxed_mw, story, codec.encode(memory) if request.rolling else b""
        )

    def _refine(
        self, horizon: Horizon, stages: dict[str, Ints], memory: Memory | None
    ) -> tuple[int, int]:
        """Add the best schedule after each refinement to `stages`.

        In closed loop the last plan is a candidate too, so the work is spread over the hours.
        """
        step, best = horizon.request.hours[0].step, stages["staircase"]
        dived_step, next_device = step, 0
        if memory is not None:
            dived_step, next_device = memory.dived_step, memory.next_device
            best = stages["last plan"] = min(
                _carried(memory, horizon, best), best, key=horizon.cost_mwh
            )
        if memory is None or step - dived_step >= _DIVE_EVERY_HOURS:
            dived = dive(horizon, self._settings.dive_groups)
            best, dived_step = min(best, dived, key=horizon.cost_mwh), step
            stages["diving"] = best
        solves = self._polish_solves(horizon, best)
        solves = solves if memory is None else min(solves, _ROLLING_POLISH_SOLVES)
        stages["true costs"], next_device = polish(horizon, best, solves, next_device)
        return dived_step, next_device

    def _polish_solves(self, horizon: Horizon, schedule: Ints) -> int:
        if self._settings.polish_solves is not None:
            return self._settings.polish_solves
        solves = usual_solves(self._system)
        # Too few to try each device once, they are worth their time only to mend a violation.
        too_few = solves < len(self._system.devices)
        return 0 if too_few and all(s.feasible for s in horizon.solve(schedule)) else solves


def _carried(memory: Memory, horizon: Horizon, fresh: Ints) -> Ints:
    """The last schedule, moved on. A device that can no longer follow it takes `fresh`."""
    first = horizon.request.hours[0].step - memory.step
    rows = np.clip(first + np.arange(len(fresh)), 0, len(memory.schedule) - 1)
    carried = memory.schedule[rows]
    return np.where(horizon.request.allowance.overspent(carried), fresh, carried)


def _story(horizon: Horizon, stages: dict[str, Ints]) -> dict[str, object]:
    rows = []
    schedules: dict[str, Ints | Floats] = {"relaxed": horizon.free, **stages}
    for name, schedule in schedules.items():
        solutions = horizon.solve(schedule)
        loss_mwh = sum(solution.loss_mw for solution in solutions if solution.solved)
        rows.append([name, loss_mwh, sum(not solution.feasible for solution in solutions)])
    columns = ["after", "loss (MWh)", "hours outside a limit"]
    table = {"title": "The plan after each stage", "columns": columns, "rows": rows}
    return {"ipopt_solves": horizon.solves, "tables": [table]}
