"""Operating modes on the grid with a bank at every candidate bus."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.margins import Margins
from rvsim.grid.devices import Bank, Steps
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.methods.linear_lp.iterate import Case, LpObjective
from rvsim.methods.linear_lp.slp import SlpResult
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scenario.modes import Mode
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling.protocol import Context


@dataclass(frozen=True, eq=False)
class Operation:
    """How one mode is run. The scenario's own devices stand on their steps."""

    mode: Mode
    setting: Floats
    mvar: Floats  # by candidate: switched in
    outcome: SlpResult

    @property
    def served(self) -> bool:
        point = self.outcome.point
        return point is not None and point.feasible and not point.overload_pu


class ModeOperator:
    """A solver of operating modes on the grid with its candidate banks."""

    def __init__(self, context: Context, table: SitingTable) -> None:
        own, grid = context.system, context.system.grid
        self.buses, self._max_mvar = table.candidate_buses(grid), table.max_mvar
        steps = Steps(0, 1, 0, 0.0, table.max_mvar)
        new = (Bank(f"site:{grid.buses.number[bus]}", steps, int(bus)) for bus in self.buses)
        self.system = replace(own, banks=(*own.banks, *new))
        self._own, self._new = len(own.devices), slice(len(own.devices), len(self.system.devices))
        self.solver = SlpSolver(context, self.system)
        self._margins = Margins(context.settings.vm_margin_pu or 0.0)

    def untouched(self, mode: Mode) -> Operation:
        return Operation(mode, self.system.initial, np.zeros(len(self.buses)), SlpResult(None, []))

    def operate(
        self,
        starts: list[Operation],
        goal: LpObjective,
        most_mvar: Floats,
        free_mvar: Floats | float = 0,
    ) -> list[Operation]:
        """Solve with every device continuous, and again with the scenario's own on their steps.

        Only candidates cost anything, and those only beyond `free_mvar`.
        """
        system, solver, others = self.system, self.solver, len(self.system.banks) - len(self.buses)
        price, free = (
            np.append(np.zeros(others), np.broadcast_to(amount, len(self.buses)))
            for amount in (goal.mw_per_mvar, free_mvar)
        )
        low, high = system.bounds(system.initial)
        high[self._new] = most_mvar
        cases = [
            Case(
                Moment(
                    at_factor(system.grid, start.mode.load_factor), start.mode.outages(system.grid)
                ),
                low,
                high,
                self._margins,
                LpObjective(goal.loss, price, free),
            )
            for start in starts
        ]
        found = self._solved(starts, cases, 1.0)
        if not self._own:
            return found
        own = np.arange(len(system.devices)) < self._own
        pinned = [
            solver.pinned(case, np.where(own, system.positions(operation.setting), np.nan))
            for case, operation in zip(cases, found, strict=True)
        ]
        return self._solved(found, pinned, 0.0)

    def _solved(self, starts: list[Operation], cases: list[Case], far: float) -> list[Operation]:
        jobs = [
            self.solver.task(case, start.setting, start.outcome.start, far)
            for case, start in zip(cases, starts, strict=True)
        ]
        found = []
        for job, start, outcome in zip(jobs, starts, self.solver.solve(jobs), strict=True):
            setting = np.clip(start.setting, job.case.low, job.case.high)
            setting = outcome.point.setting if outcome.point else setting
            mvar = np.where(setting[self._new] > 1e-9 * self._max_mvar, setting[self._new], 0.0)
            found.append(Operation(start.mode, setting, mvar, outcome))
        return found
