"""Find each hour's best setting, fit staircases to the devices, and solve the set points again."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats
from rvsim.errors import RvsimError
from rvsim.grid.moment import Moment
from rvsim.methods.benders_reserve.cases import clipped, initial_case
from rvsim.methods.benders_reserve.decomposition import most_margin, most_reserve
from rvsim.methods.benders_reserve.diagnostics import diagnostics
from rvsim.methods.benders_reserve.optima import HourOptimum, to_remember
from rvsim.methods.benders_reserve.prices import Valuation
from rvsim.methods.benders_reserve.schedule import Day, ReserveHours, solved_again
from rvsim.methods.benders_reserve.scoring import Candidate, ReserveCase, violates_less
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.scheduling.batching import Search, ask, together
from rvsim.scheduling.diagnostics import cut_short
from rvsim.scheduling.failures import failure_notes
from rvsim.scheduling.hour_cache import HourCache, held_values, margins_of, same_limits
from rvsim.scheduling.prices import MANY_FITS_BUSES, moves_priced
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.ramp import Bounds, hour_bounds, ramped
from rvsim.scheduling.repair import fit_and_repair

_LARGE_BUSES, _LARGE_TOLERANCE = 1000, 0.15  # about three searches for a usual day
_BUS_ITERATIONS = 1500  # of the decomposition, which seldom settles on a large grid


@dataclass(frozen=True, eq=False)
class Memory:
    """What one plan passes to the next."""

    ideals: tuple[HourOptimum, ...]  # the hourly optima, under the name that runs store


class Optimiser:
    """The `benders-reserve` method, which maximises the reactive reserve."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def plan(self, request: Request) -> Plan:
        return _Planner(self._context, request).plan()


class _Planner:
    """Plans one request."""

    def __init__(self, context: Context, request: Request) -> None:
        self._system, self._pool, self._request = context.system, context.pool, request
        self._settings: Settings = context.settings
        self._refined = context.variant == "refined"
        self._bounds, self._tolerance = (
            request.bounds(self._system),
            self._settings.resolve_tolerance,
        )
        asked = "resolve_tolerance" in self._settings.model_fields_set
        if len(self._system.grid.buses) > _LARGE_BUSES and not asked:
            self._tolerance = _LARGE_TOLERANCE
        # In closed loop `refined` takes only its start from the decomposition.
        self._only_start = self._refined and request.rolling
        most = 1 if self._only_start else max(_BUS_ITERATIONS // len(self._system.grid.buses), 1)
        if "max_iterations" not in self._settings.model_fields_set:
            most = min(most, self._settings.max_iterations)
            self._settings = self._settings.model_copy(update={"max_iterations": most})

    def plan(self) -> Plan:
        request, pool, notes = self._request, self._pool, self._notes()
        earlier = codec.decode(request.memory, Memory).ideals if request.memory else ()
        valid = [old for old in earlier if same_limits(request, old.margins, old.pinned, old.hour)]
        cache = HourCache(valid, self._tolerance)
        new = cache.missing(sorted(request.hours, key=lambda hour: -hour.demand_mw))
        cache.entries += together(pool, [self._optimum(hour) for hour in new])
        used = [cache.nearest(hour) for hour in request.hours]

        # In closed loop only the first hour is applied. The later rows are a fallback.
        hours = request.hours[:1] if request.rolling else request.hours
        ranges = [hour_bounds(self._system, request, k) for k in range(len(hours))]
        cases = [case for case, _ in together(pool, list(map(self._initial_case, hours, ranges)))]
        day, optima = self._best_day(cases, used), self._clipped([i.setting for i in used])
        settings = self._system.placed(optima, day.schedule)
        settings[: len(cases)] = [point.setting for point in day.points]
        notes += failure_notes(request, [k for k, p in enumerate(day.points) if p.solver_failed])

        cases = [self._on_margin(case) for case in cases] if self._refined else cases
        points = list(day.points)
        settings = self._ramped(settings, cases, points)
        (report,) = together(pool, [diagnostics(request, cases, points, used, notes)])
        memory = codec.encode(Memory(to_remember(used, cache.entries))) if request.rolling else b""
        return Plan(settings, optima, None, report | {"searches": len(new)}, memory)

    def _ramped(
        self, settings: Floats, cases: list[ReserveCase], points: list[Candidate]
    ) -> Floats:
        """Return the settings within the ramp, and put the hours solved again into `points`."""
        found: dict[bytes, Candidate] = {}

        def resolve(k: int, bounds: Bounds) -> tuple[Floats, bool]:
            low, high = self._system.bounds_at(cases[k].hour.injections, *bounds)
            case, positions = (
                replace(cases[k], low=low, high=high),
                self._system.positions(settings[k]),
            )
            (point,) = together(self._pool, [solved_again(case, settings[k], positions)])
            found[point.setting.tobytes()] = point
            return point.setting, not violates_less(0, point.violation)

        rows = ramped(self._system, self._request, settings, resolve, len(cases))
        points[:] = [found.get(row.tobytes(), old) for row, old in zip(rows, points, strict=False)]
        return rows

    def _notes(self) -> list[str]:
        system, (low, high) = self._system, self._bounds
        generators = slice(system.part["devices"].stop, None)
        if not (system.low < system.high).any():
            raise RvsimError(
                "the grid has no controllable generator, tap changer or bank: every voltage set "
                "point's limits are equal; widen them with vm_pu in [grid], or add [[shunts]]"
            )
        notes = []
        if not (low < high)[generators].any():
            notes.append("no controllable generator: all are fixed or held, so only devices move")
        if self._tolerance > self._settings.resolve_tolerance and len(self._request.hours) > 1:
            what = f"hours within {100 * self._tolerance:g} % of each other share one search"
            notes.append(cut_short("benders-reserve", what, "resolve_tolerance"))
        if self._settings.required_margin is not None and not self._refined:
            notes.append("required_margin is not used: the paper's method knows only Q_RS")
        return notes

    def _initial_case(self, hour: Moment, bounds: Bounds) -> Search[tuple[ReserveCase, Floats]]:
        setting, margins = self._request.setting, margins_of(self._request, hour)
        return ask(initial_case, hour, setting, bounds, margins, self._settings)

    def _on_margin(self, case: ReserveCase) -> ReserveCase:
        return replace(case, measure="margin", required=self._settings.required_margin)

    def _clipped(self, settings: list[Floats]) -> Floats:
        by_hour = zip(self._request.hours, settings, strict=True)
        return np.array([clipped(self._system, *pair, *self._bounds) for pair in by_hour])

    def _optimum(self, hour: Moment) -> Search[HourOptimum]:
        case, setting = yield from self._initial_case(hour, self._bounds)
        paper, history = yield from most_reserve(self._system, case, setting, self._settings)
        point = paper
        if self._refined:
            point = yield from most_margin(self._system, self._on_margin(case), paper)
        if self._only_start and history.stop == "iteration cap":
            history = replace(history, stop="refinement")
        found = (paper.setting, point.setting, bool(np.isfinite(point.violation)))
        return HourOptimum(hour, held_values(self._request), *found, history, case.margins)

    def _best_day(self, cases: list[ReserveCase], used: list[HourOptimum]) -> Day:
        """Return the day. `refined` falls back on the paper's, so that it is never the worse."""
        papers, ours = [i.paper for i in used], [i.setting for i in used]
        if not self._refined:
            return self._day(cases, used, papers)
        on_margin = [self._on_margin(case) for case in cases]
        day = self._day(on_margin, used, ours)
        if self._request.rolling or self._settings.required_margin is not None:
            return day
        paper = self._day(cases, used, papers)
        if self._valuation(on_margin).best(paper, day) is day:
            return day
        starts = [point.setting for point in paper.points]
        searches = list(map(solved_again, on_margin, starts, paper.schedule))
        return Day(paper.schedule, together(self._pool, searches))

    def _day(self, cases: list[ReserveCase], used: list[HourOptimum], wanted: list[Floats]) -> Day:
        system, allowance, settings = self._system, self._request.allowance, self._clipped(wanted)
        relaxed = system.relaxed_positions(settings)
        relaxed[[not optimum.solved for optimum in used]] = np.nan
        hours = ReserveHours(self._pool, system, allowance, cases, settings)
        valuation, rates = self._valuation(cases), list[Floats | None]([None])
        if moves_priced(system):
            # The rivals: moves that limits need, those that promise to pay, and all moves. A slope
            # overstates what a long move gains, so they also take it at a discount.
            small = len(system.grid.buses) <= MANY_FITS_BUSES
            rates = [np.zeros((2, len(system.devices)))]
            if (paying := valuation.step_costs(self._pool, settings)) is not None:
                rates += [share * paying for share in ((0.25, 0.5, 1.0) if small else (0.5,))]
            rates += [None] * small
        fits = [
            fit_and_repair(system, allowance, relaxed, hours, [*range(len(cases))], step_costs=rate)
            for rate in rates
        ]
        return valuation.best(*(Day(fit.schedule, [*fit.results.values()]) for fit in fits))

    def _valuation(self, cases: list[ReserveCase]) -> Valuation:
        return Valuation(self._system, self._request, cases, self._settings.margin_worth)
