"""A primal-dual interior-point method for a nonconvex program, made for warm starts.

Each iteration takes Mehrotra's predictor and corrector from one factorisation. Its safeguards:

- The Hessian is shifted until the factors have a minimum's inertia, so each step goes downhill.
- A step is halved until it lowers the infeasibility or the barrier objective, which is the test of
  a filter line search against the current point (Wächter and Biegler, 2006).
- A step that had to be cut damps the next, as in Levenberg and Marquardt's method.

A point is returned only if the optimality conditions hold in finite numbers, and the factors show
a minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.numerics.barrier import (
    HARD,
    HIGH,
    LOW,
    Inequalities,
    cost_change,
    inequalities_of,
    residuals,
    start_centred,
    start_from_duals,
)
from rvsim.numerics.compiled import in_place, kernel, subroutine
from rvsim.numerics.kkt import (
    Newton,
    Program,
    convexify,
    find_step,
    linearise,
    newton_of,
    nudge_downhill,
)
from rvsim.numerics.terms import TermTable, evaluate

OPTIMAL, STALLED, OUT_OF_ITERATIONS, NOT_FINITE, NOT_A_MINIMUM, STOPPED = range(6)

_FEASIBLE = 1e-7  # the largest residual of a constraint
# These four grow with the multipliers, once their mean is above 100:
_STATIONARY, _COMPLEMENTARY, _LEAST_MU = 1e-5, 1e-7, 1e-8
_FLAT = 1e-3  # a shift up to this still shows a minimum
_TO_BOUNDARY = 0.995
_LONGEST_STEP = 0.2  # in the program's metric
_SMALL_MOVE = 1e-3
_HALVINGS = 12
_SHORT = 0.02  # of a full step
_SADDLE_STEPS = 3  # after this many shifted steps in a row, the shift alone may be the brake
_LEAST_DAMPING, _MOST_DAMPING = 1e-3, 10.0
_NEARLY_FEASIBLE = 1e-4  # a step that ends with less infeasibility in all is always taken


class Start(NamedTuple):
    """How to begin, and how long to go on."""

    from_duals: bool  # or else centred, with each broken limit on its slack
    push: float  # the least slack of an inequality
    mu: float
    per_infeasibility: float  # μ grows by this times the start's summed infeasibility
    per_error: float  # μ does not fall below this times the error in ∇L = 0
    iterations: int
    patience: int  # this many short steps in a row are a stall
    looseness: float = 1.0  # a factor on the tolerances of optimality, but not of feasibility


class Point(NamedTuple):
    """The start, which the solution replaces."""

    x: Floats
    y: Floats  # by row: the objective's weights, then the constraints' multipliers
    bound_duals: Floats  # by variable: lower less upper
    values: Floats  # by row
    gradient: Floats  # of Σ y · row


@kernel
def minimise(
    program: Program, limits: Floats, start: Start, point: Point, stop: Bools
) -> tuple[int, int]:
    """Return the status and the number of iterations. Another thread may set `stop[0]`."""
    x, y, bound_duals, _, gradient = point
    bounds, newton = inequalities_of(limits), newton_of(program, limits, gradient)
    v, trial = np.empty(limits.shape[2]), np.empty(limits.shape[2])
    objective = _begin(program.table, limits, start, bounds, newton, point, v)
    total, largest = _infeasibility(bounds, newton, v, 0.0)
    most, moved = max(10 * total, 1.0), math.inf
    delta = least = last_delta = damping = 0.0
    concave_steps = short_steps = 0
    for iteration in range(start.iterations):
        if stop[0]:
            return STOPPED, iteration
        error = linearise(program, bounds, newton, y)
        mu, widest, scale = _complementarity(bounds, y)
        scale *= start.looseness
        if not math.isfinite(error + mu + total + objective):
            return NOT_FINITE, iteration
        stationary = max(error / _STATIONARY, widest / _COMPLEMENTARY) <= scale
        done, flat = stationary and largest <= _FEASIBLE, _FLAT * scale
        # After a short step, the last factors speak for this point too.
        if not (done and moved < _SMALL_MOVE and delta <= flat):
            least = flat if stationary else damping
            delta = convexify(program, newton, y, least, last_delta)
        concave = delta > least
        if done and delta <= flat:
            for k in range(len(x)):
                x[k] = v[k]
                bound_duals[k] = gradient[k] if newton.fixed[k] else -newton.multiplier[k]
            return OPTIMAL, iteration
        if delta == math.inf:
            return NOT_A_MINIMUM, iteration
        concave_steps = concave_steps + 1 if concave else 0
        last_delta = delta if delta > least else last_delta

        newton.nudge.fill(0.0)
        if stationary and not concave:
            _restore_only(bounds, newton)
        else:
            if concave and (
                stationary or (concave_steps >= _SADDLE_STEPS and moved < 2 * _SMALL_MOVE)
            ):
                nudge_downhill(program, newton, _LONGEST_STEP / 10)
            # A barrier far below the error would pin the iterates to the wrong bounds.
            least_mu = max(_LEAST_MU * scale, min(mu, start.per_error * error), mu / 2 * concave)
            mu = _predict(program, bounds, newton, v, mu, least_mu, _LEAST_MU * scale)
        length, dual_length, size = find_step(program, bounds, newton, v)
        inside = min(_TO_BOUNDARY * length, 1.0)
        length = min(inside, _LONGEST_STEP / size)
        for halving in range(_HALVINGS + 1):
            reached = _move(program.table, v, newton.step, length, point, trial)
            left, largest = _infeasibility(bounds, newton, trial, length)
            if (
                left <= max((1 - 1e-4 * length) * total, _NEARLY_FEASIBLE)
                or (left <= most and reached - objective + cost_change(bounds, mu, length) < 0)
                or halving == _HALVINGS  # all but standing still, and the damping turns the next
            ):
                break
            length /= 2
        short_steps = short_steps + 1 if length < _SHORT else 0
        if short_steps == start.patience:
            return STALLED, iteration
        if length < inside:
            damping = min(4 * max(delta, _LEAST_DAMPING), _MOST_DAMPING * scale)
        else:
            damping = damping / 8 if damping > _LEAST_DAMPING else 0.0
        _advance(bounds, newton, y, length, min(_TO_BOUNDARY * dual_length, 1.0))
        v, trial, objective, total, moved = trial, v, reached, left, length * size
    return OUT_OF_ITERATIONS, start.iterations


@subroutine
def _begin(
    table: TermTable,
    limits: Floats,
    start: Start,
    bounds: Inequalities,
    newton: Newton,
    point: Point,
    v: Floats,
) -> float:
    """Write the quantities at the start, and the inequalities' pairs. Return the objective."""
    x, y, bound_duals, _, _ = point
    for k in range(len(x)):
        v[k] = min(max(x[k], limits[LOW, HARD, k]), limits[HIGH, HARD, k])
        newton.multiplier[k] = -bound_duals[k]
    objective, mu = _move(table, v, newton.step, 0.0, point, v), start.mu
    for k in range(len(x), len(v)):
        newton.multiplier[k] = y[k + len(y) - len(v)]
        if newton.fixed[k]:
            mu += start.per_infeasibility * abs(v[k] - newton.level[k])
    if start.from_duals:
        start_from_duals(bounds, v, newton.multiplier, start.push * math.sqrt(mu / start.mu), mu)
    else:
        start_centred(bounds, v, start.push, mu)
    return objective


@subroutine
def _move(
    table: TermTable, v: Floats, step: Floats, length: float, point: Point, trial: Floats
) -> float:
    """Write the quantities `length` along the step into `trial`. Return the objective there."""
    x, y, _, values, _ = point
    for k in range(len(x)):
        trial[k] = v[k] + length * step[k]
    evaluate(table, trial, values)
    for k in range(len(x), len(v)):
        trial[k] = values[k + len(y) - len(v)]
    objective = 0.0
    for k in range(len(x) + len(y) - len(v)):
        objective += y[k] * values[k]
    return objective


@in_place
@subroutine
def _infeasibility(
    bounds: Inequalities, newton: Newton, v: Floats, length: float
) -> tuple[float, float]:
    """Return the sum and the largest of the residuals of the equalities and the inequalities."""
    (total, largest), fixed, level = residuals(bounds, v, length), newton.fixed, newton.level
    for k in range(len(newton.gradient), len(v)):
        if fixed[k]:
            total, largest = total + abs(v[k] - level[k]), max(largest, abs(v[k] - level[k]))
    return total, largest


@in_place
@subroutine
def _complementarity(bounds: Inequalities, y: Floats) -> tuple[float, float, float]:
    """Return the mean and the largest product of a pair, and the scale of the dual tolerances."""
    primal, dual, total, largest, multipliers = bounds.primal, bounds.dual, 0.0, 0.0, 0.0
    for k in range(len(primal)):
        total, largest = total + primal[k] * dual[k], max(largest, primal[k] * dual[k])
    for k in range(len(y)):
        multipliers += abs(y[k])
    return total / max(len(primal), 1), largest, max(1.0, multipliers / len(y) / 100)


@in_place
@subroutine
def _restore_only(bounds: Inequalities, newton: Newton) -> None:
    """Aim the next step at the constraints alone.

    Along a flat, curved valley, a step towards the exact minimum is long. It gains nothing, and
    breaks the constraints anew.
    """
    for k in range(len(newton.gradient)):
        newton.nudge[k] = newton.gradient[k] + newton.multiplier[k]
    for k in range(len(bounds.target)):
        bounds.target[k] = bounds.primal[k] * bounds.dual[k]


@subroutine
def _predict(
    program: Program,
    bounds: Inequalities,
    newton: Newton,
    v: Floats,
    mu: float,
    least: float,
    final: float,
) -> float:
    """Try a step to the `final` μ, and write the corrector's targets from it. Return their μ.

    A step to μ = 0 would never vanish, and its correction could hold the iterates off the solution.
    """
    primal, dual, primal_step, dual_step, target = bounds[4:9]
    target.fill(final)
    length, dual_length, size = find_step(program, bounds, newton, v)
    length, dual_length, reached = (
        min(length, 1.0, _LONGEST_STEP / size),
        min(dual_length, 1.0),
        0.0,
    )
    for k in range(len(primal)):
        reached += (primal[k] + length * primal_step[k]) * (dual[k] + dual_length * dual_step[k])
    mu = max(least, mu * min(1.0, reached / (mu * len(primal) + 1e-300)) ** 3)
    # A predictor that was cut short overstates the second-order term.
    trust = math.sqrt(length * dual_length)
    for k in range(len(primal)):
        target[k] = mu - trust * primal_step[k] * dual_step[k]
    return mu


@in_place
@subroutine
def _advance(
    bounds: Inequalities, newton: Newton, y: Floats, length: float, dual_length: float
) -> None:
    primal, dual, primal_step, dual_step = bounds[4:8]
    step = newton.step
    for k in range(len(newton.gradient), len(step)):
        y[k + len(y) - len(step)] += dual_length * step[k]
    for k in range(len(primal)):
        primal[k] += length * primal_step[k]
        dual[k] += dual_length * dual_step[k]
