"""The application messages (ASDUs) of IEC 60870-5-104 that the gateway reads and writes.

hat-drivers runs the link layer. Its own encoder sends one message for each point, where a frame
of a thousand points needs them packed.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum

from rvsim_api import pb
from rvsim_services.gateways.link import Sample
from rvsim_services.gateways.point_map import FINISHED, FLOAT_MAX, ONLINE, MappedPoint


class TypeId(IntEnum):
    """An ASDU's type identification."""

    M_SP_NA_1 = 1  # single point
    M_ST_NA_1 = 5  # step position
    M_ME_NB_1 = 11  # scaled value
    M_ME_NC_1 = 13  # short floating point
    C_SC_NA_1 = 45  # single command
    C_DC_NA_1 = 46  # double command
    C_RC_NA_1 = 47  # regulating step command
    C_SE_NA_1 = 48  # set point, normalised
    C_SE_NB_1 = 49  # set point, scaled
    C_SE_NC_1 = 50  # set point, short floating point
    C_IC_NA_1 = 100  # interrogation
    C_CI_NA_1 = 101  # counter interrogation
    C_RD_NA_1 = 102  # read
    C_CS_NA_1 = 103  # clock synchronisation
    C_TS_NA_1 = 104  # test
    C_TS_TA_1 = 107  # test, with a time tag


class Cause(IntEnum):
    """An ASDU's cause of transmission."""

    SPONTANEOUS = 3
    REQUEST = 5
    ACTIVATION = 6
    ACTIVATION_CON = 7
    DEACTIVATION = 8
    DEACTIVATION_CON = 9
    ACTIVATION_TERM = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_ADDRESS = 47


BROADCAST = 0xFFFF
_HEADER = struct.Struct("<BBBBH")  # type, number of objects, cause, originator, common address
_MOST_BYTES = 249
_MOST_UNPACKED = 500  # points
_NEGATIVE, _TEST = 0x40, 0x80
_WITH_TIME = {1: 30, 5: 32, 11: 35, 13: 36}
_COMMAND_WITH_TIME = {58: 45, 59: 46, 60: 47, 61: 48, 62: 49, 63: 50}
_ELEMENT_BYTES = {
    45: 1, 46: 1, 47: 1, 48: 3, 49: 3, 50: 5, 100: 1, 101: 1, 102: 0, 103: 7, 104: 2, 107: 9,
}  # fmt: skip
_SUMMER_TIME = 0x80
_OVERFLOW = 0x01
_QUALITY_BITS: dict[int, int] = {
    pb.QUALITY_GOOD: 0,
    pb.QUALITY_BLOCKED: 0x10,
    pb.QUALITY_SUBSTITUTED: 0x20,
    pb.QUALITY_NOT_TOPICAL: 0x40,
    pb.QUALITY_INVALID: 0x80,
}
_FLOAT, _SCALED = struct.Struct("<fB"), struct.Struct("<hB")


@dataclass(frozen=True)
class MasterMessage:
    """A master's message. A command with a time tag has the `type` of the one without."""

    data: bytes
    type: int
    cause: int
    test: bool
    originator: int
    common_address: int
    address: int
    element: bytes | None  # None if the type is unknown, or the message is not one whole object

    @classmethod
    def parse(cls, data: bytes) -> "MasterMessage | None":
        """Return None if the message is too short to be answered."""
        if len(data) < _HEADER.size + 3:
            return None
        sent_type, count, cause, originator, common_address = _HEADER.unpack_from(data)
        kind = _COMMAND_WITH_TIME.get(sent_type, sent_type)
        size, tag = _ELEMENT_BYTES.get(kind), 7 * (kind != sent_type)
        whole = size is not None and count & 0x7F == 1 and len(data) == 9 + size + tag
        element = data[9:][:size] if whole else None
        address, test = int.from_bytes(data[6:9], "little"), bool(cause & _TEST)
        return cls(data, kind, cause & ~_TEST, test, originator, common_address, address, element)

    def mirrored(self, cause: Cause, negative: bool = False, station: int | None = None) -> bytes:
        """Return the request with another cause, which is how the protocol answers."""
        flags = _NEGATIVE * negative | _TEST * self.test
        station = self.common_address if station is None else station
        header = _HEADER.pack(*self.data[:2], cause | flags, self.originator, station)
        return header + self.data[_HEADER.size :]


def time_tag(time: datetime, summer_time: bool) -> bytes:
    """Return a CP56Time2a."""
    milliseconds = 1000 * time.second + time.microsecond // 1000
    hour = time.hour | _SUMMER_TIME * summer_time
    day = time.day | time.isoweekday() << 5
    return struct.pack("<HBBBBB", milliseconds, time.minute, hour, day, time.month, time.year % 100)


def monitored_type(row: MappedPoint) -> TypeId:
    if row.point.kind in (pb.POINT_KIND_CLOSED, pb.POINT_KIND_RUNNING) or row.id in (
        FINISHED,
        ONLINE,
    ):
        return TypeId.M_SP_NA_1
    if row.point.kind == pb.POINT_KIND_POSITION and row.scale == 1:
        fits = row.point.low >= -64 and row.point.high <= 63
        return TypeId.M_ST_NA_1 if fits else TypeId.M_ME_NB_1
    return TypeId.M_ME_NB_1 if row.integer else TypeId.M_ME_NC_1


class Encoder:
    """Turns points' samples into messages.

    Some masters, c104 among them, drop the rest of a message at a point that they know by another
    type. So only large batches are packed, and never a point whose address also takes commands.
    """

    def __init__(self, rows: Iterable[MappedPoint], common_address: int) -> None:
        self._common_address = common_address
        self._forms = {
            row: (
                int(monitored_type(row)),
                row.address.to_bytes(3, "little"),
                row.writable and row.command_address == row.address,
            )
            for row in rows
        }

    def messages(
        self,
        samples: Sequence[tuple[MappedPoint, Sample]],
        cause: Cause,
        originator: int = 0,
        tag: bytes = b"",
    ) -> Iterator[bytes]:
        def message(kind: int, objects: list[bytes]) -> bytes:
            sent_type = _WITH_TIME[kind] if tag else kind
            header = _HEADER.pack(sent_type, len(objects), cause, originator, self._common_address)
            return header + b"".join(objects)

        packed: dict[int, list[bytes]] = {}
        for row, (value, quality) in samples:
            kind, address, alone = self._forms[row]
            encoded = address + _element(kind, value, row.scale, quality) + tag
            if alone or len(samples) <= _MOST_UNPACKED:
                yield message(kind, [encoded])
            else:
                packed.setdefault(kind, []).append(encoded)
        for kind, objects in packed.items():
            most = (_MOST_BYTES - _HEADER.size) // len(objects[0])
            yield from (message(kind, objects[k : k + most]) for k in range(0, len(objects), most))


def _element(kind: int, value: float, scale: float, quality: int) -> bytes:
    bits, scaled = _QUALITY_BITS.get(quality, 0x80), value * scale
    if kind == 13:
        if -FLOAT_MAX < scaled < FLOAT_MAX:
            return _FLOAT.pack(scaled, bits)
        return _FLOAT.pack(FLOAT_MAX if scaled > 0 else -FLOAT_MAX, bits | _OVERFLOW)
    if kind == TypeId.M_SP_NA_1:
        return bytes([bits | bool(value)])
    if kind == TypeId.M_ST_NA_1:
        return bytes([round(value) & 0x7F, bits])
    whole = round(min(max(scaled, -0x8000), 0x7FFF))
    return _SCALED.pack(whole, bits | _OVERFLOW * (abs(whole - scaled) > 0.5))
