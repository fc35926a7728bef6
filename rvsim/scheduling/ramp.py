"""Keeping a plan's voltage set points within `vm_ramp_pu` of the hour before."""

from collections.abc import Callable

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.system import System
from rvsim.scheduling.protocol import Request

Bounds = tuple[Floats, Floats]  # each control's lowest and highest value
# Solves an hour, given by index, within new ranges. Returns its setting and whether it is feasible.
Resolve = Callable[[int, Bounds], tuple[Floats, bool]]
_ROUNDING_PU = 1e-12


def within_ramp(system: System, bounds: Bounds, setting: Floats, hours: int) -> Bounds:
    """Return the ranges narrowed to the set points that are `hours` of ramp from `setting`.

    A set point that starts outside its range must enter it at once, whatever the ramp.
    """
    if system.vm_ramp_pu is None:
        return bounds
    vm, (low, high) = system.part["vm"], np.array(bounds)
    reach_pu = np.array([[-hours], [hours]]) * system.vm_ramp_pu
    low[vm], high[vm] = np.clip(setting[vm] + reach_pu, low[vm], high[vm])
    return low, high


def hour_bounds(system: System, request: Request, k: int) -> Bounds:
    """Return the controls' ranges in hour k, within reach of the present set points.

    In closed loop the later hours have no ramp, so that the next request can reuse their solutions.
    """
    bounds = request.bounds(system)
    return bounds if request.rolling and k else within_ramp(system, bounds, request.setting, k + 1)


def ramped(
    system: System, request: Request, settings: Floats, resolve: Resolve, hours: int
) -> Floats:
    """Return the settings with every set point within the ramp.

    Of the first `hours`, those that move too fast are solved again; later ones are only clipped.
    Going forwards in time can leave a set point too late for a limit. Then a backward pass is tried
    too, which starts to move in time.
    """
    if system.vm_ramp_pu is None:
        return settings
    vm, rows = system.part["vm"], range(len(settings))

    def sweep(plan: Floats, order: range) -> tuple[Floats, int]:
        plan, infeasible, neighbour = plan.copy(), 0, None
        for k in order:
            bounds = within_ramp(system, request.bounds(system), request.setting, k + 1)
            low, high = bounds if neighbour is None else within_ramp(system, bounds, neighbour, 1)
            outside = np.maximum(low - plan[k], plan[k] - high)[vm] > _ROUNDING_PU
            if k < hours and outside.any():
                found, feasible = resolve(k, (low, high))
                plan[k], infeasible = found, infeasible + (not feasible)
            plan[k, vm], neighbour = np.clip(plan[k, vm], low[vm], high[vm]), plan[k]
        return plan, infeasible

    forward, infeasible = sweep(settings, rows)
    if infeasible and hours > 1:
        backward, fewer = sweep(settings, rows[hours - 1 :: -1])
        if fewer < infeasible:
            return sweep(backward, rows)[0]
    return forward
