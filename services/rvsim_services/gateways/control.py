"""Send the masters' commands to the run, each once, and advance its time."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from rvsim_api import pb
from rvsim_services.gateways.errors import BadInput, Reason, Refused, log
from rvsim_services.gateways.link import ONE_POINT, Link
from rvsim_services.gateways.point_map import ADVANCE, REFUSAL, STEP, MappedPoint

SELECT_SECONDS = 10
_LEASE_SECONDS = 60
_OUT_OF_RANGE = pb.REFUSAL_REASON_OUT_OF_RANGE


@dataclass(frozen=True)
class Action:
    """Set a point to a value, move its device to a position, or move it by a number of steps."""

    row: MappedPoint
    kind: Literal["value", "position", "steps"]
    amount: float

    @property
    def control(self) -> str:
        return (self.row.device or self.row.point).id

    def whole_amount(self) -> int:
        if not (abs(self.amount) < 2**31 and abs(self.amount - round(self.amount)) < 1e-4):
            raise Refused(_OUT_OF_RANGE, f"{self.row.id} takes a whole number, not {self.amount:g}")
        return round(self.amount)

    def command(self) -> pb.Command:
        point, control = self.row.point, self.control
        if self.kind != "value" and self.row.device is None:
            raise Refused(_OUT_OF_RANGE, f"{control} has no steps")
        if self.kind == "steps":
            up, down = max(self.whole_amount(), 0), max(-self.whole_amount(), 0)
            return pb.Command(control=control, raise_steps=up or None, lower_steps=down or None)
        if self.kind == "position" or not point.control:
            return pb.Command(control=control, set_position=self.whole_amount())
        if math.isnan(self.amount) and point.kind in (pb.POINT_KIND_P, pb.POINT_KIND_Q):
            return pb.Command(control=control, follow_schedule=True)
        if not math.isfinite(self.amount):
            raise Refused(_OUT_OF_RANGE, f"{control} takes a finite number")
        return pb.Command(control=control, set_value=self.amount)


@dataclass(frozen=True)
class Rights:
    """What the gateway may do, and the name under which the run knows all its masters."""

    controller: str
    read_only: bool = False
    require_select: bool = False
    lease: tuple[str, ...] = ()


class Control:
    """A refusal raises `Refused`, and shows in the point `gateway:refusal`."""

    def __init__(self, link: Link, rights: Rights) -> None:
        self.link, self._rights, self._name = link, rights, rights.controller
        self._selections: dict[str, tuple[str, float]] = {}  # by control: master, and time-out
        self._unanswered: dict[str, tuple[list[pb.Command], str]] = {}  # by control, with the id
        self._revision, self._advancing = 0, asyncio.Lock()

    @property
    def tick_minutes(self) -> int:
        return self.link.run.tick_minutes

    @property
    def minutes(self) -> float:
        """The simulated minutes since the run's start."""
        return 60 * self.link.step + self.link.minute

    async def caught_up(self) -> None:
        """Wait until the samples show every command that has been confirmed."""
        await self.link.caught_up(self._revision)

    async def select(self, master: str, action: Action) -> None:
        with self._reporting(master, [action]):
            if action.row.id not in (ADVANCE, STEP):
                command = action.command()
                request = pb.SelectRequest(commands=[command], seconds=SELECT_SECONDS)
                # Taken before the call, so that two masters cannot both be confirmed.
                self._selections[action.control] = master, math.inf
                try:
                    _raise_first((await self._call("Select", request)).refusals)
                except Refused:
                    del self._selections[action.control]
                    raise
                self._selections[action.control] = master, time.monotonic() + SELECT_SECONDS

    async def deselect(self, master: str, row: MappedPoint | None = None) -> bool:
        """Drop a master's selection of one point, or all. Return whether it had any."""
        only = None if row is None else (row.device or row.point).id
        held = [
            k for k, (who, _) in self._selections.items() if who == master and only in (k, None)
        ]
        if held:
            request = pb.SelectRequest(controller=self._name, cancel_controls=held)
            await self.link.call_once("Select", request)
        for control in held:
            if self._selections.get(control, ("",))[0] == master:
                del self._selections[control]
        return bool(held)

    async def execute(self, master: str, actions: Sequence[Action]) -> None:
        """Apply the actions together or not at all. Any that advance time go last."""
        with self._reporting(master, actions):
            times = [action for action in actions if action.row.id in (ADVANCE, STEP)]
            targets = [self._target_minutes(action) for action in times]
            if moves := [action for action in actions if action not in times]:
                await self._operate(master, [action.command() for action in moves])
            if times:
                async with self._advancing:
                    await self.advance_to(max(*targets, *map(self._target_minutes, times)))

    async def inject(self, master: str, injections: Iterable[pb.Injection]) -> None:
        """Set loads and generation until they are set again."""
        with self._reporting(master, []):
            request = pb.SetInjectionsRequest(injections=injections, lasting=True)
            request.command_id = _new_id(master)
            self._accept((await self._call("SetInjections", request)).receipt)

    async def advance_to(self, minutes: float) -> None:
        """Advance to this many minutes after the run's start. In real time, wait for them."""
        link = self.link
        step, minute = divmod(minutes, 60)
        while link.step < step and not link.finished:
            await self._wait("Step", pb.StepRequest(step=link.step, points=ONE_POINT))
        if link.step == step and minute > link.minute and not link.finished:
            request = pb.AdvanceRequest(step=link.step, minute=minute, points=ONE_POINT)
            await self._wait("Advance", request)
        elif minutes == self.minutes and not link.finished:
            await self.register()

    async def register(self) -> None:
        """Make a lock-step run wait for this gateway."""
        await self._wait("Register", pb.RegisterRequest(points=ONE_POINT))

    async def take_lease(self) -> None:
        request = pb.LeaseRequest(controls=self._rights.lease, seconds=_LEASE_SECONDS)
        try:
            if self._rights.lease and not self.link.finished:
                _raise_first((await self._call("Lease", request)).refusals)
        except Refused as refusal:
            raise BadInput(("", "--lease", str(refusal))) from None

    async def keep_lease(self) -> None:
        while True:
            await asyncio.sleep(_LEASE_SECONDS / 6)
            try:
                await self.take_lease()
            except BadInput as error:
                log("lease not renewed", logging.WARNING, why=error.faults[0][2])

    async def leave(self) -> None:
        if self.link.online and not self._rights.read_only:
            await self.link.call_once("Unregister", pb.UnregisterRequest(controller=self._name))

    async def _call(self, method: str, request: Any) -> Any:
        request.controller = self._name
        return await self.link.call(method, request)

    async def _wait(self, method: str, request: Any) -> None:
        answer = await self._call(method, request)
        self._revision = answer.frame.revision
        await self.caught_up()
        if getattr(answer, "finished", False):
            await self.link.until(lambda: self.link.finished or not self.link.online)

    def _target_minutes(self, action: Action) -> float:
        if self.link.run.settings.speed:
            raise Refused(Reason.REAL_TIME, "the clock advances a run in real time")
        count, tick = action.whole_amount(), self.tick_minutes
        if action.row.id == ADVANCE and count >= 0:
            return (self.minutes // tick + count) * tick if count else self.minutes
        if action.row.id == STEP and action.kind != "steps" and count >= self.link.step:
            return max(60 * count, self.minutes)
        raise Refused(_OUT_OF_RANGE, "time cannot go back")

    async def _operate(self, master: str, commands: list[pb.Command]) -> None:
        controls = [command.control for command in commands]
        selected = [c for c in controls if self._selections.get(c, ("",))[0] == master]
        request = pb.OperateRequest(commands=commands, command_id=_new_id(master))
        request.selected = bool(selected) or self._rights.require_select
        # A step that was never answered may have been applied. If the master repeats it, the
        # first id lets the server tell.
        for control in controls:
            earlier, command_id = self._unanswered.pop(control, ([], ""))
            if earlier == commands:
                request.command_id = command_id
        self.link.confirming_until = math.inf
        try:
            self._accept((await self._call("Operate", request)).receipt)
        except Refused as refusal:
            relative = any(command.raise_steps or command.lower_steps for command in commands)
            if refusal.reason == Reason.NO_SERVER and relative:
                self._unanswered |= dict.fromkeys(controls, (commands, request.command_id))
            if selected:
                cancel = pb.SelectRequest(controller=self._name, cancel_controls=selected)
                await self.link.call_once("Select", cancel)
            raise
        finally:
            self.link.confirming_until = time.monotonic() + 0.001
            for control in selected:
                self._selections.pop(control, None)

    def _accept(self, receipt: pb.Receipt) -> None:
        _raise_first(receipt.refusals)
        self._revision = receipt.revision

    def _check_allowed(self, master: str, actions: Sequence[Action]) -> None:
        if self._rights.read_only:
            raise Refused(Reason.READ_ONLY, "this gateway is read-only")
        if not self.link.online and self.link.patience_seconds < math.inf:
            raise Refused(Reason.NO_SERVER, "the server does not answer")
        if self.link.finished:
            raise Refused(Reason.RUN_ENDED, "the run has ended")
        for action in actions:
            holder, ends = self._selections.get(action.control, (master, 0))
            if holder != master and time.monotonic() < ends:
                raise Refused(
                    pb.REFUSAL_REASON_NOT_YOURS, f"{holder} has selected {action.control}"
                )

    @contextmanager
    def _reporting(self, master: str, actions: Sequence[Action]) -> Iterator[None]:
        try:
            self._check_allowed(master, actions)
            yield
        except Refused as refusal:
            points = [action.row.id for action in actions[:10]]
            log("refused", logging.WARNING, master=master, points=points, why=str(refusal))
            self.link.publish({REFUSAL: (refusal.reason, pb.QUALITY_GOOD)})
            raise
        if self.link.samples[REFUSAL][0]:
            self.link.publish({REFUSAL: (0, pb.QUALITY_GOOD)})


def _new_id(master: str) -> str:
    """The id names the master, so that the run's journal shows who sent each command."""
    return f"{master[:80]} {uuid.uuid4().hex}"


def _raise_first(refusals: Sequence[pb.Refusal]) -> None:
    for refusal in refusals:
        raise Refused(refusal.reason, f"{refusal.control}: {refusal.detail}".lstrip(": "))
