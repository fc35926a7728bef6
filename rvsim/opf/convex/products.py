"""The entries of W = V·V*, their ties to the branches, and a semidefinite cone for each clique."""

from functools import lru_cache
from itertools import combinations, groupby

import numpy as np
from scipy.sparse import csr_array

from rvsim.arrays import Floats, Ints
from rvsim.grid.network import Network
from rvsim.opf.convex.branches import BranchBlocks
from rvsim.opf.convex.cliques import chordal_cliques
from rvsim.opf.convex.program import ConicProgram
from rvsim.opf.convex.variables import Variables, require_range, times


@lru_cache(4)
def cliques_of(network: Network) -> list[list[int]]:
    """Return the cliques of three buses or more, smallest first. A branch is its own cone."""
    branches, live = network.grid.branches, network.live_branches
    cliques = chordal_cliques(network.size, branches.from_bus[live], branches.to_bus[live])
    return sorted((clique for clique in cliques if len(clique) > 2), key=len)


class VoltageProducts:
    """W has an entry for each bus, and for each pair that a branch or a kept clique joins."""

    def __init__(
        self, network: Network, vm_pu: Floats, largest_clique: int, variables: Variables
    ) -> None:
        self._network, self._vm_pu, self._variables = network, vm_pu, variables
        self._cliques = [clique for clique in cliques_of(network) if len(clique) <= largest_clique]
        branches, live, size = network.grid.branches, network.live_branches, network.size
        pairs = [i * size + j for clique in self._cliques for i, j in combinations(clique, 2)]
        joined = self._key(branches.from_bus[live], branches.to_bus[live])
        self._keys = np.unique(np.append(joined, np.array(pairs, np.int64)))
        most = vm_pu[1, self._keys // size] * vm_pu[1, self._keys % size]
        self._square = variables.add(*vm_pu**2)
        self._real, self._imag = variables.add(-most, most), variables.add(-most, most)

    def _key(self, first: Ints, second: Ints) -> Ints:
        return np.minimum(first, second) * self._network.size + np.maximum(first, second)

    def squares(self) -> csr_array:
        """Return |V|² at every bus."""
        return self._variables.rows(self._square)

    def _entries(self, first: Ints, second: Ints) -> csr_array:
        """Return the complex rows of W at pairs of buses."""
        place = np.searchsorted(self._keys, self._key(first, second)).clip(max=len(self._keys) - 1)
        real = np.where(first == second, self._square[first], self._real[place])
        rows = self._variables.rows
        return rows(real) + rows(self._imag[place], 1j * np.sign(second - first))

    def require(self, program: ConicProgram, branches: BranchBlocks) -> None:
        live = np.flatnonzero(self._network.live)
        require_range(program, self.squares()[live], *self._vm_pu[:, live] ** 2)
        f, t = (branches.from_bus, branches.v_from), (branches.to_bus, branches.v_to)
        for (first, v_first), (second, v_second) in ((f, f), (t, t), (f, t)):
            gap = self._entries(first, second) - branches.product(v_first, v_second)
            program.require("zero", gap.real)
        program.require("zero", gap.imag)

        # A Hermitian A + jB is positive semidefinite exactly when [[A, -B], [B, A]] is.
        for count, cliques in groupby(self._cliques, len):
            buses, (column, row) = np.array(list(cliques)), np.tril_indices(2 * count)
            entries = self._entries(buses[:, row % count].ravel(), buses[:, column % count].ravel())
            turn = np.where(row // count == column // count, 1, 1j)
            scale = np.tile(turn * np.where(row == column, 1, np.sqrt(2)), len(buses))
            program.require("semidefinite", times(scale, entries).real, 2 * count)
