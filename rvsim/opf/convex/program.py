"""A conic program, solved by Clarabel, and the lower bound that its dual point proves.

Each constraint says that an affine function s(x) lies in a cone K. All the cones are self-dual, so
for any z in K and any feasible x, z·s(x) >= 0, and cost(x) >= cost(x) − z·s(x). The right side is
affine in x. Its least value over a set that holds every feasible x is a lower bound, however far
z is from optimal (Jansson, Chaykin and Keil, 2007).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import clarabel
import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from rvsim.arrays import Floats

Cone = Literal["zero", "nonnegative", "second-order", "semidefinite"]
# From the coefficients of x and their rounding errors to the least that they can sum to.
Least = Callable[[Floats, Floats], float]

_ROUNDING = 64 * np.finfo(float).eps  # relative to the summed size of a sum's terms
# A dual point that is shrunk a little leaves some of the cost to cover its own errors.
_DUAL_SHARES = (1.0, *(1 - np.logspace(-7, 0, 15)))
_CLARABEL_CONES = {
    "zero": clarabel.ZeroConeT,
    "nonnegative": clarabel.NonnegativeConeT,
    "second-order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
}


@dataclass(frozen=True, eq=False)
class Proof:
    """A lower bound on a conic program's optimum, proven by a dual point."""

    bound: float  # inf where no x is feasible
    converged: bool  # the bound holds either way
    x: Floats  # the solver's last point, with the constant 1 first


class ConicProgram:
    """Rows are affine functions of x: sparse matrices whose first column is the constant."""

    def __init__(self) -> None:
        self._rows: list[csr_array] = []
        self._cones: list[tuple[Cone, int, int]] = []  # kind, dimension, number of such cones

    def require(self, kind: Cone, rows: csr_array, dimension: int | None = None) -> None:
        """Put the rows in one cone, or in as many cones of `dimension` as they fill.

        A semidefinite cone's rows are its upper triangle by columns, with √2 off the diagonal.
        """
        if count := rows.shape[0]:
            dimension = dimension or count
            self._rows.append(rows)
            self._cones.append((kind, dimension, count // _length(kind, dimension)))

    def prove(self, cost: Floats, bias: Floats, least: Least, iterations: int = 200) -> Proof:
        """Return a lower bound on `cost`. The solver minimises `cost - bias`, which leaves a
        positive residual on variables that have a lower limit but no useful upper one."""
        rows = vstack(self._rows, format="csc")
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, iterations, 1
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.static_regularization_constant = 1e-7  # ten times the default: smaller residuals
        cones = [
            _CLARABEL_CONES[kind](dimension)
            for kind, dimension, count in self._cones
            for _ in range(count)
        ]
        size, constant = rows.shape[1] - 1, rows[:, [0]].toarray().ravel()
        found = clarabel.DefaultSolver(
            csc_array((size, size)), (cost - bias)[1:], -rows[:, 1:], constant, cones, settings
        ).solve()
        dual = np.array(found.z)
        dual = self._into_cones(dual if np.isfinite(dual).all() else np.zeros(len(dual)))

        weighted, sizes = dual @ rows, np.abs(dual) @ abs(rows)

        def bound(of: Floats, share: float) -> float:
            residual, error = of - share * weighted, _ROUNDING * (np.abs(of) + share * sizes)
            return float(residual[0] - error[0]) + least(residual, error)

        # A bound above zero on the constant zero is a contradiction, so nothing is feasible.
        infeasible = bound(0 * cost, 1.0) > 0
        best = np.inf if infeasible else np.nanmax([bound(cost, share) for share in _DUAL_SHARES])
        converged = infeasible or str(found.status) in ("Solved", "AlmostSolved")
        return Proof(float(best), converged, np.append(1.0, found.x))

    def _into_cones(self, dual: Floats) -> Floats:
        """Move a dual point into the cones, where rounding has left it just outside."""
        start = 0
        for (kind, dimension), alike in groupby(self._cones, lambda cone: cone[:2]):
            length = _length(kind, dimension)
            stop = start + length * sum(count for *_, count in alike)
            z, start = dual[start:stop].reshape(-1, length), stop
            if kind == "nonnegative":
                np.maximum(z, 0.0, out=z)
            elif kind == "second-order":
                z[:, 0] = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1) * (1 + _ROUNDING))
            elif kind == "semidefinite":
                column, row = np.tril_indices(dimension)
                matrices = np.zeros((len(z), dimension, dimension))
                matrices[:, row, column] = z / np.where(row == column, 1, np.sqrt(2))
                values = np.linalg.eigvalsh(matrices, "U")
                lack = dimension * _ROUNDING * np.abs(values).max(axis=1) - values[:, 0]
                z[:, row == column] += np.maximum(lack, 0.0)[:, None]
        return dual


def _length(kind: Cone, dimension: int) -> int:
    return dimension * (dimension + 1) // 2 if kind == "semidefinite" else dimension
