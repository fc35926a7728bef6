"""Solving the hours of a schedule for the shared repair, and bounding the infeasible ones."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.result import FlowStart
from rvsim.methods.linear_lp.iterate import Case
from rvsim.methods.linear_lp.slp import SlpResult, SlpTask
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.prices import curtailment_mw, moves_mwh
from rvsim.scheduling.protocol import Request
from rvsim.scheduling.ramp import Bounds, hour_bounds, ramped
from rvsim.scheduling.repair import Fit

_NOTICEABLE_STEPS = 1e-3
_NOTICEABLE_CURTAILMENT = 0.02  # its price, as a share of the hour's loss


@dataclass(frozen=True, eq=False)
class SlpHours:
    """The method's `HourSolver`. The last three fields are by hour."""

    solver: SlpSolver
    request: Request
    cases: list[Case]
    settings: Floats  # the relaxed settings, which start each hour's first solve
    starts: list[FlowStart | None]

    def solve(self, schedule: Ints, previous: dict[int, SlpResult | None]) -> list[SlpResult]:
        """Hours that will be planned again before they come are only checked against the limits."""
        tasks = [
            self._task(k, schedule[k], schedule[k] * 1.0, result, self.request.rolling and k > 0)
            for k, result in previous.items()
        ]
        return self.solver.solve(tasks)

    def safe_bounds(self, schedule: Ints, results: dict[int, SlpResult]) -> dict[int, Floats]:
        """Free an infeasible hour's devices, and bound each on the side to which it has to move.

        An hour that curtails more than its relaxed solution counts too: that is how a poor
        position keeps within the limits.
        """
        infeasible = {k: r for k, r in results.items() if r.point and any(self._rank(k, r))}
        tasks = []
        for k, result in infeasible.items():
            pinned = np.where(self.request.allowance.frozen(k), schedule[k], np.nan)
            tasks.append(self._task(k, schedule[k], pinned, result, True))
        bounds = {}
        for k, freed in zip(infeasible, self.solver.solve(tasks), strict=True):
            if freed.point is not None and self._rank(k, freed) < self._rank(k, results[k]):
                shift = self.solver.system.relaxed_positions(freed.point.setting) - schedule[k]
                steps = np.sign(shift) * np.ceil(np.abs(shift) - _NOTICEABLE_STEPS)
                sides = [steps > 0, steps < 0]
                bounds[k] = np.where(sides, schedule[k] + steps, [[-np.inf], [np.inf]])
        return bounds

    def cost(self, fit: Fit[SlpResult]) -> tuple[float, ...]:
        """Return a rank for a fit: its faults, and then its cost with the price of its moves."""
        results, system = list(fit.results.values()), self.solver.system
        hourly_mwh = sum(result.point.cost_mw for result in results if result.point)
        faults = self.violation(results)[:-1]  # curtailment is in the cost
        return *faults, hourly_mwh + moves_mwh(system, self.request, fit.schedule)

    def ramped(self, fit: Fit[SlpResult]) -> Floats:
        """Return the fit's settings, solved again where set points move faster than the ramp."""
        request = self.request
        rows = [self.setting(k, row, fit.results.get(k)) for k, row in enumerate(fit.schedule)]

        def resolve(k: int, bounds: Bounds) -> tuple[Floats, bool]:
            case = replace(self.cases[k], low=bounds[0], high=bounds[1])
            case = self.solver.pinned(case, fit.schedule[k].astype(float))
            (found,) = self.solver.solve([self.solver.task(case, rows[k], fit.results[k].start, 0)])
            return (found.point.setting, found.point.feasible) if found.point else (rows[k], False)

        hours = 1 if request.rolling else len(rows)
        return ramped(self.solver.system, request, np.array(rows), resolve, hours)

    def violation(self, results: list[SlpResult]) -> tuple[float, ...]:
        """Return the summed faults, and last the priced curtailment."""
        rows = [(*r.faults, r.point.curtailment_mw if r.point else 0.0) for r in results]
        return tuple(np.sum(rows, axis=0))

    def setting(self, k: int, positions: Ints, result: SlpResult | None) -> Floats:
        """Return hour k's latest set points, with the devices at `positions`."""
        latest = result.point.setting if result and result.point else self.settings[k]
        return self.solver.system.placed(latest, positions)

    def _rank(self, k: int, result: SlpResult) -> tuple[float, ...]:
        """Return hour k's faults, and last its priced curtailment beyond the relaxed solution's."""
        if (point := result.point) is None:
            return *result.faults, 0.0
        needed_mw = curtailment_mw(
            self.solver.system, self.cases[k].moment.injections, self.settings[k]
        )
        slight_mw = _NOTICEABLE_CURTAILMENT * abs(point.loss_mw)
        return *result.faults, max(point.curtailment_mw - needed_mw - slight_mw, 0.0)

    def _task(
        self, k: int, positions: Ints, pinned: Floats, result: SlpResult | None, only_limits: bool
    ) -> SlpTask:
        low, high = hour_bounds(self.solver.system, self.request, k)
        case = self.solver.pinned(replace(self.cases[k], low=low, high=high), pinned)
        start = result.start if result else self.starts[k]
        system, setting = self.solver.system, self.setting(k, positions, result).copy()
        caps = system.part["p"].start + np.flatnonzero(system.p_is_cap)
        setting[caps] = self.settings[k, caps]  # what other positions curtailed is no guide
        task = self.solver.task(case, setting, start, 0.0)
        return replace(task, iterations=0) if only_limits else task
