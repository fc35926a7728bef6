import numpy as np

from rvsim.methods import hourly, staircase
from rvsim.methods.protocol import Context, Plan, Request


class Optimiser:
    def __init__(self, context: Context) -> None:
        self._context = context

    def plan(self, request: Request) -> Plan:
        system, pool = self._context.system, self._context.pool
        relaxed = hourly.relaxed(pool, system, request)
        ideal = np.array([s.setting for s in relaxed])
        schedule = staircase.fit(system, system.ideal(ideal), request.allowance)
        jobs = [
            hourly.job(system, request, h, p, s.start)
            for h, p, s in zip(request.hours, schedule, relaxed, strict=True)
        ]
        settings = hourly.settings_of(system, request, schedule, hourly.solve_all(pool, jobs))
        return Plan(settings, ideal, np.array([s.loss_mw for s in relaxed]))
