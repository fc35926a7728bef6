"""Relax each hour, fit a staircase to each device, and solve each hour again with those fixed."""

from dataclasses import dataclass, replace

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.methods.three_stage.diving import dive, dive_first_hour
from rvsim.methods.three_stage.settings import Settings
from rvsim.opf.problem import SMALL_BUSES
from rvsim.scheduling import staircase
from rvsim.scheduling.diagnostics import Json, cut_short, table
from rvsim.scheduling.feeder.schedule import FeederSearch
from rvsim.scheduling.first_hour import improve_first_hour
from rvsim.scheduling.horizon import UNSOLVED_MW, Horizon, SolvedHour
from rvsim.scheduling.prices import MANY_FITS_BUSES, moves_priced, smaller_budgets
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.refine import effort, polish, usual_solves, violates_more

_ROLLING_POLISH_SOLVES = 6
_DIVE_EVERY_HOURS = 24
# From this size a step hardly moves the loss, and a plan that keeps the limits is polished seldom.
_SELDOM_BUSES, _SELDOM_HOURS = 100, 6
_ROUGH_TOLERANCE = 0.03  # in place of `resolve_tolerance`, for hours that are never solved exactly
_DIVE_BUSES = 5000  # beyond this, diving would triple a plan's time for about 0.1 % of its loss


@dataclass(frozen=True, eq=False)
class Memory:
    """What one plan passes to the next."""

    step: int
    schedule: Ints
    hours: tuple[SolvedHour, ...]
    dived_step: int
    next_device: int


class Optimiser:
    """The `three-stage` method: relax, fit staircases, and solve again."""

    def __init__(self, context: Context) -> None:
        self._context, self._system = context, context.system
        self._settings: Settings = context.settings

    def plan(self, request: Request) -> Plan:
        system, step = self._system, request.hours[0].step
        memory = codec.decode(request.memory, Memory) if request.memory else None
        earlier, tolerance = memory.hours if memory else (), self._settings.resolve_tolerance
        if system.grid.feeder and system.devices and self._context.variant == "refined":
            horizon = Horizon(self._context.pool, system, request, earlier, tolerance)
            return self._plan_feeder(horizon, memory)
        # Pricing a move on true costs takes solving the rest of the day, again in every hour.
        dear = request.rolling and moves_priced(system) and self._settings.polish_solves is None
        if large := dear and len(system.grid.buses) > SMALL_BUSES:
            tolerance = tolerance if self._asked("resolve_tolerance") else _ROUGH_TOLERANCE
        horizon = Horizon(self._context.pool, system, request, earlier, tolerance, rough=large)
        if large or (dear and 2 * horizon.hours_to_repair(horizon.free) > len(request.hours)):
            return self._plan_first_hour(horizon)

        relaxed, relaxed_mw = horizon.relaxed()
        dived_step, next_device = (memory.dived_step, memory.next_device) if memory else (step, 0)
        refined = self._context.variant == "refined" and bool(system.devices)
        if refined and memory and (last := self._standing_plan(horizon, memory)) is not None:
            fits, stages = [], {"last plan": last}
        else:
            fits = horizon.staircases(system.relaxed_positions(relaxed))
            stages = {"staircase": horizon.cheapest(fits)}
            if refined:
                dived_step, next_device = self._refine(horizon, stages, memory)
        schedule = list(stages.values())[-1]

        # Rolling, the paper needs stage 3 for the first hour only. The others are a fallback.
        hours = 1 if request.rolling and not refined else len(schedule)
        settings, notes = horizon.settings(schedule, hours)
        if len(stages) > 1 and self._settings.polish_solves is None and self._too_large_to_polish:
            what = f"polishing all {len(system.devices):,} devices would take too long"
            notes.append(cut_short("three-stage", what, "polish_solves"))
        if len(stages) > 1 and self._too_large_to_dive:
            what = f"on more than {_DIVE_BUSES:,} buses it dives only where a limit is broken"
            notes.append(cut_short("three-stage", what, "dive_groups"))
        kept = horizon.to_remember(horizon.free, schedule, *fits)
        memory = Memory(step, schedule, kept, dived_step, next_device)
        report = _diagnostics(horizon, stages if hours == len(schedule) else {}) | {"notes": notes}
        packed = codec.encode(memory) if request.rolling else b""
        return Plan(settings, relaxed, relaxed_mw, report, packed)

    def _standing_plan(self, horizon: Horizon, memory: Memory) -> Ints | None:
        """Return the last plan if it may stand for another hour without a search."""
        system, now = self._system, horizon.request.hours[0]
        seldom = len(system.grid.buses) >= _SELDOM_BUSES and not self._too_large_to_polish
        if not seldom or moves_priced(system) or self._settings.polish_solves is not None:
            return None
        changed = memory.hours[0].hour.outages != now.outages
        if changed or not (now.step - memory.dived_step) % _SELDOM_HOURS:
            return None
        elapsed = now.step - memory.step
        last = staircase.carried(system, memory.schedule, elapsed, horizon.request.allowance)
        at_risk = horizon.hours_to_repair(last) or violates_more(horizon, last, horizon.free)
        return None if at_risk else last

    def _plan_feeder(self, horizon: Horizon, memory: Memory | None) -> Plan:
        """Plan with each regulator's staircase fitted to the limits, not to its relaxed curve."""
        system, request, step = self._system, horizon.request, horizon.request.hours[0].step
        search, allowance = FeederSearch(self._context.pool, system, request), request.allowance
        relaxed, relaxed_mw = horizon.relaxed()
        last = memory.schedule if memory else allowance.positions[None]
        last = staircase.carried(system, last, step - memory.step if memory else 0, allowance)
        best = search.descended(last)
        if memory is None or search.is_at_risk(best):
            fit = staircase.fit(system, system.relaxed_positions(relaxed), allowance)
            if memory is None or search.cost_mwh(best) >= UNSOLVED_MW:
                best = min(best, search.descended(fit), key=search.cost_mwh)
            best = search.in_periods(best)
        settings, notes = horizon.settings(best, 1 if request.rolling else None)
        report = _diagnostics(horizon, {} if request.rolling else {"true costs": best})
        kept = Memory(step, best, horizon.to_remember(horizon.free), step, 0)
        packed = codec.encode(kept) if request.rolling else b""
        return Plan(settings, relaxed, relaxed_mw, report | {"notes": notes}, packed)

    def _plan_first_hour(self, horizon: Horizon) -> Plan:
        """Plan with whole positions solved only in the hour to be applied."""
        refined, step = self._context.variant == "refined", horizon.request.hours[0].step
        relaxed, relaxed_mw = horizon.relaxed()
        schedule = dive_first_hour(horizon, self._settings.dive_groups if refined else 1)
        schedule = improve_first_hour(horizon, schedule) if refined else schedule
        settings, notes = horizon.settings(schedule, 1)
        if refined:
            what = "moves were priced by sensitivities, and solved only in the hour to be applied"
            notes.append(cut_short("three-stage", what, "polish_solves"))
        memory = Memory(step, schedule, horizon.to_remember(horizon.free), step, 0)
        report = _diagnostics(horizon, {}) | {"notes": notes}
        return Plan(settings, relaxed, relaxed_mw, report, codec.encode(memory))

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
        due = memory is None or step - dived_step >= _DIVE_EVERY_HOURS
        if due and (not self._too_large_to_dive or horizon.hours_to_repair(best)):
            dived = dive(horizon, self._settings.dive_groups)
            best, dived_step = horizon.cheapest([best, *dived]), step
            stages["diving"] = best
        if rivals := self._unpriced_plans(horizon.request):
            best = stages["plans with free moves"] = horizon.cheapest([best, *rivals])
        solves = self._polish_solves(horizon, best)
        if memory is not None:
            solves = min(solves, _ROLLING_POLISH_SOLVES * effort(self._system))
        best, next_device = polish(horizon, best, solves, next_device)
        repairs = horizon.request.rolling and self._settings.polish_solves != 0
        stages["true costs"] = improve_first_hour(horizon, best) if repairs else best
        return dived_step, next_device

    def _unpriced_plans(self, request: Request) -> list[Ints]:
        """Return the schedules that free moves would give, at this budget and at smaller ones.

        Polish is a local search, so only starting from these makes sure that it beats them all.
        """
        system, prices = self._system, self._system.objective
        small = len(system.grid.buses) <= MANY_FITS_BUSES
        if prices is None or not moves_priced(system) or request.rolling or not small:
            return []
        free = replace(system, objective=replace(prices, move=0.0, move_prices={}))
        optimiser = Optimiser(replace(self._context, system=free))
        budgets = [request.allowance, *smaller_budgets(request.allowance)]
        plans = [optimiser.plan(replace(request, allowance=budget)) for budget in budgets]
        return [system.positions(plan.settings) for plan in plans]

    def _polish_solves(self, horizon: Horizon, schedule: Ints) -> int:
        if self._settings.polish_solves is not None:
            return self._settings.polish_solves
        if self._too_large_to_polish and not horizon.hours_to_repair(schedule):
            return 0
        return usual_solves(self._system)

    @property
    def _too_large_to_dive(self) -> bool:
        return len(self._system.grid.buses) > _DIVE_BUSES and not self._asked("dive_groups")

    def _asked(self, key: str) -> bool:
        return key in self._settings.model_fields_set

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
