"""Secure plans: gives a method cuts for each hour, and checks its plan against every outage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rvsim import codec
from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.scenario.security import Security
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.cutting import carried
from rvsim.scheduling.hour_cache import HourCache, drift
from rvsim.scheduling.hourly import hour_problem
from rvsim.scheduling.outage_survey import NO_OUTAGES, Survey
from rvsim.scheduling.protocol import Plan, Request, Secured
from rvsim.scheduling.ramp import Bounds, hour_bounds, within_ramp
from rvsim.scheduling.securing import LARGE_BUSES, Securing, Spare
from rvsim.scheduling.settling import SettledHour, settled
from rvsim.scheduling.sparing import spared_correction

_ALIKE, _ALIKE_IF_LARGE, _SAME = 0.05, 0.15, 0.002  # drifts; alike hours share their first cuts
_FIRST_HOURS, _NEW_HOURS, _KEPT_HOURS = 8, 2, 24  # settled by a first plan, and by a later one
_BORDERLINE_PU = 0.005  # an outage that lasts by less may be secure in an hour that is alike
_ROUNDING_PU = 1e-9
_REPLANS, _REPLANS_IF_LARGE = 3, 1


@dataclass(frozen=True, eq=False)
class Memory:
    """What one closed-loop plan passes to the next."""

    settled: tuple[SettledHour, ...]
    held: Bools  # the controls that were held when those were settled
    hour: Moment  # the plan's first
    cuts: OutageCuts | None  # that hour's, once it was checked
    settings: Floats  # the plan's first two rows


@dataclass(frozen=True, eq=False)
class SecurePlanner:
    """Makes a method's plans secure. It keeps no state."""

    pool: CountingPool
    system: System
    security: Security
    corrects: bool  # it may move a plan's set points itself
    once: bool  # the plan's one setting stands in every hour

    def plan(
        self,
        method: Callable[[Request], Plan],
        request: Request,
        memory: bytes = b"",
        extremes: Sequence[Injections] = (),
    ) -> Plan:
        """Return the method's most secure plan. `memory` is the last one's `Secured.memory`.

        `extremes` are the changes to the first hour's load at which it must be secure too.
        """
        self.pool.counts.clear()
        last = codec.decode(memory, Memory) if memory else None
        return _Planning(self, request, last, extremes).best(method)


@dataclass(eq=False)
class _Hour:
    """One hour of a request, while it is being secured."""

    steps: Securing
    near: SettledHour | None  # this hour, or one that is alike
    cuts: OutageCuts | None

    @property
    def lasting(self) -> Ints:
        return self.near.lasting if self.near else NO_OUTAGES


class _Planning:
    """The rounds of one request."""

    def __init__(
        self,
        planner: SecurePlanner,
        request: Request,
        last: Memory | None,
        extremes: Sequence[Injections],
    ) -> None:
        self._planner, self._system, self._request = planner, planner.system, request
        self._large = len(self._system.grid.buses) > LARGE_BUSES
        self._spares = planner.corrects and bool(
            self._system.order_price or self._system.dead_bands.any()
        )
        earlier = last.settled if last and (last.held == request.held).all() else ()
        self._known = HourCache(earlier, _ALIKE_IF_LARGE if self._large else _ALIKE)
        # `wanted` hours get cuts, and in the `checked` ones every outage is solved.
        wanted = sorted(range(len(request.hours)), key=lambda k: request.hours[k].demand_mw)
        wanted = sorted({0, wanted[0], wanted[-1]} if planner.once else wanted)
        self._checked = [0] if request.rolling and not planner.once else wanted
        self._cover([request.hours[k] for k in wanted])
        self._hours = list[_Hour]()
        for k, hour in enumerate(request.hours):
            near = self._nearest(hour)
            steps = self._steps(hour, near, () if k else extremes)
            self._hours.append(_Hour(steps, near, near.cuts if near and k in wanted else None))
        for k in () if self._large else self._checked:
            if (near := self._hours[k].near) and (near.left_pu < _BORDERLINE_PU).any():
                self._settle(k)
        if last:
            self._carry(last)

    def best(self, method: Callable[[Request], Plan]) -> Plan:
        """Plan and check, and again while an outage fails. Return the plan with fewest faults."""
        request, solves = self._request, np.zeros(2, np.int64)
        tries, before = list[tuple[Plan, dict[int, Survey | None]]](), None
        for left in reversed(range(1 + (_REPLANS_IF_LARGE if self._large else _REPLANS))):
            margins = tuple(
                replace(hour.steps.problem.margins, cuts=hour.cuts or None) for hour in self._hours
            )
            plan = method(replace(request, margins=margins))
            solves += plan.solves
            same = before is not None and np.array_equal(plan.settings, before, equal_nan=True)
            if same and not self._large:  # a large grid's may be yet to be corrected
                break
            before = plan.settings
            tries.append(self._checked_plan(plan))
            surveys = tries[-1][1]
            failing = [k for k, survey in surveys.items() if survey and self._fails(survey)]
            if not (failing and left):
                break
            for k in failing:
                self._settle(k)
            request = replace(request, memory=plan.memory)
        plan, surveys = min(reversed(tries), key=lambda one: self._faults(one[1]))
        solves += [self._planner.pool.counts[kind] for kind in ("solves", "fallbacks")]
        secured = self._secured(plan, surveys)
        return replace(plan, solves=(int(solves[0]), int(solves[1])), secured=secured)

    def _fails(self, survey: Survey) -> bool:
        """Return whether a checked hour is worth another plan."""
        voltages = survey.voltages
        wanting = voltages.wanting & (voltages.beyond_pu > _BORDERLINE_PU if self._large else True)
        return bool(len(survey.unsolved) or wanting.any())

    def _faults(self, surveys: dict[int, Survey | None]) -> tuple[float, ...]:
        """Return a plan's hours with no solution, and then the sums of `Survey.faults`."""
        rows = [
            (0, *survey.without(self._hours[k].lasting).faults) if survey else (1, 0, 0, 0.0)
            for k, survey in surveys.items()
        ]
        return tuple(np.sum(rows, axis=0))

    def _secured(self, plan: Plan, surveys: dict[int, Survey | None]) -> Secured:
        request, labels = self._request, self._planner.security.labels
        binding, lasting = [], []
        for k, hour in enumerate(self._hours):
            survey = surveys.get(k)
            held_by = survey.without(hour.lasting).binding if survey else ()
            binding.append(tuple(labels[j] for j in held_by))
            lasting.append(tuple(labels[j] for j in hour.lasting))
        kept, cuts = tuple(self._known.entries[-_KEPT_HOURS:]), self._hours[0].cuts or None
        memory = Memory(kept, request.held, request.hours[0], cuts, plan.settings[:2])
        return Secured(tuple(binding), tuple(lasting), codec.encode(memory) * request.rolling)

    def _nearest(self, hour: Moment) -> SettledHour | None:
        return self._known.nearest(hour) if np.isfinite(self._known.distance(hour)) else None

    def _steps(
        self, hour: Moment, near: SettledHour | None, extremes: Sequence[Injections] = ()
    ) -> Securing:
        planner, request = self._planner, self._request
        problem = hour_problem(self._system, request, hour)
        problem = replace(problem, start=near.start if near else None)
        start = request.last.start if request.last else None
        return Securing(planner.pool, self._system, planner.security, problem, extremes, start)

    def _cover(self, hours: list[Moment]) -> None:
        """Settle the hours that are like none that is known, the earliest first."""
        most = _NEW_HOURS if self._known.entries else _FIRST_HOURS
        for hour in self._known.missing(hours)[: most if self._request.rolling else None]:
            near = self._nearest(hour)
            if near:  # an outage that has no solution will have none at a heavier load either
                firm = np.isinf(near.left_pu) & (
                    self._large and hour.demand_mw > near.hour.demand_mw
                )
                near = replace(near, lasting=near.lasting[firm], left_pu=near.left_pu[firm])
            self._known.entries.append(settled(self._steps(hour, near), near))

    def _is_settled(self, k: int) -> bool:
        near = self._hours[k].near
        return near is not None and drift(self._request.hours[k], near.hour) <= _SAME

    def _settle(self, k: int) -> None:
        """Find the lasting outages of this very hour, in place of those of one that is alike."""
        own, hour = self._hours[k], self._request.hours[k]
        if self._is_settled(k):
            return
        near = own.near
        learned = None if near and own.cuts is near.cuts else own.cuts
        if near:
            firm = (near.left_pu >= _BORDERLINE_PU) | self._large
            near = SettledHour(hour, own.cuts, near.lasting[firm], near.left_pu[firm], near.start)
        own.near = settled(self._steps(hour, near), near)
        own.cuts = _merged(learned, own.near)
        if self._large:  # or the next hour would chase the same outages
            self._known.entries.append(own.near)

    def _carry(self, last: Memory) -> None:
        """Give the first hour the last one's cuts too, shifted to its load and likely setting."""
        own, request = self._hours[0], self._request
        if own.near is None or last.hour.outages != request.hours[0].outages:
            return
        own.cuts = _merged(last.cuts, own.near)
        row = min(request.hours[0].step - last.hour.step, len(last.settings) - 1)
        setting = np.where(request.held, request.setting, last.settings[row])
        if own.cuts and (point := own.steps.point(setting)):
            kept = own.near.cuts.pairs if own.near.cuts else NO_OUTAGES
            own.cuts = carried(own.cuts, own.steps.survey(point, own.cuts), kept)

    def _checked_plan(self, plan: Plan) -> tuple[Plan, dict[int, Survey | None]]:
        """Return the plan with its checked hours corrected, and their surveys."""
        rows = np.minimum(
            np.arange(len(self._hours)), len(plan.settings) - 1
        )  # the last one stands
        settings, surveys = plan.settings[rows], {}
        for k in self._checked:
            spare = partial(self._spared, k, settings) if self._spares else None
            if (
                spare
                and k
                and not np.array_equal(settings[k - 1], plan.settings[rows[k - 1]], True)
            ):
                # What was corrected in the hour before is not ordered back without need.
                settings[k] = spare(settings[k], settings[k], self._hours[k].cuts)
            surveys[k] = survey = self._check(k, settings, spare)
            settings[k] = survey.point.setting if survey else settings[k]
        return (replace(plan, settings=settings) if self._planner.corrects else plan), surveys

    def _check(self, k: int, settings: Floats, spare: Spare | None) -> Survey | None:
        """Solve every outage in hour k, correct its set points if need be, and renew its cuts."""
        own = self._hours[k]
        if (point := own.steps.point(settings[k])) is None:
            return None
        survey = own.steps.full_survey(point, own.cuts, own.lasting)
        # On a large grid, chasing a lasting outage with the set points alone would take minutes.
        unsettled = self._large and self._fails(survey) and not self._is_settled(k)
        if self._planner.corrects and not unsettled:
            bounds = self._bounds(k, settings)
            survey, own.cuts = own.steps.corrected(survey, own.cuts, own.lasting, bounds, spare)
        if survey.voltages.wanting.any():
            own.cuts = own.steps.renewed(own.cuts, survey)
        return survey

    def _spared(
        self, k: int, settings: Floats, planned: Floats, corrected: Floats, cuts: OutageCuts | None
    ) -> Floats:
        """Return hour k's corrected setting within the dead bands, and with few more orders."""
        margins = [hour.steps.problem.margins for hour in self._hours]
        margins[k] = replace(margins[k], cuts=cuts or None)
        request = replace(self._request, margins=tuple(margins), memory=b"")
        task = request, k, settings[k - 1] if k else request.setting, planned, corrected
        (found,) = self._planner.pool.map(spared_correction, [task])
        vm, (low, high) = self._system.part["vm"], self._bounds(k, settings)
        too_fast = (np.maximum(low - found, found - high)[vm] > _ROUNDING_PU).any()
        return corrected if too_fast and self._system.vm_ramp_pu is not None else found

    def _bounds(self, k: int, settings: Floats) -> Bounds:
        """Return hour k's ranges, within the ramp of the hours beside it that will be applied."""
        bounds = hour_bounds(self._system, self._request, k)
        for other in () if self._request.rolling else (k - 1, k + 1):
            if 0 <= other < len(settings):
                bounds = within_ramp(self._system, bounds, settings[other], 1)
        return bounds


def _merged(cuts: OutageCuts | None, hour: SettledHour) -> OutageCuts | None:
    """Return the cuts with the settled hour's for other voltages, and none for lasting outages."""
    if cuts and hour.cuts:
        more = hour.cuts.only(~np.isin(hour.cuts.pairs, cuts.pairs))
        cuts = replace(cuts.plus(more), weight=more.weight)
    return cuts.only(~np.isin(cuts.outage, hour.lasting)) if cuts else hour.cuts
