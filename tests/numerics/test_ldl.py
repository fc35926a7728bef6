import numpy as np
import pytest

from rvsim.numerics import ldl


@pytest.mark.parametrize("seed", range(20))
def test_the_factors_solve_and_count_negative_eigenvalues_as_lapack_does(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 40))
    pairs = rng.permutation(size)[: 2 * rng.integers(size // 2 + 1)].reshape(2, -1)
    lower = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.15))
    lower[pairs.max(axis=0), pairs.min(axis=0)] = 3.0
    diagonal = rng.normal(size=size)
    diagonal[pairs[1]] = 0.0  # as a constraint's: no pivot alone
    matrix, right = lower + np.tril(lower, -1).T + np.diag(diagonal), rng.normal(size=size)

    rows, columns = np.nonzero(lower)
    pattern, found = ldl.analyse(rows, columns, size, pairs), np.empty(size)
    blocks = np.empty(4 * (size - pairs.shape[1] + len(pattern.block_row)))
    negative = ldl.factorise(pattern, lower[rows, columns], diagonal, blocks)
    ldl.solve(pattern, blocks, right, found)
    assert negative == (np.linalg.eigvalsh(matrix) < 0).sum()
    assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("entry", [1.0, np.nan, np.inf])
def test_a_singular_or_infinite_matrix_is_reported(entry):
    pattern = ldl.analyse(np.array([1]), np.array([0]), 2, np.array([[0], [1]]))
    assert ldl.factorise(pattern, np.array([entry]), np.ones(2), np.empty(4)) == ldl.SINGULAR
