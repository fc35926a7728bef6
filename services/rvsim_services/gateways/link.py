"""A gateway's connection to the server, and the present value of each mapped point."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import grpc
from grpc import StatusCode
from grpc.aio import AioRpcError

from rvsim_api import pb
from rvsim_api.client import channel_options
from rvsim_api.v1.rvsim_pb2_grpc import GridServiceStub
from rvsim_services.gateways.errors import BadInput, GatewayError, Reason, Refused, log
from rvsim_services.gateways.point_map import (
    ADVANCE,
    FINISHED,
    MINUTE,
    ONLINE,
    REFUSAL,
    STEP,
    MappedPoint,
)

Sample = tuple[float, int]  # a value and its Quality
Samples = dict[str, Sample]
ONE_POINT = ("loss",)  # for calls whose frame is wanted only for its time and revision

_START_SECONDS = 30
_HEARTBEAT_SECONDS, _SILENCE_SECONDS = 2, 10
_RETRY_SECONDS = 0.2
_HELD_MILLISECONDS = 10
_TRANSIENT = (StatusCode.UNAVAILABLE, StatusCode.CANCELLED, StatusCode.DEADLINE_EXCEEDED)
_REASONS: dict[StatusCode, int] = {
    StatusCode.PERMISSION_DENIED: Reason.READ_ONLY,
    StatusCode.FAILED_PRECONDITION: Reason.RUN_ENDED,
    StatusCode.INVALID_ARGUMENT: pb.REFUSAL_REASON_OUT_OF_RANGE,
}


@dataclass(frozen=True)
class ServerAccess:
    """The server's address, the run, and the credentials with which a gateway calls it."""

    address: str
    run_id: str = ""
    token: str | None = None
    root_certificates: bytes | None = None  # turns on TLS


class Link:
    """Follows a run's telemetry, and reconnects for as long as it takes."""

    def __init__(self, access: ServerAccess, patience_seconds: float) -> None:
        """A call waits `patience_seconds` for a server that has gone away."""
        self._access, self.patience_seconds = access, patience_seconds
        self._metadata = (("authorization", f"Bearer {access.token}"),) if access.token else ()
        options = channel_options(access.address)
        if access.root_certificates is None:
            self.channel = grpc.aio.insecure_channel(access.address, options)
        else:
            credentials = grpc.ssl_channel_credentials(access.root_certificates)
            self.channel = grpc.aio.secure_channel(access.address, credentials, options)
        self._stub = GridServiceStub(self.channel)
        self.run, self.points = pb.Run(), dict[str, pb.Point]()
        self.samples: Samples = {ADVANCE: (0, pb.QUALITY_GOOD), REFUSAL: (0, pb.QUALITY_GOOD)}
        self.listeners: list[Callable[[Samples], None]] = []  # each gets the changed points
        self.online = self.finished = False
        self.confirming_until = 0.0  # frames are held back until this time
        self.revision, self.step, self.minute = 0, 0, 0.0
        self.confirmed_revision = 0  # of the last change that the server has confirmed
        self.fresh_runs = 0  # how often the server has come back without the run's past
        self.outage = Reason.NO_SERVER, ""  # while offline: why commands are refused
        self.time = datetime(2000, 1, 1)  # simulated, on the profile's local clock
        self.summer_time = False
        self._changed, self._calls = asyncio.Event(), set[grpc.aio.Call]()

    async def open(self) -> None:
        """Wait for the server, and read the run's settings and points."""
        try:
            self.run, self.points = await self._describe(_START_SECONDS)
        except AioRpcError as error:
            address = self._access.address
            if error.code() is StatusCode.NOT_FOUND:
                raise BadInput(("", "--run", error.details() or "")) from None
            if error.code() is StatusCode.UNAUTHENTICATED:
                raise BadInput(("", "--server", self._token_fault())) from None
            if error.code() not in _TRANSIENT:
                raise GatewayError(f"{address} refuses this gateway: {error.details()}") from None
            hint = "is `rvsim serve` running there? A server with TLS needs --ca"
            raise GatewayError(f"{address} does not answer ({error.details()}); {hint}") from None

    async def follow(self, ids: Iterable[str]) -> None:
        """Keep the samples up to date. It ends only by being cancelled, or with an error."""
        wanted = {name for name in ids if name in self.points}
        while True:
            try:
                self.run, points = await self._describe(_SILENCE_SECONDS)
                if odd := [name for name in wanted if points.get(name) != self.points[name]]:
                    cause = f"its point {min(odd)!r} is missing or has changed"
                    raise GatewayError(f"the server came back with another grid: {cause}")
                await first_to_end(self._stream(sorted(wanted) or ONE_POINT), self._heartbeat())
            except AioRpcError as error:
                self._go_offline(error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def call(self, method: str, request: Any) -> Any:
        """Return the server's answer. The request is sent again after a broken connection, so it
        must be safe to repeat."""
        request.run_id, deadline = self._access.run_id, math.inf
        fresh_runs, last_failure = self.fresh_runs, None
        while True:
            if self.fresh_runs != fresh_runs:
                raise Refused(Reason.REJECTED, "the server came back with a fresh run")
            if self.online:
                self._calls.add(call := self._start(method, request))
                try:
                    return await call
                except AioRpcError as error:
                    # A full disk has the status of a broken connection. Only the server can fail
                    # a call twice in the same words, and answer another after each time.
                    again = error.details() == last_failure
                    answers = error.code() in _TRANSIENT and await self._answers()
                    if error.code() not in _TRANSIENT or (again and answers):
                        reason = _REASONS.get(error.code(), Reason.REJECTED)
                        raise Refused(reason, error.details() or "") from None
                    last_failure = error.details() if answers else None
                except asyncio.CancelledError:
                    if (task := asyncio.current_task()) is not None and task.cancelling():
                        raise
                finally:
                    self._calls.discard(call)
            deadline = min(deadline, time.monotonic() + self.patience_seconds)
            if time.monotonic() >= deadline:
                raise Refused(Reason.NO_SERVER, "the server went away before it answered")
            await asyncio.sleep(_RETRY_SECONDS)

    async def call_once(self, method: str, request: Any) -> Any:
        """Send a request whose failure does not matter, and return its answer or None."""
        with suppress(AioRpcError):
            return await self.ask(method, request, timeout=_HEARTBEAT_SECONDS)
        return None

    def ask(self, method: str, request: Any, timeout: float | None = None) -> Any:
        """Start a call or a stream about the run, which raises AioRpcError if it fails."""
        request.run_id = self._access.run_id
        return self._start(method, request, timeout=timeout)

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._changed.wait()

    def confirm(self, revision: int) -> None:
        self.confirmed_revision = max(self.confirmed_revision, revision)

    async def caught_up(self) -> None:
        """Wait until the samples show every change that has been confirmed, or no more can come."""
        revision = self.confirmed_revision
        await self.until(
            lambda: (
                self.revision >= min(revision, self.confirmed_revision)
                or self.finished
                or not self.online
            )
        )

    def publish(self, changes: Samples) -> None:
        self.samples.update(changes)
        for listener in self.listeners:
            listener(changes)
        self._changed.set()
        self._changed.clear()

    def _start(self, method: str, request: Any, **options: Any) -> Any:
        return getattr(self._stub, method)(request, metadata=self._metadata, **options)

    async def _answers(self) -> bool:
        request = pb.ReadRequest(run_id=self._access.run_id, points=ONE_POINT)
        try:
            await self._start("Read", request, timeout=_SILENCE_SECONDS)
        except AioRpcError:
            return False
        return True

    def _token_fault(self) -> str:
        what = "refuses the token" if self._access.token else "needs a token"
        return f"{self._access.address} {what}: set RVSIM_TOKEN, or give --token-file"

    async def _describe(self, seconds: float) -> tuple[pb.Run, dict[str, pb.Point]]:
        run_id, options = self._access.run_id, {"timeout": seconds, "wait_for_ready": True}
        run = await self._start("GetRun", pb.GetRunRequest(run_id=run_id), **options)
        listed = await self._start("ListPoints", pb.ListPointsRequest(run_id=run_id), **options)
        return run.run, {point.id: point for point in listed.points}

    async def _stream(self, points: Iterable[str]) -> None:
        request = pb.SubscribeRequest(run_id=self._access.run_id, points=points)
        async for item in self._start("Subscribe", request):
            if item.HasField("snapshot"):
                if item.snapshot.revision < max(self.revision, self.confirmed_revision):
                    self.fresh_runs += 1
                    log("fresh run", logging.WARNING, step=item.snapshot.step, was=self.step)
                self.online, self.confirmed_revision = True, item.snapshot.revision
                self.finished = self.run.state in (pb.RUN_STATE_FINISHED, pb.RUN_STATE_STOPPED)
                log("connected", server=self._access.address, run=self.run.id)
                self._take(item.snapshot)
            elif item.HasField("changes"):
                await self._let_confirmations_pass()
                self._take(item.changes)
        self.finished = True
        self.publish({FINISHED: (1, pb.QUALITY_GOOD)})
        await asyncio.Future()  # the last values stay valid while the server answers

    async def _let_confirmations_pass(self) -> None:
        """Hold a frame back briefly. Passing it on takes longer than the command that caused it."""
        for _ in range(_HELD_MILLISECONDS):
            if time.monotonic() >= self.confirming_until:
                break
            await asyncio.sleep(0.001)

    async def _heartbeat(self) -> None:
        """Raise if the server is silent. A stream alone cannot tell that from a quiet grid."""
        request = pb.ReadRequest(run_id=self._access.run_id, points=ONE_POINT)
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            await self._start("Read", request, timeout=_SILENCE_SECONDS)

    def _take(self, frame: pb.Frame) -> None:
        self.revision, self.step, self.minute = frame.revision, frame.step, frame.minute
        self.time = datetime.fromisoformat(frame.time[:19]) + timedelta(minutes=frame.minute)
        self.summer_time = frame.summer_time
        changes: Samples = {m.id: (m.value, m.quality) for m in frame.measurements}
        own = {STEP: frame.step, MINUTE: frame.minute, FINISHED: self.finished, ONLINE: 1}
        self.publish(changes | {name: (value, pb.QUALITY_GOOD) for name, value in own.items()})

    def _go_offline(self, error: AioRpcError) -> None:
        """Turn the points invalid. Log the cause, and log it again whenever it changes."""
        why, before = f"{error.code().name}: {error.details()}", self.outage
        if error.code() in (*_TRANSIENT, StatusCode.OUT_OF_RANGE):  # a stream that fell behind
            self.outage = Reason.NO_SERVER, "the server does not answer"
            event = "server lost"
        else:
            why = self._token_fault() if error.code() is StatusCode.UNAUTHENTICATED else why
            self.outage, event = (Reason.REJECTED, why), "server refuses the gateway"
        if self.online or self.outage != before:
            log(event, logging.WARNING, why=why)
        if not self.online:
            return
        self.online = False
        for call in list(self._calls):
            call.cancel()
        lost = self.samples.keys() - {ADVANCE, REFUSAL}
        invalid: Samples = {name: (self.samples[name][0], pb.QUALITY_INVALID) for name in lost}
        self.publish(invalid | {ONLINE: (0, pb.QUALITY_GOOD)})


class DeadBands:
    """Passes a point when its quality changes, or its value moves past its dead band."""

    def __init__(self, rows: Iterable[MappedPoint], samples: Samples) -> None:
        self._rows, self._sent = {row.id: row for row in rows}, dict(samples)

    def passed(self, changes: Samples) -> list[tuple[MappedPoint, Sample]]:
        found, rows, sent = [], self._rows, self._sent
        for name, sample in changes.items():
            if (row := rows.get(name)) is not None:
                last = sent.get(name)
                if not last or last[1] != sample[1] or abs(sample[0] - last[0]) > row.dead_band:
                    sent[name] = sample
                    found.append((row, sample))
        return found


async def first_to_end(*work: Any) -> None:
    """Run coroutines until one returns or raises, then cancel the others with its error."""
    tasks, cause = [asyncio.ensure_future(one) for one in work], None
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        cause = next((task.exception() for task in done if not task.cancelled()), None)
    finally:
        for task in tasks:
            task.cancel(cause and str(cause))
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()
