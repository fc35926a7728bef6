"""The worker pool on Ray.

Workers are tasks, not actors: they hold a core only while they work, so several runs share a
small machine, and Ray moves them off a node that dies.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import ray

from rvsim.grid.system import System
from rvsim.methods.pool import Result, Stations, Task, Workbench
from rvsim_actors.hosts import Actor, fetched


@lru_cache(4)
def _workbench(system: Any) -> Workbench:
    return Workbench(ray.get(system))


def _run(
    system: list[Any], work: Callable[[Workbench, Task], Result], tasks: Sequence[Task]
) -> list[Result]:
    bench = _workbench(system[0])
    return [work(bench, task) for task in tasks]


_worker = ray.remote(num_cpus=1, max_retries=4)(_run)


class RayPool:
    def __init__(self, system: System, workers: int, spread: bool) -> None:
        self.workers = workers
        self._system = [ray.put(system)]  # sent once; inside a list, Ray passes it by reference
        self._strategy = "SPREAD" if spread else "DEFAULT"

    def map(self, work: Callable[[Workbench, Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """Batches shrink towards the end, so that the workers finish together."""
        worker = _worker.options(scheduling_strategy=self._strategy)
        results: list[Any] = [None] * len(tasks)
        running: dict[Any, int] = {}
        sent = 0
        while sent < len(tasks) or running:
            while sent < len(tasks) and len(running) < self.workers:
                size = math.ceil((len(tasks) - sent) / (2 * self.workers - 1))
                running[worker.remote(self._system, work, tasks[sent : sent + size])] = sent
                sent += size
            (done,), _ = ray.wait(list(running))
            first, batch = running.pop(done), fetched(done, "workers")
            results[first : first + len(batch)] = batch
        return results

    def stations(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> Stations:
        actors = [
            Actor("subsystem", build, (part,), scheduling_strategy=self._strategy) for part in parts
        ]
        return RayStations(actors, self.workers)


class RayStations:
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
