"""The pool to which methods send independent work, and `LocalPool`, which runs it in process."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

from rvsim import feedback
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Engine
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System

if TYPE_CHECKING:
    from rvsim.opf.solver import Opf

Task = TypeVar("Task")
Result = TypeVar("Result")
_CACHED_BUSES, _MOST_MODELS = 100_000, 32


class SolverCache:
    """A worker's copy of the system, with its solvers built once for each set of outages."""

    def __init__(self, system: System) -> None:
        self.system = system
        kept = max(4, _CACHED_BUSES // len(system.grid.buses))
        self._flow = lru_cache(kept)(lambda out: make_engine("klu", Network(system, out)))
        engines = max(4, kept // 8)  # `verify` meets the same outages hour after hour
        self._engine = lru_cache(engines)(lambda name, out: make_engine(name, Network(system, out)))
        # Under hourly commitment, each hour of a plan may have outages of its own.
        self._opf = lru_cache(min(max(4, kept // 2), _MOST_MODELS))(self._build_opf)

    def flow(self, outages: Outages = INTACT) -> PowerFlow:
        """Return the power flow. A feeder's is OpenDSS, which has only `Engine`'s part of it."""
        return cast(PowerFlow, self._flow(outages))

    def engine(self, name: EngineName, outages: Outages = INTACT) -> Engine:
        return self._engine(name, outages)

    def opf(self, outages: Outages = INTACT) -> "Opf":
        return self._opf(outages)

    def _build_opf(self, outages: Outages) -> "Opf":
        if self.system.grid.feeder:
            from rvsim.opf.feeder.solver import FeederOpf

            return cast("Opf", FeederOpf(cast(Any, self.flow(outages))))
        from rvsim.opf.solver import Opf

        return Opf(self.flow(outages))


class WorkerGroup(Protocol):
    """Workers that each keep their own part of a problem. On Ray, each is an actor."""

    def call(self, tasks: Sequence[Any]) -> list[Any]:
        """Call each worker with its task. A worker may be rebuilt between calls."""
        ...

    def close(self) -> None: ...


class Pool(Protocol):
    """Workers to which a method sends independent tasks."""

    workers: int

    def map(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """Return results in task order. `work` is a pure, module-level function."""
        ...

    def group(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> WorkerGroup:
        """Return a group with one `build(part)` for each part."""
        ...


class LocalGroup:
    """Members that keep their state between calls, called in turn in this process."""

    def __init__(self, members: list[Callable[[Any], Any]]) -> None:
        self._members = members

    def call(self, tasks: Sequence[Any]) -> list[Any]:
        feedback.solved(len(tasks))
        return [member(task) for member, task in zip(self._members, tasks, strict=True)]

    def close(self) -> None:
        self._members = []


class LocalPool:
    """A pool that runs its tasks in turn in this process."""

    workers = 1

    def __init__(self, system: System) -> None:
        self._solvers = SolverCache(system)

    def map(
        self, work: Callable[[SolverCache, Task], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        results = []
        for task in tasks:
            results.append(work(self._solvers, task))
            feedback.solved()
        return results

    def group(
        self, build: Callable[[Any], Callable[[Any], Any]], parts: Sequence[Any]
    ) -> WorkerGroup:
        return LocalGroup([build(part) for part in parts])
