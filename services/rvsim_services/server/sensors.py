"""Turns a true frame into telemetry: quality flags, noise, bias, and lost and late updates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Floats, stream
from rvsim.loop.events import TELEMETRY_KINDS, Event
from rvsim.loop.overrides import Override
from rvsim.loop.records import Frame
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.points import Points

MOST_DELAY_HOURS = 168


@dataclass(frozen=True, eq=False)
class Sample:
    """The measured values of one frame. It is immutable, so any thread may read it."""

    revision: int
    step: int
    time: str
    minute: float
    values: Floats
    quality: NDArray[np.uint8]


class Sensors:
    def __init__(self, points: Points, seed: int, planned: Sequence[Event]) -> None:
        self._points, self._seed = points, seed
        delays = [math.ceil(event.amount) for event in planned if event.kind == "telemetry_delay"]
        self._kept_hours = max([MOST_DELAY_HOURS, *delays])
        self._hours: dict[int, Sample] = {}  # each one's last reading, before the link
        self._sent: Sample | None = None

    def sample(
        self, frame: Frame, events: Sequence[Event], overrides: Sequence[Override]
    ) -> Sample:
        # A fault's place in the list keys its random stream.
        active = [(k, event) for k, event in enumerate(events) if event.active(frame.step)]
        sample = self._hours[frame.step] = self._measured(frame, active, overrides)
        self._hours.pop(frame.step - self._kept_hours - 1, None)
        for kind in ("telemetry_delay", "telemetry_loss"):
            for number, event in active:
                if event.kind == kind and event.amount:
                    sample = self._disturbed(sample, number, event)
        self._sent = sample
        return sample

    def _measured(
        self, frame: Frame, active: list[tuple[int, Event]], overrides: Sequence[Override]
    ) -> Sample:
        points, values = self._points, self._points.values(frame)
        quality = np.full(len(values), pb.QUALITY_GOOD, np.uint8)
        quality[points.substituted(overrides)] = pb.QUALITY_SUBSTITUTED
        for number, event in active:
            if event.kind == "stuck_device":
                stuck = [points.index[event.target], points.index[f"position:{event.target}"]]
                quality[stuck] = pb.QUALITY_BLOCKED
            elif event.kind in ("sensor_bias", "sensor_noise"):
                error = np.ones(len(values))
                if event.kind == "sensor_noise":
                    error = self._random(number, frame.revision).standard_normal(len(values))
                values += event.amount * error * (points.matching(event.target) & points.analogue)
        missing = ~np.isfinite(values)
        values[missing], quality[missing] = 0.0, pb.QUALITY_INVALID
        return Sample(frame.revision, frame.step, frame.time, frame.minute, values, quality)

    def _disturbed(self, sample: Sample, number: int, event: Event) -> Sample:
        hit = self._points.matching(event.target) & self._points.telemetered
        if event.kind == "telemetry_delay":
            older = self._hours.get(sample.step - math.ceil(event.amount))
        else:
            older = self._sent
            hit &= self._random(number, sample.revision).random(len(hit)) < event.amount
        values, quality = sample.values.copy(), sample.quality.copy()
        values[hit], quality[hit] = 0.0, pb.QUALITY_INVALID
        if older is not None:
            hit &= older.quality != pb.QUALITY_INVALID
            values[hit], quality[hit] = older.values[hit], pb.QUALITY_NOT_TOPICAL
        return Sample(sample.revision, sample.step, sample.time, sample.minute, values, quality)

    def _random(self, number: int, revision: int) -> np.random.Generator:
        return stream(self._seed, "telemetry", number, revision)


def unmatched_faults(points: Points, events: Sequence[Event]) -> list[str]:
    """Return a notice for each telemetry fault whose pattern matches no point it could affect."""
    return [
        f"{event}: no point that it could affect fits this pattern"
        for event in events
        if event.kind in TELEMETRY_KINDS
        and not (
            points.matching(event.target)
            & (points.analogue if event.kind.startswith("sensor") else points.telemetered)
        ).any()
    ]
