"""Turns a true frame into telemetry: quality flags, noise, bias, and lost and late updates."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Floats, stream
from rvsim.plant.interface import Frame
from rvsim.plant.overrides import Override
from rvsim.plant.points import Points
from rvsim.scenario.events import INSTANT_MINUTES, TELEMETRY_KINDS, Event
from rvsim.scenario.study import Study

MOST_DELAY_HOURS = 168
_RECENT_BYTES = 32 * 2**20


class Quality(IntEnum):
    """How far a measured value can be trusted. The numbers are those of the gRPC API."""

    GOOD = 1
    INVALID = 2
    NOT_TOPICAL = 3
    SUBSTITUTED = 4
    BLOCKED = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """The measured values of one frame. It is immutable, so any thread may read it."""

    revision: int
    step: int
    time: str
    minute: float
    values: Floats
    quality: NDArray[np.uint8]


def _run_minute(sample: Sample) -> float:
    return 60 * sample.step + sample.minute


@dataclass(eq=False)
class SensorMemory:
    """The earlier readings from which late and lost updates are made."""

    hours: dict[int, Sample] = field(default_factory=dict)  # each hour's last, before the link
    recent: list[Sample] = field(default_factory=list)  # all that fit in the memory
    sent: Sample | None = None

    def needed_for(self, events: Sequence[Event], frame: Frame) -> "SensorMemory":
        """Return a copy with only what the delays among these events may still reach."""
        delays_hours = [
            math.ceil(event.amount or event.delay_seconds / 3600)
            for event in events
            if event.kind == "telemetry_delay" and (frame.step, frame.minute) < event.end
        ]
        first = frame.step - max(delays_hours) - 1 if delays_hours else math.inf
        hours = {step: sample for step, sample in self.hours.items() if step >= first}
        return SensorMemory(hours, [old for old in self.recent if old.step >= first], self.sent)


class Sensors:
    """A run's telemetry. Give `sample` every frame, in order."""

    def __init__(self, study: Study, points: Points, seed: int) -> None:
        self._points, self._seed, self._ticks = points, seed, study.tick_minutes < 60
        delays = [math.ceil(e.amount) for e in study.events if e.kind == "telemetry_delay"]
        self._kept_hours = max([MOST_DELAY_HOURS, *delays])
        self.memory = SensorMemory()
        self._most_recent = max(128, min(_RECENT_BYTES // (9 * len(points.ids)), 16_384))
        self._changes: list[float] = []  # the recent run minutes at which the grid changed
        self._solved: object = None

    def sample(
        self, frame: Frame, events: Sequence[Event], overrides: Sequence[Override]
    ) -> Sample:
        # A fault's place in the list keys its random stream.
        active = [(k, e) for k, e in enumerate(events) if e.active(frame.step, frame.minute)]
        sample = self._measured(frame, active, overrides)
        self._remember(sample, frame)
        for kind in ("telemetry_delay", "telemetry_loss"):
            for number, event in active:
                if event.kind == kind and (event.amount or event.delay_seconds):
                    sample = self._disturbed(sample, number, event)
        self.memory.sent = sample
        return sample

    def next_arrival(self, events: Sequence[Event], step: int, minute: float) -> float:
        """Return the next minute of hour `step` at which a change comes through a delay."""
        arrival, now = math.inf, 60 * step + minute
        for event in events:
            if event.delay_seconds and event.active(step, minute):
                delay = event.delay_seconds / 60
                k = bisect_right(self._changes, now - delay + INSTANT_MINUTES)
                arrival = min([arrival, *(at + delay for at in self._changes[k : k + 1])])
        return arrival - 60 * step

    def _remember(self, sample: Sample, frame: Frame) -> None:
        self.memory.hours[frame.step] = sample
        self.memory.hours.pop(frame.step - self._kept_hours - 1, None)
        if self.memory.recent and _run_minute(self.memory.recent[-1]) == _run_minute(sample):
            self.memory.recent.pop()
        self.memory.recent.append(sample)
        if frame.reading is not self._solved:
            self._solved = frame.reading
            self._changes.append(_run_minute(sample))
        del self.memory.recent[: -self._most_recent], self._changes[: -self._most_recent]

    def _measured(
        self, frame: Frame, active: list[tuple[int, Event]], overrides: Sequence[Override]
    ) -> Sample:
        points, values = self._points, self._points.values(frame)
        quality = np.full(len(values), Quality.GOOD, np.uint8)
        if overrides:
            quality[points.substituted(overrides)] = Quality.SUBSTITUTED
        for number, event in active:
            if event.kind == "stuck_device":
                stuck = [points.index[event.target], points.index[f"position:{event.target}"]]
                quality[stuck] = Quality.BLOCKED
            elif event.kind in ("sensor_bias", "sensor_noise"):
                error = np.ones(len(values))
                if event.kind == "sensor_noise":
                    error = self._random(number, frame.revision).standard_normal(len(values))
                values += event.amount * error * (points.matching(event.target) & points.analogue)
        if not math.isfinite(values.sum()):
            missing = ~np.isfinite(values)
            values[missing], quality[missing] = 0.0, Quality.INVALID
        return Sample(frame.revision, frame.step, frame.time, frame.minute, values, quality)

    def _delayed(self, sample: Sample, event: Event) -> Sample | None:
        """Return the reading that stood one delay ago or, if that is not kept, an earlier one."""
        hours = math.ceil(event.amount)
        if not (event.delay_seconds or self._ticks):
            return self.memory.hours.get(sample.step - hours)
        then = _run_minute(sample) - (event.delay_seconds / 60 or 60 * hours) + INSTANT_MINUTES
        if k := bisect_right(self.memory.recent, then, key=_run_minute):
            return self.memory.recent[k - 1]
        kept = (self.memory.hours.get(int(then // 60) - back) for back in (0, 1))
        return next((old for old in kept if old and _run_minute(old) <= then), None)

    def _disturbed(self, sample: Sample, number: int, event: Event) -> Sample:
        hit = self._points.matching(event.target) & self._points.telemetered
        if event.kind == "telemetry_delay":
            older = self._delayed(sample, event)
        else:
            older = self.memory.sent
            hit &= self._random(number, sample.revision).random(len(hit)) < event.amount
        values, quality = sample.values.copy(), sample.quality.copy()
        values[hit], quality[hit] = 0.0, Quality.INVALID
        if older is not None:
            hit &= older.quality != Quality.INVALID
            values[hit], quality[hit] = older.values[hit], Quality.NOT_TOPICAL
        return replace(sample, values=values, quality=quality)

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
