"""Building a `RunSpec` from a user's options, with every fault reported at once."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import get_args

from rvsim.errors import Fault, InputError, choice_faults, option, range_faults
from rvsim.flow.engines import EngineName
from rvsim.methods.registry import NAMES, methods_for, traits
from rvsim.opf.problem import SolverName
from rvsim.scenario.options import RunKind, RunOptions, RunSpec, Variant
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import Study

MAX_SEED = 2**32 - 1
_MOST_DAYS = 36_600
_LAST_START = date(2199, 12, 31)  # as in load files; the longest run then ends within the calendar


def make_spec(
    study: Study, kind: RunKind, options: RunOptions, own_method: bool = False
) -> RunSpec:
    """Return the checked spec. With `own_method`, the method is the caller's optimiser."""
    profile, method = study.profile, options.method
    faults = [
        *choice_faults("method", method, (method,) if own_method else NAMES),
        *choice_faults("variant", options.variant, get_args(Variant)),
        *choice_faults("engine", options.engine, get_args(EngineName)),
        *choice_faults("solver", options.solver, get_args(SolverName)),
        *range_faults("seed", options.seed, 0, MAX_SEED),
    ]
    if traits(method).replays and study.record is None:
        cause = f"{method} plays a history; add [history], or series of set points or positions"
        faults.append(Fault(study.name, option("method"), cause))
    faults += _feeder_faults(study, options) if study.system.grid.feeder else []
    first = steps = 0
    try:
        first = _first_hour(profile, options.start)
    except ValueError as error:
        faults.append(Fault(study.name, option("start"), str(error)))
    try:
        whole_list = kind == "plan" and profile.repeats
        steps = len(profile.times) if whole_list else _hours_in(study, first, options.days)
    except ValueError as error:
        faults.append(Fault(study.name, option("days"), str(error)))
    if faults:
        raise InputError(*faults)
    start, days = profile.span(first, steps)
    checked = vars(replace(options, start=start, days=days))
    return RunSpec(**checked, kind=kind, first_hour=first, steps=steps)


def _feeder_faults(study: Study, options: RunOptions) -> list[Fault]:
    cause, plain = (
        "needs rvsim's balanced model, and the grid is an unbalanced feeder",
        RunOptions(),
    )
    keys = [k for k in ("engine", "solver", "stability") if vars(options)[k] != vars(plain)[k]]
    faults = [Fault(study.name, option(key), f"this {cause}") for key in keys]
    if not traits(options.method).feeders:
        cause = f"{options.method} {cause}; use {', '.join(methods_for(study))}"
        faults.append(Fault(study.name, option("method"), cause))
    return faults


def _first_hour(profile: Profile, start: str | None) -> int:
    if start is None:
        return 0
    try:
        day = date.fromisoformat(str(start))
    except ValueError:
        raise ValueError(f"{start!r} is not a date; write it as 2024-01-31") from None
    count = len(profile.times)
    first, last = (date.fromisoformat(profile.day(hour)) for hour in (0, count - 1))
    if day > _LAST_START:
        raise ValueError(f"a run starts on {_LAST_START} at the latest, not on {day}")
    lap = max((day - first).days, 0) // ((last - first).days + 1) if profile.repeats else 0
    for hour in range(lap * count, (lap + 1) * count):
        if profile.day(hour) == day.isoformat():
            return hour
    span = f"starts on {first}" if profile.repeats else f"runs from {first} to {last}"
    raise ValueError(f"the load has no {day}: it {span}")


def _hours_in(study: Study, first: int, days: int) -> int:
    """Return the number of hours until the clock shows the same time `days` days later.

    A history may end within the last day.
    """
    profile = study.profile
    if not 1 <= days <= _MOST_DAYS:
        raise ValueError(f"it is from 1 to {_MOST_DAYS}, not {days}")

    def clock(hour: int) -> datetime:
        return datetime.fromisoformat(profile.time(hour)).replace(tzinfo=None)

    end, hour = clock(first) + timedelta(days=days), first
    while profile.has(hour, 1) and clock(hour) < end:
        hour += 1
    reached = clock(hour - 1) + timedelta(hours=1)
    if (
        profile.has(hour, 1)
        or reached >= end
        or (study.record and end - reached < timedelta(days=1))
    ):
        return hour - first
    raise ValueError(
        f"the load has {hour - first} hours from {profile.day(first)}, which is "
        f"{(reached - clock(first)).days} whole days; {days} were asked for"
    )
