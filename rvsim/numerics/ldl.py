"""Sparse L·D·Lᵀ of a symmetric indefinite matrix, in 2 × 2 blocks and a fixed order.

A constraint has a zero on the diagonal of an optimality system, so it cannot be a pivot alone.
Paired with a variable that it depends on strongly, such as a bus's active power with its angle, it
makes a pivot as sound as those of a power flow. The pairs and their order are chosen once. By
Sylvester's law, D has as many negative eigenvalues as the matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, diags, tril
from scipy.sparse.linalg import splu

from rvsim.arrays import Floats, Ints
from rvsim.numerics.compiled import kernel
from rvsim.numerics.terms import Indices

SINGULAR = -1


class BlockPattern(NamedTuple):
    """Blocks are stored by rows, four numbers each: first D's, then L's column by column."""

    rows: Indices  # by entry of one triangle of the matrix
    columns: Indices
    slots: Indices  # by entry: its place among the blocks' numbers
    place: Indices  # by unknown: twice its pair's turn, plus 0 or 1
    column_start: Indices  # by turn, into `block_row`
    block_row: Indices
    updated: Indices  # the block that each update of the elimination changes, in their order


def analyse(rows: Ints, columns: Ints, size: int, pairs: Ints) -> BlockPattern:
    """Order the unknowns by minimum degree, and find L's pattern. `pairs` is (2, pairs)."""
    leader, second = np.arange(size), np.zeros(size, np.int64)
    leader[pairs[1]], second[pairs[1]] = pairs[0], 1
    node = np.unique(leader, return_inverse=True)[1]
    count = size - pairs.shape[1]
    # SuperLU orders and factorises a stand-in with the same graph, in which nothing cancels.
    graph = coo_matrix((np.ones(len(rows)), (node[rows], node[columns])), (count, count)).tocsc()
    graph = (graph + graph.T).sign()
    stand_in = diags(np.diff(graph.indptr) + 1e-6) - graph
    factors = splu(stand_in.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    lower = tril(factors.L, -1).tocsc().sorted_indices()
    start, below = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    column = np.repeat(np.arange(count), np.diff(start))
    keys = column * count + below

    def block(i: Ints, k: Ints) -> Ints:
        return np.where(i == k, k, count + np.searchsorted(keys, k * count + i))

    place = 2 * factors.perm_c[node].astype(np.int64) + second
    i, k = np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])
    slots = 4 * block(i // 2, k // 2) + 2 * (i % 2) + k % 2
    # Each block of L updates with itself and with every block below it in its column.
    updates = start[column + 1] - np.arange(len(below))
    upper = np.repeat(np.arange(len(below)), updates)
    other = upper + np.arange(len(upper)) - np.repeat(np.cumsum(updates) - updates, updates)
    arrays = rows, columns, slots, place, start, below, block(below[other], below[upper])
    return BlockPattern(*(array.astype(np.uint32) for array in arrays))


@kernel
def factorise(pattern: BlockPattern, entries: Floats, diagonal: Floats, blocks: Floats) -> int:
    """Write L and D⁻¹ into `blocks`. Return the number of negative eigenvalues, or SINGULAR.

    The matrix is `entries`, mirrored, plus `diagonal`.
    """
    start, updated, count = pattern.column_start, pattern.updated, len(pattern.column_start) - 1
    for k in range(len(blocks)):
        blocks[k] = 0.0
    for k in range(count):
        blocks[4 * k + 3] = 1.0  # for an unknown with no partner
    for k in range(len(diagonal)):
        blocks[2 * pattern.place[k] + pattern.place[k] % 2] = diagonal[k]
    for k in range(len(pattern.slots)):
        blocks[pattern.slots[k]] += entries[k]

    two, negative, update = blocks.reshape(-1, 4), 0, np.uint64(0)
    lower = two[count:]
    for k in range(count):
        a, b, c = two[k, 0], two[k, 2], two[k, 3]
        determinant = a * c - b * b
        if determinant == 0 or not math.isfinite(determinant):
            return SINGULAR
        negative += 1 if determinant < 0 else 2 if a < 0 else 0
        inverse = 1 / determinant
        a, b, c = c * inverse, -b * inverse, a * inverse
        two[k, 0], two[k, 2], two[k, 3] = a, b, c
        for p in range(start[k], start[k + 1]):
            l0, l1 = lower[p, 0] * a + lower[p, 1] * b, lower[p, 0] * b + lower[p, 1] * c
            l2, l3 = lower[p, 2] * a + lower[p, 3] * b, lower[p, 2] * b + lower[p, 3] * c
            for q in range(p, start[k + 1]):
                a0, a1, a2, a3 = lower[q, 0], lower[q, 1], lower[q, 2], lower[q, 3]
                target = updated[update]
                two[target, 0] -= a0 * l0 + a1 * l1
                two[target, 1] -= a0 * l2 + a1 * l3
                two[target, 2] -= a2 * l0 + a3 * l1
                two[target, 3] -= a2 * l2 + a3 * l3
                update += np.uint64(1)
            lower[p, 0], lower[p, 1], lower[p, 2], lower[p, 3] = l0, l1, l2, l3
    return negative


@kernel
def solve(pattern: BlockPattern, blocks: Floats, right: Floats, found: Floats) -> None:
    """Write the solution for the right-hand side `right` into `found`."""
    start, below, count = pattern.column_start, pattern.block_row, len(pattern.column_start) - 1
    flat, two = np.zeros(2 * count), blocks.reshape(-1, 4)
    for k in range(len(right)):
        flat[pattern.place[k]] = right[k]
    work, lower = flat.reshape(-1, 2), two[count:]
    for k in range(count):
        u, v = work[k, 0], work[k, 1]
        for p in range(start[k], start[k + 1]):
            work[below[p], 0] -= lower[p, 0] * u + lower[p, 1] * v
            work[below[p], 1] -= lower[p, 2] * u + lower[p, 3] * v
        work[k, 0], work[k, 1] = two[k, 0] * u + two[k, 2] * v, two[k, 2] * u + two[k, 3] * v
    for k in range(count - 1, -1, -1):
        u, v = work[k, 0], work[k, 1]
        for p in range(start[k], start[k + 1]):
            u -= lower[p, 0] * work[below[p], 0] + lower[p, 2] * work[below[p], 1]
            v -= lower[p, 1] * work[below[p], 0] + lower[p, 3] * work[below[p], 1]
        work[k, 0], work[k, 1] = u, v
    for k in range(len(right)):
        found[k] = flat[pattern.place[k]]
