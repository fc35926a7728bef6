"""Playing a few hours of a run away from its store. The driver stores what comes back."""

import time
from dataclasses import dataclass
from typing import Any

from rvsim.loop.loop import Loop
from rvsim.loop.records import Entry, HourRecord, Planned, RunSpec, State
from rvsim.loop.runtime import LocalRuntime, OptimiserClass, host_components
from rvsim.loop.study import Study
from rvsim.runs.store import Changes, unpacked
from rvsim.scheduling.pool import Pool


@dataclass(frozen=True, eq=False)
class RunRecipe:
    """All that a worker needs to build a run's loop."""

    study: Study
    spec: RunSpec
    own: OptimiserClass | None = None


@dataclass(frozen=True)
class Checkpoint:
    """The loop's state and its last good plan, packed as the store holds them."""

    state: bytes | None
    planned: bytes | None

    def after(self, changes: Changes) -> "Checkpoint":
        return Checkpoint(changes.latest["state"], changes.latest.get("planned", self.planned))


class _InProcess(LocalRuntime):
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def pool(self, *_: Any, **__: Any) -> Pool:
        return self._pool


class MemoryRecorder:
    """A recorder that keeps every hour and journal entry, and the last state and plan."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.planned: Planned | None = None
        self.entries, self.hours = list[Entry](), list[HourRecord]()

    def save(
        self,
        state: State,
        *,
        entry: Entry | None = None,
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        self.planned = planned or self.planned
        self.entries += [entry] if entry else []
        self.hours += [hour] if hour else []


class SegmentPlayer:
    """A run's components in a worker. Each segment brings its state, so any worker may play it."""

    def __init__(self, recipe: RunRecipe, pool: Pool) -> None:
        self._study, self._spec = recipe.study, recipe.spec
        self._components = host_components(_InProcess(pool), recipe.study, recipe.spec, recipe.own)

    def play(self, checkpoint: Checkpoint, seconds: float) -> Changes:
        """Play at least one hour, and go on until `seconds` have passed or the run ends."""
        began, buffer = time.monotonic(), MemoryRecorder()
        state = unpacked(checkpoint.state, State) if checkpoint.state else None
        planned = unpacked(checkpoint.planned, Planned) if checkpoint.planned else None
        loop = Loop(self._study, self._spec, self._components, buffer, state, planned)
        while not loop.finished and (not buffer.hours or time.monotonic() - began < seconds):
            loop.play_hour()
        seconds = time.monotonic() - began
        return Changes.of(loop.state, buffer.planned, buffer.entries, buffer.hours, seconds)
