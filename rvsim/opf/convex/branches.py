"""The branches of the relaxation, in the branch flow model (Farivar and Low, 2013).

A *block* is a branch at one step of its tap. With U the voltage behind the from end's ideal
transformer and I the series current, its variables are w = |U|², p + jq = U·I* and m = |z|·|I|².
Every flow and every product of the end voltages is linear in them, and |z|·(p² + q²) = w·m is
relaxed to a cone. A branch is the sum of its blocks: in a real state all but one are zero, and
the sum is the convex hull of the tap's steps.
"""

import numpy as np
from scipy.sparse import csr_array

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.network import Network
from rvsim.opf.convex.program import ConicProgram
from rvsim.opf.convex.variables import Variables, interleaved, summed, times

Phasor = tuple[Complexes, Complexes]  # by block: a·U + b·I
_LOOSE_DROP_PU = 0.02  # across a branch, from current that no power accounts for


class BranchBlocks:
    """Rows are by live branch, in the order of `index`."""

    def __init__(
        self, network: Network, tap_values: list[Floats], vm_pu: Floats, variables: Variables
    ) -> None:
        branches, self._variables = network.grid.branches, variables
        self.index: Ints = np.flatnonzero(network.live_branches)
        self.from_bus, self.to_bus = branches.from_bus[self.index], branches.to_bus[self.index]
        steps = [tap_values[k] if k >= 0 else np.ones(1) for k in network.branch_tap[self.index]]
        self._branch = np.repeat(np.arange(len(steps)), [len(values) for values in steps])
        of, value = self.index[self._branch], np.concatenate([np.ones(0), *steps])
        near, far = network.unit_ratio[:, of] * value ** (-network.tap_power[[0, 3]][:, of] / 2)
        z_pu, y_from, y_to = network.ties.z_pu[of], branches.y_from_pu[of], branches.y_to_pu[of]
        self._size_pu, back = np.abs(z_pu), z_pu / network.ties.z_back_pu[of]

        outer_from, outer_to = network.outer_pu[:, of]
        self.v_from: Phasor = (near, 0 * near)
        self.v_to: Phasor = (far, -far * z_pu)
        self.i_from: Phasor = (y_from / near.conj() + outer_from * near, 1 / near.conj())
        y_to = y_to + outer_to * np.abs(far) ** 2
        self.i_to: Phasor = (y_to / far.conj(), -(back + y_to * z_pu) / far.conj())

        self._u_min_pu, self._u_max_pu = vm_pu[:, branches.from_bus[of]] / np.abs(near)
        drop_max_pu = self._u_max_pu + vm_pu[1, branches.to_bus[of]] / np.abs(far)
        self._m_max_pu = drop_max_pu**2 / self._size_pu
        self._w = variables.add(0.0, self._u_max_pu**2)
        # `least` takes these three together, which is far tighter than limits on each.
        self._p, self._q, self.m = (variables.add(0.0, np.zeros(len(of))) for _ in range(3))

    def product(self, first: Phasor, second: Phasor) -> csr_array:
        """Return the complex rows of one phasor times the conjugate of another."""
        (a, b), (c, d), rows = first, np.conj(second), self._variables.rows
        by_block = (
            rows(self._w, a * c)
            + rows(self._p, a * d + b * c)
            + rows(self._q, 1j * (a * d - b * c))
            + rows(self.m, b * d / self._size_pu)
        )
        return summed(by_block, self._branch, len(self.index))

    def require_cones(self, program: ConicProgram) -> None:
        rows, root = self._variables.rows, 2 * np.sqrt(self._size_pu)
        w, m = rows(self._w), rows(self.m)
        cone = interleaved(w + m, w - m, times(root, rows(self._p)), times(root, rows(self._q)))
        program.require("second-order", cone, 4)

    def series_power(self, branch: int) -> tuple[Floats, Floats]:
        """Return the coefficients of a branch's p and of its q."""
        blocks = self._branch == branch
        p, q = (self._variables.rows(k[blocks]).sum(axis=0) for k in (self._p, self._q))
        return p, q

    def loosest(self, x: Floats, count: int) -> Ints:
        """Return the branches whose current at `x` most exceeds what their power accounts for."""
        w, p, q, m, size_pu = (
            np.bincount(self._branch, values)
            for values in (x[self._w], x[self._p], x[self._q], x[self.m], self._size_pu)
        )
        mean_pu = size_pu / np.bincount(self._branch)
        excess_pu2 = mean_pu * (m - mean_pu * (p**2 + q**2) / np.maximum(w, 1e-9))
        order = np.argsort(-excess_pu2, kind="stable")[:count]
        return order[excess_pu2[order] > _LOOSE_DROP_PU**2]

    def require_flow_range(
        self, program: ConicProgram, branch: int, p_pu: Floats, q_pu: Floats
    ) -> None:
        """Cut off currents that a branch cannot carry with its p and q in these ranges.

        |I|²/w = (p/w)² + (q/w)², and each square lies below its chord over its range.
        """
        blocks = np.flatnonzero((self._branch == branch) & (self._u_min_pu > 0))
        rows, w_pu = (
            self._variables.rows,
            np.array([self._u_min_pu, self._u_max_pu])[:, blocks] ** 2,
        )
        w, size_pu = rows(self._w[blocks]), self._size_pu[blocks]
        room = -rows(self.m[blocks])
        for columns, limits_pu in ((self._p, p_pu), (self._q, q_pu)):
            low, high = (limits_pu[0] / w_pu).min(axis=0), (limits_pu[1] / w_pu).max(axis=0)
            power = rows(columns[blocks])
            program.require("nonnegative", power - times(low, w))
            program.require("nonnegative", times(high, w) - power)
            room += times(size_pu * (low + high), power) - times(size_pu * low * high, w)
        program.require("nonnegative", room)

    def least(self, residual: Floats, error: Floats) -> float:
        """Return the least of the terms in p, q and m, over |z|·(p² + q²) <= w_max·m <= its top."""
        on_m = residual[self.m] - error[self.m]
        on_s = np.hypot(*(np.abs(residual[k]) + error[k] for k in (self._p, self._q)))
        on_root, root_max = on_s * self._u_max_pu / np.sqrt(self._size_pu), np.sqrt(self._m_max_pu)
        inside = 2 * on_m * root_max > on_root
        root = np.divide(on_root, 2 * on_m, out=root_max.copy(), where=inside)
        return float((on_m * root**2 - on_root * root).sum())
