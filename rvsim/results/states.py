"""The states within a stored run's hours, for whatever solves them again.

The store keeps only an hour's last state. The others follow from the study and the journal.
"""

from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

from rvsim.arrays import Floats
from rvsim.grid.moment import Moment
from rvsim.loop.player import first_setting
from rvsim.loop.records import Change, HourRecord
from rvsim.plant.overrides import Override, merge_overrides, with_overrides
from rvsim.plant.truth import Timeline
from rvsim.store.store import Store


class HourState(NamedTuple):
    """The inputs of one of an hour's power flows, and the share of the hour for which it stood."""

    share: float
    moment: Moment
    setting: Floats


def stored_states(
    store: Store, steps: Collection[int] | None = None
) -> Iterator[tuple[HourRecord, list[HourState]]]:
    """Yield each closed hour with every state of it that lasted, in order; or only these."""
    walk, journal = _Walk(store), store.journal()
    entry = next(journal, None)
    for hour in islice(store.hours(), None if steps is None else 1 + max(steps, default=-1)):
        wanted = steps is None or hour.step in steps
        states, minute = list[HourState](), 0.0
        while entry is not None and entry.step <= hour.step:
            if wanted and hour.states > 1 and entry.changes_the_grid:
                states += walk.states(hour.step, minute, entry.minute)
                minute = entry.minute
            walk.apply(entry.change)
            entry = next(journal, None)
        if wanted and hour.states > 1:
            yield hour, states + walk.states(hour.step, minute, 60)
        elif wanted:
            yield hour, [HourState(1.0, hour.moment, hour.setting)]
        walk.overrides = tuple(override for override in walk.overrides if override.lasting)


class _Walk:
    """The setting, events and overrides as the journal leaves them."""

    def __init__(self, store: Store) -> None:
        self._system, self._timeline = store.study.system, Timeline(store.study, store.spec)
        self._setting, self._events = first_setting(store.study, store.spec), store.study.events
        self.overrides: tuple[Override, ...] = ()

    def apply(self, change: Change) -> None:
        self._events += change.events
        self.overrides = merge_overrides(self.overrides, change.overrides)
        if change.commands is not None:
            self._setting = self._setting.copy()
            self._setting[change.commands.controls] = change.commands.values

    def states(self, step: int, start: float, end: float) -> list[HourState]:
        setting = self._timeline.effective(self._setting)
        return [
            HourState(
                part.hours,
                *with_overrides(self._system, part.moment, setting, self.overrides),
            )
            for part in self._timeline.intervals(self._events, step, start, end)
        ]
