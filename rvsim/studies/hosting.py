"""Hosting capacity: how far static generation can grow before a method breaks a limit more often.

Each trial plays the whole closed loop. Devices move in steps, so a larger scale may pass where a
smaller one fails: the search therefore climbs from 1, and then bisects below its first failure.
"""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rvsim.arrays import Bools
from rvsim.control.controller import OptimiserClass
from rvsim.feedback import Progress
from rvsim.loop.loop import Loop
from rvsim.loop.records import HourRecord
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.scenario.options import RunSpec
from rvsim.scenario.profile import Nominal
from rvsim.scenario.study import Study
from rvsim.scheduling.pool import Pool

MOST_SCALE = 1000.0
_CLIMB = 1.5
# The bracket closes to this ratio. The answer lies as far below it again, so that the tolerance
# of a violation cannot carry it past the limit itself.
_CLOSE = 1.004
_SIZES = ("p_mw", "q_mvar", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "rating_mva")


def grown(study: Study, units: Bools, scale: float) -> Study:
    """Return the study with these generators, and their inverters, `scale` times as large."""
    system, grid, factor = study.system, study.system.grid, np.where(units, scale, 1.0)
    sizes = {name: getattr(grid.generators, name) * factor for name in _SIZES}
    curves = {
        unit: tuple(
            (p * factor[unit], low * factor[unit], high * factor[unit]) for p, low, high in curve
        )
        for unit, curve in grid.q_curves.items()
    }
    grid = replace(grid, generators=replace(grid.generators, **sizes), q_curves=curves)
    inverters = [replace(i, rating_mva=i.rating_mva * factor[i.unit]) for i in system.inverters]
    own = study.profile.own_nominal
    return replace(
        study,
        system=replace(system, grid=grid, inverters=tuple(inverters)),
        profile=replace(
            study.profile, own_nominal=own and Nominal(own.load_mva, own.generation_mva * factor)
        ),
    )


@dataclass(frozen=True)
class Trial:
    """One closed loop at one scale: a point of a method's curve."""

    scale: float
    violation_hours: int
    new_violation_hours: int  # that the method does not have at a scale of 1
    vm_max_pu: float
    loss_mwh: float
    curtailed_mwh: float
    limit: str  # the worst breach in the first of the new hours
    kind: str
    time: str


Statuses = tuple[str, ...]  # by hour


class _Trials:
    """Plays one method at any scale. On Ray it is an actor."""

    def __init__(self, part: tuple[Study, Bools, RunSpec, OptimiserClass | None]) -> None:
        self._study, self._units, self._spec, self._own = part

    def __call__(self, task: tuple[float, Statuses] | None) -> tuple[Trial, Statuses] | None:
        if task is None:  # this method's search has ended
            return None
        (scale, today), spec = task, self._spec
        study = grown(self._study, self._units, scale)
        loop = Loop(
            study, spec, host_components(LocalRuntime(), study, spec, self._own, counting=False)
        )
        statuses, figures, new, breach = list[str](), [], 0, ("", "", "")
        while not loop.finished:
            statuses.append((hour := loop.play_hour()).status)
            figures.append((hour.vm_max_pu, hour.loss_mw, hour.means.get("curtailed_mw", 0.0)))
            if (
                today
                and hour.status not in ("ok", today[hour.step])
                and today[hour.step] != "failed"
            ):
                new, breach = new + 1, breach if new else _breach(hour)
        vm_pu, loss_mw, curtailed_mw = np.transpose(figures)
        totals = (
            float(np.fmax.reduce(vm_pu)),
            float(np.nansum(loss_mw)),
            float(np.nansum(curtailed_mw)),
        )
        broken = len(statuses) - statuses.count("ok")
        return Trial(scale, broken, new, *totals, *breach), tuple(statuses)


def _breach(hour: HourRecord) -> tuple[str, str, str]:
    if hour.status == "failed":
        return "the power flow has no solution", "collapse", hour.time
    return str(hour.violations[0]), hour.violations[0].kind, hour.time


def _scales() -> Generator[float, bool, float]:
    """Yield the scales to try, and be told whether each passed. Return the hosting capacity."""
    passed, failed = [1.0], math.inf
    while True:
        low = max(scale for scale in passed if scale < failed)
        if low >= MOST_SCALE:
            return low
        closed = failed <= low * _CLOSE
        scale = min(low * _CLIMB, MOST_SCALE) if failed == math.inf else math.sqrt(low * failed)
        scale = max(float(f"{low / _CLOSE:.4g}"), 1.0) if closed else scale
        if scale in passed or (yield scale):
            if closed:
                return scale
            passed.append(scale)
        else:
            failed = scale


def hosting_capacities(
    study: Study,
    units: Bools,
    methods: Sequence[tuple[RunSpec, OptimiserClass | None]],
    pool: Pool,
    progress: Progress,
) -> list[dict[str, Any]]:
    """Search for each method's capacity. The methods take their trials side by side."""
    searches, scales = [_scales() for _ in methods], dict[int, float]()
    with closing(pool.group(_Trials, [(study, units, *method) for method in methods])) as group:
        progress(0, len(methods))
        firsts = group.call([(1.0, ())] * len(methods))
        curves, today = [[trial] for trial, _ in firsts], [statuses for _, statuses in firsts]
        wanted = {k: next(search) for k, search in enumerate(searches)}
        while wanted:
            tasks = [(wanted[k], today[k]) if k in wanted else None for k in range(len(methods))]
            answers = group.call(tasks)
            for k in list(wanted):
                curves[k].append(trial := answers[k][0])
                try:
                    wanted[k] = searches[k].send(not trial.new_violation_hours)
                except StopIteration as ended:
                    scales[k] = ended.value
                    del wanted[k]
            progress(len(scales), len(methods))
    today_mw = installed_mw(study, units)
    return [
        _row(spec.method, scales[k], today_mw, sorted(curves[k], key=lambda trial: trial.scale))
        for k, (spec, _) in enumerate(methods)
    ]


def installed_mw(study: Study, units: Bools) -> float:
    return float(study.profile.nominal(study.system.grid).generation_mva.real[units].sum())


def _row(method: str, scale: float, today_mw: float, curve: list[Trial]) -> dict[str, Any]:
    at = next(trial for trial in curve if trial.scale == scale)
    beyond = next((trial for trial in curve if trial.new_violation_hours), None)
    return {
        "method": method,
        "scale": scale,
        "mw": scale * today_mw,
        "limit": beyond.limit if beyond else f"none up to a scale of {MOST_SCALE:g}",
        "limit_kind": beyond and beyond.kind,
        "limit_time": beyond and beyond.time,
        "violation_hours_today": curve[0].violation_hours,
        "curtailed_mwh": at.curtailed_mwh,
        "curve": [asdict(trial) for trial in curve],
    }
