"""Successive linear programming (SLP) on batches of cases, for plans and for siting studies."""

from collections.abc import Sequence
from dataclasses import replace

from rvsim.arrays import Floats
from rvsim.flow.result import FlowStart
from rvsim.grid.system import System
from rvsim.methods.linear_lp import paper, refined
from rvsim.methods.linear_lp.coordinator import Coordinator
from rvsim.methods.linear_lp.iterate import Case
from rvsim.methods.linear_lp.partition import owners
from rvsim.methods.linear_lp.settings import Settings
from rvsim.methods.linear_lp.slp import SlpResult, SlpTask
from rvsim.scheduling.hourly import pinned
from rvsim.scheduling.protocol import Context

_NEARBY = 0.25  # the first step from a start that is nearly right, as a share of the usual one


class SlpSolver:
    """A solver of batches of cases by successive linear programs."""

    def __init__(self, context: Context, system: System | None = None) -> None:
        """`system`, if given, replaces the context's: the same grid with other controls."""
        self.settings: Settings = context.settings
        self.system = system or context.system
        self.owner = owners(self.system, self.settings)
        self.coordinator = Coordinator(
            self.system, self.owner, context.pool, workers=system is None
        )
        self.refined = context.variant == "refined"
        self._variant = refined if self.refined else paper

    def task(
        self, case: Case, setting: Floats, start: FlowStart | None = None, distance: float = 1.0
    ) -> SlpTask:
        """Return a task. `distance` is the start's from the answer: 0 is near, and 1 unknown."""
        settings, variant = self.settings, self._variant
        step_pu = (settings.step_pu or variant.STEP_PU) * min(_NEARBY + distance, 1.0)
        decay = settings.decay or variant.DECAY
        return SlpTask(case, setting, start, step_pu, decay, settings.iterations)

    def pinned(self, case: Case, positions: Floats) -> Case:
        """Return the case with its devices pinned at these positions, except where NaN."""
        low, high = pinned(self.system, (case.low, case.high), positions)
        return replace(case, low=low, high=high)

    def solve(self, tasks: Sequence[SlpTask]) -> list[SlpResult]:
        return self.coordinator.run(self._variant.search, tasks) if tasks else []
