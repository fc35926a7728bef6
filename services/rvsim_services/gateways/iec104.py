"""An IEC 60870-5-104 controlled station.

The link layer has the standard's defaults: k = 12, w = 8, t1 = 15 s, t2 = 10 s and t3 = 20 s. A
master that leaves data unacknowledged for t1 is disconnected.

An interrogation is answered with cause 20 and then terminated, and changes go with cause 3. A time
tag's summer-time bit follows the load's `timezone`, or else the file's clock changes. Clock
synchronisation is answered with the simulated time.

An accepted command gets a positive confirmation and then a termination. c104 takes a late
termination for the refusal of its next command to that point. The S/E bit selects; deactivation
(cause 8) or hanging up cancels that, and once the selection has timed out a command is direct.
"""

import asyncio
import logging
import math
import struct
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress

from hat.drivers import net
from hat.drivers.iec60870 import apci

from rvsim_services.gateways.action import Action
from rvsim_services.gateways.asdu import BROADCAST, Cause, Encoder, MasterMessage, TypeId, time_tag
from rvsim_services.gateways.control import Control
from rvsim_services.gateways.errors import Refused, log
from rvsim_services.gateways.link import DeadBands, Samples, first_to_end
from rvsim_services.gateways.point_map import ADVANCE, STEP, MappedPoint

ADDRESSES = range(1, 1 << 24)
MOST_MASTERS = 64
_BACKLOG = 50_000  # messages, of 250 bytes each, that may wait for one master
_STATION_INTERROGATION = 20
_SELECT = 0x80
_STEPS = {1: -1, 2: 1}  # "next step lower" and "next step higher", or a double command's off and on
_COMMANDS = range(TypeId.C_SC_NA_1, TypeId.C_SE_NC_1 + 1)
_MOST_COMMANDS = 10_000  # of one master, that wait for their turn
_NORMALISED_ONE = 2**15


def _without_trace(record: logging.LogRecord) -> bool:
    """hat-drivers logs a master's broken frame with a traceback, as if it were a bug."""
    record.exc_info = None
    return True


logging.getLogger("hat.drivers.iec60870.apci.connection").addFilter(_without_trace)


def claims(row: MappedPoint) -> Iterable[tuple[str, int]]:
    return [("address", address) for address in {row.address, row.command_address}]


class _Master:
    """One connection, with a queue of its own so that a slow master holds up nobody."""

    def __init__(self, connection: apci.Connection) -> None:
        self.connection = connection
        self.name = "{}:{}".format(*connection.info.remote_addr)
        self.commands = asyncio.Queue[MasterMessage](_MOST_COMMANDS)
        self._urgent, self._in_order, self._waiting = (
            deque[bytes](),
            deque[bytes](),
            asyncio.Event(),
        )

    def send(self, *messages: bytes, urgent: bool = False) -> None:
        """Queue messages. Urgent ones overtake the measurements that are waiting."""
        (self._urgent if urgent else self._in_order).extend(messages)
        self._waiting.set()
        if len(self._urgent) + len(self._in_order) > _BACKLOG and self.connection.is_open:
            log("master too slow", logging.WARNING, master=self.name)
            self.connection.close()

    async def write(self) -> None:
        while True:
            await self._waiting.wait()
            while queue := self._urgent or self._in_order:
                await self.connection.send(queue.popleft())
            self._waiting.clear()


class Station:
    """The map's points as information objects, and the server that offers them."""

    def __init__(
        self, control: Control, rows: list[MappedPoint], common_address: int, time_tags: str
    ) -> None:
        """`time_tags` says which values have one: "changes", "all" or "none"."""
        self._time_tags = time_tags
        self._control, self._link, self._common_address = control, control.link, common_address
        self._monitored = {row.address: row for row in rows if row.id != ADVANCE}
        self._commanded = {row.command_address: row for row in rows if row.writable}
        self._encoder, self._masters = Encoder(rows, common_address), set[_Master]()
        self._dead_bands = DeadBands(self._monitored.values(), self._link.samples)
        self._link.listeners.append(self._report)

    async def serve(self, host: str, port: int, ready: Callable[[int], None]) -> None:
        address = net.TcpAddress(host, port)
        server = await apci.listen(self._attend, address, send_queue_size=4, receive_queue_size=64)
        try:
            ready(server.info.addresses[0].port)
            await server.wait_closing()
        finally:
            for master in self._masters:
                master.connection.close()
            await server.async_close()

    def _time_tag(self) -> bytes:
        return time_tag(self._link.time, self._link.summer_time)

    def _report(self, changes: Samples) -> None:
        passed = self._dead_bands.passed(changes)
        if started := [master for master in self._masters if master.connection.is_enabled]:
            tag = b"" if self._time_tags == "none" else self._time_tag()
            messages = list(self._encoder.messages(passed, Cause.SPONTANEOUS, tag=tag))
            for master in started:
                master.send(*messages)

    async def _attend(self, connection: apci.Connection) -> None:
        master = _Master(connection)
        if len(self._masters) >= MOST_MASTERS:
            log("too many masters", logging.WARNING, master=master.name)
            connection.close()
            return
        log("master connected", master=master.name)
        self._masters.add(master)
        try:
            with suppress(ConnectionError):
                work = self._read(master), self._obey(master), master.write()
                await first_to_end(*work, connection.wait_closing())
        finally:
            connection.close()
            self._masters.discard(master)
            log("master left", master=master.name)
            await self._control.deselect(master.name)

    async def _read(self, master: _Master) -> None:
        while True:
            request = MasterMessage.parse(bytes(await master.connection.receive()))
            if request is None:
                log("malformed message", logging.WARNING, master=master.name)
            elif not master.connection.is_enabled:
                log("message before STARTDT", logging.WARNING, master=master.name)
            elif (fault := self._fault(request)) is not None:
                master.send(request.mirrored(fault, negative=True), urgent=True)
            elif request.type in _COMMANDS:
                await master.commands.put(request)
            else:
                master.send(*self._answers(request))
            await asyncio.sleep(0)  # a master that floods takes turns with the others

    async def _obey(self, master: _Master) -> None:
        """Carry out a master's commands in their order. Its other requests do not wait for them."""
        while True:
            await self._command(master, await master.commands.get())
            await asyncio.sleep(0)

    def _fault(self, request: MasterMessage) -> Cause | None:
        """Return the cause with which a request must be turned back, if there is one."""
        command, read = request.type in _COMMANDS, request.type == TypeId.C_RD_NA_1
        if request.element is None:
            return Cause.UNKNOWN_TYPE
        if request.common_address != self._common_address and (
            command or read or request.common_address != BROADCAST
        ):
            return Cause.UNKNOWN_COMMON_ADDRESS
        causes = [Cause.REQUEST] if read else [Cause.ACTIVATION, Cause.DEACTIVATION][: 1 + command]
        if request.cause not in causes:
            return Cause.UNKNOWN_CAUSE
        addresses = self._commanded if command else self._monitored if read else (0,)
        return None if request.address in addresses else Cause.UNKNOWN_ADDRESS

    def _answers(self, request: MasterMessage) -> list[bytes]:
        """Answer a read, an interrogation, a clock synchronisation or a test."""

        def reply(cause: Cause, negative: bool = False) -> bytes:
            return request.mirrored(cause, negative, self._common_address)

        def values(rows: Iterable[MappedPoint], cause: Cause) -> Iterable[bytes]:
            samples = [(row, self._link.samples[row.id]) for row in rows]
            tag = self._time_tag() if self._time_tags == "all" else b""
            return self._encoder.messages(samples, cause, request.originator, tag)

        match request.type:
            case TypeId.C_RD_NA_1:
                return [*values([self._monitored[request.address]], Cause.REQUEST)]
            case TypeId.C_IC_NA_1 if request.element == bytes([_STATION_INTERROGATION]):
                data = values(self._monitored.values(), Cause.INTERROGATED)
                return [reply(Cause.ACTIVATION_CON), *data, reply(Cause.ACTIVATION_TERM)]
            case TypeId.C_IC_NA_1:  # no point is in a group
                return [reply(Cause.ACTIVATION_CON, negative=True)]
            case TypeId.C_CI_NA_1:  # there are no counters
                return [reply(Cause.ACTIVATION_CON), reply(Cause.ACTIVATION_TERM)]
            case TypeId.C_CS_NA_1:  # the answer holds the simulated time, which no master can set
                return [reply(Cause.ACTIVATION_CON)[:-7] + self._time_tag()]
        return [reply(Cause.ACTIVATION_CON)]

    async def _command(self, master: _Master, request: MasterMessage) -> None:
        row, control, who = self._commanded[request.address], self._control, master.name
        if request.cause == Cause.DEACTIVATION:
            undone = await control.deselect(who, row)
            master.send(request.mirrored(Cause.DEACTIVATION_CON, not undone), urgent=True)
            return
        assert request.element is not None
        action, select = _action(row, request.type, request.element), request.element[-1] & _SELECT
        try:
            if action is None or request.test:
                why = "it is a test" if request.test else "this command does not apply to the point"
                log("refused", logging.WARNING, master=who, points=[row.id], why=why)
                raise Refused(0, why)
            await (control.select(who, action) if select else control.execute(who, [action]))
        except Refused:
            master.send(request.mirrored(Cause.ACTIVATION_CON, negative=True), urgent=True)
            return
        # A master that has advanced the time gets the new values first.
        master.send(request.mirrored(Cause.ACTIVATION_CON), urgent=row.id not in (ADVANCE, STEP))
        if not select:
            await self._link.caught_up()
            master.send(request.mirrored(Cause.ACTIVATION_TERM))


def _action(row: MappedPoint, kind: int, element: bytes) -> Action | None:
    if kind == TypeId.C_SE_NC_1:
        return Action(row, "value", struct.unpack_from("<f", element)[0] / row.scale)
    if kind == TypeId.C_SE_NB_1:
        number = struct.unpack_from("<h", element)[0]
        if row.device is not None and row.scale == 1 and not row.integer:
            return Action(row, "position", number)
        return Action(row, "value", number / row.scale)
    if kind == TypeId.C_SE_NA_1:
        return _normalised(row, struct.unpack_from("<h", element)[0])
    if kind == TypeId.C_SC_NA_1:
        return Action(row, "value", 1) if row.id == ADVANCE and element[0] & 1 else None
    steps = _STEPS.get(element[0] & 3)
    return None if steps is None else Action(row, "steps", steps)


def _normalised(row: MappedPoint, number: int) -> Action | None:
    """Return the action for a set point from -1 to 1. That is the value times the scale if the
    row has one that suits, and otherwise it spans the point's limits."""
    point, device = row.point, row.device
    fraction = 1.0 if number == _NORMALISED_ONE - 1 else number / _NORMALISED_ONE
    if row.scale != 1 and not row.integer:
        value = fraction / row.scale
        # Sixteen bits seldom hit a step or a limit. Masters round, or count 32,767 to the 1.
        resolution = 2 / _NORMALISED_ONE / abs(row.scale)
    elif point.HasField("low") and point.HasField("high"):
        value = point.low + (fraction + 1) / 2 * (point.high - point.low)
        value, resolution = min(value, point.high), math.inf if device else 0
    else:
        return None
    if device is None:
        exact = [getattr(point, end) for end in ("low", "high") if point.HasField(end)]
    elif point.control:
        exact = list(device.device.values)
    else:
        exact = list(range(device.device.first_position, device.device.last_position + 1))
    nearest = min(exact, key=lambda one: abs(one - value), default=value)
    return Action(row, "value", nearest if abs(nearest - value) <= resolution else value)
