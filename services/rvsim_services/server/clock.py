"""A run's wall clock, and when its hours are due."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim_services.server import monitoring

Fallback = Literal["method", "hold", "local"]
LAST_MINUTE = math.nextafter(60, 0)
SPEEDS = (0.001, 3.6e9)
TIMEOUTS_SECONDS = (0.01, 1e9)
HOUR_TIMEOUTS_SECONDS = (0.01, 1e10)


@dataclass(frozen=True)
class Pacing:
    """The options of a served run that its `RunSpec` does not hold."""

    speed: float = 0.0  # simulated seconds for each real one; 0 is lock-step
    step_timeout_seconds: float = 60.0
    fallback: Fallback = "method"
    hour_timeout_seconds: float = 0.0  # 0: see `hour_limit_seconds`

    @property
    def hour_limit_seconds(self) -> float:
        """How long a lock-step hour may stay open, however busy its controllers are."""
        return self.hour_timeout_seconds or max(600, 10 * self.step_timeout_seconds)


class Clock:
    """The clock stops while paused. Hours are due at fixed times from the start, without drift."""

    def __init__(self, speed: float) -> None:
        self.real_time = speed > 0
        self._hour_seconds = 3600 / speed if speed else math.inf
        self._paused_at: float | None = None
        self._paused_seconds = 0.0
        self._origin = math.inf
        self._lateness_seconds = deque[float](maxlen=1000)

    @property
    def paused(self) -> bool:
        return self._paused_at is not None

    @property
    def ticking(self) -> bool:
        return self._origin < math.inf

    def now(self) -> float:
        return (self._paused_at or time.monotonic()) - self._paused_seconds

    def pause(self, paused: bool) -> None:
        if paused:
            self._paused_at = self._paused_at or time.monotonic()
        elif self._paused_at is not None:
            self._paused_seconds += time.monotonic() - self._paused_at
            self._paused_at = None

    def start(self, step: int, minute: float) -> None:
        if self.real_time and not self.ticking:
            self._origin = self.now() - (step + minute / 60) * self._hour_seconds

    def time_of(self, step: int, minute: float = 60) -> float:
        """Return when this minute of an hour is due: by default, its end."""
        return self._origin + (step + minute / 60) * self._hour_seconds

    def minute(self, step: int) -> float:
        return min(60 * ((self.now() - self._origin) / self._hour_seconds - step), LAST_MINUTE)

    def note_tick(self, step: int, minute: float) -> None:
        self._lateness_seconds.append(self.now() - self.time_of(step, minute))
        monitoring.LATENESS.observe(self._lateness_seconds[-1])

    def lateness_p99_seconds(self) -> float:
        return float(np.percentile(self._lateness_seconds or [0.0], 99))
