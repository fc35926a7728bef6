"""Recursive spectral bisection (Pothen, Simon and Liou)."""

import numpy as np
from scipy.sparse import csr_matrix, diags, triu
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from rvsim.arrays import Floats, Ints, real_sum_by, stream

_IMBALANCE = 0.08  # how far a part may be from its share of the buses, at each bisection
_EIGENVECTORS = 5
_DENSE_UP_TO = 100
_CHAIN_WEIGHT, _DECIMALS = 1e-5, 7


def spectral_parts(graph: csr_matrix, count: int) -> Ints:
    """Label the nodes of a weighted, symmetric graph with `count` parts of about equal size."""
    label = np.zeros(graph.shape[0], np.int64)
    count = min(count, len(label))
    if count > 1:
        first = count // 2
        cuts = [_lightest_cut(graph, vector, first / count) for vector in _eigenvectors(graph)]
        _, left, right = min(cuts, key=lambda cut: cut[0])
        label[left] = spectral_parts(graph[left][:, left], first)
        label[right] = first + spectral_parts(graph[right][:, right], count - first)
    return label


def _eigenvectors(graph: csr_matrix) -> Floats:
    """Return the Laplacian's smoothest eigenvectors, one to a row.

    Linear algebra libraries differ in an eigenvector's sign and last digits, and in their basis
    for a repeated eigenvalue. So signs are fixed, digits rounded, and a weak chain joins all nodes.
    """
    size = graph.shape[0]
    matrix = laplacian(graph + diags([_CHAIN_WEIGHT] * 2, [-1, 1], (size, size)))
    start = stream(0, "spectral").normal(size=size)
    if size <= _DENSE_UP_TO:
        vectors = np.linalg.eigh(matrix.toarray())[1].T[:_EIGENVECTORS]
    else:
        vectors = eigsh(matrix.tocsc(), _EIGENVECTORS, sigma=-1e-3, v0=start)[1].T
    return (vectors * np.sign(vectors @ start)[:, None]).round(_DECIMALS)


def _lightest_cut(graph: csr_matrix, vector: Floats, share: float) -> tuple[float, Ints, Ints]:
    """Split the nodes, in the order of `vector`, near `share`: the cut's weight and sides."""
    order, size, edges = np.argsort(vector, kind="stable"), len(vector), triu(graph).tocoo()
    near, far = np.sort(np.argsort(order)[[edges.row, edges.col]], axis=0)
    weight = np.cumsum(real_sum_by(near, edges.data, size) - real_sum_by(far, edges.data, size))
    target, leeway = max(round(share * size), 1), int(_IMBALANCE * share * size)
    taken = target - leeway + int(np.argmin(weight[target - leeway - 1 : target + leeway]))
    return float(weight[taken - 1]), order[:taken], order[taken:]
