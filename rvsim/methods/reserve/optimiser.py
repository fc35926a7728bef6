"""Find each hour's best setting, fit staircases to the devices, and solve the set points again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.errors import RvsimError
from rvsim.methods import staircase
from rvsim.methods.protocol import Context, Hour, Plan, Request
from rvsim.methods.reserve import ideals, story
from rvsim.methods.reserve.cases import opening, within
from rvsim.methods.reserve.decomposition import PINNED_ROUNDS, most_margin, most_reserve
from rvsim.methods.reserve.ideals import Ideal
from rvsim.methods.reserve.master import climb_at
from rvsim.methods.reserve.scoring import Case, Point, less_breach
from rvsim.methods.reserve.settings import Settings
from rvsim.methods.reserve.together import Search, ask, together

_REPAIRS = 3
_INSISTENCE = 1e3  # how much more an hour outside its limits counts in the staircase


@dataclass(frozen=True, eq=False)
class Memory:
    ideals: tuple[Ideal, ...]


@dataclass(frozen=True, eq=False)
class _Day:
    schedule: Ints
    points: list[Point]  # for the hours that were solved again, from the first

    @property
    def breach(self) -> float:
        return sum(min(point.breach, 1e9) for point in self.points)

    @property
    def margin(self) -> float:
        return float(np.nansum([point.margin for point in self.points]))


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._context = context

    def plan(self, request: Request) -> Plan:
        return _Planner(self._context, request).plan()


class _Planner:
    """One request's work."""

    def __init__(self, context: Context, request: Request) -> None:
        self._system, self._pool, self._request = context.system, context.pool, request
        self._settings: Settings = context.settings
        self._refined = context.variant == "refined"
        self._bounds = request.bounds(self._system)
        earlier = codec.decode(request.memory, Memory).ideals if request.memory else ()
        self._ideals = ideals.still_good(earlier, request)
        self._searches = 0

    def plan(self) -> Plan:
        request, system, notes = self._request, self._system, self._notes()
        self._search(request.hours, self._settings.resolve_tolerance)
        # In closed loop only the first hour is applied. The later rows are a fallback.
        hours = request.hours[:1] if request.rolling else request.hours
        cases = [case for case, _ in together(self._pool, [self._open(hour) for hour in hours])]
        day = self._best_day(cases)
        used = self._used()
        ideal = np.array(
            [self._fitted(h, i.setting) for h, i in zip(request.hours, used, strict=True)]
        )
        settings = system.placed(ideal, day.schedule)
        settings[: len(cases)] = [point.setting for point in day.points]
        (told,) = together(self._pool, [story.told(request, cases, day.points, used, notes)])
        memory = Memory(ideals.worth_keeping(used, self._ideals))
        told["searches"] = self._searches
        return Plan(settings, ideal, None, told, codec.encode(memory) if request.rolling else b"")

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
        if self._settings.required_margin is not None and not self._refined:
            notes.append("required_margin is not used: the paper's method knows only Q_RS")
        return notes

    def _open(self, hour: Hour) -> Search[tuple[Case, Floats]]:
        request = self._request
        return ask(
            opening, hour, request.setting, self._bounds, request.vm_margin_pu, self._settings
        )

    def _on_margin(self, case: Case) -> Case:
        return replace(case, measure="margin", required=self._settings.required_margin)

    def _fitted(self, hour: Hour, setting: Floats) -> Floats:
        return within(self._system, hour, setting, *self._bounds)

    def _used(self) -> list[Ideal]:
        return [ideals.nearest(hour, self._ideals) for hour in self._request.hours]

    def _search(self, hours: Sequence[Hour], tolerance: float) -> None:
        new = ideals.uncovered(hours, self._ideals, tolerance)
        self._ideals += together(self._pool, [self._ideal(hour) for hour in new])
        self._searches += len(new)

    def _ideal(self, hour: Hour) -> Search[Ideal]:
        case, setting = yield from self._open(hour)
        paper, account = yield from most_reserve(self._system, case, setting, self._settings)
        point = paper
        if self._refined:
            point = yield from most_margin(self._system, self._on_margin(case), paper)
        found = (paper.setting, point.setting, bool(np.isfinite(point.breach)), point.breach)
        return Ideal(hour, case.vm_margin_pu, ideals.pinned_by(self._request), *found, account)

    def _best_day(self, cases: list[Case]) -> _Day:
        """`refined` also climbs from the paper's whole day, so that its plan is never the worse."""
        if not self._refined:
            return self._day(cases)
        on_margin = [self._on_margin(case) for case in cases]
        if self._request.rolling or self._settings.required_margin is not None:
            return self._day(on_margin)
        paper, day = self._day(cases), self._day(on_margin)
        if _ahead(paper, day):
            starts = [point.setting for point in paper.points]
            points = together(self._pool, list(map(_climb, on_margin, starts, paper.schedule)))
            return _Day(paper.schedule, points)
        return day

    def _day(self, cases: list[Case]) -> _Day:
        """Where a staircase leaves an hour outside limits that it could meet, that hour insists."""
        weights, best = np.ones(len(self._request.hours)), None
        solved: dict[tuple[int, bytes], Point] = {}
        for _ in range(1 + _REPAIRS):
            used = self._used()
            wanted = np.array(
                [i.paper if cases[0].measure == "reserve" else i.setting for i in used]
            )
            schedule = self._staircases(wanted, weights * [ideal.solved for ideal in used])
            keys = [(k, schedule[k].tobytes()) for k in range(len(cases))]
            new = [k for k, key in enumerate(keys) if key not in solved]
            climbs = [
                _climb(cases[k], self._fitted(cases[k].hour, wanted[k]), schedule[k]) for k in new
            ]
            solved.update(zip([keys[k] for k in new], together(self._pool, climbs), strict=True))
            day = _Day(schedule, [solved[key] for key in keys])
            best = day if best is None or less_breach(day.breach, best.breach) else best
            broken = [k for k, p in enumerate(day.points) if less_breach(used[k].breach, p.breach)]
            if not broken or not self._system.devices:
                break
            self._search([cases[k].hour for k in broken], 0.0)
            weights[broken] *= _INSISTENCE
        assert best is not None
        return best

    def _staircases(self, wanted: Floats, weights: Floats) -> Ints:
        system, ideal = self._system, self._system.ideal(wanted)
        schedule = np.empty(ideal.shape, np.int64)
        for k, (first, last) in enumerate(zip(system.first, system.last, strict=True)):
            cost = weights[:, None] * (ideal[:, k, None] - np.arange(first, last + 1)) ** 2
            schedule[:, k] = staircase.cheapest(cost, int(first), self._request.allowance, k)
        return schedule


def _climb(case: Case, setting: Floats, positions: Ints) -> Search[Point]:
    return ask(climb_at, case, Point(setting), positions, PINNED_ROUNDS)


def _ahead(day: _Day, other: _Day) -> bool:
    if less_breach(day.breach, other.breach) or less_breach(other.breach, day.breach):
        return day.breach < other.breach
    return day.margin > other.margin
