"""LU factors of a sparse matrix whose values change and whose pattern does not."""

import hashlib
import weakref
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Floats

if TYPE_CHECKING:
    from nbklu import KLUSolver32Real

HAS_KLU = find_spec("nbklu") is not None  # it is built for x86-64 Linux and Windows only
_RESIDUAL = 1e-6
# nbklu 0.3.0 leaks a solver that is dropped, and frees one twice that is closed. So each is kept
# for the next matrix of its pattern, which every network of one grid shares.
_IDLE: dict[bytes, list["KLUSolver32Real"]] = {}


def _analysed(matrix: csc_matrix) -> "KLUSolver32Real":
    from nbklu import KLUSolver32Real

    size, klu = matrix.shape[0], KLUSolver32Real(singular_as_error=True)
    klu.common.btf, klu.common.scale = 0, -1
    klu.analyze(size, matrix.indptr, matrix.indices)
    columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
    klu.factor((matrix.indices == columns).astype(float))  # the identity: diagonal pivots
    return klu


class Factors:
    """The pattern must be symmetric and hold the whole diagonal.

    KLU pivots on the diagonal, in an order that the pattern alone decides. That makes a new
    factorisation three times cheaper, and ties no result to an earlier matrix. SuperLU, which
    chooses its pivots, takes over for a matrix that this does not suit.
    """

    def __init__(self, matrix: csc_matrix) -> None:
        self._matrix, self._klu = matrix, None
        self.solve: Callable[[Floats], Floats]  # with the latest factors
        if HAS_KLU:
            pattern = hashlib.sha256(matrix.indptr.tobytes() + matrix.indices.tobytes()).digest()
            idle = _IDLE.setdefault(pattern, [])
            try:
                self._klu = idle.pop()
            except IndexError:
                self._klu = _analysed(matrix)
            weakref.finalize(self, idle.append, self._klu)

    def solve_afresh(self, b: Floats) -> Floats | None:
        """Factorise the matrix as it now is, and solve. None if it is singular."""
        if self._klu is not None:
            from nbklu import KLUSingularException

            with suppress(KLUSingularException):
                self._klu.refactor(self._matrix.data)
                self.solve = self._klu.solve
                x = self.solve(b)
                residual = self._matrix @ x - b
                if residual @ residual <= _RESIDUAL**2 * (b @ b):
                    return x
        try:
            self.solve = splu(self._matrix, "MMD_AT_PLUS_A", 1e-3, relax=1, panel_size=1).solve
        except RuntimeError:
            return None
        return self.solve(b)
