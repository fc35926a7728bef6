"""Storing quick hours several to a transaction."""

import time
from collections.abc import Sequence

from rvsim.loop.records import Entry, HourRecord, Planned, State
from rvsim.store.store import Changes, Store

_LONGEST_WAIT_SECONDS = 0.05


class GatheringRecorder:
    """A recorder that stores what it was given once a moment has passed, and at `flush`.

    A transaction costs as much as a small grid's power flow. A kill loses the waiting hours, so
    it is only for runs that play them again alike, and that confirm nothing to a controller.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._due = store, 0.0
        self._waiting: list[tuple[State, Sequence[Entry], Planned | None, HourRecord | None]] = []

    def save(
        self,
        state: State,
        *,
        entries: Sequence[Entry] = (),
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        self._waiting.append((state, entries, planned, hour))  # one step, which Ctrl-C cannot split
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            states, journals, plans, hours = zip(*waiting, strict=True)
            planned = next(filter(None, reversed(plans)), None)
            entries = [entry for journal in journals for entry in journal]
            self._store.write(Changes.of(states[-1], planned, entries, [*filter(None, hours)]))
        self._due = time.monotonic() + _LONGEST_WAIT_SECONDS
