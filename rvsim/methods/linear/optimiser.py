"""`linear-lp` in the loop: ideal curves, the shared staircase, and the voltages solved again."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.methods import staircase
from rvsim.methods.linear.ideals import Ideal, ideals, recalled, remembered
from rvsim.methods.linear.point import Case, Goal, idle
from rvsim.methods.linear.solver import Solver
from rvsim.methods.linear.story import story
from rvsim.methods.linear.walk import Job
from rvsim.methods.protocol import Context, Plan, Request


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._system, self._solver = context.system, Solver(context)
        self._goal = Goal.of(context.settings.objective or "loss", context.settings.mw_per_mvar)

    def plan(self, request: Request) -> Plan:
        system, solver = self._system, self._solver
        low, high = request.bounds(system)
        cases = [
            Case(hour.injections, hour.outages, low, high, request.vm_margin_pu, self._goal)
            for hour in request.hours
        ]
        known = recalled(request.memory)
        found, outcomes = ideals(solver, cases, request.setting, known, request.rolling)
        curves = np.array([self._curve(ideal) for ideal in found])
        schedule = staircase.fit(system, system.ideal(curves), request.allowance)
        settings = system.placed(np.where(np.isnan(curves), request.setting, curves), schedule)

        applied = range(1 if request.rolling else len(cases))
        starts = [outcomes[k].point if k in outcomes else None for k in found]
        jobs = [self._pinned(cases[t], settings[t], schedule[t]) for t in applied]
        finals = solver.solve(
            [replace(job, start=p and p.start) for job, p in zip(jobs, starts, strict=False)]
        )
        for t, final in enumerate(finals):
            if final.point is not None:
                settings[t] = final.point.setting
        return Plan(
            np.where(request.held, request.setting, settings),
            curves,
            story=story(solver, request, [outcomes.get(ideal) for ideal in found], finals),
            memory=remembered(found) if request.rolling else b"",
        )

    def _curve(self, ideal: Ideal) -> Floats:
        """NaN where the hour has no wish: it has no solution, or the control has no effect."""
        if ideal.setting is None:
            return np.full(len(self._system.ids), np.nan)
        network = self._solver.team.bench.flow(ideal.case.outages).network
        return np.where(idle(network), np.nan, ideal.setting)

    def _pinned(self, case: Case, setting: Floats, positions: Ints) -> Job:
        low, high = (self._system.placed(edge, positions) for edge in (case.low, case.high))
        return self._solver.job(replace(case, low=low, high=high), setting, distance=0.0)
