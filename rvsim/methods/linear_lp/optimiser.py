"""`linear-lp`: relax each hour, fit the shared staircases, and solve the set points again."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp.diagnostics import diagnostics
from rvsim.methods.linear_lp.iterate import Case, LpObjective, ineffective
from rvsim.methods.linear_lp.memory import Memory, recalled
from rvsim.methods.linear_lp.relaxed import RelaxedHour, relaxed_hours
from rvsim.methods.linear_lp.schedule import SlpHours
from rvsim.methods.linear_lp.slp import SlpResult
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.hour_cache import margins_of
from rvsim.scheduling.prices import MANY_FITS_BUSES, smaller_budgets, step_costs
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.repair import Fit, fit_and_repair, no_bounds

_LOOKING_AHEAD_UP_TO_BUSES = 2000


class Optimiser:
    """The `linear-lp` method, which solves each hour by successive linear programs."""

    def __init__(self, context: Context) -> None:
        self._system, self._solver = context.system, SlpSolver(context)
        self._pool = context.pool
        self._goal = LpObjective.of(
            context.settings.objective or "loss", context.settings.mw_per_mvar
        )

    def plan(self, request: Request) -> Plan:
        system, solver, memory = self._system, self._solver, recalled(request)
        low, high = request.bounds(system)
        cases = [
            Case(hour, low, high, margins_of(request, hour), self._goal) for hour in request.hours
        ]
        relaxed, solved = relaxed_hours(
            solver, cases, request.setting, memory.ideals, request.rolling
        )
        results = [solved.get(hour) for hour in relaxed]
        curves = np.array([self._curve(hour) for hour in relaxed])

        last = request.last.start if request.last else None
        starts = [result.start if result else last for result in results]
        settings = np.where(np.isnan(curves), request.setting, curves)
        hours = SlpHours(solver, request, cases, settings, starts)
        fit = self._fit(hours, curves, memory)
        return Plan(
            np.where(request.held, request.setting, hours.ramped(fit)),
            curves,
            story=diagnostics(solver, request, results, fit.results),
            memory=Memory(relaxed, memory.step, fit.bounds).packed() if request.rolling else b"",
        )

    def _fit(self, hours: SlpHours, curves: Floats, memory: Memory) -> Fit[SlpResult]:
        """Return the staircases. A priced fit is an estimate, so unpriced ones compete with it."""
        system, request = self._system, hours.request
        bounds = no_bounds(len(curves), len(system.devices))
        bounds[: len(memory.bars)] = memory.bars
        given = (system.relaxed_positions(curves), hours, self._checked(request, memory), bounds)

        def fit(allowance: Allowance, rates: Floats | None = None) -> Fit[SlpResult]:
            return fit_and_repair(system, allowance, *given, self._solver.refined, rates)

        rates = step_costs(self._pool, system, request, curves)
        first = fit(request.allowance, rates)
        if rates is None:
            return first
        if not request.rolling and len(system.grid.buses) <= MANY_FITS_BUSES:
            others = [request.allowance, *smaller_budgets(request.allowance)]
            return min(first, *map(fit, others), key=hours.cost)
        # In closed loop too few hours are solved to compare costs, so only the limits count.
        faults = hours.cost(first)[:-1]
        other = fit(request.allowance) if any(faults) else first
        return other if hours.cost(other)[:-1] < faults else first

    def _checked(self, request: Request, memory: Memory) -> list[int]:
        """Return the hours to solve. In closed loop, a later hour is checked once, in advance."""
        hours = len(request.hours)
        if not request.rolling:
            return list(range(hours))
        ahead = self._solver.refined and len(self._system.grid.buses) <= _LOOKING_AHEAD_UP_TO_BUSES
        return [0, *range(max(len(memory.bars), 1), hours if ahead else 0)]

    def _curve(self, hour: RelaxedHour) -> Floats:
        """Return the relaxed setting; NaN if there is none, or where a control has no effect."""
        if hour.setting is None:
            return np.full(len(self._system.ids), np.nan)
        network = self._solver.coordinator.solvers.flow(hour.case.moment.outages).network
        return np.where(ineffective(network), np.nan, hour.setting)
