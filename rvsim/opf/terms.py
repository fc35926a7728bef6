"""The model's terms, and the lists of products from which `rvsim.numerics.terms` evaluates them.

Every power and squared current in polar form is a sum of terms c · x^p · y^q · z^r · exp(j(θ - φ)).
Equipment that is written as such terms gets its exact sparse derivatives, in both solvers.
"""

from dataclasses import dataclass, fields
from itertools import combinations_with_replacement

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.numerics import terms as kernels

NONE = -1  # in place of a row or a variable
Rows = tuple[Ints | int, Ints | int]  # where the real and the imaginary part are added
Factors = list[tuple[Ints, Floats | float]]  # up to three variables, each with a whole power


@dataclass(frozen=True, eq=False)
class Terms:
    """Products of variables, whose sums are the model's objective and constraints."""

    coefficient: Complexes
    variables: Ints  # (5, terms): x, y, z, θ, φ
    powers: Floats  # (3, terms)
    rows: Ints  # (2, terms)
    knot: Floats  # subtracted from x
    rounding: Floats  # above 0, x's factor is √((x - knot)² + rounding²)


def terms(
    coefficient: Complexes | Floats,
    rows: Rows,
    factors: Factors,
    angles: tuple[Ints, Ints] | None = None,
    knot: Floats | float = 0.0,
    rounding: Floats | float = 0.0,
) -> Terms:
    count = len(coefficient)
    variables, powers = np.full((5, count), NONE), np.zeros((3, count))
    for slot, (variable, power) in enumerate(factors):
        powers[slot] = np.where(variable == NONE, 0, power)
        variables[slot] = np.where(powers[slot] == 0, NONE, variable)
    if angles is not None:
        variables[3:] = angles
    both, zeros = np.empty((2, count), np.int64), np.zeros(count)
    both[0], both[1] = rows
    return Terms(zeros + 0j + coefficient, variables, powers, both, zeros + knot, zeros + rounding)


def linear(coefficient: Floats | float, row: Ints | int, variable: Ints) -> Terms:
    return terms(np.full(len(variable), coefficient), (row, NONE), [(variable, 1)])


def joined(parts: list[Terms]) -> Terms:
    return Terms(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(Terms)))


class Functions:
    """Rows of terms. The derivatives are taken where `values` was last called."""

    def __init__(self, given: Terms, rows: int, variables: int) -> None:
        self.rows, self.variables = rows, variables
        factor, self._factor = _distinct_factors(given)
        angle_variable, angles = np.unique(
            np.append(NONE, given.variables[3:]), return_inverse=True
        )
        used, reaches = given.variables != NONE, given.rows != NONE

        # An imaginary part is the real part of the term turned by -90°, or three times by 90°.
        part, term = np.nonzero(reaches)
        values = self._products(given.rows[part, term], term, 3 * part)
        part, slot, term = np.nonzero(reaches[:, None] & used)
        self.jacobian_rows, self.jacobian_columns, entry = _entries(
            given.rows[part, term], given.variables[slot, term], variables
        )
        first = self._products(entry, term, 3 * part, slot)
        term, i, k = _second_derivatives(given)
        a, b = given.variables[i, term], given.variables[k, term]
        self.hessian_rows, self.hessian_columns, entry = _entries(
            np.maximum(a, b), np.minimum(a, b), variables
        )
        self.table = kernels.TermTable(
            factor[0].astype(np.int64).astype(np.uint32),
            factor[1].astype(np.int64),
            factor[2].copy(),
            factor[3].copy(),
            angle_variable.astype(np.uint32),
            given.coefficient.copy(),
            angles[1:].reshape(2, -1).T.astype(np.uint32, order="C"),
            (given.rows.T % (rows + 1)).astype(np.uint32, order="C"),
            values,
            first,
            self._products(entry, term, 0, i, k),
            factors=np.ones(3 * factor.shape[1]),
            parts=np.zeros(4 * len(given.coefficient)),
        )

    def _products(self, out: Ints, term: Ints, turns: Ints | int, *by: Ints) -> kernels.Indices:
        """List the products for terms that are differentiated by the variables in slots `by`."""
        factors = 3 * self._factor[:, term]
        for slot in by:
            factors += slot == np.arange(3)[:, None]
            turns = turns + (slot == 3) + 3 * (slot == 4)  # ∂/∂θ multiplies by j, and ∂/∂φ by -j
        return np.vstack([out, 4 * term + turns % 4, factors]).T.astype(np.uint32, order="C")

    def knots_of(self, term: Ints) -> Ints:
        """Return where in `table.factor_knot` the knots of these terms are."""
        return self._factor[0, term]

    def values(self, x: Floats) -> Floats:
        kernels.evaluate(self.table, x, values := np.empty(self.rows))
        return values

    def jacobian(self) -> Floats:
        kernels.jacobian(self.table, entries := np.empty(len(self.jacobian_rows)))
        return entries

    def hessian(self, weights: Floats) -> Floats:
        """Return the lower triangle of the rows' Hessians, weighted and summed."""
        kernels.hessian(self.table, weights, entries := np.empty(len(self.hessian_rows)))
        return entries


def _distinct_factors(given: Terms) -> tuple[Floats, Ints]:
    """Return the factors as (variable, power, knot, rounding), and each term's three among them.

    The first is the number 1.
    """
    every = np.zeros((4, *given.powers.shape))
    every[0], every[1] = given.variables[:3], given.powers
    every[2, 0], every[3, 0] = given.knot, given.rounding
    every[1, 0, given.rounding > 0] = kernels.ROUNDED_ABS
    every[1:, given.variables[:3] == NONE] = 0
    every = np.column_stack([[NONE, 0, 0, 0], every.reshape(4, -1)])
    order = np.lexsort(every[::-1])
    new = np.append(True, np.diff(every[:, order]).any(axis=0))
    index = np.empty(len(order), np.int64)
    index[order] = np.cumsum(new) - 1
    return every[:, order[new]], index[1:].reshape(3, -1)


def _second_derivatives(given: Terms) -> tuple[Ints, Ints, Ints]:
    """Return the term and the two slots of each product in the Hessian's lower triangle."""
    variables, found = given.variables, []
    used = (variables != NONE) & (given.rows != NONE).any(axis=0)
    for i, k in combinations_with_replacement(range(5), 2):
        both = used[i] & used[k]
        if i == k < 3:
            both &= (given.powers[i] != 1) | (given.rounding > 0) & (i == 0)
        # A branch from a bus to itself has one variable in two slots: both halves count.
        twice = both & (variables[i] == variables[k]) & (i != k)
        term = np.append(np.flatnonzero(both), np.flatnonzero(twice))
        found.append([term, np.full(len(term), i), np.full(len(term), k)])
    term, first, second = np.concatenate(found, axis=1)
    return term, first, second


def _entries(rows: Ints, columns: Ints, width: int) -> tuple[Ints, Ints, Ints]:
    """Return the distinct entries, sorted by row, and which of them each given one is."""
    keys, entry = np.unique(rows * width + columns, return_inverse=True)
    return keys // width, keys % width, entry
