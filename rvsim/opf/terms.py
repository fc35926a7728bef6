"""Sums of terms T = c · x^p · y^q · z^r · exp(j(θ - φ)), with exact sparse derivatives.

Every power and squared current in polar form is such a sum, so one pair of formulas serves all.
With u = (p/x, q/y, r/z, j, -j), the logarithmic derivative of T:

    ∂T/∂v_i = T u_i        ∂²T/∂v_i∂v_k = T u_i u_k, and for a power T u_i (p - 1)/x where i = k.

x, y and z must stay positive.
"""

from dataclasses import dataclass, fields

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints, real_sum_by

NONE = -1  # in place of a row or a variable


@dataclass(frozen=True, eq=False)
class Terms:
    coefficient: Complexes
    variables: Ints  # (5, terms): x, y, z, θ, φ
    powers: Floats  # (3, terms)
    rows: Ints  # (2, terms): where the real and the imaginary part are added


def terms(
    coefficient: Complexes,
    rows: tuple[Ints | int, Ints | int],
    factors: list[tuple[Ints, Floats | float]],
    angles: tuple[Ints, Ints] | None = None,
) -> Terms:
    """Terms from up to three (variable, power) factors."""
    count = len(coefficient)
    variables, powers = np.full((5, count), NONE), np.zeros((3, count))
    for slot, (variable, power) in enumerate(factors):
        powers[slot] = np.where(variable == NONE, 0, power)
        variables[slot] = np.where(powers[slot] == 0, NONE, variable)
    if angles is not None:
        variables[3:] = angles
    both = np.array([np.broadcast_to(row, count) for row in rows])
    return Terms(coefficient.astype(complex), variables, powers, both)


def joined(parts: list[Terms]) -> Terms:
    return Terms(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(Terms)))


@dataclass(frozen=True, eq=False)
class Linear:
    rows: Ints
    variables: Ints
    coefficient: Floats


def _slots(rows: Ints, columns: Ints, width: int) -> tuple[Ints, Ints, Ints]:
    """The distinct entries, sorted by row, and which of them each given one is."""
    keys, slot = np.unique(rows * width + columns, return_inverse=True)
    return keys // width, keys % width, slot


class Functions:
    """Rows of terms plus a linear part. Call `move_to`, then ask for values and derivatives."""

    def __init__(self, table: Terms, linear: Linear, rows: int, variables: int) -> None:
        self.coefficient = table.coefficient.copy()
        self._table, self._rows, count = table, rows, len(table.coefficient)
        self._linear = linear
        # Real and imaginary parts alternate in a complex array's float view.
        self._value_rows = np.concatenate([table.rows.T.ravel() % (rows + 1), linear.rows])
        self._x = np.ones(variables + 1)  # NONE indexes the last, so it is a factor of 1
        self._u = np.empty((8, count), complex)  # u, then (p - 1)/x for the diagonal
        self._u[3], self._u[4] = 1j, -1j
        self._powered = np.flatnonzero(table.powers.ravel())
        self._bases = table.variables[:3].ravel()[self._powered]
        self._exponents = table.powers.ravel()[self._powered]
        self._factors = np.ones((3, count))
        self._angled = np.flatnonzero(table.variables[3] != NONE)
        self._angles = table.variables[3:, self._angled]
        self._prepare_jacobian(variables, count)
        self._prepare_hessian(variables, count)

    def _prepare_jacobian(self, width: int, count: int) -> None:
        table, linear = self._table, self._linear
        part, slot, term = np.nonzero((table.rows != NONE)[:, None] & (table.variables != NONE))
        self._first = 2 * (slot * count + term) + part
        rows = np.concatenate([table.rows[part, term], linear.rows])
        columns = np.concatenate([table.variables[slot, term], linear.variables])
        self.jacobian_rows, self.jacobian_columns, self._jacobian_slot = _slots(
            rows, columns, width
        )

    def _prepare_hessian(self, width: int, count: int) -> None:
        variables = self._table.variables
        used = variables != NONE
        i, k, term = np.nonzero(used[:, None] & used & np.tri(5, dtype=bool)[:, :, None])
        self._left = i * count + term
        self._right = np.where((i == k) & (i < 3), k + 5, k) * count + term
        a, b = variables[i, term], variables[k, term]
        # A branch from a bus to itself has one variable in two slots: both halves count.
        self._twice = np.flatnonzero((a == b) & (i != k))
        self.hessian_rows, self.hessian_columns, self._hessian_slot = _slots(
            np.maximum(a, b), np.minimum(a, b), width
        )

    def move_to(self, x: Floats) -> None:
        self._x[:-1] = x
        self._factors.ravel()[self._powered] = self._x[self._bases] ** self._exponents
        self._t = self.coefficient * self._factors.prod(axis=0)
        self._t[self._angled] *= np.exp(1j * (x[self._angles[0]] - x[self._angles[1]]))
        self._tu: Complexes | None = None

    def values(self) -> Floats:
        linear = self._linear.coefficient * self._x[self._linear.variables]
        parts = np.concatenate([self._t.view(float), linear])
        return real_sum_by(self._value_rows, parts, self._rows + 1)[:-1]

    def _first_derivatives(self) -> Complexes:
        if self._tu is None:
            inverse = 1 / self._x[self._table.variables[:3]]
            self._u[:3] = self._table.powers * inverse
            self._u[5:] = self._u[:3] - inverse
            self._tu = self._u[:5] * self._t
        return self._tu

    def jacobian(self) -> Floats:
        first = self._first_derivatives().ravel().view(float)[self._first]
        entries = np.concatenate([first, self._linear.coefficient])
        return real_sum_by(self._jacobian_slot, entries, len(self.jacobian_rows))

    def hessian(self, weights: Floats) -> Floats:
        """The lower triangle of the rows' Hessians, weighted and summed."""
        real, imaginary = np.append(weights, 0.0)[self._table.rows]
        weighted = (self._first_derivatives() * (real - 1j * imaginary)).ravel()
        second = (weighted[self._left] * self._u.ravel()[self._right]).real
        second[self._twice] *= 2
        return real_sum_by(self._hessian_slot, second, len(self.hessian_rows))
