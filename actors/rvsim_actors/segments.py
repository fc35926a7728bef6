"""Segments of runs as Ray tasks."""

import pickle
from functools import lru_cache
from typing import Any

import ray

from rvsim import feedback
from rvsim.runs.segments import Checkpoint, RunRecipe, SegmentPlayer
from rvsim.scheduling.pool import LocalGroup
from rvsim.store.store import Changes
from rvsim_actors.hosts import result_of
from rvsim_actors.pool import RayPool
from rvsim_actors.progress import POLL_SECONDS, SolveCounter, SolveWatcher

# Long enough that shipping the state costs under 1 %, and short enough for progress and Ctrl-C.
_SEGMENT_SECONDS = 1.0


class _SegmentPool(RayPool):
    def group(self, build: Any, parts: Any) -> LocalGroup:
        """Keep subsystems in the worker: actors would stay behind when the run moves on."""
        return LocalGroup([build(part) for part in parts])


@lru_cache(2)
def _player(
    reference: Any, key: str, spread: bool, helpers: int
) -> tuple[SegmentPlayer, SolveCounter]:
    recipe: RunRecipe = ray.get(reference)
    pool = _SegmentPool(recipe.study.system, helpers, spread)
    return SegmentPlayer(recipe, pool), SolveCounter(key)


def _play(recipe: list[Any], key: str, spread: bool, helpers: int, checkpoint: Checkpoint) -> bytes:
    player, counter = _player(recipe[0], key, spread, helpers)
    with feedback.listening(counter):
        return pickle.dumps(player.play(checkpoint, _SEGMENT_SECONDS), 5)


_segment = ray.remote(num_cpus=1, max_retries=4)(_play)


class RaySegmentWorkers:
    """Ray's workers, each of which plays one segment of a run at a time."""

    def __init__(self, workers: int, spread: bool) -> None:
        self.workers, self._spread = workers, spread
        self._running: dict[Any, str] = {}
        self._recipes: dict[str, tuple[Any, SolveWatcher]] = {}

    def submit(self, name: str, recipe: RunRecipe, checkpoint: Checkpoint, helpers: int) -> None:
        if name not in self._recipes:
            self._forget(self._recipes.keys() - self._running.values())
            self._recipes[name] = ray.put(recipe), SolveWatcher()
        reference, watcher = self._recipes[name]
        # Inside a list, Ray passes the recipe by reference, and a worker fetches it once.
        task = _segment.remote([reference], watcher.key, self._spread, helpers, checkpoint)
        self._running[task] = name

    def next_done(self) -> tuple[str, Changes | Exception]:
        while not (done := ray.wait(list(self._running), timeout=POLL_SECONDS)[0]):
            for name in self._running.values():
                self._recipes[name][1].poll()
        name = self._running.pop(done[0])
        try:
            return name, pickle.loads(result_of(done[0], "worker"))
        except Exception as error:
            return name, error

    def _forget(self, names: set[str]) -> None:
        for name in names:
            self._recipes.pop(name)[1].close()

    def close(self) -> None:
        for task in self._running:
            ray.cancel(task, force=True)
        self._forget(set(self._recipes))
