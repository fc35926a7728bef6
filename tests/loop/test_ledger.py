import numpy as np
import pytest

from rvsim.loop.ledger import Commands, Ledger, allowance, initial_ledger
from rvsim.scenario.study import Budget
from tests.studies import small_study

SYSTEM = small_study().system
FREE = np.zeros(len(SYSTEM.ids), bool)


def ledger(count="operations", interval_minutes=0.0):
    return Ledger(SYSTEM, Budget(np.full(4, 3), np.full(4, interval_minutes), count))


def commands(whole=True, **values):
    controls = [SYSTEM.index[name.replace("_", ":")] for name in values]
    return Commands(np.array(controls), np.array(list(values.values()), float), whole)


@pytest.mark.parametrize(("count", "cost"), [("operations", 1), ("steps", 3)])
def test_the_two_ways_of_counting(count, cost):
    verdict = ledger(count).submit(
        initial_ledger(SYSTEM, "d"), commands(shunt_9=15, vm_2=1.01), 0, FREE
    )
    assert verdict.state.spent.tolist() == [0, 0, cost, 0]
    assert verdict.state.for_day("next").spent.tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize(
    "values",
    [{"shunt_9": v} for v in (7, 35, -5, np.nan, np.inf, 1e308)]
    + [{"vm_2": v} for v in (1.2, np.nan)],
)
def test_values_off_the_steps_or_the_range_are_refused(values):
    state = initial_ledger(SYSTEM, "d")
    verdict = ledger().submit(state, commands(shunt_14=5, **values), 0, FREE)
    assert [refusal.reason for refusal in verdict.refusals] == ["out_of_range"]
    assert np.array_equal(verdict.state.setting, state.setting)
    assert verdict.charged == 0


def test_an_optimisers_other_commands_survive_a_refusal():
    verdict = ledger().submit(
        initial_ledger(SYSTEM, "d"), commands(False, shunt_9=7, shunt_14=5), 0, FREE
    )
    assert verdict.state.setting[2:4].tolist() == [0, 5]


def test_too_soon_lasts_across_midnight():
    slow = ledger(interval_minutes=90)
    state = slow.submit(
        initial_ledger(SYSTEM, "d"), commands(shunt_9=5), 23 * 60, FREE
    ).state.for_day("next")
    assert slow.submit(state, commands(shunt_9=0), 24 * 60, FREE).refusals[0].reason == "too_soon"
    assert not slow.submit(state, commands(shunt_9=0), 24.5 * 60, FREE).refusals
    budget = Budget(np.full(4, 3), np.full(4, 90))
    allowed = allowance(SYSTEM, budget, state, 24, np.zeros(3, bool), FREE, False)
    assert allowed.wait_hours.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("count", ["operations", "steps"])
def test_random_commands_never_overspend(count):
    rng, under_test = np.random.default_rng(11), ledger(count)
    for _ in range(30):
        state, wear = initial_ledger(SYSTEM, "d"), np.zeros(4)
        for minute in range(12):
            chosen = rng.permutation(4)[: rng.integers(1, 4)]
            values = (state.setting[:4] + SYSTEM.step * rng.integers(-3, 4, 4))[chosen]
            after = under_test.submit(
                state, Commands(chosen, values, rng.random() < 0.5), minute, FREE
            )
            moved = np.rint(np.abs(after.state.setting - state.setting)[:4] / SYSTEM.step)
            wear += moved if count == "steps" else moved > 0
            state = after.state
        assert (wear <= 3).all()
        assert state.spent.tolist() == wear.tolist()
