"""Runs many searches side by side, so that workers and subsystems get their work in batches.

A search is a generator. It yields a `Trial` for a power flow or a `Whole` for the subsystems, and
is sent the result. It never learns where that was worked out, so no result depends on it.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from rvsim.arrays import Ints
from rvsim.grid.system import System
from rvsim.methods.linear_lp.blocks import Blocks, Whole
from rvsim.methods.linear_lp.point import Point, Trial, evaluate
from rvsim.methods.linear_lp.program import Program
from rvsim.scheduling.pool import LocalStations, Pool, Stations, Workbench

T = TypeVar("T")
Search = Generator[Trial | Whole, Any, T]
Method = Callable[[Workbench, Blocks, Any], Search[T]]  # a module-level function


class Team:
    """The subsystems of one system, and the workers that solve its power flows."""

    def __init__(self, system: System, owner: Ints, pool: Pool, workers: bool = True) -> None:
        """The pool's workers hold the pool's system: for any other, do without `workers`."""
        self.bench, self.blocks = Workbench(system), Blocks(system, owner)
        self._pool, self._workers = pool, workers
        self._stations: Stations | None = None

    def run(self, method: Method[T], jobs: Sequence[Any]) -> list[T]:
        if self.blocks.count == 1:  # there is nothing to coordinate: a worker does a whole search
            return self._map(_alone, [(method, job) for job in jobs])
        if self._stations is None:
            self._stations = self._pool.stations(Program, self.blocks.parts)
        searches = [method(self.bench, self.blocks, job) for job in jobs]
        return _drive(searches, self.blocks, self._stations, lambda t: self._map(evaluate, t))

    def _map(self, work: Callable[[Workbench, Any], T], tasks: Sequence[Any]) -> list[T]:
        if self._workers and len(tasks) > 1:
            return self._pool.map(work, tasks)
        return [work(self.bench, task) for task in tasks]

    def close(self) -> None:
        if self._stations is not None:
            self._stations.close()
        self._stations = None


def _alone(bench: Workbench, task: tuple[Method[T], Any]) -> T:
    blocks = Blocks.uncut(bench.system)
    search, stations = task[0](bench, blocks, task[1]), LocalStations([Program(blocks.parts[0])])
    return _drive([search], blocks, stations, lambda trials: [evaluate(bench, trials[0])])[0]


def _drive(
    searches: list[Search[T]],
    blocks: Blocks,
    stations: Stations,
    flows: Callable[[list[Trial]], list[Point | None]],
) -> list[T]:
    """Programs go first, so that the searches meet again at their next power flow."""
    done: dict[int, T] = {}
    trials: dict[int, Trial] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while replies:
        programs: dict[int, Whole] = {}
        for k, reply in replies.items():
            try:
                wish = searches[k].send(reply)
            except StopIteration as end:
                done[k] = end.value
                continue
            if isinstance(wish, Trial):
                trials[k] = wish
            else:
                programs[k] = wish
        if programs:
            by_station = zip(*map(blocks.tasks, programs.values()), strict=True)
            answers = zip(*stations.call([list(tasks) for tasks in by_station]), strict=True)
            replies = {k: blocks.joined(list(a)) for k, a in zip(programs, answers, strict=True)}
        else:
            points = flows(list(trials.values())) if trials else []
            replies, trials = dict(zip(trials, points, strict=True)), {}
    return [done[k] for k in range(len(searches))]
