"""The paper's counts and rules, one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rvsim.inputs.scenario import load_study
from rvsim.methods.int_pso import segments
from rvsim.methods.int_pso.correction import correct, intermediate_positions
from rvsim.methods.int_pso.moves import moves, wear
from rvsim.methods.int_pso.pso import Particles, SearchSpace, fewest_moves, initial_positions
from tests.int_pso.days import allowance, request, scorer_at

PAPER = allowance([0, 0, 0], 24)
THREE = {0: (3, 5, 6), 19: (5, 6, 6), 23: (2, 4, 5)}
THREE_RIVAL = THREE | {19: (6, 6, 6)}
CORRECTED = {
    0: (2, 3, 6),
    11: (3, 5, 6),
    12: (4, 5, 6),
    14: (3, 5, 6),
    19: (5, 6, 6),
    21: (4, 6, 6),
    22: (4, 5, 6),
    23: (2, 4, 6),
}


def day(rows):
    return segments.spread(np.array(list(rows.values())), np.array(list(rows)), 24)


@pytest.mark.parametrize(
    ("rows", "steps", "expected"),
    [
        ({0: (3, 5, 6), 23: (1, 4, 6)}, (4, 2, 0), 0.75),
        (THREE, (6, 4, 2), 1.5),
        (THREE_RIVAL, (8, 4, 2), 1.75),
        (CORRECTED, (8, 6, 0), 1.75),  # the paper's text says (8, 6, 2)
    ],
)
def test_the_papers_counts(rows, steps, expected):
    assert_array_equal(moves(PAPER, day(rows)), steps)
    assert wear(PAPER, moves(PAPER, day(rows))) == expected


def test_operations_from_the_present_positions():
    left = allowance([3, 0, 6], 24, [4, 4, 2], "operations", cyclic=False)
    assert_array_equal(moves(left, day(THREE)), (2, 3, 1))
    assert wear(left, moves(left, day(THREE))) == 1.75


@pytest.mark.parametrize(
    ("scores", "winner"),
    [
        ([(0, 138.80), (0, 138.75)], 0),  # the paper's table 4
        ([(0, 138.90), (0, 138.75)], 1),
        ([(1e-9, 100.0), (0, 138.75)], 1),
        ([(0.2, 100.0), (0.1, 138.75)], 1),
    ],
)
def test_the_fewest_moves_win_only_within_the_band(scores, winner):
    rows = np.array([list(THREE.values()), list(THREE_RIVAL.values())])
    found = Particles(rows, np.repeat(np.array(scores)[:, None] / 3, 3, axis=1))
    assert_array_equal(fewest_moves(PAPER, found, 0.001).rows[0], rows[winner])


def test_half_the_swarm_starts_next_to_the_relaxed_solution():
    low, relaxed = np.zeros((2, 4), int), np.full((2, 4), 7.3)
    rows = initial_positions(
        SearchSpace([], low, low + 99, relaxed), [low], 100, np.random.default_rng(0)
    )
    near = np.isin(rows, (7, 8)).all(axis=(1, 2))
    assert (len(rows), near.sum()) == (101, 50)
    assert rows[near].mean() == pytest.approx(7.3, abs=0.1)
    assert rows[~near].mean() == pytest.approx(49.5, abs=5)


def test_the_two_ways_to_split_differ():
    curve, whole = np.array([1.0, 2, 3, 4, 5, 6, 7, 5.5]), np.array([0])
    assert segments.split_by_loss(whole, curve).tolist() == [0, 7]
    assert segments.split_by_load(whole, curve).tolist() == [0, 3]
    curve[2] = np.nan
    assert segments.split_by_loss(np.array([0, 7]), curve).tolist() == [0, 1, 7]


def test_the_load_curve_is_cut_by_least_squares():
    for load_mw in np.random.default_rng(1).random((20, 12)):
        errors = {
            cut: sum(part.var() * len(part) for part in np.split(load_mw, sorted({5, cut})))
            for cut in range(1, 12)
        }
        found = segments.split_by_load(np.array([0, 5]), load_mw)
        assert set(found) == {0, 5, min(errors, key=errors.get)}


def test_the_papers_example_of_a_walk():
    schedule = np.array([[1, 6], [1, 6], [4, 2]])
    assert intermediate_positions(allowance([1, 6], 3), schedule, 1) == [
        [1, 2, 3, 4],
        [6, 5, 4, 3, 2],
    ]
    by_operations = allowance([1, 6], 3, count="operations", cyclic=False, wait_hours=[0, 2])
    assert intermediate_positions(by_operations, schedule, 1) == [[1, 4], [6]]


@pytest.mark.parametrize("count", ["steps", "operations"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_correction_never_adds_a_step_or_raises_the_loss(count, cyclic):
    study, rng, gained_mwh = load_study("ieee9"), np.random.default_rng(2), 0.0
    asked = request(study, [0.6, 0.7, 0.8, 1.0, 0.9, 0.7], per_day=20, count=count, cyclic=cyclic)
    by_steps = allowance([0, 0, 0], 6, cyclic=cyclic)
    for most_tried in (3, 20, 400):
        before = np.repeat(rng.integers(0, 7, (3, 3)), 2, axis=0)
        scorer, horizon = scorer_at(study, asked, before)
        ideal = study.system.relaxed_positions(
            np.array([s.setting for s in horizon.solve(horizon.free)])
        )
        after = correct(horizon, scorer, before, ideal, most_tried, rng)
        for rule in (asked.allowance, by_steps):
            assert (rule.charges(after).sum(axis=0) <= rule.charges(before).sum(axis=0)).all()
        for old, new in zip(horizon.solve(before), horizon.solve(after), strict=True):
            assert new.loss_mw <= old.loss_mw
            gained_mwh += old.loss_mw - new.loss_mw
    assert gained_mwh > 0.01
