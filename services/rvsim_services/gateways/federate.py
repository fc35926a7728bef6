"""A HELICS value federate whose time drives a lock-step run."""

import asyncio
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import helics

from rvsim_api import pb
from rvsim_services.gateways.action import Action
from rvsim_services.gateways.control import Control
from rvsim_services.gateways.errors import GatewayError, Reason, Refused
from rvsim_services.gateways.helics_values import input_value, published_unit
from rvsim_services.gateways.link import DeadBands
from rvsim_services.gateways.point_map import ADVANCE, REFUSAL, STEP, MappedPoint

ADDRESSES = range(10**9)
_MASTER = "helics"
_QUANTITIES: dict[int, Any] = {
    pb.POINT_KIND_LOAD_P: pb.QUANTITY_LOAD_MW,
    pb.POINT_KIND_LOAD_Q: pb.QUANTITY_LOAD_MVAR,
    pb.POINT_KIND_GEN_P: pb.QUANTITY_GENERATION_MW,
    pb.POINT_KIND_GEN_Q: pb.QUANTITY_GENERATION_MVAR,
}


@dataclass(frozen=True)
class Federation:
    """The HELICS broker to join, and how this federate joins it."""

    host: str  # the broker's
    port: int
    loopback: bool
    core_type: str
    name: str

    def core_options(self) -> str:
        """A core listens for its broker's answers, so it stays on loopback if the broker does."""
        host = "127.0.0.1" if self.host.lower() == "localhost" else self.host
        interface = f"--local_interface={host}" if self.loopback else "--ipv4"
        return f"--federates=1 --broker_address={host} --brokerport={self.port} {interface}"


def claims(row: MappedPoint) -> Iterable[tuple[str, int]]:
    """HELICS uses no addresses. They are checked so that the map suits the other gateways too."""
    if row.source and not _takes_input(row):
        raise ValueError(f"{row.id!r} cannot be set, so it has no source")
    return [("address", row.address)]


def _takes_input(row: MappedPoint) -> bool:
    if row.point.kind in _QUANTITIES:  # generation is set for a whole bus, by its first unit's id
        return row.id.count(":") == 1
    return row.writable and row.id not in (ADVANCE, STEP)


class Federate:
    """The run as a member of a federation: a publication for each point, and inputs."""

    def __init__(self, control: Control, rows: list[MappedPoint], federation: Federation) -> None:
        self._control, self._link, self._federation = control, control.link, federation
        self._rows = [row for row in rows if row.id != ADVANCE]
        self._dead_bands = DeadBands(self._rows, {})
        self._publications: dict[MappedPoint, Any] = {}
        self._inputs: dict[MappedPoint, Any] = {}
        self._injected: dict[MappedPoint, float] = {}

    async def serve(self, read_only: bool, ready: Callable[[], None]) -> None:
        """Take part in the federation until the run ends. To stop sooner is a global error, as
        the others would wait for ever or go on with our last values."""
        joining = asyncio.ensure_future(asyncio.to_thread(self._create, read_only))
        cause: str | None = "it was stopped before the run's end"
        try:
            federate = await asyncio.shield(joining)
            ready()
            await self._play(federate, read_only)
            cause = None
            await asyncio.to_thread(helics.helicsFederateDisconnect, federate)
        except helics.HelicsException as error:
            cause, broker = str(error), f"{self._federation.host}:{self._federation.port}"
            raise GatewayError(f"HELICS, with the broker at {broker}: {error}") from None
        except (Exception, asyncio.CancelledError) as error:
            cause = cause and (str(error) or cause)
            raise
        finally:
            with suppress(helics.HelicsException):
                # By way of the core, as the federate may be in a time request. This ends that too.
                core = helics.helicsFederateGetCore(await joining)
                if cause:
                    text = f"{self._federation.name}: {cause}".encode()  # this call takes no str
                    helics.helicsCoreGlobalError(core, helics.HelicsError.EXECUTION_FAILURE, text)
                helics.helicsCoreDisconnect(core)

    def _create(self, read_only: bool) -> Any:
        name, info = self._federation.name, helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, self._federation.core_type)
        helics.helicsFederateInfoSetCoreInitString(info, self._federation.core_options())
        federate = helics.helicsCreateValueFederate(name, info)
        double = helics.HelicsDataType.DOUBLE
        for row in self._rows:
            key = f"{name}/{row.id}"
            publication = helics.helicsFederateRegisterGlobalPublication(
                federate, key, double, published_unit(row)
            )
            self._publications[row] = publication
            if _takes_input(row) and not read_only:
                key = f"{name}/set/{row.id}"
                self._inputs[row] = helics.helicsFederateRegisterGlobalInput(federate, key, double)
                if row.source:
                    required = helics.HelicsHandleOption.CONNECTION_REQUIRED
                    helics.helicsInputSetOption(self._inputs[row], required, 1)
                    helics.helicsInputAddTarget(self._inputs[row], row.source)
        return federate

    def _wait_for_all(self, federate: Any) -> None:
        """Make our time wait for every other federate's, even one that only reads from us."""
        # This returns when all have joined, and holds them there: HELICS waits for ever for a
        # federate that has left before it became a dependency.
        helics.helicsFederateEnterInitializingModeIterative(federate)
        query = helics.helicsCreateQuery("root", "federates")
        for other in helics.helicsQueryExecute(query, federate):
            if other != self._federation.name:
                helics.helicsFederateAddDependency(federate, other)

    async def _play(self, federate: Any, read_only: bool) -> None:
        link, control = self._link, self._control
        await asyncio.to_thread(self._wait_for_all, federate)
        await asyncio.to_thread(helics.helicsFederateEnterInitializingMode, federate)
        if not read_only:
            await self._advance(control.minutes, read_only)
        start_minutes, granted = control.minutes, 0.0
        self._publish()
        await asyncio.to_thread(helics.helicsFederateEnterExecutingMode, federate)
        while not link.finished:
            self._check_same_run()
            # An input may make HELICS grant an earlier time, down to a nanosecond after the last.
            minutes = start_minutes + round(granted, 3) / 60
            if control.minutes > minutes and not (read_only or link.run.settings.speed):
                cause = "a time-out let it go on; raise the server's --step-timeout"
                raise GatewayError(f"the run has passed the federation's time: {cause}")
            await self._apply_inputs()
            self._publish()
            tick = (minutes // control.tick_minutes + 1) * control.tick_minutes
            wanted = 60 * (tick - start_minutes)
            granted = await asyncio.to_thread(helics.helicsFederateRequestTime, federate, wanted)
            if granted > wanted + 1:
                raise GatewayError("the HELICS federation has halted before the run's end")
            if (now := start_minutes + round(granted, 3) / 60) > minutes:
                link.publish({REFUSAL: (0, pb.QUALITY_GOOD)})
                await self._advance(now, read_only)
        self._check_same_run()
        self._publish()
        if link.step + 1 < link.run.steps or await self._stopped():
            raise GatewayError("the run was stopped before its end")

    async def _stopped(self) -> bool:
        """Return whether the run's last hour was cut short. A server that has left cannot tell."""
        answer = await self._link.call_once("GetRun", pb.GetRunRequest())
        return answer is not None and answer.run.state == pb.RUN_STATE_STOPPED

    def _check_same_run(self) -> None:
        if self._link.fresh_runs:
            raise GatewayError("the server came back with a fresh run, behind the federation")

    async def _advance(self, minutes: float, read_only: bool) -> None:
        """Bring the run to this time, or wait for others to. A server that is away holds time."""
        link, control = self._link, self._control
        if not link.online:
            self._publish()
        if read_only:
            due = minutes // control.tick_minutes * control.tick_minutes
            await link.until(
                lambda: (
                    link.online and (link.finished or control.minutes >= due or link.fresh_runs > 0)
                )
            )
            return
        await link.until(lambda: link.online)
        self._check_same_run()
        try:
            await control.advance_to(minutes)
        except Refused as refusal:
            if refusal.reason != Reason.RUN_ENDED:
                raise GatewayError(f"the run cannot be advanced: {refusal}") from None
            await link.until(lambda: link.finished)

    def _publish(self) -> None:
        for row, (value, quality) in self._dead_bands.passed(self._link.samples):
            number = math.nan if quality == pb.QUALITY_INVALID else value * row.scale
            helics.helicsPublicationPublishDouble(self._publications[row], number)

    async def _apply_inputs(self) -> None:
        """Apply the values that have come. One refused command does not hold back the others."""
        injections, actions, refusals = {}, [], list[int]()
        for row, handle in self._inputs.items():
            if not helics.helicsInputIsUpdated(handle):
                continue
            try:
                value = input_value(row, handle)
            except ValueError as error:
                raise GatewayError(f"{row.id}, on line {row.line} of the map: {error}") from None
            if row.writable:
                actions.append(Action(row, "value", value))
            elif not abs(value - self._injected.get(row, math.nan)) <= row.dead_band:
                injections[row] = value
        if injections:
            try:
                await self._control.inject(
                    _MASTER, map(_injection, injections, injections.values())
                )
            except Refused as refusal:  # to go on would pass off the profile as the other's load
                if refusal.reason != Reason.RUN_ENDED:
                    raise GatewayError(f"an injection was refused: {refusal}") from None
            self._injected |= injections
        if actions and await self._refusal(actions):
            refusals = [await self._refusal([action]) for action in actions]
            self._link.publish({REFUSAL: (max(refusals), pb.QUALITY_GOOD)})
        await self._link.caught_up()

    async def _refusal(self, actions: list[Action]) -> int:
        try:
            await self._control.execute(_MASTER, actions)
        except Refused as refusal:
            return refusal.reason
        return 0


def _injection(row: MappedPoint, value: float) -> pb.Injection:
    """NaN gives the quantity back to the profile."""
    label, quantity = row.id.partition(":")[2], _QUANTITIES[row.point.kind]
    bus, node = (int(label), "") if row.point.buses else (0, label)
    wanted = None if math.isnan(value) else value
    return pb.Injection(bus=bus, node=node, quantity=quantity, value=wanted)
