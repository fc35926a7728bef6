"""Carrying the count of finished solves from a Ray process to the driver, during a long call."""

import secrets
import time

from rvsim import feedback
from rvsim_actors import private_ray

POLL_SECONDS = 0.5
_FALLBACKS = "-fallbacks"  # ends the key of their count


class SolveCounter(feedback.Listener):
    """The working side: publishes its count under `key`, at most once in each poll."""

    def __init__(self, key: str) -> None:
        self._key, self._count, self._published = key, 0, time.monotonic()
        self._fallbacks = 0

    def solved(self, count: int) -> None:
        self._count += count
        if time.monotonic() - self._published > POLL_SECONDS:
            private_ray.publish(self._key, self._count)
            self._published = time.monotonic()

    def falling_back(self) -> None:
        self._fallbacks += 1
        private_ray.publish(self._key + _FALLBACKS, self._fallbacks)


class SolveWatcher:
    """The driver's side: passes what a `SolveCounter` has published on to the caller."""

    def __init__(self) -> None:
        self.key, self._seen = f"rvsim-solves-{secrets.token_hex(8)}", 0
        self._fallbacks = 0

    def poll(self) -> None:
        count = private_ray.published(self.key)
        feedback.solved(max(count - self._seen, 0))  # a restarted counter begins at 0
        self._seen = count
        if (fallbacks := private_ray.published(self.key + _FALLBACKS)) != self._fallbacks:
            self._fallbacks = fallbacks
            feedback.falling_back()

    def close(self) -> None:
        private_ray.withdraw(self.key)
        private_ray.withdraw(self.key + _FALLBACKS)
