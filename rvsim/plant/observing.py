"""Turns a true frame into the observation that methods and relays get."""

from collections.abc import Sequence

from rvsim.grid.injections import Injections
from rvsim.plant.interface import Frame
from rvsim.scenario.events import Event, stuck_at
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Study


def observed(
    study: Study, frame: Frame, deviation: Injections | None, events: Sequence[Event]
) -> Observation:
    stuck = stuck_at(study.system, events, frame.step, frame.minute)
    return Observation(frame.moment, frame.reading.flow, deviation, stuck)
