"""Playing several runs at once. Workers play segments, and only the driver writes the stores."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError
from rvsim.feedback import Progress, no_progress
from rvsim.loop.runtime import Runtime
from rvsim.methods.registry import traits
from rvsim.results.tables import write_results
from rvsim.runs.run import is_finished, play
from rvsim.runs.segments import Checkpoint, RunRecipe
from rvsim.store.store import Changes, Store


@dataclass(frozen=True)
class PendingRun:
    """A run that waits to be played, and how to open its store."""

    name: str
    method: str
    steps: int
    open_store: Callable[[], Store]
    own: OptimiserClass | None = None


class SegmentWorkers(Protocol):
    """Workers that play one segment of each of several runs at a time."""

    workers: int

    def submit(self, name: str, recipe: RunRecipe, checkpoint: Checkpoint, helpers: int) -> None:
        """Start the run's next segment. Its optimiser may use a pool of `helpers` workers."""
        ...

    def next_done(self) -> tuple[str, Changes | Exception]:
        """Wait for any segment, and return its run's name and its changes or its error."""
        ...

    def close(self) -> None:
        """Cancel the segments that are still running."""
        ...


@runtime_checkable
class ParallelRuntime(Protocol):
    """A runtime whose workers can play segments of several runs at once."""

    def segment_workers(self) -> SegmentWorkers: ...


def play_all(
    runs: Sequence[PendingRun], runtime: Runtime, progress: Progress = no_progress
) -> list[dict[str, Any]]:
    """Play the runs to their ends, side by side if the runtime can, and return their summaries.

    A run that fails does not stop the others. Its error is raised once they have finished.
    """
    batch = _RunBatch(runs, progress)
    if isinstance(runtime, ParallelRuntime):
        with closing(runtime.segment_workers()) as workers:
            batch.play_side_by_side(workers)
    else:
        batch.play_in_turn(runtime)
    for name, error in batch.errors.items():
        others = f"{len(batch.summaries)} of {len(runs)} runs finished, and all hours are kept"
        raise RvsimError(f"{name} failed: {_described(error)}; {others}") from error
    return [batch.summaries[run.name] for run in runs]


def _described(error: Exception) -> str:
    return str(error) if isinstance(error, RvsimError | OSError) else repr(error)


@dataclass
class _ActiveRun:
    store: Store
    recipe: RunRecipe
    checkpoint: Checkpoint


class _RunBatch:
    """The runs of one call, with how far each has come."""

    def __init__(self, runs: Sequence[PendingRun], progress: Progress) -> None:
        self._runs, self._progress = runs, progress
        self._steps_done = dict.fromkeys((run.name for run in runs), 0)
        self.summaries: dict[str, dict[str, Any]] = {}
        self.errors: dict[str, Exception] = {}
        self._advance(runs[0].name, 0)

    def _advance(self, name: str, steps: int) -> None:
        self._steps_done[name] = steps
        self._progress(sum(self._steps_done.values()), sum(run.steps for run in self._runs))

    def play_in_turn(self, runtime: Runtime) -> None:
        for run in self._runs:

            def advance(done: int, _total: int, name: str = run.name) -> None:
                self._advance(name, done)

            with run.open_store() as store:
                try:
                    self.summaries[run.name] = play(store, runtime, advance, run.own)
                except Exception as error:
                    self.errors[run.name] = error

    def play_side_by_side(self, workers: SegmentWorkers) -> None:
        # Optimisers start first, so that the short baselines fill the gaps at the end.
        waiting = sorted(self._runs, key=lambda run: traits(run.method).baseline)
        active: dict[str, _ActiveRun] = {}
        unwritten: dict[str, Store] = {}  # whatever stops the runs, these get their files

        def write_out(name: str) -> None:
            summary = write_results(unwritten[name])
            unwritten.pop(name).close()
            self.summaries |= {} if name in self.errors else {name: summary}

        def submit(name: str) -> None:
            optimisers = sum(not traits(run.recipe.spec.method).baseline for run in active.values())
            helpers = 1 if waiting else max(1, workers.workers // max(optimisers, 1))
            workers.submit(name, active[name].recipe, active[name].checkpoint, helpers)

        def start_more() -> None:
            started = []
            while waiting and len(active) < workers.workers:
                run = waiting.pop(0)
                store = unwritten[run.name] = run.open_store()
                if is_finished(store):
                    self._advance(run.name, run.steps)
                    write_out(run.name)
                    continue
                checkpoint = Checkpoint(store.packed("state"), store.packed("planned"))
                recipe = RunRecipe(store.study, store.spec, run.own)
                active[run.name] = _ActiveRun(store, recipe, checkpoint)
                started.append(run.name)
            for name in started:
                submit(name)

        try:
            start_more()
            while active:
                name, outcome = workers.next_done()
                run = active[name]
                if isinstance(outcome, Exception):
                    self.errors[name] = outcome
                else:
                    run.checkpoint, steps = run.checkpoint.after(outcome), outcome.hours[-1][0] + 1
                    if steps < run.recipe.spec.steps:
                        submit(name)  # first, so that the worker plays while the driver writes
                    run.store.write(outcome)
                    self._advance(name, steps)
                    if steps < run.recipe.spec.steps:
                        continue
                del active[name]
                start_more()
                write_out(name)
        finally:
            for store in unwritten.values():
                with store, suppress(OSError, RvsimError):
                    write_results(store, hurried=True)
