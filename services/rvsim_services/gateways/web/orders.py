"""Sends what an operator asks for on the page: commands, faults, and the passing of time."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from google.protobuf.json_format import ParseDict

from rvsim_api import pb
from rvsim_services.gateways.errors import Reason, Refused, log
from rvsim_services.gateways.link import ONE_POINT, Link
from rvsim_services.gateways.web.story import plain

SELECTION_SECONDS = 30
CALLS = {
    "select": "Select",
    "operate": "Operate",
    "fault": "InjectFault",
    "pause": "PauseRun",
    "resume": "ResumeRun",
    "step": "Step",
}


class Orders:
    """All pages of a gateway act as one controller. It is registered only while it steps, so that
    no hour ever waits for a page."""

    def __init__(self, link: Link, controller: str, stir: Callable[[], None]) -> None:
        """`stir` is called when the run's status may have changed."""
        self._link, self.controller, self._stir = link, controller, stir
        self._step: asyncio.Task[None] | None = None
        self._registered, self._turn = False, asyncio.Lock()  # leaving must not overtake a step

    @property
    def stepping(self) -> bool:
        return self._step is not None

    async def send(self, order: str, fields: dict[str, Any]) -> dict[str, Any]:
        """Carry out one of `CALLS`, with its request's fields. Return its `refusals`, if any."""
        method = CALLS[order]
        request = ParseDict(fields, getattr(pb, f"{method}Request")())
        if hasattr(request, "controller"):
            request.controller = self.controller
        if order == "select":
            request.seconds = SELECTION_SECONDS
        try:
            if not self._link.online:
                raise Refused(Reason.NO_SERVER, "the server does not answer")
            if order == "step":
                self._step = self._step or asyncio.create_task(self._pass_hour(request))
                return {"refusals": []}
            answer = await self._link.call(method, request)
        except Refused as error:
            log("refused", logging.WARNING, order=order, why=str(error))
            return {"refusals": [{"detail": str(error)}]}
        finally:
            self._stir()
        refusals = getattr(getattr(answer, "receipt", answer), "refusals", ())
        return {"refusals": list(map(plain, refusals)), "seconds": SELECTION_SECONDS}

    async def leave(self) -> None:
        """Unregister after a step. It is tried again at each call until the server has answered."""
        if self._registered and not self.stepping:
            async with self._turn:
                request = pb.UnregisterRequest(controller=self.controller)
                self._registered = await self._link.call_once("Unregister", request) is None

    async def close(self) -> None:
        if step := self._step:
            step.cancel()
            await asyncio.wait([step])
        await self.leave()

    async def _pass_hour(self, request: pb.StepRequest) -> None:
        """Let the hour close. A run in real time goes on to its next hour, and pauses there."""
        link, request.points[:] = self._link, ONE_POINT
        try:
            async with self._turn:
                self._registered = True
            if link.run.settings.speed:
                await link.call("ResumeRun", pb.ResumeRunRequest())
            finished = (await link.call("Step", request)).finished
            if link.run.settings.speed and not finished:
                await link.call("PauseRun", pb.PauseRunRequest())
        except Refused as error:
            log("refused", logging.WARNING, order="step", why=str(error))
        finally:
            self._step = None
            await self.leave()
            self._stir()
