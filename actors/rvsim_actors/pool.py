"""The worker pool on Ray.

Workers are tasks, not actors: they hold a core only while they work, so several runs share a
small machine, and Ray moves them off a node that dies.
"""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any

import ray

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
    """The results, and the seconds that they took. See `_Host.call` for why they are pickled."""
    solvers, began = _solver_cache(system[0]), time.perf_counter()
    results = [work(solvers, task) for task in pickle.loads(tasks)]
    return pickle.dumps(results, 5), time.perf_counter() - began


_worker = ray.remote(num_cpus=1, max_retries=4)(_run)
_LEAST_BATCH_SECONDS = 0.03  # a call costs a few ms


class RayPool:
    def __init__(self, system: System, workers: int, spread: bool) -> None:
        self.workers = workers
        self._system = [ray.put(system)]  # sent once; inside a list, Ray passes it by reference
        self._strategy = "SPREAD" if spread else "DEFAULT"
        # Where Ray itself holds us to `workers`, a batch can wait for each, so that none idles.
        self._in_flight = workers * (2 if workers >= ray.cluster_resources().get("CPU", 0) else 1)
        self._task_seconds: dict[str, float] = {}

    def map(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """How tasks are batched depends on the clock, which no result does."""
        worker, kind = _worker.options(scheduling_strategy=self._strategy), work.__qualname__
        results: list[Any] = [None] * len(tasks)
        running: dict[Any, int] = {}
        sent = 0
        while sent < len(tasks) or running:
            while sent < len(tasks) and len(running) < self._in_flight:
                size = self._batch_size(kind, len(tasks), len(tasks) - sent)
                batch = pickle.dumps(tasks[sent : sent + size], 5)
                running[worker.remote(self._system, work, batch)] = sent
                sent += size
            (done,), _ = ray.wait(list(running))
            first, (answer, seconds) = running.pop(done), result_of(done, "workers")
            found = pickle.loads(answer)
            results[first : first + len(found)] = found
            self._task_seconds[kind] = seconds / len(found)
        return results

    def _batch_size(self, kind: str, count: int, left: int) -> int:
        """Batches shrink so that the workers finish together, but stay worth a call."""
        worth = _LEAST_BATCH_SECONDS / max(self._task_seconds.get(kind, math.inf), 1e-6)
        return math.ceil(max(left / (4 * self.workers), min(worth, count / self.workers)))

    def group(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> WorkerGroup:
        """Dealt out to the nodes that have CPUs, in turn, and to a larger one more often."""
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
    def __init__(self, actors: list[Actor], workers: int) -> None:
        self._actors, self._workers = actors, workers

    def call(self, tasks: Sequence[Any]) -> list[Any]:
        """No more run at once than the pool has workers."""
        sent: list[Any] = []
        running: list[Any] = []
        for actor, task in zip(self._actors, tasks, strict=True):
            if len(running) == self._workers:
                _, running = ray.wait(running)
            sent.append(actor.send("__call__", task))
            running.append(sent[-1].reference)
        return [actor.receive(call) for actor, call in zip(self._actors, sent, strict=True)]

    def close(self) -> None:
        for actor in self._actors:
            actor.end()
