"""Recursive spectral bisection (Pothen, Simon and Liou), for platforms without METIS."""

import numpy as np
from scipy.sparse import csr_matrix, triu
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from rvsim.arrays import Floats, Ints, real_sum_by, stream

_IMBALANCE = 0.08  # how far a part may be from its share of the buses, at each bisection
_EIGENVECTORS = 5
_DENSE_UP_TO = 100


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
    """The Laplacian's smoothest eigenvectors, one to a row."""
    matrix, size = laplacian(graph.astype(float)), graph.shape[0]
    if size <= _DENSE_UP_TO:
        return np.linalg.eigh(matrix.toarray())[1].T[:_EIGENVECTORS]
    start = stream(0, "spectral").normal(size=size)
    return eigsh(matrix.tocsc(), _EIGENVECTORS, sigma=-1e-3, v0=start, tol=1e-8)[1].T


def _lightest_cut(graph: csr_matrix, vector: Floats, share: float) -> tuple[float, Ints, Ints]:
    """Split the nodes, in the order of `vector`, near `share`: the cut's weight and sides."""
    order, size, edges = np.argsort(vector, kind="stable"), len(vector), triu(graph).tocoo()
    near, far = np.sort(np.argsort(order)[[edges.row, edges.col]], axis=0)
    weight = np.cumsum(real_sum_by(near, edges.data, size) - real_sum_by(far, edges.data, size))
    target, leeway = max(round(share * size), 1), int(_IMBALANCE * share * size)
    taken = target - leeway + int(np.argmin(weight[target - leeway - 1 : target + leeway]))
    return float(weight[taken - 1]), order[:taken], order[taken:]
