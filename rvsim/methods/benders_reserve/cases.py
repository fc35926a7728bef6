"""Building the problem that the searches solve from a request's hour."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.growth import growth_of
from rvsim.flow.margins import Margins
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.scoring import ReserveCase
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.opf.problem import Problem
from rvsim.scheduling.hourly import scheduled
from rvsim.scheduling.pool import SolverCache


def clipped(system: System, hour: Moment, setting: Floats, low: Floats, high: Floats) -> Floats:
    """Return the nearest setting within the ranges, with scheduled values in place of NaN."""
    low, high = system.bounds_at(hour.injections, low, high)
    return np.clip(scheduled(system, hour.injections, setting), low, high)


def initial_case(
    solvers: SolverCache,
    hour: Moment,
    present: Floats,
    bounds: tuple[Floats, Floats],
    margins: Margins,
    settings: Settings,
) -> tuple[ReserveCase, Floats]:
    """Return the case with its direction of growth, and a starting setting (the paper's step a).

    Where the present setting has no power flow, the one of least loss takes its place.
    """
    system, engine = solvers.system, solvers.flow(hour.outages)
    bounds = system.bounds_at(hour.injections, *bounds)
    setting = clipped(system, hour, present, *bounds)
    flow = engine.solve(hour.injections, setting)
    if not flow.converged:
        rescue = solvers.opf(hour.outages).solve(Problem(hour, *bounds, margins))
        if rescue.solved:
            setting = system.placed(rescue.setting, system.positions(rescue.setting))
            flow = engine.solve(hour.injections, rescue.setting)
    supply = settings.growth if flow.converged else "proportional"
    growth = growth_of(engine.network, hour.injections, flow, supply, settings.buses)
    case = with_least_cost_caps(solvers, ReserveCase(hour, *bounds, margins, growth, "reserve"))
    return case, np.clip(setting, case.low, case.high) if case.cap_bounds else setting


def with_least_cost_caps(solvers: SolverCache, case: ReserveCase) -> ReserveCase:
    """Return the case with each curtailment cap pinned where the hour costs least.

    Curtailing frees Mvar and unloads lines, but the search must not buy margin with energy.
    """
    system, p = solvers.system, solvers.system.part["p"]
    if not len(system.curtailable):
        return case
    low, high = case.low.copy(), case.high.copy()
    low[p], high[p] = cap_bounds = case.cap_bounds or (case.low[p], case.high[p])
    problem = Problem(case.hour, low, high, case.margins)
    best = solvers.opf(case.hour.outages).solve(problem)
    caps_mw = np.clip(best.setting[p], *cap_bounds) if best.solved else cap_bounds[1]
    low[p], high[p] = (np.where(system.p_is_cap, caps_mw, limit) for limit in cap_bounds)
    if case.needed_caps_mw is None:
        case = replace(case, needed_caps_mw=float(caps_mw[system.p_is_cap].sum()))
    return replace(case, low=low, high=high, cap_bounds=cap_bounds)
