"""Runs the local relays in time: which devices may move now, and when the next delay ends."""

import math
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.methods.baselines.feeder_relays import FeederRelays
from rvsim.methods.baselines.local import Relays
from rvsim.methods.registry import RELAYS, settings_of
from rvsim.scenario.events import INSTANT_MINUTES
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Study


@dataclass(frozen=True, eq=False)
class RelayTimers:
    """The delays that are running, by device."""

    demand: Ints  # the direction in which its relay wants to move, or 0
    due_minute: Floats  # from the run's start: when its delay ends; infinite if none is running


class TimedRelays:
    """A relay with a delay moves once its demand has lasted that long, and then starts timing anew.

    A relay without one moves at once, but at most once a tick.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._feeder = FeederRelays(study.system) if study.system.grid.feeder else None
        self._delayed = np.zeros(len(study.system.devices), bool)
        if self._feeder is None:
            self._relays = Relays(study.system, settings_of(study, RELAYS))
            self._delayed = self._relays.delay_minutes > 0
        self._any_delayed = bool(self._delayed.any())
        tick_minutes = np.where(self._delayed, 0, study.tick_minutes)
        self._rest_minutes = np.maximum(study.budget.min_interval_minutes, tick_minutes)

    def react(
        self,
        seen: Observation,
        setting: Floats,
        spent: Ints,
        moved_minute: Floats,
        timers: RelayTimers | None,
        controls: Bools,
        now: float,
    ) -> tuple[Ints, Floats, RelayTimers | None]:
        """Return the devices among `controls` that move, their new values, and the timers.

        Minutes count from the run's start.
        """
        system, budget, flow = self._study.system, self._study.budget, seen.flow
        controls = controls & ~system.held
        free, ready_minute = controls & ~seen.stuck, moved_minute + self._rest_minutes
        if self._any_delayed:
            demand = self._relays.demand(flow, setting) * controls[system.part["devices"]]
            due_minute = np.maximum(now + self._relays.delay_minutes, ready_minute)
            if timers is not None:
                fired = moved_minute >= timers.due_minute - INSTANT_MINUTES
                running = (demand == timers.demand) & ~fired
                due_minute = np.where(running, timers.due_minute, due_minute)
            timers = RelayTimers(
                demand, np.where(self._delayed & (demand != 0), due_minute, np.inf)
            )
            ready_minute = np.where(self._delayed, timers.due_minute, ready_minute)
        able = free[system.part["devices"]] & (now >= ready_minute - INSTANT_MINUTES)
        remaining = (budget.per_day - spent) * able
        if self._feeder:
            return *self._feeder.react(seen, setting, remaining, budget, now), timers
        return *self._relays.react(flow, setting, remaining, budget), timers


def next_expiry(timers: RelayTimers | None, step: int, minute: float) -> float:
    """Return the first minute of hour `step`, after `minute`, at which a relay's delay ends."""
    if timers is None:
        return math.inf
    due_minute = np.round(timers.due_minute - 60 * step, 7)
    return float(due_minute[due_minute > minute].min(initial=np.inf))
