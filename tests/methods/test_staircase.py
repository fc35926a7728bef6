import itertools

import numpy as np
import pytest

from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.staircase import cheapest


def obeys(path, present, remaining, per_day, midnight, count, cyclic, wait, gap):
    """The rules, written out plainly and apart from the code under test."""
    if any(level != present for level in path[:wait]):
        return False
    before, balance, last_move = path[0] if cyclic else present, remaining, 0 if cyclic else -99
    for hour, level in enumerate((*path, path[0]) if cyclic else path):
        if hour == midnight:
            balance = per_day
        if level != before:
            balance -= abs(level - before) if count == "steps" else 1
            if balance < 0 or hour - last_move < gap:
                return False
            before, last_move = level, hour
    return True


def total(cost, path, present, count, cyclic, price):
    steps = np.abs(np.diff([*path, path[0]] if cyclic else [present, *path]))
    used = steps.sum() if count == "steps" else np.count_nonzero(steps)
    return cost[range(len(path)), path].sum() + price * used


@pytest.mark.parametrize("count", ["operations", "steps"])
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("price", [0.0, 0.15])
def test_matches_brute_force(count, cyclic, price):
    rng = np.random.default_rng(7)
    for _ in range(60):
        hours, levels = int(rng.integers(1, 6)), int(rng.integers(1, 5))
        present, per_day = int(rng.integers(levels)), int(rng.integers(5))
        remaining, midnight = int(rng.integers(per_day + 1)), int(rng.integers(1, 9))
        midnight = midnight if midnight < hours else -1
        wait, gap = int(rng.choice([0, 0, 1, 2])), int(rng.choice([1, 1, 2, 3]))
        rules = (present, remaining, per_day, midnight, count, cyclic, wait, gap)
        allowance = Allowance(
            np.array([present - 2]),
            np.array([remaining]),
            np.array([per_day]),
            np.arange(hours) == midnight,
            count,
            cyclic,
            np.array([wait]),
            np.array([gap]),
        )
        cost = rng.random((hours, levels))
        best = np.inf
        for path in itertools.product(range(levels), repeat=hours):
            allowed = obeys(path, *rules)
            assert allowance.overspent(np.array(path)[:, None] - 2)[0] != allowed
            if allowed:
                best = min(best, total(cost, path, present, count, cyclic, price))
        found = tuple(cheapest(cost, -2, allowance, 0, price) + 2)
        assert obeys(found, *rules)
        assert total(cost, found, present, count, cyclic, price) == pytest.approx(best, abs=1e-7)


def test_a_flat_cost_moves_nothing():
    one = np.array([1])
    allowance = Allowance(
        one, 4 * one, 4 * one, np.zeros(6, bool), "operations", False, 0 * one, one
    )
    assert cheapest(np.zeros((6, 3)), 0, allowance, 0).tolist() == [1] * 6


def test_a_cyclic_day_of_a_thousand_steps_is_clipped_evenly_to_its_budget():
    one, wanted = np.array([1]), np.repeat([300, 700, 300], [6, 12, 6])
    allowance = Allowance(
        0 * one, 200 * one, 200 * one, np.zeros(24, bool), "steps", True, 0 * one, one
    )
    found = cheapest((np.arange(1001.0) - wanted[:, None]) ** 2, 0, allowance, 0)
    assert found.tolist() == np.repeat([450, 550, 450], [6, 12, 6]).tolist()
