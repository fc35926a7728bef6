"""Every point's present value and quality, and its recent values for trends."""

from base64 import b64encode
from collections.abc import Iterable
from typing import Any

import numpy as np

from rvsim_api import pb
from rvsim_services.gateways.link import Samples

_TREND_FRAMES, _TREND_BYTES = 1000, 64 * 2**20


class Telemetry:
    """The points in the order of ListPoints. Its memory is fixed when it is made."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.index = {name: k for k, name in enumerate(ids)}
        size = len(self.index)
        self._values = np.zeros(size, "<f4")
        self._quality = np.full(size, pb.QUALITY_INVALID, np.uint8)
        frames = min(_TREND_FRAMES, _TREND_BYTES // (4 * size))
        self._past, self._hours = np.zeros((frames, size), np.float32), np.zeros(frames)
        self._times, self._count = [""] * frames, 0

    def take(self, changes: Samples, hours: float, time: str) -> None:
        """Add a frame. `hours` count from the run's start, and `time` is on its clock."""
        known = [
            (self.index[name], *sample) for name, sample in changes.items() if name in self.index
        ]
        if known:
            places, values, quality = map(list, zip(*known, strict=True))
            self._values[places], self._quality[places] = values, quality
        row = self._count % len(self._past)
        self._past[row] = np.where(self._quality == pb.QUALITY_INVALID, np.nan, self._values)
        self._hours[row], self._times[row], self._count = hours, time, self._count + 1

    def forget(self) -> None:
        self._count = 0

    def present(self) -> dict[str, str]:
        """Return the values as float32 and the qualities as bytes, each in base64."""
        columns = {"values": self._values, "quality": self._quality}
        return {name: b64encode(column.tobytes()).decode() for name, column in columns.items()}

    def trend(self, point: str) -> dict[str, Any]:
        """Return a point's recent values, oldest first. An invalid one is NaN."""
        rows = np.arange(max(self._count - len(self._past), 0), self._count) % len(self._past)
        return {
            "hours": self._hours[rows].tolist(),
            "times": [self._times[row] for row in rows],
            "values": self._past[rows, self.index[point]].tolist(),
        }
