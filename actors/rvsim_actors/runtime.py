"""Choosing a runtime, and the one on Ray."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, cast

from rvsim.errors import option, refuse
from rvsim.grid.system import System
from rvsim.loop.runtime import LocalRuntime, Runtime
from rvsim.scheduling.pool import Pool
from rvsim_actors import session

if TYPE_CHECKING:
    from rvsim_actors.hosts import Actor
    from rvsim_actors.segments import RaySegmentWorkers

T = TypeVar("T")


class RayRuntime:
    """One run's actors. Ray itself starts with the first runtime and stays up for the others."""

    def __init__(self, address: str | None = None, workers: int | None = None) -> None:
        self._session = ExitStack()
        self._session.enter_context(session.connected(address, workers))
        import ray

        self.actors: list[Actor] = []
        self._joined = address is not None
        self._workers = workers or max(1, int(ray.cluster_resources().get("CPU", 1)))

    def host(self, role: str, build: Callable[..., T], *arguments: Any) -> T:
        """Start an actor on the driver's node, since the driver calls it every hour."""
        import ray

        from rvsim_actors.hosts import Actor

        here = ray.get_runtime_context().get_node_id()
        self.actors.append(Actor(role, build, arguments, here))
        return cast(T, self.actors[-1])

    def expect(self, hosted: Any, method: str, *arguments: Any) -> None:
        hosted.expect(method, *arguments)

    def pool(self, system: System) -> Pool:
        from rvsim_actors.pool import RayPool

        return RayPool(system, self._workers, spread=self._joined)

    def segment_workers(self) -> "RaySegmentWorkers":
        from rvsim_actors.segments import RaySegmentWorkers

        return RaySegmentWorkers(self._workers, spread=self._joined)

    def close(self) -> None:
        with self._session:
            while self.actors:
                self.actors.pop().end()


@contextmanager
def open_runtime(
    name: str = "ray", address: str | None = None, workers: int | None = None
) -> Iterator[Runtime]:
    if name not in ("ray", "local"):
        raise refuse("", option("runtime"), f"it is ray or local, not {name!r}")
    if name == "local" and address is not None:
        raise refuse("", option("address"), f"a cluster needs {option('runtime', 'ray')}")
    if workers is not None and workers < 1:
        raise refuse("", option("workers"), f"it is 1 or more, not {workers}")
    runtime = RayRuntime(address, workers) if name == "ray" else LocalRuntime()
    try:
        yield runtime
    finally:
        runtime.close()
