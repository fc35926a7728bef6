"""Playing a few hours of a run away from its store. The driver stores what comes back."""

import time
from dataclasses import dataclass
from typing import Any

from rvsim.control.controller import OptimiserClass
from rvsim.loop.loop import Loop
from rvsim.loop.records import MemoryRecorder, Planned, State
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.scheduling.pool import Pool
from rvsim.store.store import Changes, unpacked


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
