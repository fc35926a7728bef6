"""What the page shows of one run, kept up to date whether or not anybody looks.

A page asks for whatever has changed since its last view. Nothing is queued for it, so a slow or
hidden one costs neither time nor memory.

A reload loses nothing, and a new gateway loses only the trends. Totals cover the whole run. While
the server is away, the page is grey and takes no commands.
"""

import asyncio
import secrets
from contextlib import suppress
from typing import Any

import msgspec
from grpc import StatusCode
from grpc.aio import AioRpcError

from rvsim_api import pb
from rvsim_services.gateways.errors import GatewayError
from rvsim_services.gateways.link import Link, Samples, first_to_end
from rvsim_services.gateways.point_map import MINUTE
from rvsim_services.gateways.web.orders import Orders
from rvsim_services.gateways.web.story import Story, plain
from rvsim_services.gateways.web.telemetry import Telemetry

_REST_SECONDS, _POLL_SECONDS, _HEARTBEAT_SECONDS, _CALL_SECONDS = 0.1, 0.4, 2, 30
_POINT_KINDS = {k: name.removeprefix("POINT_KIND_").lower() for name, k in pb.PointKind.items()}


class Room:
    """One run on one grid. Each part of its view has the version at which it last changed."""

    def __init__(self, link: Link, controller: str) -> None:
        self.link, self.edition, self.grid = link, secrets.token_hex(8), b""
        self._stirred, self._changed = asyncio.Event(), asyncio.Event()
        self.orders = Orders(link, controller, self._stirred.set)
        self.may_operate = False  # whether the server takes commands with this gateway's token
        self._story: Story | None = None  # None: to be read anew
        self._version, self._frames, self._fresh_runs = 0, 0, 0
        self._parts: dict[str, tuple[int, Any]] = {}

    async def open(self) -> None:
        """Wait for the server, and read the network."""
        await self.link.open()
        try:
            elements = (await self._ask("GetTopology", pb.GetTopologyRequest())).elements
            self.may_operate = await self._takes_commands()
        except AioRpcError as error:
            raise GatewayError(f"the server gives no topology: {error.details()}") from None
        self.telemetry = Telemetry(self.link.points)
        grid = {
            "edition": self.edition,
            "points": list(map(_point, self.link.points.values())),
            "elements": [_element(element, self.telemetry.index) for element in elements],
        }
        self.grid = msgspec.json.encode(grid)
        self.link.listeners.append(self._take)

    async def follow(self) -> None:
        """Follow the run. It raises GatewayError if the server comes back with another grid."""
        await first_to_end(self.link.follow(self.link.points), self._poll())

    async def view(self, after: int) -> dict[str, Any]:
        """Return the parts that are newer than a version. If there are none, wait a little."""
        if self._version <= after:
            await _wait(self._changed, _HEARTBEAT_SECONDS)
        view = {name: part for name, (version, part) in self._parts.items() if version > after}
        if "frame" in view:
            view["frame"] = view["frame"] | self.telemetry.present()
        return view | {"version": self._version}

    def _show(self, **parts: Any) -> None:
        for name, part in parts.items():
            if name not in self._parts or self._parts[name][1] != part:
                self._version += 1
                self._parts[name] = self._version, part
                self._changed.set()
        self._changed.clear()

    def _take(self, changes: Samples) -> None:
        link = self.link
        if link.fresh_runs != self._fresh_runs:
            self._fresh_runs = link.fresh_runs
            self.telemetry.forget()
        if not link.online:
            self._story = None
        elif MINUTE in changes:
            time, self._frames = link.time.isoformat(" ", "minutes"), self._frames + 1
            self.telemetry.take(changes, link.step + link.minute / 60, time)
            frame = {"number": self._frames, "step": link.step, "minute": link.minute, "time": time}
            self._show(frame=frame)
        self._show(outage="" if link.online else link.outage[1])
        self._stirred.set()

    async def _ask(self, method: str, request: Any) -> Any:
        return await self.link.ask(method, request, timeout=_CALL_SECONDS)

    async def _takes_commands(self) -> bool:
        """Find out whether the token may operate, by cancelling selections that nobody has."""
        try:
            await self._ask("Select", pb.SelectRequest(controller=self.edition, cancel=True))
        except AioRpcError as error:
            if error.code() not in (StatusCode.PERMISSION_DENIED, StatusCode.FAILED_PRECONDITION):
                raise
            return error.code() is StatusCode.FAILED_PRECONDITION
        return True

    async def _poll(self) -> None:
        while True:
            await self.link.until(lambda: self.link.online)
            self._stirred.clear()
            with suppress(AioRpcError):  # the link notices that too, and says why
                await self._read_status()
            await asyncio.sleep(_REST_SECONDS)
            await _wait(self._stirred, _POLL_SECONDS)

    async def _read_status(self) -> None:
        if (story := self._story) is None:
            self.may_operate = await self._takes_commands()
            story = self._story = Story()
        await self.orders.leave()
        run = (await self._ask("GetRun", pb.GetRunRequest())).run
        while True:
            story.add(history := await self._ask("GetHistory", story.request))
            if not history.hours or story.request.first_step >= run.step:
                break
        own = {"controller": self.orders.controller, "stepping": self.orders.stepping}
        self._show(run=plain(run) | own, **story.parts())


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):  # Python 3.11's `wait_for` can lose a cancellation
            await event.wait()


def _point(point: pb.Point) -> dict[str, Any]:
    made: dict[str, Any] = {
        "id": point.id,
        "kind": _POINT_KINDS.get(point.kind),
        "unit": point.unit,
    }
    made |= {limit: getattr(point, limit) for limit in ("low", "high") if point.HasField(limit)}
    if point.control:
        made |= {"control": True, "device": point.HasField("device") and plain(point.device)}
    return made


def _element(element: pb.Element, index: dict[str, int]) -> dict[str, Any]:
    kind = pb.ElementKind.Name(element.kind).removeprefix("ELEMENT_KIND_").lower()
    stated = ("label", "name", "in_service", "x", "y", "base_kv")
    made = {"kind": kind, "at": list(element.at), "points": [index[p] for p in element.points]}
    return made | {name: getattr(element, name) for name in stated}
