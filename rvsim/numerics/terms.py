"""Rows that are sums of terms T = c · f(x) · g(y) · h(z) · exp(j(θ - φ)), and their derivatives.

A factor is a whole power (x - knot)^p, or the rounded absolute value √((x - knot)² + rounding²).
A term's real part goes to one row and its imaginary part to another.

Every derivative of a term is again a product of three numbers, each a factor or one of its
derivatives, and of c · exp(j(θ - φ)) turned by a multiple of 90°. So the values, the Jacobian and
the Hessian are each a list of such products, made once by `rvsim.opf.terms`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.numerics.compiled import in_place, kernel, subroutine

Indices = NDArray[np.uint32]  # unsigned, so that compiled code does not test for negative indices
ROUNDED_ABS = 0  # in place of a power


class TermTable(NamedTuple):
    """Factor 0 is the number 1, and angle 0 is zero."""

    factor_variable: Indices
    factor_power: Ints
    factor_knot: Floats
    factor_rounding: Floats
    angle_variable: Indices
    coefficient: Complexes  # by term
    angles: Indices  # (terms, 2): θ and φ
    rows: Indices  # (terms, 2): of the real and the imaginary part; the row count for neither
    # Each (products, 5): where it is added, its place in `parts`, and three in `factors`.
    value_products: Indices
    jacobian_products: Indices
    hessian_products: Indices
    # Written by `evaluate`:
    factors: Floats  # each factor, its derivative and its second derivative
    parts: Floats  # the real part of j^k · c · exp(j(θ - φ)) for each term, k from 0 to 3


@in_place
@subroutine
def _add_products(products: Indices, parts: Floats, factors: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(len(products)):
        size = factors[products[k, 2]] * factors[products[k, 3]] * factors[products[k, 4]]
        out[products[k, 0]] += parts[products[k, 1]] * size


@subroutine
def _factor(offset: float, power: int, rounding: float) -> tuple[float, float, float]:
    if power == 1:
        return offset, 1.0, 0.0
    if power == ROUNDED_ABS:
        size = math.sqrt(offset * offset + rounding * rounding)
        return size, offset / size, rounding * rounding / (size * size * size)
    lowered, base = 1.0, offset if power > 0 else 1 / offset
    for _ in range(abs(power - 2)):
        lowered *= base
    return lowered * offset * offset, power * lowered * offset, power * (power - 1) * lowered


@kernel
def evaluate(table: TermTable, x: Floats, values: Floats) -> None:
    """Write the rows' values at `x`. The derivatives that follow are taken there."""
    factors, parts, angles = table.factors, table.parts, table.angles
    for k in range(1, len(table.factor_variable)):
        offset = x[table.factor_variable[k]] - table.factor_knot[k]
        found = _factor(offset, table.factor_power[k], table.factor_rounding[k])
        factors[3 * k], factors[3 * k + 1], factors[3 * k + 2] = found
    phasor = np.empty(len(table.angle_variable), np.complex128)
    phasor[0] = 1.0
    for k in range(1, len(phasor)):
        angle = x[table.angle_variable[k]]
        phasor[k] = complex(math.cos(angle), math.sin(angle))
    for k in range(len(angles)):
        c = table.coefficient[k] * phasor[angles[k, 0]] * phasor[angles[k, 1]].conjugate()
        parts[4 * k], parts[4 * k + 1] = c.real, -c.imag
        parts[4 * k + 2], parts[4 * k + 3] = -c.real, c.imag
    _add_products(table.value_products, parts, factors, values)


@in_place
@kernel
def jacobian(table: TermTable, entries: Floats) -> None:
    _add_products(table.jacobian_products, table.parts, table.factors, entries)


@kernel
def hessian(table: TermTable, weights: Floats, entries: Floats) -> None:
    """Write the lower triangle of the rows' Hessians, weighted and summed."""
    parts, rows, weighted = table.parts, table.rows, np.empty(len(table.parts))
    for k in range(len(rows)):
        of_real = weights[rows[k, 0]] if rows[k, 0] < len(weights) else 0.0
        of_imaginary = weights[rows[k, 1]] if rows[k, 1] < len(weights) else 0.0
        real = of_real * parts[4 * k] + of_imaginary * parts[4 * k + 3]
        turned = of_real * parts[4 * k + 1] + of_imaginary * parts[4 * k]
        weighted[4 * k], weighted[4 * k + 1] = real, turned
        weighted[4 * k + 2], weighted[4 * k + 3] = -real, -turned
    _add_products(table.hessian_products, weighted, table.factors, entries)
