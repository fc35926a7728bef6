"""A run's recent frames, and the streams that follow them.

Each subscriber reads one bounded history at its own pace, so a slow one never delays the run.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from google.protobuf.message import Message
from grpc import StatusCode

from rvsim.arrays import Bools, Floats
from rvsim.plant.sensors import Sample
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.points import ServedPoints
from rvsim_services.server.rejections import Rejected, exhausted, unavailable, within

_KEPT_FRAMES = 1024
_KEPT_BYTES = 64 * 2**20
_MOST_DEAD_BANDS = 1024
_LENGTH_DELIMITED = 2  # protobuf's wire type for a message


class _Encoder:
    """Fills in a frame that protobuf has encoded once, with no Python call for each point.

    A measurement's encoding ends with its value's 8 bytes, a tag, and its quality's one byte.
    """

    def __init__(self, ids: list[str], is_summer_time: Callable[[int], bool]) -> None:
        self._is_summer_time = lru_cache(8)(is_summer_time)
        filled = (pb.Measurement(id=name, value=1, quality=pb.QUALITY_GOOD) for name in ids)
        rows = [pb.Frame(measurements=[one]).SerializeToString() for one in filled]
        self._template = np.frombuffer(b"".join(rows), np.uint8)
        self._lengths = np.array([len(row) for row in rows])
        self._quality_at = np.cumsum(self._lengths) - 1
        self._value_at = (self._quality_at[:, None] + np.arange(-9, -1)).ravel()

    def encoded(self, response: Message, field: str, sample: Sample, mask: Bools) -> bytes:
        """Serialise a response, with the sample as the frame in its `field`."""
        wire = self._template.copy()
        wire[self._value_at] = sample.values.astype("<f8").view(np.uint8)
        wire[self._quality_at] = sample.quality
        head = pb.Frame(
            revision=sample.revision,
            step=sample.step,
            time=sample.time,
            minute=sample.minute,
            summer_time=self._is_summer_time(sample.step),
        ).SerializeToString()
        body = (wire if mask.all() else wire[mask.repeat(self._lengths)]).tobytes()
        tag = response.DESCRIPTOR.fields_by_name[field].number << 3 | _LENGTH_DELIMITED
        prefix = _varint(tag) + _varint(len(head) + len(body))
        return b"".join((response.SerializeToString(), prefix, head, body))


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


class Feed:
    """The run's thread calls `publish` and `end`. The rest runs in the server's asyncio thread."""

    latest: Sample

    def __init__(self, points: ServedPoints, is_summer_time: Callable[[int], bool]) -> None:
        """`is_summer_time` takes a step."""
        self._points = points
        self.encoded = _Encoder(points.ids, is_summer_time).encoded
        self._capacity = max(16, min(_KEPT_FRAMES, _KEPT_BYTES // (9 * len(points.ids))))
        self._kept: dict[int, Sample] = {}
        self._ended = self._finished = False
        self._wakeup: tuple[asyncio.AbstractEventLoop, asyncio.Event] | None = None
        self._changes = lru_cache(8)(self._encoded_changes)  # subscribers mostly want the same

    def publish(self, sample: Sample) -> None:
        self._kept[sample.revision] = self.latest = sample
        self._kept.pop(sample.revision - self._capacity, None)
        self._wake_streams()

    def end(self, finished: bool) -> None:
        """End all streams: with OK if the run is `finished`, and otherwise with UNAVAILABLE."""
        self._finished, self._ended = finished, True
        self._wake_streams()

    def _wake_streams(self) -> None:
        if (news := self._wakeup) is not None and not news[1].is_set():
            with suppress(RuntimeError):  # the server's event loop has ended
                news[0].call_soon_threadsafe(news[1].set)

    async def _after(self, revision: int) -> Sample | None:
        while True:
            if self._wakeup is None or self._wakeup[1].is_set():
                self._wakeup = asyncio.get_running_loop(), asyncio.Event()
            ended = self._ended  # read first, so that no frame slips in between
            if self.latest.revision > revision:
                return self._at(revision + 1)
            if ended:
                if self._finished:
                    return None
                raise unavailable("the server is shutting down")
            await self._wakeup[1].wait()

    def _at(self, revision: int) -> Sample:
        if (sample := self._kept.get(revision)) is None:
            last = self.latest.revision
            kept = f"{last - len(self._kept) + 1} to {last}"
            cause = f"revision {revision} is not kept, only {kept}; subscribe anew for a snapshot"
            raise Rejected(StatusCode.OUT_OF_RANGE, cause)
        return sample

    def _widths(self, request: pb.SubscribeRequest) -> Floats:
        if len(request.dead_bands) > _MOST_DEAD_BANDS:
            raise exhausted(f"a stream may have {_MOST_DEAD_BANDS} dead bands")
        self._points.chosen([band.points for band in request.dead_bands])  # within the limits
        widths = np.zeros(len(self._points.ids))
        for band in request.dead_bands:
            widths[self._points.chosen([band.points])] = within("width", band.width, 0, 1e12)
        return widths

    async def stream(
        self, request: pb.SubscribeRequest
    ) -> AsyncGenerator[pb.SubscribeResponse | bytes, None]:
        mask, widths = self._points.chosen(request.points), self._widths(request)
        resumed = request.HasField("after_revision")
        first = self._at(request.after_revision) if resumed else self.latest
        revision, sent, quality = first.revision, first.values.copy(), first.quality
        if resumed:
            sent[widths > 0] = np.inf  # what the client last got of these is not known
        else:
            yield self.encoded(pb.SubscribeResponse(), "snapshot", first, mask)
            yield pb.SubscribeResponse(snapshot_end=revision)
        while (sample := await self._after(revision)) is not None:
            changed = mask & ((np.abs(sample.values - sent) > widths) | (sample.quality != quality))
            np.copyto(sent, sample.values, where=changed)
            revision, quality = sample.revision, sample.quality
            yield self._changes(sample, changed.tobytes())

    def _encoded_changes(self, sample: Sample, mask: bytes) -> bytes:
        return self.encoded(pb.SubscribeResponse(), "changes", sample, np.frombuffer(mask, bool))
