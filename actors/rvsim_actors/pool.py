"""The worker pool on Ray.

Workers are tasks, not actors: they hold a core only while they work, so several runs share a
small machine, and Ray moves them off a node that dies. Work that is too short to be worth
sending is done in place. The clock decides where a task runs, and no result depends on that.
"""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import cycle
from typing import Any

import ray

from rvsim import feedback
from rvsim.errors import RvsimError
from rvsim.grid.system import System
from rvsim.scheduling.pool import Result, SolverCache, Task, WorkerGroup
from rvsim_actors.hosts import Actor, result_of


@lru_cache(4)
def _solver_cache(system: Any) -> SolverCache:
    return SolverCache(ray.get(system))


def _run(
    system: list[Any], work: Callable[[SolverCache, Task], Result], tasks: bytes
) -> tuple[bytes, float]:
    """Return the pickled results and their time. See `_Host.call` for why they are pickled."""
    solvers, began = _solver_cache(system[0]), time.perf_counter()
    results = [work(solvers, task) for task in pickle.loads(tasks)]
    return pickle.dumps(results, 5), time.perf_counter() - began


_worker = ray.remote(num_cpus=1, max_retries=4)(_run)
_LEAST_BATCH_SECONDS = 0.03  # a call costs a few ms
_LEAST_MAP_SECONDS = 0.1  # less than this gains less than the calls cost
_LEAST_TASK_SECONDS = 3e-4  # a shorter task takes about as long to pickle
_WORKER_START_SECONDS = 1.0
_GUESSED_SECONDS = 0.3  # for a task on 1,000 buses that has not been timed yet


class RayPool:
    """A pool that runs independent solves on Ray's workers."""

    def __init__(self, system: System, workers: int, spread: bool) -> None:
        self.workers, self._system = workers, system
        self._reference = [ray.put(system)]  # sent once; inside a list, it is passed by reference
        self._strategy = "SPREAD" if spread else "DEFAULT"
        self._cpus = ray.cluster_resources().get("CPU", 0)
        self._task_seconds: dict[str, float] = {}  # by kind of work, as last measured
        self._forgone_seconds = 0.0  # work done in place only because no worker was warm

    @cached_property
    def _solvers(self) -> SolverCache:
        return SolverCache(self._system)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solvers"}

    def map(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """Work through the tasks in place, until those that are left are worth sending."""
        kind, results, timed, seconds = work.__qualname__, list[Result](), 0, 0.0
        guess = _GUESSED_SECONDS * (len(self._system.grid.buses) / 1000) ** 2
        while left := len(tasks) - len(results):
            is_first, each = (
                kind not in self._task_seconds,
                self._task_seconds.setdefault(kind, guess),
            )
            if self._worth_sending(left, each):
                if self._forgone_seconds + left * each >= _WORKER_START_SECONDS:
                    self._forgone_seconds = math.inf
                    return results + self._send(work, tasks[len(results) :])
                self._forgone_seconds += each
            began = time.perf_counter()
            results.append(work(self._solvers, tasks[len(results)]))
            if not is_first:  # the first of a kind also loads its code and builds its solver
                timed, seconds = timed + 1, seconds + time.perf_counter() - began
                self._task_seconds[kind] = seconds / timed
            feedback.solved()
        return results

    def _worth_sending(self, count: int, seconds_each: float) -> bool:
        long = seconds_each >= _LEAST_TASK_SECONDS and count * seconds_each >= _LEAST_MAP_SECONDS
        return long and min(count, self.workers) > 1

    def _send(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        worker, kind = _worker.options(scheduling_strategy=self._strategy), work.__qualname__
        # Where Ray itself holds us to `workers`, a batch can wait for each, so that none idles.
        in_flight = self.workers * (2 if self.workers >= self._cpus else 1)
        results: list[Any] = [None] * len(tasks)
        running: dict[Any, int] = {}
        sent, total_seconds = 0, 0.0
        try:
            while sent < len(tasks) or running:
                while sent < len(tasks) and len(running) < in_flight:
                    size = self._batch_size(kind, len(tasks), len(tasks) - sent)
                    batch = pickle.dumps(tasks[sent : sent + size], 5)
                    running[worker.remote(self._reference, work, batch)] = sent
                    sent += size
                (done,), _ = ray.wait(list(running))
                first, (answer, seconds) = running.pop(done), result_of(done, "workers")
                found = pickle.loads(answer)
                results[first : first + len(found)] = found
                total_seconds += seconds
                feedback.solved(len(found))
        finally:
            for abandoned in running:  # after Ctrl-C or an error
                ray.cancel(abandoned, force=True)
        self._task_seconds[kind] = total_seconds / len(tasks)
        return results

    def _batch_size(self, kind: str, count: int, left: int) -> int:
        """Batches shrink so that the workers finish together, but stay worth a call.

        None is longer than a second or one task, so that progress keeps moving.
        """
        seconds = self._task_seconds.get(kind, _LEAST_BATCH_SECONDS)
        least = min(_LEAST_BATCH_SECONDS / seconds, count / self.workers)
        return math.ceil(max(min(left / (4 * self.workers), 1 / seconds), least))

    def group(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> WorkerGroup:
        """Start an actor for each part, on the nodes in turn and in proportion to their CPUs."""
        cores = sorted(
            (core, node["NodeID"])
            for node in ray.nodes()
            if node["Alive"]
            for core in range(math.ceil(node["Resources"].get("CPU", 0)))
        )
        if not cores:
            raise RvsimError("the cluster has no CPU left for workers; start a worker node")
        actors = [
            Actor("subsystem", build, (part,), node) for part, (_, node) in zip(parts, cycle(cores))
        ]
        return RayGroup(actors, self.workers)


class RayGroup:
    """Actors that keep their state between calls, one for each member of a group."""

    def __init__(self, actors: list[Actor], workers: int) -> None:
        self._actors, self._workers = actors, workers

    def call(self, tasks: Sequence[Any]) -> list[Any]:
        """Call each actor with its task, with no more at once than the pool has workers."""
        sent: list[Any] = []
        running: list[Any] = []
        for actor, task in zip(self._actors, tasks, strict=True):
            if len(running) == self._workers:
                _, running = ray.wait(running)
            sent.append(actor.send("__call__", task))
            running.append(sent[-1].reference)
        feedback.solved(len(sent))
        return [actor.receive(call) for actor, call in zip(self._actors, sent, strict=True)]

    def close(self) -> None:
        for actor in self._actors:
            actor.end()
