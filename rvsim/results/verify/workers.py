"""Sharing a run's hours out among workers, which are started only if they will repay it."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from itertools import chain, islice

from rvsim.flow.engines import EngineName
from rvsim.grid.system import System
from rvsim.loop.runtime import LocalRuntime, Runtime
from rvsim.results.verify.flows import FlowCheck, check_flows
from rvsim.results.verify.security import OutageChecker
from rvsim.results.verify.states import TimedHour

_START_SECONDS = 15.0  # Ray's, and each worker's import of pandapower
_BUS_STATES_A_TASK = 5000
_TASKS_A_WORKER = 8  # held in memory at once


@dataclass(frozen=True)
class Workers:
    """The runtime in which checking begins, and one of `count` workers that may take over."""

    present: Runtime = field(default_factory=LocalRuntime)
    start: Callable[[], AbstractContextManager[Runtime]] | None = None
    count: int = 1

    def repay_start(self, seconds_left: float) -> bool:
        return seconds_left * (1 - 1 / self.count) > _START_SECONDS


def checked_hours(
    system: System,
    engine: EngineName,
    outages: OutageChecker | None,
    hours: Iterable[TimedHour],
    steps: int,
    workers: Workers,
) -> Generator[tuple[TimedHour, FlowCheck], None, None]:
    """Yield each hour with its check, in order. `steps` is the most that there can be.

    The clock decides where a task runs. The tasks, and so the results, do not depend on it.
    """
    tasks, pool = (
        _tasks(hours, _BUS_STATES_A_TASK if outages else len(system.grid.buses)),
        workers.present.pool(system),
    )
    start, done, seconds = workers.start, 0, list[float]()
    with ExitStack() as started:
        while some := list(
            islice(tasks, 1 if pool.workers == 1 else _TASKS_A_WORKER * pool.workers)
        ):
            began = time.perf_counter()
            checks = [*chain(*pool.map(check_flows, [(engine, outages, task) for task in some]))]
            done += len(checks)
            seconds = [*seconds[-2:], (time.perf_counter() - began) / len(checks)]
            yield from zip(chain(*some), checks, strict=True)
            # The least of several, since the first task also imports and builds its engine.
            if start and len(seconds) > 1 and workers.repay_start(min(seconds) * (steps - done)):
                pool, start = started.enter_context(start()).pool(system), None


def _tasks(hours: Iterable[TimedHour], buses: int) -> Iterator[list[TimedHour]]:
    task, size = list[TimedHour](), 0
    for hour, states in hours:
        task.append((hour, states))
        size += max(buses, 100) * max(len(states), 1)
        if size >= _BUS_STATES_A_TASK:
            yield task
            task, size = [], 0
    if task:
        yield task
