"""Find the one setting that serves all of a request's hours."""

from rvsim.arrays import Floats
from rvsim.scheduling.feeder.schedule import steady_setting
from rvsim.scheduling.one_setting import best_setting
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Context, Plan, Request
from rvsim.scheduling.stretch import Stretch


class Optimiser:
    """The `constant` baseline, which finds the best single setting."""

    def __init__(self, context: Context) -> None:
        self._pool, self._system = context.pool, context.system

    def plan(self, request: Request) -> Plan:
        system = self._system
        if system.grid.feeder and system.devices and request.held[system.part["vm"]].all():
            return Plan(steady_setting(self._pool, system, request)[None])
        return Plan(self._pool.map(_setting, [request])[0][None])


def _setting(solvers: SolverCache, request: Request) -> Floats:
    return best_setting(Stretch(solvers, request, len(request.hours))).setting
