"""The steps that make one hour secure: solve, try the outages, renew the cuts, and solve again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.flow.result import FlowStart
from rvsim.grid.injections import Injections
from rvsim.grid.system import System
from rvsim.opf.problem import Problem, Solution
from rvsim.scenario.security import Security
from rvsim.scheduling.cutting import STALE_PU, SURPRISE_PU, renewed, surprised
from rvsim.scheduling.hourly import solve_all
from rvsim.scheduling.outage_survey import (
    NO_OUTAGES,
    Operating,
    Survey,
    near_outages,
    operating,
    surveyed,
)
from rvsim.scheduling.pool import Pool
from rvsim.scheduling.ramp import Bounds

# Returns a setting with fewer orders, from the one so far, the corrected one, and the cuts.
Spare = Callable[[Floats, Floats, OutageCuts | None], Floats]
LARGE_BUSES = 500  # beyond this, there are fewer rounds of every kind
_CORRECTIONS, _CORRECTIONS_IF_LARGE = 6, 3
# A correction may move each set point by this many times the breach. Any other control's range
# counts as `_RANGE_PU`.
_REACH, _LEAST_REACH_PU, _RANGE_PU = 4.0, 0.002, 0.1


class Securing:
    """Works on one hour's `problem`. Outages are tried at the forecast's `extremes` too.

    Outages go by their places in the scenario's list.
    """

    def __init__(
        self,
        pool: Pool,
        system: System,
        security: Security,
        problem: Problem,
        extremes: Sequence[Injections] = (),
        start: FlowStart | None = None,
    ) -> None:
        self._pool, self.system, self._security = pool, system, security
        self.large = len(system.grid.buses) > LARGE_BUSES
        self.problem, self._extremes, self._start = problem, extremes, start

    def point(self, setting: Floats) -> Operating | None:
        """Solve the intact grid at a setting. None: it has no solution."""
        hour, margins = self.problem.moment, self.problem.margins
        found = operating(self._pool, hour, setting, margins, self._extremes, self._start)
        self._start = found.flows[0].start if found else self._start
        return found

    def solved(
        self, problem: Problem, cuts: OutageCuts | None
    ) -> tuple[Solution, Operating | None]:
        """Solve an optimal power flow with these cuts, and the intact grid at its setting."""
        margins = replace(problem.margins, cuts=cuts or None)
        (found,) = solve_all(self._pool, [replace(problem, margins=margins)])
        return found, self.point(found.setting) if found.solved else None

    def survey(
        self, point: Operating, cuts: OutageCuts | None, outages: Ints = NO_OUTAGES
    ) -> Survey:
        """Solve these outages, and those that have cuts."""
        own, pairs = (cuts.outage, cuts.pairs) if cuts else (NO_OUTAGES, NO_OUTAGES)
        return surveyed(self._pool, self._security, point, np.union1d(outages, own), pairs)

    def full_survey(self, point: Operating, cuts: OutageCuts | None, lasting: Ints) -> Survey:
        """Solve every outage but the lasting ones."""
        return self.survey(point, cuts, self.others(lasting))

    def screened_survey(self, point: Operating, cuts: OutageCuts | None, lasting: Ints) -> Survey:
        """Solve the outages that the screen does not clear, but for the lasting ones."""
        near = near_outages(self._pool, self._security, point, self.others(lasting))
        return self.survey(point, cuts, near)

    def others(self, outages: Ints) -> Ints:
        """Return the outages of the list that are not among these."""
        return np.setdiff1d(np.arange(len(self._security.outages)), outages)

    def renewed(
        self, cuts: OutageCuts | None, survey: Survey, stale_pu: float = STALE_PU
    ) -> OutageCuts | None:
        """Return the cuts as `cutting.renewed` makes them true to a survey."""
        movable = self.problem.low < self.problem.high
        return renewed(self._pool, self._security, cuts, survey, movable, stale_pu)

    def corrected(
        self,
        survey: Survey,
        cuts: OutageCuts | None,
        lasting: Ints,
        bounds: Bounds,
        spare: Spare | None = None,
    ) -> tuple[Survey, OutageCuts | None]:
        """Return the best full survey after small moves of the set points, and the cuts by then.

        The devices stay, so this can follow any method. The last rounds do not `spare` orders.
        """
        best, start, reach_pu = survey, self.problem.start, _LEAST_REACH_PU
        rounds = _CORRECTIONS_IF_LARGE if self.large else _CORRECTIONS
        for done in range(rounds):
            over_pu = survey.voltages.over_pu[survey.voltages.wanting]
            as_said = done > 0 and not surprised(cuts, survey)
            if not len(over_pu) or (as_said and reach_pu > _RANGE_PU):
                break
            # If the cuts were right and are still passed, the reach was too short.
            reach_pu = 2 * _RANGE_PU if as_said else max(reach_pu, _REACH * over_pu.max())
            cuts = self.renewed(cuts, survey, STALE_PU if done < 2 else SURPRISE_PU)
            low, high = self.around(survey.point, bounds, reach_pu, ("vm", "q"))
            found, point = self.solved(replace(self.problem, low=low, high=high, start=start), cuts)
            if point and spare and 3 * done < 2 * rounds:
                point = self.point(spare(survey.point.setting, point.setting, cuts))
            if point is None or not point.broken <= best.point.broken:
                break
            start, survey = found.start, self.survey(point, cuts, survey.near)
            if not surprised(cuts, survey) or done == rounds - 1:
                survey = self._completed(survey, cuts, lasting)
                best = min(best, survey, key=lambda one: one.faults)
        return best, cuts

    def _completed(self, survey: Survey, cuts: OutageCuts | None, lasting: Ints) -> Survey:
        """Return the full survey, given one of the outages that were near before a correction.

        On a large grid, the others are tried at the extremes again only if one has become wanting.
        """
        point = survey.point
        if self.large:
            forecast = replace(point, loads=point.loads[:1], flows=point.flows[:1])
            rest = self.survey(forecast, None, self.others(np.union1d(lasting, survey.near)))
            if not (len(rest.unsolved) or rest.voltages.wanting.any()):
                return survey
        return self.full_survey(point, cuts, lasting)

    def around(
        self, point: Operating, bounds: Bounds, reach_pu: float, kinds: tuple[str, ...]
    ) -> Bounds:
        """Return ranges in which only controls of these kinds move, and only this far."""
        system, setting, centre = self.system, point.setting, point.setting.copy()
        # A plant at its limit has left its set point.
        centre[system.part["vm"]] = np.nan_to_num(point.flows[0].vm_pu[system.vm_buses], nan=1.0)
        centre, span = np.clip(centre, *bounds), system.high - system.low
        reach = reach_pu * np.where(np.isin(system.kinds, ("vm", "tap")), 1.0, span / _RANGE_PU)
        free = np.isin(system.kinds, kinds) & (bounds[0] < bounds[1]) & ~np.isnan(setting)
        low, high = np.where(free, np.clip([centre - reach, centre + reach], *bounds), setting)
        return low, high
