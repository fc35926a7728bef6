"""The true grid of a run, and what happens to it over time. No method may see either."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from operator import or_
from typing import NamedTuple

from rvsim.arrays import Floats
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.plant.balanced import BalancedPlant
from rvsim.plant.interface import Plant
from rvsim.plant.model_error import LoadErrors, offsets_pu, with_errors
from rvsim.plant.true_load import TrueLoad
from rvsim.scenario.events import Event, next_edge, outages_at, with_load_steps
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import ModelError, Study


def true_system(study: Study, spec: RunSpec) -> System:
    """Return the grid that the run's plant has. Whatever solves a run's hour again uses it."""
    return _with_errors(study, spec.seed) if study.model_error else study.system


@lru_cache(4)
def _with_errors(study: Study, seed: int) -> System:
    assert study.model_error is not None
    return with_errors(study.system, study.model_error, seed)


def true_plant(study: Study, spec: RunSpec) -> Plant:
    return BalancedPlant(true_system(study, spec), spec.engine, spec.stability)


def next_change(study: Study, events: Sequence[Event], step: int, minute: float) -> float:
    """Return the next minute of an hour at which a tick or an event is due, or else 60."""
    next_tick = (minute // study.tick_minutes + 1) * study.tick_minutes
    return min(next_tick, next_edge(events, step, minute)) if events else next_tick


class Interval(NamedTuple):
    """The minutes of an hour through which one moment stands."""

    start: float
    end: float
    moment: Moment

    @property
    def hours(self) -> float:
        return (self.end - self.start) / 60


class Timeline:
    """The true load, outages and set points of a run, minute by minute."""

    def __init__(self, study: Study, spec: RunSpec, load: TrueLoad | None = None) -> None:
        self._study, self._first_hour = study, spec.first_hour
        self.load = load or TrueLoad(study)
        self._statuses = list(filter(None, (study.schedule, study.forced_outages)))
        error, system = study.model_error or ModelError(), study.system
        self._load_errors = (
            LoadErrors(system, error, spec.seed) if error.load_p or error.load_q else None
        )
        self._offset_pu = (
            offsets_pu(system, error, spec.seed)[system.vm_buses] if error.set_point_pu else None
        )

    def effective(self, orders: Floats) -> Floats:
        """Return the setting that the grid truly has under these orders."""
        if self._offset_pu is None:
            return orders
        setting = orders.copy()
        setting[self._study.system.part["vm"]] += self._offset_pu
        return setting

    def misplaced(self, moment: Moment) -> Moment:
        """Return a moment with its load shared among the buses as it truly is."""
        if self._load_errors is None:
            return moment
        injections = self._load_errors.applied(moment.injections, self._first_hour + moment.step)
        return replace(moment, injections=injections)

    def at(self, events: Sequence[Event], step: int, minute: float) -> Moment:
        grid = self._study.system.grid
        scheduled, _ = self.load.at(self._first_hour + step, minute)
        injections = with_load_steps(grid, events, step, minute, scheduled)
        outages = outages_at(grid, events, step, minute)
        for statuses in self._statuses:
            outages = statuses.at(self._first_hour + step, minute) | outages
        return self.misplaced(Moment(injections, outages, step))

    def intervals(
        self, events: Sequence[Event], step: int, start: float = 0.0, end: float = 60.0
    ) -> Iterator[Interval]:
        """Yield the moments between two minutes of an hour, from each tick or event to the next."""
        while start < end:
            until = min(next_change(self._study, events, step, start), end)
            yield Interval(start, until, self.at(events, step, start))
            start = until

    def mean_hours(self, steps: int) -> tuple[Moment, ...]:
        """Return what an open-loop plan knows: each hour's mean load and half past's events."""
        study, grid = self._study, self._study.system.grid
        rows = study.profile.actual_rows(self._first_hour, steps)
        return tuple(
            Moment(
                with_load_steps(grid, study.events, step, 30, study.profile.injections(grid, row)),
                reduce(
                    or_,
                    (statuses.in_hour(self._first_hour + step) for statuses in self._statuses),
                    outages_at(grid, study.events, step, 30),
                ),
                step,
            )
            for step, row in enumerate(rows)
        )
