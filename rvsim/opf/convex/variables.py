"""The relaxation's variables, and affine functions of them as the rows of sparse matrices."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, vstack

from rvsim.arrays import Floats, Ints
from rvsim.opf.convex.program import Cone, ConicProgram


class Variables:
    """Column 0 is the constant 1. Add every variable before making any row."""

    def __init__(self) -> None:
        self.low: Floats = np.zeros(1)
        self.high: Floats = np.zeros(1)

    def __len__(self) -> int:
        return len(self.low)

    def add(self, low: ArrayLike, high: ArrayLike) -> Ints:
        """Return the columns of new variables. Their limits serve the proof: they hold at every
        feasible point, but are no constraints."""
        first = len(self)
        low, high = np.broadcast_arrays(low, high)
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        return np.arange(first, len(self))

    def rows(self, columns: Ints, factor: ArrayLike = 1.0) -> csr_array:
        """Return a row for each column: that variable times `factor`."""
        count = len(columns)
        values = np.broadcast_to(factor, count).copy()
        return csr_array((values, columns, np.arange(count + 1)), (count, len(self)))

    def constants(self, values: ArrayLike) -> csr_array:
        return self.rows(np.zeros(np.size(values), np.int64), values)


def times(factors: ArrayLike, rows: csr_array) -> csr_array:
    """Return each row multiplied by its factor."""
    return csr_array(diags_array(np.asarray(factors) * 1.0) @ rows) if rows.shape[0] else rows


def summed(rows: csr_array, group: Ints, groups: int) -> csr_array:
    """Return the sum of the rows in each group."""
    count = len(group)
    return csr_array((np.ones(count), (group, np.arange(count))), (groups, count)) @ rows


def interleaved(*parts: csr_array) -> csr_array:
    """Return the first row of each part, then the second of each, and so on."""
    order = np.arange(len(parts) * parts[0].shape[0]).reshape(len(parts), -1).T.ravel()
    return vstack(parts, format="csr")[order]


def require_range(program: ConicProgram, rows: csr_array, low: Floats, high: Floats) -> None:
    """Keep each row between its limits, which may be equal or infinite."""
    equal = low == high
    for kind, sign, limit, wanted in (
        ("zero", 1, low, equal),
        ("nonnegative", 1, low, ~equal & np.isfinite(low)),
        ("nonnegative", -1, high, ~equal & np.isfinite(high)),
    ):
        chosen = np.flatnonzero(wanted)
        count = len(chosen)
        constants = csr_array(
            (limit[chosen], np.zeros(count, int), np.arange(count + 1)), (count, rows.shape[1])
        )
        program.require(cast(Cone, kind), sign * (rows[chosen] - constants))
