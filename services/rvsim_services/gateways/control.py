"""Send the masters' commands to the run, each once, and advance its time."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from rvsim_api import pb
from rvsim_services.gateways.action import Action, control_of
from rvsim_services.gateways.errors import BadInput, Reason, Refused, log
from rvsim_services.gateways.link import ONE_POINT, Link, Samples
from rvsim_services.gateways.point_map import ADVANCE, ONLINE, REFUSAL, STEP, MappedPoint

SELECT_SECONDS = 10
_LEASE_SECONDS = 60
_OUT_OF_RANGE = pb.REFUSAL_REASON_OUT_OF_RANGE


@dataclass(frozen=True)
class Rights:
    """What the gateway may do, and the name under which the run knows all its masters."""

    controller: str
    read_only: bool = False
    require_select: bool = False
    lease: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Selection:
    master: str
    action: Action
    ends: float = math.inf


class Control:
    """The masters' selections, commands and advances.

    A refusal raises `Refused`, and shows in the point `gateway:refusal`.
    """

    def __init__(self, link: Link, rights: Rights) -> None:
        self.link, self._rights, self._name = link, rights, rights.controller
        self._selections: dict[str, _Selection] = {}  # by control
        self._unanswered: dict[str, tuple[list[pb.Command], str]] = {}  # by control, with the id
        self._unfinished: tuple[object, float] = None, 0  # an advance that failed, and its target
        self._advancing = asyncio.Lock()
        link.listeners.append(self._forget_selections)

    @property
    def tick_minutes(self) -> int:
        return self.link.run.tick_minutes

    @property
    def minutes(self) -> float:
        """The simulated minutes since the run's start."""
        return 60 * self.link.step + self.link.minute

    async def select(self, master: str, action: Action) -> None:
        with self._reporting(master, [action]):
            # Taken before the call, so that two masters cannot both be confirmed.
            selection = self._selections[action.control] = _Selection(master, action)
            try:
                if action.control == ADVANCE:
                    self._target_minutes(action)
                else:
                    request = pb.SelectRequest(commands=[action.command()], seconds=SELECT_SECONDS)
                    _raise_first((await self._call("Select", request)).refusals)
            except Refused:
                self._selections.pop(action.control, None)
                raise
            ends = time.monotonic() + SELECT_SECONDS
            self._selections[action.control] = replace(selection, ends=ends)

    async def deselect(self, master: str, row: MappedPoint | None = None) -> bool:
        """Drop a master's selection of one point, or all. Return whether it had any."""
        controls = list(self._selections) if row is None else [control_of(row)]
        held = [control for control in controls if self._selection(master, control)]
        if at_server := [control for control in held if control != ADVANCE]:
            request = pb.SelectRequest(controller=self._name, cancel_controls=at_server)
            await self.link.call_once("Select", request)
        for control in held:
            if self._selection(master, control):
                del self._selections[control]
        return bool(held)

    def _selection(self, master: str, control: str) -> _Selection | None:
        """Return a master's selection of a control, unless it has timed out."""
        found = self._selections.get(control)
        return found if found and found.master == master and time.monotonic() < found.ends else None

    def _forget_selections(self, changes: Samples) -> None:
        """A server that has restarted has no selections."""
        if ONLINE in changes and not self.link.online:
            self._selections.clear()

    async def execute(self, master: str, actions: Sequence[Action]) -> None:
        """Apply the actions together or not at all. Any that advance time go last."""
        with self._reporting(master, actions):
            times = [action for action in actions if action.control == ADVANCE]
            for action in times:
                selection = self._selection(master, ADVANCE)
                self._selections.pop(ADVANCE, None)
                if selection.action != action if selection else self._rights.require_select:
                    raise _not_selected(action.row.id)
            targets = [self._target_minutes(action) for action in times]
            if moves := [action for action in actions if action not in times]:
                await self._operate(master, [action.command() for action in moves])
            if times:
                async with self._advancing:
                    await self._advance(times, max(*targets, *map(self._target_minutes, times)))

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
        """Renew the lease in time, and take it at once in a fresh run."""
        fresh_runs = 0

        def is_fresh() -> bool:
            return self.link.fresh_runs != fresh_runs

        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LEASE_SECONDS / 6):
                    await self.link.until(is_fresh)
            fresh_runs = self.link.fresh_runs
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
        self.link.confirm(answer.frame.revision)
        await self.link.caught_up()
        if getattr(answer, "finished", False):
            await self.link.until(lambda: self.link.finished or not self.link.online)

    async def _advance(self, actions: list[Action], minutes: float) -> None:
        """Advance for a master. The server may yet carry out an advance that has failed, so one
        that repeats it keeps its target."""
        request = actions, self.link.fresh_runs
        (earlier, target), self._unfinished = self._unfinished, (None, 0)
        if earlier == request and self.minutes <= target:
            minutes = target
        try:
            await self.advance_to(minutes)
        except Refused:
            self._unfinished = request, minutes
            raise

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
        selected = [control for control in controls if self._selection(master, control)]
        if self._rights.require_select and not selected:  # the server cannot tell masters apart
            raise _not_selected(controls[0])
        request = pb.OperateRequest(commands=commands, command_id=_new_id(master))
        request.selected = bool(selected)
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
        self.link.confirm(receipt.revision)

    def _check_allowed(self, master: str, actions: Sequence[Action]) -> None:
        if self._rights.read_only:
            raise Refused(Reason.READ_ONLY, "this gateway is read-only")
        if not self.link.online and self.link.patience_seconds < math.inf:
            raise Refused(*self.link.outage)
        if self.link.finished:
            raise Refused(Reason.RUN_ENDED, "the run has ended")
        for action in actions:
            held = self._selections.get(action.control)
            if held and held.master != master and time.monotonic() < held.ends:
                cause = f"{held.master} has selected {action.control}"
                raise Refused(pb.REFUSAL_REASON_NOT_YOURS, cause)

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


def _not_selected(name: str) -> Refused:
    cause = f"{name}: this command is not selected, or its selection has timed out or been used"
    return Refused(pb.REFUSAL_REASON_NOT_SELECTED, cause)


def _new_id(master: str) -> str:
    """The id names the master, so that the run's journal shows who sent each command."""
    return f"{master[:80]} {uuid.uuid4().hex}"


def _raise_first(refusals: Sequence[pb.Refusal]) -> None:
    for refusal in refusals:
        raise Refused(refusal.reason, f"{refusal.control}: {refusal.detail}".lstrip(": "))
