"""A thread that runs submitted jobs one at a time, so that the state they share needs no lock."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rvsim_services.server.rejections import unavailable

T = TypeVar("T")
# A job that has to wait is a generator. It yields what it waits for, and holds no thread meanwhile.
Waiting = Generator[Callable[[], bool], None, T]


@dataclass(eq=False)
class _Job:
    steps: Waiting[Any]
    reply: Future[Any]
    ready: Callable[[], bool] = lambda: True


def _steps(work: Callable[[], Any]) -> Waiting[Any]:
    result = work()
    return (yield from result) if isinstance(result, Generator) else result


class JobThread:
    """The thread calls `poll` before every job, and again within the seconds that it returns."""

    def __init__(self, name: str, poll: Callable[[], float] = lambda: math.inf) -> None:
        self._poll = poll
        self._inbox = queue.SimpleQueue[_Job | None]()
        self._waiting: list[_Job] = []
        self.closed, self._closing = False, threading.Lock()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)

    def start(self) -> "JobThread":
        self._thread.start()
        return self

    def submit(self, work: Callable[[], Any]) -> Future[Any]:
        """Queue a job. Cancelling the future drops the job, unless it is running."""
        job = _Job(_steps(work), Future())
        with self._closing:
            if self.closed:
                raise unavailable("the run has been closed")
            self._inbox.put(job)
        return job.reply

    def wake(self) -> None:
        self._inbox.put(None)

    def close(self) -> None:
        """Stop after the running job, and fail all others with UNAVAILABLE."""
        with self._closing:
            self.closed = True
        self.wake()

    def join(self, seconds: float | None = None) -> bool:
        """Wait for the thread, and return whether it has ended."""
        if self._thread.is_alive():
            self._thread.join(seconds)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while not self.closed:
            due = self._poll() + time.monotonic()
            if (job := self._next_ready()) is not None:
                self._waiting.remove(job)
            else:
                with suppress(queue.Empty):
                    job = self._inbox.get(timeout=min(max(due - time.monotonic(), 0), 3600))
            if job is not None and not job.reply.cancelled():
                self._advance(job)
        while not self._inbox.empty():
            self._waiting += filter(None, [self._inbox.get()])
        for job in self._waiting:
            with suppress(InvalidStateError):
                job.reply.set_exception(unavailable("the run has been closed"))

    def _next_ready(self) -> _Job | None:
        self._waiting = [job for job in self._waiting if not job.reply.cancelled()]
        return next((job for job in self._waiting if job.ready()), None)

    def _advance(self, job: _Job) -> None:
        with suppress(InvalidStateError):  # the caller has gone
            try:
                while (ready := next(job.steps))():
                    pass
                job.ready = ready
                self._waiting.append(job)
            except StopIteration as done:
                job.reply.set_result(done.value)
            except Exception as error:
                job.reply.set_exception(error)
