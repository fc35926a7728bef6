"""Dispatches each call: checks its token and the limits, and maps errors to status codes."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import DecodeError

from rvsim.errors import InputError, RvsimError
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import monitoring
from rvsim_services.server.rejections import Rejected, exhausted, invalid, unavailable
from rvsim_services.server.security import Tokens
from rvsim_services.server.service import GridService

SERVICE = pb.DESCRIPTOR.services_by_name["GridService"]
_DETAIL_BYTES = 2000  # clients drop a status that is much longer


@dataclass(frozen=True)
class Limits:
    """The most runs, streams and calls that the server takes."""

    runs: int
    streams: int
    calls_per_second: int  # for each connection


class _Bucket:
    """A token bucket that allows a burst of one second's calls."""

    def __init__(self, per_second: int) -> None:
        self._per_second, self._left, self._at = per_second, float(per_second), time.monotonic()

    def take(self) -> None:
        earlier, self._at = self._at, time.monotonic()
        self._left = min(self._left + (self._at - earlier) * self._per_second, self._per_second)
        if self._left < 1:
            raise exhausted(f"a connection may make {self._per_second} calls a second")
        self._left -= 1


def _rejection(error: Exception, method: MethodDescriptor) -> Rejected:
    if isinstance(error, Rejected):
        return error
    if isinstance(error, DecodeError):
        return invalid(f"this is not a {method.input_type.name}")
    if isinstance(error, InputError) and method.name == "CreateRun":
        return invalid(str(error))
    if isinstance(error, RvsimError | OSError):
        return unavailable(str(error))
    monitoring.log_bug(call=method.name)
    return Rejected(grpc.StatusCode.INTERNAL, "a fault in rvsim; the server's log has the details")


def _serialised(response: Any) -> bytes:
    return response if isinstance(response, bytes) else response.SerializeToString()


class Dispatcher:
    """The gRPC handlers, which guard each call and pass it to the service."""

    def __init__(self, service: GridService, tokens: Tokens | None, limits: Limits) -> None:
        self._service, self._tokens, self._limits = service, tokens, limits
        self._bucket = lru_cache(4096)(lambda peer: _Bucket(limits.calls_per_second))
        self._streams = 0
        monitoring.STREAMS.set_function(lambda: self._streams)

    def handler(self) -> grpc.GenericRpcHandler:
        """Return the service's handler. It parses a request only after authenticating it."""
        handlers = {
            method.name: grpc.unary_stream_rpc_method_handler(partial(self._stream, method))
            if method.server_streaming
            else grpc.unary_unary_rpc_method_handler(partial(self._unary, method))
            for method in SERVICE.methods
        }
        return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)

    @asynccontextmanager
    async def _admitted(
        self, method: MethodDescriptor, data: bytes, context: Any
    ) -> AsyncIterator[Callable[[], Any]]:
        try:
            self._bucket(context.peer()).take()
            operates = True
            if self._tokens is not None:
                reads = method.GetOptions().idempotency_level == MethodOptions.NO_SIDE_EFFECTS
                token = dict(context.invocation_metadata()).get("authorization")
                operates = self._tokens.check(token, reads)
            request = getattr(pb, method.input_type.name).FromString(data)
            with self._service.sign_of_life(request) if operates else nullcontext():
                yield partial(getattr(self._service, method.name), request)
        except Exception as error:
            rejection = _rejection(error, method)
            monitoring.REJECTIONS.labels(rejection.code.name).inc()
            detail = str(rejection).encode(errors="replace")[:_DETAIL_BYTES].decode(errors="ignore")
            await context.abort(rejection.code, detail)

    async def _unary(self, method: MethodDescriptor, data: bytes, context: Any) -> bytes:
        async with self._admitted(method, data, context) as call:
            return _serialised(await call())

    async def _stream(self, method: MethodDescriptor, data: bytes, context: Any) -> None:
        async with self._admitted(method, data, context) as call:
            if self._streams >= self._limits.streams:
                raise exhausted(f"this server keeps {self._limits.streams} streams open at once")
            self._streams += 1
            try:
                async with aclosing(call()) as items:
                    async for item in items:
                        encoded = _serialised(item)
                        try:
                            await context.write(encoded)
                        except grpc.aio.InternalError:  # the reader has gone
                            return
            finally:
                self._streams -= 1
