"""A Modbus TCP server.

pymodbus decodes and checks the requests. Its own server is not used: it runs one connection's
requests at the same time, and buffers without limit for a client that stops reading.

A read shows every command that has been confirmed. Coils, and unused registers within a read, read
as 0. `gateway:refusal` is that of the connection's own last command, if it has sent one.
"""

import asyncio
import logging
import math
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU

from rvsim_api import pb
from rvsim_services.gateways.action import Action
from rvsim_services.gateways.control import Control
from rvsim_services.gateways.errors import Reason, Refused, log
from rvsim_services.gateways.link import Sample
from rvsim_services.gateways.point_map import ADVANCE, FLOAT_MAX, REFUSAL, MappedPoint

ADDRESSES = range(1 << 16)
LAST_DEFAULT_ADDRESS = 43_070  # the last whose quality register exists in a new map
MOST_CLIENTS = 256
_MOST_WAITING = 64  # requests of one connection that are read ahead of their answers
QUALITY_OVERFLOW = 6  # after the service's Quality codes
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_READ_COILS, _READ_HOLDING = 1, 3
_WRITE_COIL, _WRITE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS = 5, 6, 15, 16
_WRITES = (_WRITE_COIL, _WRITE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS)
_FUNCTIONS = (1, 3, 4, *_WRITES)
_ANY_UNIT = (0, 255)  # what clients send to a server that is not behind a bridge
_INT16_INVALID = 0x8000
_EXCEPTIONS: dict[int, ExcCodes] = {
    pb.REFUSAL_REASON_OUT_OF_RANGE: ExcCodes.ILLEGAL_VALUE,
    Reason.READ_ONLY: ExcCodes.ILLEGAL_FUNCTION,
    Reason.NO_SERVER: ExcCodes.GATEWAY_NO_RESPONSE,
}
Register = tuple[MappedPoint, int]  # a point, and which of its words; -1 is its quality


def claims(row: MappedPoint) -> Iterable[tuple[str, int]]:
    yield from (("input register", address) for address, _ in _inputs(row))
    yield from (("holding register", address) for address, _ in _holding(row))
    yield from (("coil", address) for address, _ in _coils(row))


def _inputs(row: MappedPoint) -> list[tuple[int, Register]]:
    words = [(row.address + k, (row, k)) for k in range(2 - row.integer)]
    return words if row.quality_address is None else [*words, (row.quality_address, (row, -1))]


def _holding(row: MappedPoint) -> list[tuple[int, Register]]:
    return [(row.command_address + k, (row, k)) for k in range(2 - row.integer) if row.writable]


def _coils(row: MappedPoint) -> list[tuple[int, Action]]:
    steps = [1] if row.id == ADVANCE else [1, -1] if row.point.HasField("device") else []
    return [(row.command_address + k, Action(row, "steps", n)) for k, n in enumerate(steps)]


@dataclass(frozen=True, eq=False)
class _Request:
    transaction: int
    unit: int
    pdu: bytes
    answer: asyncio.Future[bytes]  # shared with the requests that repeat it
    is_repeat: bool


class Registers:
    """The map's three tables, and the server that offers them."""

    def __init__(
        self, control: Control, rows: list[MappedPoint], unit: int, low_word_first: bool
    ) -> None:
        self.control, self.unit, self.low_word_first = control, unit, low_word_first
        self.inputs = dict(pair for row in rows for pair in _inputs(row))
        self.holding = dict(pair for row in rows for pair in _holding(row))
        self.coils = dict(pair for row in rows for pair in _coils(row))
        self._writers = set[asyncio.StreamWriter]()
        self._sessions = set[_Session]()

    async def serve(self, host: str, port: int, ready: Callable[[int], None]) -> None:
        server = await asyncio.start_server(self._attend, host, port)
        try:
            ready(server.sockets[0].getsockname()[1])
            await asyncio.Future()
        finally:
            server.close()
            for writer in self._writers:
                writer.transport.abort()

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._writers) >= MOST_CLIENTS:
            writer.close()
            return
        session = _Session(self, *(writer.get_extra_info("peername") or ("", 0))[:2])
        waiting = asyncio.Queue[_Request | None](_MOST_WAITING)
        self._writers.add(writer)
        self._sessions.add(session)
        try:
            with suppress(asyncio.CancelledError):
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._receive(session, reader, waiting))
                    await self._reply(session, writer, waiting)
        finally:
            self._writers.discard(writer)
            self._sessions.discard(session)
            writer.close()

    async def _receive(
        self,
        session: "_Session",
        reader: asyncio.StreamReader,
        waiting: asyncio.Queue[_Request | None],
    ) -> None:
        """Read requests as they come, so that a repeat is seen while the first is pending."""
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                header = await reader.readexactly(_HEADER.size)
                transaction, protocol, length, unit = _HEADER.unpack(header)
                if protocol or not 2 <= length <= 254:  # the next frame's start is unknown
                    log("malformed message", logging.WARNING, master=session.name)
                    break
                pdu = await reader.readexactly(length - 1)
                first = self._repeated(session, transaction, unit, pdu)
                answer = first.answer if first else asyncio.Future()
                session.unanswered.append(_Request(transaction, unit, pdu, answer, bool(first)))
                await waiting.put(session.unanswered[-1])
        session.hung_up = True
        await waiting.put(None)

    def _repeated(
        self, session: "_Session", transaction: int, unit: int, pdu: bytes
    ) -> _Request | None:
        """Return the pending write that this one repeats. A client that has timed out sends the
        same frame again, or hangs up and sends the same write on a new connection."""
        if pdu[0] not in _WRITES:
            return None
        abandoned = [one for one in self._sessions if one.hung_up and one.host == session.host]
        for other in (session, *abandoned):
            for request in other.unanswered:
                same_transaction = other.hung_up or request.transaction == transaction
                if same_transaction and (request.unit, request.pdu) == (unit, pdu):
                    log("write repeated", master=session.name, first=other.name)
                    return request
        return None

    async def _reply(
        self,
        session: "_Session",
        writer: asyncio.StreamWriter,
        waiting: asyncio.Queue[_Request | None],
    ) -> None:
        """Carry out a connection's requests in their order, and answer each."""
        while (request := await waiting.get()) is not None:
            if not request.is_repeat:
                request.answer.set_result(await session.answer(request.unit, request.pdu))
            answer = await request.answer
            session.unanswered.remove(request)
            if not writer.is_closing():
                header = _HEADER.pack(request.transaction, 0, len(answer) + 1, request.unit)
                writer.write(header + answer)
                with suppress(OSError):
                    await writer.drain()
            await asyncio.sleep(0)  # a client that floods takes turns with the others

    def words(self, row: MappedPoint, sample: Sample) -> list[int]:
        """Return a sample's one or two registers, and then its quality."""
        scaled, quality = sample[0] * row.scale, sample[1]
        limit = 0x7FFF if row.integer else FLOAT_MAX
        if quality == pb.QUALITY_INVALID:
            scaled = math.nan
        elif abs(scaled) > limit:
            scaled, quality = math.copysign(limit, scaled), QUALITY_OVERFLOW
        if row.integer:
            return [_INT16_INVALID if math.isnan(scaled) else round(scaled) & 0xFFFF, quality]
        words = struct.unpack(">HH", struct.pack(">f", scaled))
        return [*(words[::-1] if self.low_word_first else words), quality]

    def number(self, words: list[int]) -> float:
        data = struct.pack(f">{len(words)}H", *(words[::-1] if self.low_word_first else words))
        return float(struct.unpack(">h" if len(words) == 1 else ">f", data)[0])


class _Session:
    """One connection. The two `async_` methods are what pymodbus's requests call."""

    def __init__(self, registers: Registers, host: str, port: int) -> None:
        self._registers, self._control = registers, registers.control
        self.host, self.name, self.hung_up = host, f"{host}:{port}", False
        self.unanswered: list[_Request] = []
        self._decoder = DecodePDU(True)
        self._written: list[Any] = []
        self._refusal: int | None = None  # of this connection's last command
        self._other_halves: dict[Register, int] = {}

    async def answer(self, unit: int, frame: bytes) -> bytes:
        fault = ExcCodes.ILLEGAL_VALUE
        if unit not in (self._registers.unit, *_ANY_UNIT):
            fault = ExcCodes.GATEWAY_PATH_UNAVIABLE
        elif frame[0] not in _FUNCTIONS:
            fault = ExcCodes.ILLEGAL_FUNCTION
        elif len(frame) == 5 or frame[0] in (_WRITE_COILS, _WRITE_REGISTERS):
            with suppress(ModbusException):
                context: Any = self
                response = await self._decoder.decode(frame).datastore_update(context, unit)
                return bytes([response.function_code]) + self._decoder.encode(response)
        return bytes([frame[0] | 0x80, fault])

    async def async_getValues(
        self, _unit: int, function: int, address: int, count: int
    ) -> list[Any] | ExcCodes:
        if function in (_WRITE_COIL, _WRITE_REGISTER):
            return self._written  # the answer echoes the request
        registers, addresses = self._registers, range(address, address + count)
        table = registers.holding if function == _READ_HOLDING else registers.inputs
        known = registers.coils.keys() if function == _READ_COILS else table.keys()
        if addresses[-1] not in ADDRESSES or known.isdisjoint(addresses):
            return ExcCodes.ILLEGAL_ADDRESS
        if function == _READ_COILS:
            return [False] * count  # a coil is a push button
        await self._control.link.caught_up()
        return self._read([table.get(k) for k in addresses])

    def _read(self, wanted: list[Register | None]) -> list[int]:
        """Return registers of one instant. If a read takes half of a float, the other half is
        kept for the next read, so that the two halves belong together."""
        samples, asked = self._control.link.samples, set(wanted)
        kept, self._other_halves, values = self._other_halves, {}, []
        for register in wanted:
            if register is None:
                values.append(0)
                continue
            row, word = register
            own = row.id == REFUSAL and self._refusal is not None
            sample = (self._refusal or 0, pb.QUALITY_GOOD) if own else samples[row.id]
            words = self._registers.words(row, sample)
            half = word >= 0 and not row.integer and (row, 1 - word) not in asked
            if half and register not in kept:
                self._other_halves[row, 1 - word] = words[1 - word]
            values.append(kept.get(register, words[word]) if half else words[word])
        return values

    async def async_setValues(
        self, _unit: int, function: int, address: int, values: list[Any]
    ) -> ExcCodes | None:
        self._written = values
        coils = function in (_WRITE_COIL, _WRITE_COILS)
        actions = self._pressed(address, values) if coils else self._set_points(address, values)
        if actions is None:
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            if actions:
                await self._control.execute(self.name, actions)
                self._refusal = 0
        except Refused as refusal:
            self._refusal = refusal.reason
            return _EXCEPTIONS.get(refusal.reason, ExcCodes.DEVICE_FAILURE)
        return None

    def _pressed(self, address: int, bits: list[bool]) -> list[Action] | None:
        coils = self._registers.coils
        if any(address + k not in coils for k in range(len(bits))):
            return None
        return [coils[address + k] for k, on in enumerate(bits) if on]

    def _set_points(self, address: int, values: list[int]) -> list[Action] | None:
        """Return None unless the registers are whole values of points that can be written."""
        actions, k = [], 0
        while k < len(values):
            row, word = self._registers.holding.get(address + k, (None, 0))
            if row is None or word or k + (size := 2 - row.integer) > len(values):
                return None
            number = self._registers.number(values[k : k + size])
            actions.append(Action(row, "value", number / row.scale))
            k += size
        return actions
