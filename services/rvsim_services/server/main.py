"""Starts the server, and shuts it down with every run's results written."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Callable
from dataclasses import replace

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server

from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError
from rvsim.loop.runtime import LocalRuntime, Runtime
from rvsim.store.store import Store
from rvsim_services.server import monitoring
from rvsim_services.server.clock import Pacing
from rvsim_services.server.dispatch import SERVICE, Dispatcher, Limits
from rvsim_services.server.run import ServedState
from rvsim_services.server.runs import FIRST, Runs
from rvsim_services.server.security import Access
from rvsim_services.server.service import GridService

# Gives the control room the server's address and a token, and returns the page's address.
OpenPage = Callable[[str, str | None], str]
_MESSAGE_BYTES = 16 * 2**20
_CALLS_AT_ONCE = 1024  # beside the streams
_OPTIONS = (
    ("grpc.max_receive_message_length", _MESSAGE_BYTES),
    ("grpc.so_reuseport", 0),  # or two servers could share a port, each with half of the calls
    ("grpc.keepalive_time_ms", 60_000),  # frees the streams of a client that has vanished
    # By default gRPC hangs up on a client whose keepalive pings come more often than every 5 min.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 100),
)
# With over 1,000 calls pending, gRPC would by default cancel some at random and give no reason.
_BACKLOG_OPTIONS = (
    "grpc.server.max_pending_requests",
    "grpc.server.max_pending_requests_hard_limit",
)


def serve(
    store: Store,
    pacing: Pacing,
    runtime: Callable[[], Runtime],
    access: Access,
    limits: Limits,
    tell: Callable[[str], None],
    open_page: OpenPage | None = None,
    own: OptimiserClass | None = None,
) -> None:
    """Serve until SIGTERM or Ctrl-C. Call it from the main thread, after starting Ray if needed."""
    sys.setswitchinterval(0.0005)  # so that busy threads do not delay a real-time clock
    with monitoring.json_logs():
        runs = Runs(store.folder, runtime, limits.runs)
        try:
            first = runs.add(FIRST, store, ServedState(pacing), own)
            for notice in first.notices:
                first.log("notice", text=notice)
            runs.resume_others()
            asyncio.run(_listen(runs, access, limits, tell, open_page))
        finally:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)
            idle = runs.close()
            monitoring.log("server stopped")
    if not idle and runtime is LocalRuntime:
        os._exit(0)  # a solver cannot be interrupted, and would abort if Python ended around it


async def _listen(
    runs: Runs,
    access: Access,
    limits: Limits,
    tell: Callable[[str], None],
    open_page: OpenPage | None,
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    most_calls = limits.streams + _CALLS_AT_ONCE
    server = grpc.aio.server(
        handlers=[Dispatcher(GridService(runs), access.tokens, limits).handler()],
        options=(*_OPTIONS, *((name, 10 * most_calls) for name in _BACKLOG_OPTIONS)),
        maximum_concurrent_rpcs=most_calls,
    )
    health_service = health.aio.HealthServicer()
    await health_service.set(SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    names = (SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)
    address = replace(access.listen, port=_bind(server, access))
    if access.metrics:
        http, _ = start_http_server(access.metrics.port, access.metrics.host)
        tell(f"metrics on http://{replace(access.metrics, port=http.server_port)}/metrics")
    # The certificate need not name loopback, so the page has a plain port there. Tokens still hold.
    page_port = server.add_insecure_port("127.0.0.1:0") if open_page else None
    await server.start()
    if open_page:
        token = access.tokens.issue() if access.tokens else None
        tell(f"control room at {open_page(f'127.0.0.1:{page_port}', token)}")
    tls, tokens = access.key_and_chain is not None, access.tokens is not None
    level = logging.INFO if address.loopback or (tls and tokens) else logging.WARNING
    monitoring.log("listening", level, address=str(address), tls=tls, tokens=tokens)
    tell(_status_line(runs))
    tell(f"listening on {address}")
    await stop.wait()
    await health_service.enter_graceful_shutdown()
    runs.halt()
    await server.stop(grace=1)


def _status_line(runs: Runs) -> str:
    run = runs.get(FIRST)
    spec, speed = run.loop.spec, run.served.pacing.speed
    how = f"at {speed:g} times real time" if speed else "in lock-step"
    how = "ended (--overwrite starts anew)" if run.served.ended else how
    hours = f"hour {run.loop.state.step} of {spec.steps}"
    return f"{FIRST}: {run.loop.study.name} under {spec.method}, {hours}, {how}; {run.store.folder}"


def _bind(server: grpc.aio.Server, access: Access) -> int:
    try:
        if access.key_and_chain is None:
            return server.add_insecure_port(str(access.listen))
        credentials = grpc.ssl_server_credentials([access.key_and_chain])
        return server.add_secure_port(str(access.listen), credentials)
    except RuntimeError:
        raise RvsimError(f"--listen: cannot listen on {access.listen}") from None
