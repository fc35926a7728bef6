"""Carrying the count of finished solves from a Ray process to the driver, during a long call."""

import secrets
import time

from rvsim import feedback
from rvsim_actors import private_ray

POLL_SECONDS = 0.5


class SolveCounter(feedback.Listener):
    """The working side: publishes its count under `key`, at most once in each poll."""

    def __init__(self, key: str) -> None:
        self._key, self._count, self._published = key, 0, time.monotonic()

    def solved(self, count: int) -> None:
        self._count += count
        if time.monotonic() - self._published > POLL_SECONDS:
            private_ray.publish(self._key, self._count)
            self._published = time.monotonic()


class SolveWatcher:
    """The driver's side: passes what a `SolveCounter` has published on to the caller."""

    def __init__(self) -> None:
        self.key, self._seen = f"rvsim-solves-{secrets.token_hex(8)}", 0

    def poll(self) -> None:
        count = private_ray.published(self.key)
        feedback.solved(max(count - self._seen, 0))  # a restarted counter begins at 0
        self._seen = count

    def close(self) -> None:
        private_ray.withdraw(self.key)
