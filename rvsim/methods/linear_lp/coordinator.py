"""Running many hours' iterations side by side, so that workers and subsystems get batches.

An iteration is a generator. It yields a `FlowTask` or a `GridProgram`, and is sent the result. It
never learns where that was computed, so no result depends on it.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from rvsim import feedback
from rvsim.arrays import Ints
from rvsim.grid.system import System
from rvsim.methods.linear_lp.blocks import Blocks, GridProgram
from rvsim.methods.linear_lp.iterate import FlowTask, SlpIterate, evaluate
from rvsim.methods.linear_lp.program import LinearProgram
from rvsim.scheduling.batching import run_batched
from rvsim.scheduling.pool import LocalGroup, Pool, SolverCache, WorkerGroup

T = TypeVar("T")
SlpSteps = Generator[FlowTask | GridProgram, Any, T]
SlpVariant = Callable[[SolverCache, Blocks, Any], SlpSteps[T]]  # a module-level function


class Coordinator:
    """Sends linear programs to the subsystems, and power flows to the pool's workers."""

    def __init__(self, system: System, owner: Ints, pool: Pool, workers: bool = True) -> None:
        """The pool's workers hold the pool's system. For any other, pass `workers=False`."""
        self.solvers, self.blocks = SolverCache(system), Blocks(system, owner)
        self._pool, self._workers = pool, workers
        self._group: WorkerGroup | None = None

    def run(self, method: SlpVariant[T], tasks: Sequence[Any]) -> list[T]:
        if self.blocks.count == 1:  # there is nothing to coordinate: a worker does a whole search
            return self._map(_alone, [(method, task) for task in tasks])
        if self._group is None:
            self._group = self._pool.group(LinearProgram, self.blocks.parts)
        searches = [method(self.solvers, self.blocks, task) for task in tasks]
        return _drive(searches, self.blocks, self._group, lambda t: self._map(evaluate, t))

    def _map(self, work: Callable[[SolverCache, Any], T], tasks: Sequence[Any]) -> list[T]:
        if self._workers and len(tasks) > 1:
            return self._pool.map(work, tasks)
        results = [work(self.solvers, task) for task in tasks]
        feedback.solved(len(results))
        return results

    def close(self) -> None:
        if self._group is not None:
            self._group.close()
        self._group = None


def _alone(solvers: SolverCache, task: tuple[SlpVariant[T], Any]) -> T:
    blocks = Blocks.uncut(solvers.system)
    search, group = task[0](solvers, blocks, task[1]), LocalGroup([LinearProgram(blocks.parts[0])])
    return _drive([search], blocks, group, lambda trials: [evaluate(solvers, trials[0])])[0]


def _drive(
    searches: list[SlpSteps[T]],
    blocks: Blocks,
    group: WorkerGroup,
    flows: Callable[[list[FlowTask]], list[SlpIterate | None]],
) -> list[T]:
    """Run the iterations. Programs are served first, so that power flows form full batches."""

    def serve(waiting: dict[int, Any]) -> dict[int, Any]:
        programs = {k: task for k, task in waiting.items() if isinstance(task, GridProgram)}
        if not programs:
            return dict(zip(waiting, flows(list(waiting.values())), strict=True))
        by_subsystem = zip(*map(blocks.tasks, programs.values()), strict=True)
        answers = zip(*group.call([list(tasks) for tasks in by_subsystem]), strict=True)
        return {k: blocks.joined(list(a)) for k, a in zip(programs, answers, strict=True)}

    return run_batched(searches, serve)
