"""The polar Newton method (Tinney and Hart, 1967), on a Jacobian whose pattern never changes.

With W_ik = V_i conj(Y_ik V_k), its row sum N, and C the load that is a constant current:

    S = N + C |V| - S_given
    ∂S_i/∂θ_k = j (δ_ik N_i - W_ik)        |V_k| ∂S_i/∂|V_k| = δ_ik (N_i + C_i |V_i|) + W_ik

Every bus has two rows, P and Q, and two columns, θ and |V|. A known angle or magnitude is pinned
by a huge diagonal entry, so a unit that reaches its limit costs no new analysis of the pattern.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_matrix

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.factors import Factors

PINNED = 1e30
_FACTORISATIONS = 20
# Factors serve again after a step that cut the mismatch to this share.
_REUSE_BELOW = 0.03
_NEAR_PU = 0.1
_DIVERGED_PU = 1e12


class Newton:
    """For one pattern of `ybus`, whose values may change between hours."""

    def __init__(self, ybus: csc_matrix, movable: Bools) -> None:
        self._ybus, counts = ybus, np.diff(ybus.indptr)
        self._rows = ybus.indices.astype(np.int64)
        self._columns = np.repeat(np.arange(len(movable)), counts)
        # A complex number fills the P and Q rows of one bus in one column.
        self._by_angle = np.arange(ybus.nnz) + ybus.indptr[self._columns]
        self._by_magnitude = self._by_angle + counts[self._columns]
        diagonal = self._rows == self._columns
        self._own_angle, self._own_magnitude = (
            self._by_angle[diagonal],
            self._by_magnitude[diagonal],
        )
        self._diagonal = np.stack([2 * self._own_angle, 2 * self._own_magnitude + 1], 1).ravel()
        buses = np.empty(2 * ybus.nnz, np.int32)
        buses[self._by_angle] = buses[self._by_magnitude] = self._rows
        rows = np.stack([2 * buses, 2 * buses + 1], axis=1).ravel()
        starts = np.append(0, np.cumsum(np.repeat(2 * counts, 2))).astype(np.int32)
        size = 2 * len(movable)
        self._jacobian = csc_matrix((np.zeros(len(rows)), rows, starts), (size, size))
        self._factors = Factors(self._jacobian)
        self._movable = movable

    def solve(
        self,
        v_pu: Complexes,
        given_pu: Complexes,
        current_pu: Complexes | None,
        holding: Bools,
        tolerance_pu: float,
        will_switch: Callable[[Complexes, Complexes], bool] | None = None,
    ) -> tuple[Complexes, Complexes] | None:
        """The voltages and S, from a start that has the known angles and magnitudes.

        It stops early on a near solution that `will_switch` says the caller is going to reject.
        """
        unknown = np.empty(2 * len(v_pu))
        unknown[0::2], unknown[1::2] = self._movable, self._movable & ~holding
        pins, last_pu, factorisations = self._diagonal[unknown == 0], 0.0, 0
        with np.errstate(all="ignore"):
            while True:
                net_pu = v_pu * (self._ybus @ v_pu).conj()
                drawn_pu = net_pu if current_pu is None else net_pu + current_pu * np.abs(v_pu)
                s_pu = drawn_pu - given_pu
                mismatch = s_pu.view(float) * unknown
                worst_pu = np.abs(mismatch).max()
                if worst_pu < tolerance_pu:
                    return v_pu, s_pu
                if (
                    will_switch
                    and factorisations
                    and worst_pu < _NEAR_PU
                    and will_switch(v_pu, s_pu)
                ):
                    return v_pu, s_pu
                step: Floats | None
                if worst_pu < _REUSE_BELOW * last_pu and worst_pu < _NEAR_PU:
                    step = self._factors.solve(mismatch)
                elif factorisations < _FACTORISATIONS and worst_pu < _DIVERGED_PU:
                    self._fill(v_pu, net_pu, drawn_pu, pins)
                    step, factorisations = self._factors.solve_afresh(mismatch), factorisations + 1
                else:
                    step = None
                if step is None:
                    return None
                v_pu, last_pu = v_pu * (1 - step[1::2]) * np.exp(-1j * step[0::2]), worst_pu

    def _fill(self, v_pu: Complexes, net_pu: Complexes, drawn_pu: Complexes, pins: Ints) -> None:
        terms = v_pu[self._rows] * (self._ybus.data * v_pu[self._columns]).conj()
        entries = self._jacobian.data.view(complex)
        entries[self._by_angle], entries[self._by_magnitude] = -1j * terms, terms
        entries[self._own_angle] += 1j * net_pu
        entries[self._own_magnitude] += drawn_pu
        self._jacobian.data[pins] = PINNED
