"""Relax each hour, fit a staircase to each device, and solve each hour again with those fixed."""

from dataclasses import dataclass

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.methods.three_stage.diving import dive
from rvsim.methods.three_stage.settings import Settings
from rvsim.scheduling import staircase
from rvsim.scheduling.diagnostics import Json, cut_short, table
from rvsim.scheduling.horizon import Horizon, SolvedHour
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.refine import effort, polish, usual_solves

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

        relaxed, relaxed_mw = horizon.relaxed()
        fits = horizon.staircases(system.relaxed_positions(relaxed))
        stages = {"staircase": horizon.cheapest(fits)}
        dived_step, next_device = (memory.dived_step, memory.next_device) if memory else (step, 0)
        if self._context.variant == "refined" and system.devices:
            dived_step, next_device = self._refine(horizon, stages, memory)
        schedule = list(stages.values())[-1]

        # Rolling, the paper needs stage 3 for the first hour only. The others are a fallback.
        hours = 1 if request.rolling and len(stages) == 1 else len(schedule)
        settings, notes = horizon.settings(schedule, hours)
        if len(stages) > 1 and self._settings.polish_solves is None and self._too_large_to_polish:
            what = f"polishing all {len(system.devices):,} devices would take too long"
            notes.append(cut_short("three-stage", what, "polish_solves"))
        kept = horizon.to_remember(horizon.free, schedule, *fits)
        memory = Memory(step, schedule, kept, dived_step, next_device)
        report = _diagnostics(horizon, stages if hours == len(schedule) else {}) | {"notes": notes}
        packed = codec.encode(memory) if request.rolling else b""
        return Plan(settings, relaxed, relaxed_mw, report, packed)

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
            elapsed, allowance = step - memory.step, horizon.request.allowance
            last = staircase.carried(self._system, memory.schedule, elapsed, allowance, best)
            best = stages["last plan"] = min(last, best, key=horizon.cost_mwh)
        if memory is None or step - dived_step >= _DIVE_EVERY_HOURS:
            dived = dive(horizon, self._settings.dive_groups)
            best, dived_step = horizon.cheapest([best, *dived]), step
            stages["diving"] = best
        solves = self._polish_solves(horizon, best)
        if memory is not None:
            solves = min(solves, _ROLLING_POLISH_SOLVES * effort(self._system))
        stages["true costs"], next_device = polish(horizon, best, solves, next_device)
        return dived_step, next_device

    def _polish_solves(self, horizon: Horizon, schedule: Ints) -> int:
        if self._settings.polish_solves is not None:
            return self._settings.polish_solves
        if self._too_large_to_polish and not horizon.infeasible_hours(schedule):
            return 0
        return usual_solves(self._system)

    @property
    def _too_large_to_polish(self) -> bool:
        """Whether the default solves cannot try each device once. They then go to violations."""
        return usual_solves(self._system) < len(self._system.devices)


def _diagnostics(horizon: Horizon, stages: dict[str, Ints]) -> Json:
    schedules: dict[str, Ints | Floats] = {"relaxed": horizon.free, **stages}
    rows = [[k, horizon.loss_mwh(s), horizon.infeasible_hours(s)] for k, s in schedules.items()]
    columns = ["after", "loss (MWh)", "hours outside a limit"]
    tables = [table("The plan after each stage", columns, rows)]
    return {"ipopt_solves": horizon.solves, "tables": tables}
