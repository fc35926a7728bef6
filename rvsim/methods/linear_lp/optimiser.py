"""`linear-lp` in the loop: ideal curves, the shared staircase, and the voltages solved again."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp.diagnostics import diagnostics
from rvsim.methods.linear_lp.iterate import Case, LpObjective, ineffective
from rvsim.methods.linear_lp.memory import Memory, recalled
from rvsim.methods.linear_lp.relaxed import RelaxedHour, relaxed_hours
from rvsim.methods.linear_lp.schedule import Fitting
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.protocol import Context, Plan, Request

_LOOKING_AHEAD_UP_TO_BUSES = 2000


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._system, self._solver = context.system, SlpSolver(context)
        self._goal = LpObjective.of(
            context.settings.objective or "loss", context.settings.mw_per_mvar
        )

    def plan(self, request: Request) -> Plan:
        solver, memory = self._solver, recalled(request)
        low, high = request.bounds(self._system)
        cases = [
            Case(hour.injections, hour.outages, low, high, request.vm_margin_pu, self._goal)
            for hour in request.hours
        ]
        found, solved = relaxed_hours(
            solver, cases, request.setting, memory.ideals, request.rolling
        )
        outcomes = [solved.get(ideal) for ideal in found]
        curves = np.array([self._curve(ideal) for ideal in found])

        last = request.last.start if request.last else None
        fitting = Fitting(solver, request, cases, curves, memory.bars)
        fit = fitting.plain(
            {t: o.start if (o := outcomes[t]) else last for t in self._looked_at(request, memory)}
        )
        if solver.refined:
            fit = fitting.mended(fit)
        return Plan(
            np.where(request.held, request.setting, fit.settings),
            curves,
            story=diagnostics(solver, request, outcomes, fit.outcomes),
            memory=Memory(found, memory.step, fitting.bars).packed() if request.rolling else b"",
        )

    def _looked_at(self, request: Request, memory: Memory) -> list[int]:
        """In closed loop, a later hour is checked once, so that moves are saved for it in time."""
        hours = len(request.hours)
        if not request.rolling:
            return list(range(hours))
        ahead = self._solver.refined and len(self._system.grid.buses) <= _LOOKING_AHEAD_UP_TO_BUSES
        return [0, *range(max(len(memory.bars), 1), hours if ahead else 0)]

    def _curve(self, ideal: RelaxedHour) -> Floats:
        """NaN where the hour has no wish: it has no solution, or the control has no effect."""
        if ideal.setting is None:
            return np.full(len(self._system.ids), np.nan)
        network = self._solver.coordinator.solvers.flow(ideal.case.outages).network
        return np.where(ineffective(network), np.nan, ideal.setting)
