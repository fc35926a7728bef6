"""The control room's HTTP server: the page's files, its views of the run, and its orders."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from google.protobuf.json_format import ParseError
from grpc.aio import AioRpcError

from rvsim_api import pb
from rvsim_services.gateways.errors import GatewayError, log
from rvsim_services.gateways.link import Link, ServerAccess
from rvsim_services.gateways.web.guard import HEADERS, Guard
from rvsim_services.gateways.web.orders import CALLS
from rvsim_services.gateways.web.room import Room

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_PATIENCE_SECONDS, _ORDER_BYTES = 8, 2**16
# The report's own scripts run, but not as the page's origin, so they can command nothing.
_REPORT_POLICY = "sandbox allow-scripts allow-downloads; frame-ancestors 'none'"


@dataclass(frozen=True)
class Site:
    """Where the page is served, and to whom."""

    listener: socket.socket
    tls: ssl.SSLContext | None
    guard: Guard
    diagram: Path  # the folder of the diagram's files, which the report shares


async def serve(
    site: Site, access: ServerAccess, controller: str, ready: Callable[[], None]
) -> None:
    """Serve the page until cancelled. If the server comes back with another grid, show that."""
    handlers: _Handlers | None = None
    async with AsyncExitStack() as running:
        while True:
            room = Room(Link(access, _PATIENCE_SECONDS), controller)
            try:
                await room.open()
                if handlers is None:
                    handlers = _Handlers(room, site.guard)
                    await _listen(site, handlers, running)
                    ready()
                handlers.room = room
                await room.follow()
            except GatewayError as error:
                if handlers is None:
                    raise
                log("reading the grid again", logging.WARNING, why=str(error))
            finally:
                await room.orders.close()
                await room.link.channel.close()
            await asyncio.sleep(1)


async def _listen(site: Site, handlers: "_Handlers", running: AsyncExitStack) -> None:
    app = web.Application(middlewares=[site.guard.check], client_max_size=_ORDER_BYTES)
    files = {f"/{path.name}": path for path in _PAGE.iterdir()} | {"/": _PAGE / "index.html"}
    files |= {f"/diagram/{path.name}": path for path in site.diagram.iterdir()}
    for address, path in files.items():
        if path.suffix in _TYPES:
            app.router.add_get(address, partial(_file, path.read_bytes(), _TYPES[path.suffix]))
    for name in ("grid", "view", "trend"):
        app.router.add_get(f"/api/{name}", getattr(handlers, name))
    app.router.add_post(f"/api/{{order:{'|'.join(CALLS)}}}", handlers.order)
    app.router.add_get("/report.html", handlers.report)
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    running.push_async_callback(runner.cleanup)
    await web.SockSite(runner, site.listener, ssl_context=site.tls).start()


async def _file(content: bytes, kind: str, _: web.Request) -> web.Response:
    return web.Response(body=content, content_type=kind, charset="utf-8")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        response.headers.setdefault(name, value)


def _json(value: Any) -> web.Response:
    return web.json_response(body=msgspec.json.encode(value))  # it writes NaN as null


@dataclass
class _Handlers:
    room: Room
    guard: Guard

    async def grid(self, _: web.Request) -> web.Response:
        return web.json_response(body=self.room.grid)

    async def view(self, request: web.Request) -> web.Response:
        room = self.room
        try:
            after = int(request.query.get("after", 0))
        except ValueError:
            raise web.HTTPBadRequest(text="`after` is a view's version") from None
        view = await room.view(after if request.query.get("edition") == room.edition else 0)
        may_operate = room.may_operate and self.guard.may_operate(request)
        own = {"may_operate": may_operate, "report": f"report.html?key={self.guard.report_key}"}
        return _json(view | own | {"edition": room.edition})

    async def trend(self, request: web.Request) -> web.Response:
        if (point := request.query.get("point", "")) not in self.room.telemetry.index:
            raise web.HTTPNotFound(text="there is no such point")
        return _json(self.room.telemetry.trend(point))

    async def order(self, request: web.Request) -> web.Response:
        if not self.room.may_operate:
            raise web.HTTPForbidden(text="this page is read-only")
        try:
            fields = msgspec.json.decode(await request.read(), type=dict[str, Any])
            return _json(await self.room.orders.send(request.match_info["order"], fields))
        except (msgspec.DecodeError, ParseError, UnicodeError, RecursionError) as error:
            raise web.HTTPBadRequest(text=f"this is no such order: {error}") from None

    async def report(self, request: web.Request) -> web.Response:
        self.guard.check_report_key(request)
        why = "the server does not answer"
        if self.room.link.online:
            pieces = self.room.link.ask("GetResults", pb.GetResultsRequest(names=["report.html"]))
            try:
                page = b"".join([piece.data async for piece in pieces])
                policy = {"Content-Security-Policy": _REPORT_POLICY}
                return web.Response(body=page, content_type="text/html", headers=policy)
            except AioRpcError as error:
                why = error.details() or why
        raise web.HTTPServiceUnavailable(text=f"there is no report now: {why}")
