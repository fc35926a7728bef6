"""The optimality conditions of a nonlinear program, and Newton's equations for them.

The program minimises Σ y_r · f_r(x) over its first rows, subject to bounds on the variables and on
the other rows c(x). With the bounds condensed as `rvsim.numerics.barrier` describes, a step solves

    [ H + Σ_x + δ·M    Jᵀ     ] [dx]   [ Q_x - ∇L            ]
    [ J               -1/Σ_c  ] [dy] = [ Q_c / Σ_c           ]

where an equality row has 0 for 1/Σ_c and its residual on the right. The matrix has one negative
eigenvalue for each row exactly when H + Σ + δ·M is positive definite along the constraints, so the
factors tell whether δ = 0 will do, and whether a point is a minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.numerics.barrier import HARD, HIGH, LOW, Inequalities, condense, expand, multipliers
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.ldl import BlockPattern, factorise, solve
from rvsim.numerics.terms import Indices, TermTable, hessian, jacobian

_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-8, 1e-11  # keep the pivots of flat directions from being zero
_NO_BOUND = 1e-30  # Σ of a row that has no bound
_LARGEST_DELTA = 1e12


class Program(NamedTuple):
    """A nonlinear program's terms, and the pattern of its Newton matrix."""

    table: TermTable
    jacobian_rows: Indices
    jacobian_columns: Indices
    matrix: BlockPattern  # its entries are the Hessian's, then the constraints' Jacobian's
    metric: Floats  # M, by variable: 1 for a voltage, less for what may move further


class Newton(NamedTuple):
    """The equations at one point. Arrays are by quantity: the variables, then the constraints."""

    fixed: Bools  # a fixed variable or an equality
    level: Floats  # what it is fixed at
    multiplier: Floats  # of its bounds
    stiffness: Floats  # Σ
    gradient: Floats  # by variable: ∇L without the bounds' multipliers
    nudge: Floats  # added to the right-hand side
    step: Floats  # dx, then dy
    jacobian: Floats
    entries: Floats
    blocks: Floats


@subroutine
def newton_of(program: Program, limits: Floats, gradient: Floats) -> Newton:
    size, matrix = limits.shape[2], program.matrix
    fixed, level = np.empty(size, np.bool_), np.empty(size)
    for k in range(size):
        level[k] = limits[LOW, HARD, k]
        fixed[k] = level[k] == limits[HIGH, HARD, k]
    return Newton(
        fixed,
        level,
        np.empty(size),
        np.empty(size),
        gradient,
        np.zeros(size),
        np.zeros(size),
        np.empty(len(program.jacobian_rows)),
        np.empty(len(matrix.rows)),
        np.empty(4 * (len(matrix.column_start) - 1 + len(matrix.block_row))),
    )


@in_place
@subroutine
def linearise(program: Program, bounds: Inequalities, newton: Newton, y: Floats) -> float:
    """Take the first derivatives. Return the largest error in ∇L = 0, or NaN."""
    fixed, _, multiplier, stiffness, gradient = newton[:5]
    first, rows, columns = newton.jacobian, program.jacobian_rows, program.jacobian_columns
    multipliers(bounds, multiplier, stiffness)
    for k in range(len(gradient), len(fixed)):
        if not fixed[k]:
            y[k + len(y) - len(fixed)] = multiplier[k]
    jacobian(program.table, first)
    for k in range(len(gradient)):
        gradient[k] = 0.0
    for k in range(len(first)):
        gradient[columns[k]] += first[k] * y[rows[k]]
    largest = total = 0.0
    for k in range(len(gradient)):
        total += gradient[k] + multiplier[k]
        if not fixed[k]:
            largest = max(largest, abs(gradient[k] + multiplier[k]))
    return largest if math.isfinite(total) else math.nan


@subroutine
def convexify(program: Program, newton: Newton, y: Floats, delta: float, last: float) -> float:
    """Factorise with the first δ, from `delta` up, that gives a minimum's inertia, or return inf.

    The search begins near `last`, the latest δ that was needed (Wächter and Biegler, section 3.1).
    """
    fixed, stiffness, entries, first = (
        newton.fixed,
        newton.stiffness,
        newton.entries,
        newton.jacobian,
    )
    matrix, n, diagonal = program.matrix, len(program.metric), np.empty(len(fixed))
    rows, columns, second = matrix.rows, matrix.columns, 0
    while second < len(rows) and rows[second] < n:
        second += 1
    hessian(program.table, y, entries[:second])
    for k in range(second):
        if fixed[rows[k]] or fixed[columns[k]]:
            entries[k] = 0.0
    for k in range(second, len(entries)):
        entries[k] = 0.0 if fixed[columns[k]] else first[k + len(first) - len(entries)]
    for k in range(n, len(fixed)):
        diagonal[k] = -_DUAL_SHIFT - (0.0 if fixed[k] else 1 / (stiffness[k] + _NO_BOUND))
    while delta < _LARGEST_DELTA:
        for k in range(n):
            shifted = stiffness[k] + _PRIMAL_SHIFT + delta * program.metric[k]
            diagonal[k] = 1.0 if fixed[k] else shifted
        if factorise(matrix, entries, diagonal, newton.blocks) == len(fixed) - n:
            return delta
        delta = max(1e-5, last / 3, (4 if last else 16) * delta)
    return math.inf


@subroutine
def find_step(
    program: Program, bounds: Inequalities, newton: Newton, v: Floats
) -> tuple[float, float, float]:
    """Solve for the step towards the inequalities' targets.

    Return the longest primal and dual lengths that stay inside, and the step's size in the metric.
    """
    fixed, level, multiplier, stiffness, gradient, nudge, step = newton[:7]
    metric, n, pull, work = program.metric, len(gradient), np.empty(len(v)), np.empty(len(v))
    condense(bounds, v, pull)
    for k in range(n):
        work[k] = 0.0 if fixed[k] else pull[k] - gradient[k] - multiplier[k] + nudge[k]
    for k in range(n, len(v)):
        work[k] = level[k] - v[k] if fixed[k] else pull[k] / (stiffness[k] + _NO_BOUND)
    solve(program.matrix, newton.blocks, work, step)
    squared = 0.0
    for k in range(n):
        work[k], squared = step[k], max(squared, metric[k] * step[k] * step[k])
    for k in range(n, len(v)):
        work[k] = (step[k] + pull[k]) / (stiffness[k] + _NO_BOUND)
    primal, dual = expand(bounds, work)
    return primal, dual, math.sqrt(squared)


@subroutine
def nudge_downhill(program: Program, newton: Newton, size: float) -> None:
    """Make the next steps also go `size` along a direction of negative curvature.

    At a symmetric saddle, such as parallel transformers on equal taps, the gradient has no part in
    that direction. With δ just large enough, inverse iteration finds it.
    """
    fixed, _, multiplier, _, gradient, nudge, step = newton[:7]
    metric, reach, slope = program.metric, 1.0, 0.0
    for k in range(len(metric)):
        step[k] = 0.0 if fixed[k] else math.sin(k * k)
    for _ in range(4):
        for k in range(len(metric)):
            nudge[k] = metric[k] * step[k] / reach
        solve(program.matrix, newton.blocks, nudge, step)
        reach, slope = 1e-300, 0.0
        for k in range(len(metric)):
            reach = max(reach, abs(step[k]) * math.sqrt(metric[k]))
            slope += step[k] * (gradient[k] + multiplier[k])
    for k in range(len(metric)):
        nudge[k] *= (-size if slope > 0 else size) / reach
