"""Events: outages, load steps, stuck devices and telemetry faults."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Bools
from rvsim.errors import nearest
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Grid, Outages
from rvsim.grid.system import System

EventKind = Literal[
    "branch_outage",  # target: a branch label
    "generator_outage",  # target: a generator label
    "load_step",  # target: a bus number, or "" for all; amount: the factor on its load
    "stuck_device",  # target: a device id
    "sensor_noise",  # target: a pattern of point ids; amount: standard deviation, in their unit
    "sensor_bias",  # amount: the offset
    "telemetry_loss",  # amount: the probability that an update is lost
    "telemetry_delay",  # amount: hours, rounded up, unless the event has `delay_seconds`
]
INSTANT_MINUTES = 1e-6  # two times this close are the same instant
TELEMETRY_KINDS = ("sensor_noise", "sensor_bias", "telemetry_loss", "telemetry_delay")


@dataclass(frozen=True)
class Event:
    """Something that happens to the plant or its sensors, unannounced, for a stretch of a run."""

    kind: EventKind
    step: int  # counted from the run's first hour
    hours: int | None = None  # with neither this nor `minutes`, it lasts until the run ends
    target: str = ""
    amount: float = 0.0
    minute: float = 0.0  # of the hour `step`, at which it starts
    minutes: float | None = None  # how long it lasts, beyond any `hours`
    delay_seconds: float = 0.0  # simulated

    @property
    def end(self) -> tuple[float, float]:
        """The step and the minute at which it ends."""
        if self.hours is None and self.minutes is None:
            return math.inf, 0.0
        hours, minute = divmod(self.minute + (self.minutes or 0.0), 60)
        return self.step + (self.hours or 0) + hours, minute

    def active(self, step: int, minute: float) -> bool:
        return (self.step, self.minute) <= (step, minute) < self.end

    def __str__(self) -> str:
        return f"{self.kind.replace('_', ' ')} {self.target}".rstrip()


def event_error(system: System, event: Event) -> str | None:
    """Return why the event is invalid on this system, or None if it is valid."""
    grid = system.grid
    if event.step < 0 or (event.hours is not None and event.hours < 1):
        return "an event starts at step 0 or later and lasts an hour or more"
    if not math.isfinite(event.amount) or (event.amount < 0 and event.kind != "sensor_bias"):
        return f"the amount must be a finite number, 0 or more, not {event.amount}"
    if event.kind == "telemetry_loss" and event.amount > 1:
        return f"a probability is from 0 to 1, not {event.amount}"
    if event.kind in TELEMETRY_KINDS:
        return None
    noun, known = {
        "branch_outage": ("branch", tuple(grid.branches_named)),
        "generator_outage": ("generator", grid.generator_labels),
        "load_step": ("bus", ("", *map(str, grid.bus_index), *grid.buses.name * bool(grid.feeder))),
        "stuck_device": ("device", system.ids[system.part["devices"]]),
    }[event.kind]
    if event.target not in known:
        return f"there is no {noun} {event.target!r}; {nearest(event.target, filter(None, known))}"
    return None


def next_edge(events: Iterable[Event], step: int, minute: float) -> float:
    """Return the first later minute of hour `step` at which an event starts or ends, or else 60."""
    edges = (edge for event in events for edge in ((event.step, event.minute), event.end))
    return min((at for hour, at in edges if hour == step and at > minute), default=60.0)


def _targets(events: Iterable[Event], kind: EventKind, step: int, minute: float) -> list[Event]:
    return [event for event in events if event.kind == kind and event.active(step, minute)]


def outages_at(grid: Grid, events: Sequence[Event], step: int, minute: float) -> Outages:
    if not events:
        return INTACT
    return grid.outages(
        (event.target for event in _targets(events, "branch_outage", step, minute)),
        (event.target for event in _targets(events, "generator_outage", step, minute)),
    )


def stuck_at(system: System, events: Iterable[Event], step: int, minute: float) -> Bools:
    """Return a mask, by control, of the devices that are stuck."""
    stuck = np.zeros(len(system.ids), bool)
    for event in _targets(events, "stuck_device", step, minute):
        stuck[system.index[event.target]] = True
    return stuck


def with_load_steps(
    grid: Grid, events: Iterable[Event], step: int, minute: float, injections: Injections
) -> Injections:
    """Scale the loads by the active load steps. The slack bus covers the difference."""
    for event in _targets(events, "load_step", step, minute):
        load_mva = injections.load_mva.copy()
        load_mva[:, grid.buses_named(event.target) if event.target else slice(None)] *= event.amount
        injections = replace(injections, load_mva=load_mva)
    return injections
