"""Each hour's best setting with continuous devices."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp.iterate import Case
from rvsim.methods.linear_lp.slp import SlpResult, SlpTask
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.hour_cache import HourCache

_SAME_DRIFT = 0.03  # in closed loop, hours this much alike share one relaxed solution


@dataclass(frozen=True, eq=False)
class RelaxedHour:
    """An hour's best setting with continuous devices."""

    case: Case
    setting: Floats | None  # None: the case has no power flow


def relaxed_hours(
    solver: SlpSolver, cases: list[Case], setting: Floats, known: list[RelaxedHour], rolling: bool
) -> tuple[list[RelaxedHour], dict[RelaxedHour, SlpResult]]:
    """Return a relaxed solution for each case, and the results of those that had to be solved.

    With nothing known, the case of median load goes first, and starts the others.
    """
    cache = HourCache(known, _SAME_DRIFT if rolling else 0.0, lambda hour: hour.case, _distance)
    wanted = sorted(
        cache.missing(cases), key=lambda case: case.moment.injections.load_mva.real.sum()
    )
    first = [wanted.pop(len(wanted) // 2)] if wanted and not known else []
    results: dict[RelaxedHour, SlpResult] = {}
    for wave in (first, wanted):
        tasks = [_task(solver, case, setting, cache.entries) for case in wave]
        for case, result in zip(wave, solver.solve(tasks), strict=True):
            cache.entries.append(RelaxedHour(case, result.point.setting if result.point else None))
            results[cache.entries[-1]] = result
    return [cache.nearest(case) for case in cases], results


def _distance(case: Case, other: Case) -> float:
    alike = (
        case.moment.outages == other.moment.outages
        and case.margins.close_to(other.margins)
        and np.array_equal([case.low, case.high], [other.low, other.high], equal_nan=True)
    )
    return case.moment.injections.drift(other.moment.injections) if alike else np.inf


def _task(solver: SlpSolver, case: Case, setting: Floats, known: list[RelaxedHour]) -> SlpTask:
    """Return a task that starts from the nearest relaxed solution, but the hour's own MW."""
    starts = [
        (
            case.moment.injections.drift(k.case.moment.injections)
            + (k.case.moment.outages != case.moment.outages),
            k.setting,
        )
        for k in known
        if k.setting is not None
    ]
    distance, start = min(starts, key=lambda pair: pair[0], default=(1.0, setting))
    if len(solver.system.p_units):
        distance, start = 1.0, start.copy()
        start[solver.system.part["p"]] = np.nan
    return solver.task(case, start, distance=distance)
