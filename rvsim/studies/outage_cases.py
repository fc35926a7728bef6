"""The state whose outages an N-1 study tries: a grid's file, a scenario's hour or a run's."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import accumulate
from typing import Any

from rvsim.errors import InputError, option, range_faults, refuse
from rvsim.flow.contingencies import BaseCase
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.plant.truth import Timeline, true_system
from rvsim.results.export.point import stored_hour, stored_start
from rvsim.results.states import stored_states
from rvsim.scenario.options import RunSpec
from rvsim.scenario.security import Security
from rvsim.scenario.study import Study
from rvsim.store.store import Store


@dataclass(frozen=True, eq=False)
class Subject:
    """A system in one state. `facts` say which: none for a grid as its file gives it."""

    system: System
    point: BaseCase
    security: Security | None = None
    facts: dict[str, Any] = field(default_factory=dict)


def as_in_file(system: System) -> Subject:
    return Subject(
        system, BaseCase(Moment(at_factor(system.grid), system.grid.idle), system.initial)
    )


def of_scenario(study: Study, step: int | None, minute: float | None) -> Subject:
    """Return an hour of the profile, by default its peak, before any method or event has acted."""
    system, profile = study.system, study.profile
    if step is None:
        step = int(profile.load_factors(system.grid, profile.actual).argmax())
    if faults := range_faults("step", step, 0, len(profile.times) - 1):
        raise InputError(*faults)
    spec = RunSpec(kind="plan", first_hour=0, steps=step + 1)
    moment = Timeline(replace(study, model_error=None), spec).at((), step, minute or 0.0)
    setting = study.record.start(system, step, False) if study.record else system.initial
    facts = _facts(study, step, profile.time(step), minute)
    return Subject(system, BaseCase(moment, setting), study.security, facts)


def of_run(store: Store, step: int | None, minute: float | None) -> Subject:
    """Return the true state of a run's hour: at this minute, or else its last."""
    if step is None:
        raise refuse(store.folder, option("step"), f"name the hour, as in {option('step', 0)}")
    hour, system = stored_hour(store, step), true_system(store.study, store.spec)
    point = BaseCase(
        hour.moment, hour.setting, stored_start(Network(system, hour.moment.outages), hour)
    )
    if minute is not None:
        ((_, states),) = stored_states(store, [step])
        ended = sum(60 * end <= minute + 1e-9 for end in accumulate(one.share for one in states))
        state = states[min(ended, len(states) - 1)]
        point = replace(point, moment=state.moment, setting=state.setting)
    return Subject(
        system, point, store.study.security, _facts(store.study, step, hour.time, minute)
    )


def _facts(study: Study, step: int, time: str, minute: float | None) -> dict[str, Any]:
    time = (datetime.fromisoformat(time) + timedelta(minutes=minute or 0)).isoformat()
    return {"scenario": study.name, "step": step, "time": time}
