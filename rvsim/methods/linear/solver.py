"""The method as a plan or a siting study uses it: cases in, outcomes out."""

from collections.abc import Sequence

from rvsim.arrays import Floats
from rvsim.flow.result import FlowStart
from rvsim.grid.system import System
from rvsim.methods.linear import paper, refined
from rvsim.methods.linear.lockstep import Team
from rvsim.methods.linear.partition import owners
from rvsim.methods.linear.point import Case
from rvsim.methods.linear.settings import Settings
from rvsim.methods.linear.walk import Job, Outcome
from rvsim.methods.protocol import Context

_NEARBY = 0.25  # the first step from a start that is nearly right, as a share of the usual one


class Solver:
    def __init__(self, context: Context, system: System | None = None) -> None:
        """`system` is the context's with other controls, if it is given."""
        self.settings: Settings = context.settings
        self.system = system or context.system
        self.owner = owners(self.system, self.settings)
        self.team = Team(self.system, self.owner, context.pool, workers=system is None)
        self._search = paper.search if context.variant == "paper" else refined.search

    def job(
        self, case: Case, setting: Floats, start: FlowStart | None = None, distance: float = 1.0
    ) -> Job:
        """`distance` says how far the start may be from the answer: from 0, near, to 1, unknown."""
        settings = self.settings
        step_pu = settings.step_pu * min(_NEARBY + distance, 1.0)
        return Job(case, setting, start, step_pu, settings.decay, settings.iterations)

    def solve(self, jobs: Sequence[Job]) -> list[Outcome]:
        return self.team.run(self._search, jobs) if jobs else []
