"""Lock-step: time passes only as far as every registered controller allows."""

import math

from rvsim_services.server.authority import Authority
from rvsim_services.server.clock import Pacing


class Barrier:
    """Times are seconds of the run's clock, and minutes are simulated."""

    def __init__(self, authority: Authority, pacing: Pacing, now: float) -> None:
        self._authority, self._roster, self._pacing = authority, authority.roster, pacing
        self._granted: dict[str, float] = {}  # the minute up to which each lets the hour pass
        self._moved_at = self._opened_at = now

    def new_hour(self, now: float) -> None:
        self._granted.clear()
        self._moved_at = self._opened_at = now

    def moved(self, now: float) -> None:
        """Note that time has passed a barrier, which starts the step time-outs again."""
        self._moved_at = now

    def grant(self, name: str, minute: float) -> None:
        """Let time pass up to this minute. Step grants 60, which cannot be taken back."""
        if not self.has_stepped(name):
            self._granted[name] = minute

    def withdraw(self, name: str) -> None:
        self._granted.pop(name, None)

    def has_stepped(self, name: str) -> bool:
        return self._granted.get(name) == 60

    def agreed_minute(self) -> float:
        """Return the minute that all registered controllers allow, or 0 if there are none."""
        return min((self._granted.get(name, 0.0) for name in self._roster.registered), default=0.0)

    def next_awaited(self, minute: float) -> float:
        """Return the first later minute that some controller waits for, or else 60."""
        return min((at for at in self._granted.values() if at > minute), default=60)

    def holding_back(self, name: str, minute: float) -> list[str]:
        """Return the other controllers that use Advance and have not allowed this minute."""
        others = self._roster.advancing - {name}
        return sorted(other for other in others if self._granted.get(other, 0.0) < minute)

    def step_deadlines(self, minute: float) -> dict[str, float]:
        """Return when each controller that keeps time at this minute will count as silent."""
        seconds, last_seen = self._pacing.step_timeout_seconds, self._authority.last_seen
        return {
            name: max(self._moved_at, last_seen(name)) + seconds
            for name in self._roster.registered
            if self._granted.get(name, 0.0) <= minute
        }

    def hour_deadline(self, now: float) -> float:
        """Return when the hour closes at the latest. It is timed only while somebody takes part."""
        if not self._roster.registered:
            self._opened_at = math.inf
        else:
            self._opened_at = min(self._opened_at, now)
        return self._opened_at + self._pacing.hour_limit_seconds
