"""Sparse LU factors of a matrix of 2 × 2 blocks, whose pattern is symmetric and never changes.

The pivots are the diagonal blocks, in an order that the pattern alone decides. So every operation
is listed in advance, and no result depends on an earlier matrix. `factorise` reports a matrix that
this does not suit, and `pivoting_solve` then takes over.

`blocks` has a row [a, b, c, d] for each block [[a, b], [c, d]]: first the diagonal, by node, then
the upper and the lower block of each *arm*, which joins a pivot to a node that is eliminated later.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix, csc_matrix, diags
from scipy.sparse.linalg import SuperLU, splu

from rvsim.arrays import Floats, Ints
from rvsim.numerics.compiled import in_place, subroutine

Indices = NDArray[np.uint32]  # unsigned, so that compiled code does not test for negative ones
_LARGEST_MULTIPLIER = 1e10


class Elimination(NamedTuple):
    """The order in which nodes are eliminated, and the blocks that each one changes."""

    order: Indices  # the nodes
    arm_starts: Indices  # by place in that order
    arm_node: Indices
    updated: Indices  # for each pivot and each pair of its arms: the block that they change


class BlockPattern:
    """The pattern of a graph. Each of `late` is a node, and the nodes that must precede it."""

    def __init__(self, size: int, f: Ints, t: Ints, late: Sequence[tuple[int, Ints]] = ()) -> None:
        self.size, rank = size, _minimum_degree(size, f, t).astype(float)
        for node, earlier in late:
            rank[node] = max(rank[node], rank[earlier].max() + 0.5)
        order = np.argsort(rank, kind="stable")
        self._place = np.argsort(order)
        counts, far = _arms(size, self._place[f], self._place[t])
        starts, near = np.append(0, np.cumsum(counts)), np.repeat(np.arange(size), counts)
        self._keys = np.append(near * size + far, size * size)
        self.rows: Ints = np.append(np.arange(size), order[np.column_stack([near, far])])
        self.columns: Ints = np.append(np.arange(size), order[np.column_stack([far, near])])
        partners = counts[near]
        one = np.repeat(np.arange(len(far)), partners)
        other = np.arange(len(one)) - (np.cumsum(partners) - partners - starts[near])[one]
        arm_node = order[far]
        parts = (order, starts, arm_node, self.block(arm_node[one], arm_node[other]))
        self.elimination = Elimination(*(part.astype(np.uint32) for part in parts))

    def block(self, rows: Ints, columns: Ints) -> Ints:
        """Return where the blocks at these places in the matrix are kept."""
        i, j = self._place[rows], self._place[columns]
        arm = np.searchsorted(self._keys, np.minimum(i, j) * self.size + np.maximum(i, j))
        return np.where(i == j, rows, self.size + 2 * arm + (i > j))

    def matrix(self, blocks: Floats) -> csc_matrix:
        rows, columns = (
            2 * self.rows[:, None] + [0, 0, 1, 1],
            2 * self.columns[:, None] + [0, 1] * 2,
        )
        kept = blocks != 0
        return csc_matrix((blocks[kept], (rows[kept], columns[kept])), (2 * self.size,) * 2)

    def pivoting_solve(self, blocks: Floats, sides: Floats) -> bool:
        """Replace each row of `sides` by its solution. Return False if the matrix is singular."""
        if not np.isfinite(blocks).all():
            return False
        try:
            sides[:] = splu(self.matrix(blocks)).solve(sides.T).T
        except RuntimeError:
            return False
        return True


def factorised(matrix: csc_matrix, ordering: str = "MMD_AT_PLUS_A") -> SuperLU:
    """SuperLU as it suits a grid: diagonal pivots and no supernodes. RuntimeError if singular."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, ordering, 1e-3, relax=1, panel_size=1, options=options)


def _minimum_degree(size: int, f: Ints, t: Ints) -> Ints:
    """Return each node's place in SuperLU's multiple minimum degree order."""
    graph = coo_matrix((np.ones(2 * len(f)), (np.append(f, t), np.append(t, f))), (size, size))
    return factorised((graph + diags(np.full(size, 2.0 * len(f) + 1))).tocsc()).perm_c


def _arms(size: int, f: Ints, t: Ints) -> tuple[Ints, Ints]:
    """Eliminate the nodes in turn. Return how many later neighbours each has, and who they are."""
    later: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(np.minimum(f, t).tolist(), np.maximum(f, t).tolist(), strict=True):
        later[i].add(j)
    for node, neighbours in enumerate(later):
        neighbours.discard(node)
        if neighbours:
            later[min(neighbours)] |= neighbours
    far = [other for neighbours in later for other in sorted(neighbours)]
    return np.array([len(neighbours) for neighbours in later]), np.array(far, np.int64)


@in_place
@subroutine
def factorise(steps: Elimination, blocks: Floats) -> bool:
    """Overwrite `blocks` with L, U and the pivots' inverses. Return False at a poor pivot."""
    order, starts, _, updated = steps
    size, pair = len(order), 0
    for place in range(size):
        k = order[place]
        scale = 1 / (blocks[k, 0] * blocks[k, 3] - blocks[k, 1] * blocks[k, 2])
        if not abs(scale) < np.inf:
            return False
        a, b = blocks[k, 3] * scale, -blocks[k, 1] * scale
        c, d = -blocks[k, 2] * scale, blocks[k, 0] * scale
        blocks[k, 0], blocks[k, 1], blocks[k, 2], blocks[k, 3] = a, b, c, d
        first, stop = size + 2 * starts[place], size + 2 * starts[place + 1]
        for low in range(first + 1, stop, 2):
            e, f = blocks[low, 0] * a + blocks[low, 1] * c, blocks[low, 0] * b + blocks[low, 1] * d
            g, h = blocks[low, 2] * a + blocks[low, 3] * c, blocks[low, 2] * b + blocks[low, 3] * d
            if not abs(e) + abs(f) + abs(g) + abs(h) < _LARGEST_MULTIPLIER:
                return False
            blocks[low, 0], blocks[low, 1], blocks[low, 2], blocks[low, 3] = e, f, g, h
            for up in range(first, stop, 2):
                p, q, r, s = blocks[up, 0], blocks[up, 1], blocks[up, 2], blocks[up, 3]
                to = updated[pair]
                blocks[to, 0] -= e * p + f * r
                blocks[to, 1] -= e * q + f * s
                blocks[to, 2] -= g * p + h * r
                blocks[to, 3] -= g * q + h * s
                pair += 1
    return True


@in_place
@subroutine
def substitute(steps: Elimination, blocks: Floats, x: Floats) -> None:
    """Overwrite `x`, two values for each node, with the solution from the factors in `blocks`."""
    order, starts, arm_node, _ = steps
    size = len(order)
    for place in range(size):
        k = order[place]
        p, q = x[2 * k], x[2 * k + 1]
        for arm in range(starts[place], starts[place + 1]):
            i, low = arm_node[arm], size + 2 * arm + 1
            x[2 * i] -= blocks[low, 0] * p + blocks[low, 1] * q
            x[2 * i + 1] -= blocks[low, 2] * p + blocks[low, 3] * q
    for place in range(size - 1, -1, -1):
        k = order[place]
        p, q = x[2 * k], x[2 * k + 1]
        for arm in range(starts[place], starts[place + 1]):
            i, up = arm_node[arm], size + 2 * arm
            p -= blocks[up, 0] * x[2 * i] + blocks[up, 1] * x[2 * i + 1]
            q -= blocks[up, 2] * x[2 * i] + blocks[up, 3] * x[2 * i + 1]
        x[2 * k] = blocks[k, 0] * p + blocks[k, 1] * q
        x[2 * k + 1] = blocks[k, 2] * p + blocks[k, 3] * q
