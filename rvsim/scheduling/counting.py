"""A pool whose tasks use the run's solver, and which counts their solves wherever they run."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from rvsim import feedback
from rvsim.grid.model import INTACT, Outages
from rvsim.opf.problem import SolverName
from rvsim.scheduling.pool import Pool, Result, SolverCache, Task, WorkerGroup

if TYPE_CHECKING:
    from rvsim.opf.solver import Opf


class CountingPool:
    """A pool that gives its tasks the run's solver, and counts their solves."""

    def __init__(self, pool: Pool, solver: SolverName) -> None:
        self._pool, self._solver, self.workers = pool, solver, pool.workers
        self.counts = Counter[str]()  # as `Opf.counts`

    def map(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        answers = self._pool.map(_CountedWork(work, self._solver), tasks)
        for _, counts in answers:
            self.counts.update(counts)
            if counts["fallbacks"]:  # a worker in another process has no listener
                feedback.falling_back()
        return [result for result, _ in answers]

    def group(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> WorkerGroup:
        return self._pool.group(build, parts)


class _CountedWork:
    def __init__(self, work: Callable[[SolverCache, Any], Any], solver: SolverName) -> None:
        self._work, self._solver = work, solver
        self.__qualname__ = work.__qualname__  # by which Ray's pool times each kind of task

    def __call__(self, solvers: SolverCache, task: Any) -> tuple[Any, Counter[str]]:
        view = _CountingView(solvers, self._solver)
        return self._work(view, task), view.counts


class _CountingView(SolverCache):
    def __init__(self, solvers: SolverCache, solver: SolverName) -> None:
        vars(self).update(vars(solvers))
        self._solver, self.counts = solver, Counter[str]()

    def opf(self, outages: Outages = INTACT) -> "Opf":
        return super().opf(outages).using(self._solver, self.counts)
