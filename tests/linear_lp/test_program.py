import numpy as np
import pytest

from rvsim.errors import RvsimError
from rvsim.methods.linear_lp import program
from rvsim.methods.linear_lp.program import Costs, LinearProgram, LpTask, Pattern


def solved():
    """Minimise -x - 2y with x + y = 1 and both in [0, 0.75], from a basis that is not optimal."""
    costs = Costs(np.array([[0, 0], [0.75, 0.75], [-1, -2]]), np.zeros((3, 2)))
    given = np.ones(2), np.full(2, 0.5), costs, np.zeros((0, 2)), np.zeros(0), 10.0
    solver = LinearProgram(Pattern(1, np.zeros(2, int), np.arange(3)))
    return solver([LpTask(*given, np.array([False, True]))])[0].x


def test_another_algorithm_takes_over_where_the_simplex_stops_short(monkeypatch):
    monkeypatch.setitem(program._OPTIONS, "simplex_iteration_limit", 0)
    assert solved() == pytest.approx([0.25, 0.75])
    monkeypatch.setitem(program._OPTIONS, "ipm_iteration_limit", 0)
    with pytest.raises(RvsimError, match="Iteration limit"):
        solved()
