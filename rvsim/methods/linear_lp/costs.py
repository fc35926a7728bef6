"""The bounds and prices of one step's variables."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.system import System
from rvsim.methods.linear_lp.iterate import LpObjective, SlpIterate
from rvsim.methods.linear_lp.program import Costs

_PRICED_BANK_WEIGHT = 100.0  # a repair avoids banks whose Mvar have a price
_CURTAILMENT_WEIGHT = 100.0  # and curtails last, if that has a price


def step_bounds(
    point: SlpIterate, centre: Floats, box: Floats, inset_pu: float, price: float
) -> Costs:
    """Return bounds from the limits and from the step limits (32) in `box`, widened to the centre.

    A limit that the centre breaks is relaxed, and penalised at `price`. Dependent variables aim
    `inset_pu` inside their limits.
    """
    inset = np.minimum(inset_pu * point.stiffness, (point.high - point.low) / 4) * ~point.free
    least, most = point.low + inset - point.value, point.high - inset - point.value
    low, high = np.clip([np.minimum(box[0], centre), np.maximum(box[1], centre)], least, most)
    below, above, reach = centre < low - 1e-9, centre > high + 1e-9, (box[1] - box[0]) / 2
    extra = [
        np.where(below, centre - low - reach, 0.0),
        np.where(above, centre - high + reach, 0.0),
        (1.0 * above - below) * price / point.stiffness,
    ]
    return Costs(np.array([low, high, np.zeros(len(low))]), np.array(extra))


def with_objective(
    system: System, goal: LpObjective, point: SlpIterate, costs: Costs, gradient: Floats
) -> Costs:
    """Add the paper's objective (9) to the costs."""
    banks, paid, bend = _banks(system), np.zeros(len(gradient)), np.zeros(len(gradient))
    paid[banks], bend[banks] = goal.mw_per_mvar, goal.free_mvar / system.grid.base_mva
    left = np.where(bend == 0, -paid, 0.0)  # a reactor is compensation too
    return _piecewise(costs, bend - point.value, left, paid, goal.loss * gradient)


def with_least_movement(
    system: System, goal: LpObjective, point: SlpIterate, costs: Costs, centre: Floats
) -> Costs:
    """Add the free variables' distance from the centre to the costs, as the objective."""
    effort = point.free / point.stiffness
    effort[_banks(system)] *= np.where(np.asarray(goal.mw_per_mvar) > 0, _PRICED_BANK_WEIGHT, 1.0)
    lowering = effort.copy()
    if system.weights.curtailment:
        caps = len(system.grid.buses) + system.part["p"].start + np.flatnonzero(system.p_is_cap)
        lowering[caps] *= _CURTAILMENT_WEIGHT
    return _piecewise(costs, centre, -lowering, effort, np.zeros(len(effort)))


def _banks(system: System) -> slice:
    size, banks = len(system.grid.buses), system.part["shunt"]
    return slice(size + banks.start, size + banks.stop)


def _piecewise(costs: Costs, at: Floats, left: Floats, right: Floats, slope: Floats) -> Costs:
    """Add the price `slope`, plus `left` below the breakpoint `at` and `right` above it."""
    low, high, _ = costs.main
    at, bent = np.clip(at, low, high), left != right
    main = np.where(bent, [low, at, left], costs.main)
    extra = np.where(bent, [np.zeros(len(at)), high - at, right], costs.extra)
    main[2] += slope
    extra[2] += slope
    return Costs(main, extra)
