"""Weighing the price of a move against the load margin that it gains, or the loss that it saves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.schedule import Day, shortfall, total_violation
from rvsim.methods.benders_reserve.scoring import ReserveCase, assess, violates_less
from rvsim.scheduling import prices
from rvsim.scheduling.batching import ask, even_slices, together
from rvsim.scheduling.pool import Pool
from rvsim.scheduling.protocol import Request

_SAMPLED_HOURS = 3


@dataclass(frozen=True, eq=False)
class Valuation:
    """What days of the same hours are worth, in the solvers' MWh-equivalents."""

    system: System
    request: Request
    cases: Sequence[ReserveCase]
    margin_worth: float  # of 1 MW of load margin for an hour, in MWh

    @property
    def _per_margin_mw(self) -> float:
        added_mw = np.mean([np.abs(case.growth.load_mva.real.sum()) for case in self.cases])
        return self.margin_worth * float(added_mw)

    def step_costs(self, pool: Pool, settings: Floats) -> Floats | None:
        """Return what a step away from each hour's best `settings` costs, for `staircase.fit`."""
        system, cases = self.system, self.cases
        if cases[0].required is not None:
            return prices.step_costs(pool, system, self.request, settings)
        by_load = sorted(range(len(cases)), key=lambda k: cases[k].hour.demand_mw)
        hours = [by_load[(s.start + s.stop) // 2] for s in even_slices(len(cases), _SAMPLED_HOURS)]
        asked = [ask(assess, replace(cases[k], measure="margin"), settings[k]) for k in hours]
        cuts = [point.cut for point in together(pool, asked) if point.cut]
        if not cuts:
            return None
        slope = np.abs([cut.by_setting[system.part["devices"]] for cut in cuts]).mean(axis=0)
        per_step_mw = self._per_margin_mw * slope * np.abs(system.step)
        return np.array([per_step_mw, 0 * per_step_mw]) / prices.hurdle(self.request)

    def best(self, first: Day, *others: Day) -> Day:
        """Return the day that best keeps the limits and the required margin, then costs least."""
        for day in others:
            new, old = total_violation(day.points), total_violation(first.points)
            if violates_less(new, old) or violates_less(old, new):
                first = day if new < old else first
            else:
                first = min(first, day, key=self._rank)
        return first

    def _rank(self, day: Day) -> tuple[float, float]:
        if self.cases[0].required is None:
            hourly_mwh = -self._per_margin_mw * np.nansum([point.margin for point in day.points])
        else:
            hourly_mwh = np.nansum([point.cost_mw for point in day.points])
        return shortfall(self.cases, day.points), float(hourly_mwh) + self._moves_mwh(day.schedule)

    def _moves_mwh(self, schedule: Ints) -> float:
        """Return the moves' price. In closed loop it is the first hour's share of its own moves."""
        system, request = self.system, self.request
        if not request.rolling:
            return prices.moves_mwh(system, request, schedule)
        standing_hours = (schedule == schedule[0]).cumprod(axis=0).sum(axis=0)
        shares = request.allowance.charges(schedule)[0] / standing_hours
        return float(shares @ prices.move_prices_mwh(system, request))
