"""Runs the local relays in time: which devices may move now, and when the next delay ends."""

import math
from collections.abc import Sequence

import numpy as np

from rvsim.arrays import Bools
from rvsim.loop.ledger import Commands, LedgerState
from rvsim.loop.records import INSTANT_MINUTES, Frame, RelayTimers
from rvsim.loop.runtime import method_settings
from rvsim.methods.baselines.local import Relays
from rvsim.scenario.events import Event, stuck_at
from rvsim.scenario.study import Study


class TimedRelays:
    """A relay with a delay moves once its demand has lasted that long, and then starts timing anew.

    A relay without one moves at once, but at most once a tick.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._relays = Relays(study.system, method_settings(study, "local"))
        self._delayed = self._relays.delay_minutes > 0
        self._any_delayed = bool(self._delayed.any())
        tick_minutes = np.where(self._delayed, 0, study.tick_minutes)
        self._rest_minutes = np.maximum(study.budget.min_interval_minutes, tick_minutes)

    def react(
        self,
        frame: Frame,
        ledger: LedgerState,
        timers: RelayTimers | None,
        controls: Bools,
        events: Sequence[Event],
        minute: float,
    ) -> tuple[Commands | None, RelayTimers | None]:
        """Return the moves that the relays of `controls` make at this minute, and their timers."""
        system, flow, now = self._study.system, frame.reading.flow, 60 * frame.step + minute
        controls = controls & ~system.held
        free = controls & ~stuck_at(system, events, frame.step, minute) if events else controls
        ready_minute = ledger.moved_minute + self._rest_minutes
        if self._any_delayed:
            demand = self._relays.demand(flow, ledger.setting) * controls[system.part["devices"]]
            due_minute = np.maximum(now + self._relays.delay_minutes, ready_minute)
            if timers is not None:
                fired = ledger.moved_minute >= timers.due_minute - INSTANT_MINUTES
                running = (demand == timers.demand) & ~fired
                due_minute = np.where(running, timers.due_minute, due_minute)
            timers = RelayTimers(
                demand, np.where(self._delayed & (demand != 0), due_minute, np.inf)
            )
            ready_minute = np.where(self._delayed, timers.due_minute, ready_minute)
        able = free[system.part["devices"]] & (now >= ready_minute - INSTANT_MINUTES)
        moved, values = self._relays.react(
            flow, ledger.setting, frame.remaining * able, self._study.budget
        )
        return Commands(moved, values) if len(moved) else None, timers


def next_expiry(timers: RelayTimers | None, step: int, minute: float) -> float:
    """Return the first minute of hour `step`, after `minute`, at which a relay's delay ends."""
    if timers is None:
        return math.inf
    due_minute = np.round(timers.due_minute - 60 * step, 7)
    return float(due_minute[due_minute > minute].min(initial=np.inf))
