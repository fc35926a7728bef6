from itertools import product

import numpy as np
import pytest

from rvsim.methods.elite_ga.fitness import fitness, objective
from rvsim.methods.elite_ga.genetic import Coding, FitnessCache, GeneticSearch, adaptive_rates
from rvsim.scenario.siting import SitingTable
from rvsim.studies.siting.plans import Plans
from tests.siting.reference import PAPER_PLANS, SMALL, by_bus, planner


def test_every_gene_has_a_code_and_every_code_a_gene():
    counts = np.array([1, 2, 3, 17, 100])
    coding, genes = Coding(counts), np.arange(100)[:, None] % counts
    assert (coding.decode(coding.encode(genes)) == genes).all()
    decoded = coding.decode(np.random.default_rng(0).random((2000, coding.bits)) < 0.5)
    assert (decoded.min(axis=0) == 0).all() and (decoded.max(axis=0) == counts - 1).all()


def test_rates_grow_with_the_distance_from_the_best_and_are_clamped():
    crossing, mutating = adaptive_rates(np.array([5.0, 4, 3, 2, 1]))
    assert crossing == pytest.approx([0.2, 0.5, 1, 1, 1])
    assert mutating == pytest.approx([0.001, 0.0025, 0.005, 0.0075, 0.01])
    assert adaptive_rates(np.ones(3))[0] == pytest.approx(1)


def test_only_the_elite_ga_never_loses_its_best():
    def changes(elite):
        random = np.random.default_rng(0)
        search = GeneticSearch(np.full(30, 16), random.integers(0, 16, (11, 30)), 25, random)
        return np.diff(search.evolve(FitnessCache(lambda genes: genes.sum(axis=1) - 1e3), elite))

    assert changes(True).min() >= 0 > changes(False).min()
    assert changes(True).sum() > 0


@pytest.mark.parametrize("seed", range(20))
def test_repair_meets_the_investment_and_leaves_affordable_plans_alone(seed):
    random = np.random.default_rng(seed)
    site_cost, per_mvar = random.choice([0, 0.31, 9.3], 2)
    investment = site_cost + per_mvar + random.uniform(0, 60)
    table = SitingTable(site_cost=site_cost, cost_per_mvar=per_mvar, investment=investment)
    plans = Plans(table, 12, 0.5)
    genes = random.integers(0, plans.counts, (50, 24))
    repaired = plans.repair(genes, random)
    mvar = 0.5 * plans.of(repaired)
    assert ((mvar > 0) * (site_cost + per_mvar * mvar)).sum(axis=1).max() <= investment + 1e-9
    assert ((mvar >= 0) & (mvar <= 0.5 * plans.of(genes))).all()
    assert (mvar.any(axis=1) == plans.of(genes).any(axis=1)).all()
    assert (plans.repair(repaired, random) == repaired).all()


def test_the_papers_plans_are_beaten_and_more_money_never_scores_lower():
    ours, scores = planner(population=16, generations=8), []
    weights = ours.table.weights
    nothing = fitness(ours.terms(by_bus({})), weights)
    for investment, plan in PAPER_PLANS.items():
        ours.search(investment)
        mvar = ours.by_bus(ours.best(investment)[None])
        assert 9.3 * np.count_nonzero(mvar) + 0.31 * mvar.sum() <= investment
        found, theirs = ours.terms(mvar), ours.terms(by_bus(plan))
        assert fitness(found, weights) >= objective(theirs, weights) >= fitness(theirs, weights)
        scores += [*fitness(found, weights)]
    assert nothing < scores[0] and scores == sorted(scores)


def test_the_exhaustive_optimum_is_found_on_nine_seeds_of_ten():
    whole = planner(**SMALL)
    plans = np.array(list(product(range(7), repeat=5)))
    plans = plans[9.3 * np.count_nonzero(plans, axis=1) + 0.31 * 3 * plans.sum(axis=1) <= 45]
    scores = dict(zip(map(tuple, plans.tolist()), whole.record(plans), strict=True))
    found = 0
    for seed in range(10):
        ours = planner(seed, **SMALL)
        ours.record = FitnessCache(
            lambda rows: np.array([scores[tuple(row)] for row in rows.tolist()])
        )
        ours.record(plans[:1])
        ours.search(45)
        assert len(ours.record.fitness) < len(plans) / 2
        found += tuple(ours.best(45)) == max(scores, key=scores.get)
    assert found >= 9


def test_refined_is_never_worse_than_paper():
    scores = []
    for variant in ("paper", "refined"):
        ours = planner(3, variant, population=8, generations=3)
        ours.search(60)
        scores += [*ours.record(ours.best(60)[None])]
    assert scores[1] > scores[0]
