"""Sparse factors against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csc_matrix

from rvsim.flow import factors
from rvsim.flow.factors import Factors


def random_matrix(seed, size=30):
    rng = np.random.default_rng(seed)
    pattern = rng.random((size, size)) < 0.1
    return csc_matrix(
        rng.normal(size=(size, size)) * (pattern | pattern.T | np.eye(size, dtype=bool))
    )


@pytest.mark.parametrize("diagonal", [10.0, 1.0, 1e-14, 0.0])
@pytest.mark.parametrize("seed", range(5))
def test_it_solves_whatever_the_diagonal_holds(seed, diagonal):
    matrix = random_matrix(seed)
    lu, (b, c) = Factors(matrix), np.random.default_rng(seed).normal(size=(2, 30))
    columns = np.repeat(np.arange(30), np.diff(matrix.indptr))
    matrix.data[matrix.indices == columns] *= diagonal
    assert_allclose(lu.solve_afresh(b), np.linalg.solve(matrix.toarray(), b), rtol=1e-6, atol=1e-9)
    assert_allclose(lu.solve(c), np.linalg.solve(matrix.toarray(), c), rtol=1e-6, atol=1e-9)


def test_a_singular_matrix_has_no_answer_and_leaves_no_trace():
    matrix, b = random_matrix(0), np.ones(30)
    lu, values = Factors(matrix), matrix.data.copy()
    first = lu.solve_afresh(b)
    for spoilt in (0.0, np.nan):
        matrix.data[: matrix.indptr[7]] = spoilt
        with np.errstate(all="ignore"):
            answer = lu.solve_afresh(b)
        assert answer is None or np.isnan(answer).any()
        matrix.data[:] = values
        assert_array_equal(lu.solve_afresh(b), first)


def test_two_at_once_share_nothing_and_dropped_ones_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(factors, "_IDLE", {})
    b = np.ones(30)
    for _ in range(20):
        one, two = Factors(random_matrix(1)), Factors(2 * random_matrix(1))
        x = one.solve_afresh(b)
        two.solve_afresh(b)
        assert_array_equal(one.solve(b), x)
        del one, two
    assert sum(map(len, factors._IDLE.values())) == 2 * factors.HAS_KLU
