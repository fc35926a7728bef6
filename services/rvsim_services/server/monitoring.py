"""Structured logs and Prometheus metrics."""

import collections
import io
import json
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from datetime import UTC, datetime
from functools import partial
from typing import IO, Any, cast, get_args

from grpc import StatusCode
from prometheus_client import Counter, Gauge, Histogram

from rvsim.loop.ledger import Reason
from rvsim.loop.player import Player, Turn
from rvsim.loop.runtime import Runtime
from rvsim.methods.registry import OPTIMISERS

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
LATENESS = Histogram(
    "rvsim_tick_lateness_seconds", "How late the clock began a tick.", buckets=_SECONDS
)
SOLVE = Histogram(
    "rvsim_solve_seconds", "Time for a flow, a plan or advice.", ["work"], buckets=_SECONDS
)
REFUSALS = Counter("rvsim_refusals", "Controllers' commands that were refused.", ["reason"])
RESTARTS = Counter("rvsim_restarts", "Actors rebuilt, and runs taken up from disk.", ["part"])
REJECTIONS = Counter("rvsim_rejections", "Calls that ended with an error status.", ["code"])
HOURS = Counter("rvsim_hours", "Hours closed.")
OVERRUNS = Counter("rvsim_overruns", "Hours that opened after they were due to close.")
MISSED_PLANS = Counter("rvsim_missed_plans", "Hours that opened on an older plan.")
STREAMS = Gauge("rvsim_streams", "Open streams.")

# Each series starts at zero: Prometheus's `increase` misses an event that creates its series.
for _metric, _labels in (
    (SOLVE, ("flow", "plan", "advice")),
    (REFUSALS, get_args(Reason)),
    (RESTARTS, ("run", "grid", "budget", "forecaster", *OPTIMISERS)),
    (REJECTIONS, [code.name for code in StatusCode if code != StatusCode.OK]),
):
    for _label in _labels:
        _metric.labels(_label)

_log = logging.getLogger("rvsim_services")
_WAITING_LINES = 10_000


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    _log.log(level, event, extra={"fields": fields})


def log_bug(**fields: object) -> None:
    """Log the exception that is being handled, with its traceback."""
    _log.exception("internal error", extra={"fields": fields})


class WatchedGrid:
    """A run's grid, whose power flows are timed. After a call, it counts rebuilt actors."""

    def __init__(self, run: str, grid: Player, runtime: Runtime) -> None:
        self._run, self._grid, self._runtime = run, grid, runtime
        self._seen, self._times = collections.Counter[str](), SOLVE.labels("flow")

    def __getattr__(self, method: str) -> Callable[..., Turn]:
        return partial(self._call, getattr(self._grid, method))

    def _call(self, method: Callable[..., Turn], *arguments: object) -> Turn:
        began, turn = time.perf_counter(), method(*arguments)
        for _ in (frames := turn.frames or ()):
            self._times.observe((time.perf_counter() - began) / len(frames))
        if restarted := [actor for actor in getattr(self._runtime, "actors", ()) if actor.restarts]:
            self._count(restarted)
        return turn

    def _count(self, restarted: list[Any]) -> None:
        restarts = collections.Counter[str]()
        for actor in restarted:
            restarts[actor.role] += actor.restarts
        for role, count in (restarts - self._seen).items():
            RESTARTS.labels(role).inc(count)
            log("actor restarted", logging.WARNING, run=self._run, actor=role)
        self._seen = restarts


class _JsonLines(logging.Handler):
    """Writes logs from its own thread, dropping lines on overflow, so a full pipe stalls no run."""

    def __init__(self) -> None:
        super().__init__()
        self._lines = queue.Queue[bytes](_WAITING_LINES)
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["trace"] = logging.Formatter().formatException(record.exc_info)
        with suppress(queue.Full):
            self._lines.put_nowait(json.dumps(line, default=str).encode() + b"\n")

    def _write(self) -> None:
        while line := self._lines.get():
            with suppress(OSError):
                os.write(2, line)

    def drain(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(b"")
        self._writer.join(1)


class _PrintsToLog(io.TextIOBase):
    """Stands in for standard error, so that a printed note becomes a line of the log."""

    def write(self, text: str) -> int:
        if text.strip():
            log("notice", text=text.strip())
        return len(text)

    def fileno(self) -> int:
        return 2


@contextmanager
def json_logs() -> Iterator[None]:
    """Log one JSON object a line to standard error, warnings and printed notes included."""
    handler, root = _JsonLines(), logging.getLogger()
    root.addHandler(handler)
    _log.setLevel(logging.INFO)
    logging.captureWarnings(True)
    try:
        with redirect_stderr(cast(IO[str], _PrintsToLog())):
            yield
    finally:
        handler.drain()
        root.removeHandler(handler)
