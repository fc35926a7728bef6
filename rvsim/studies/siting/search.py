"""Where to build, and how much: the searches behind `rvsim site --method elite-ga`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints, stream
from rvsim.flow.contingencies import BaseCase, OutageList, list_outages, outage_of
from rvsim.flow.outage_results import OutageResult
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.methods.elite_ga.fitness import FitnessEvaluator, FitnessTerms, combined, fitness
from rvsim.methods.elite_ga.genetic import FitnessCache, GeneticSearch
from rvsim.methods.elite_ga.settings import Settings
from rvsim.scenario.modes import Mode
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling.outages import try_on
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.local_search import LocalSearch
from rvsim.studies.siting.plans import Plans

_POPULATION = 40
_GENERATIONS, _GENERATIONS_IF_LARGE = 40, 20
_LARGE = 5_000  # buses times outages
_MOST_WORK = 25_000  # buses times outages that the search scores, unless `outages` says otherwise
_LEAST_OUTAGES = 8
_LEAST_GAIN_PER_SITE = 1e-4  # of fitness, at weights of 1
_LOCAL_SEARCH = 6  # its evaluations over the GA's; on a large grid, 1


class ModeStudy:
    """One operating mode, with its outages before anything is built and an evaluator of plans."""

    def __init__(self, context: Context, mode: Mode, most_outages: int) -> None:
        system, settings = context.system, context.settings
        self.label, self._pool = mode.label, context.pool
        point = BaseCase(
            Moment(at_factor(system.grid, mode.load_factor), mode.outages(system.grid)),
            system.initial,
        ).with_start(SolverCache(system))
        self._point = point
        self.cases: OutageList = list_outages(
            system, point, settings.probabilities, settings.samples, context.seed
        )
        self._outages = [outage_of(system.grid, k) for k in self.cases.branches.tolist()]
        self.before = self.outcomes(np.zeros(len(system.grid.buses)))
        # A short list gives up to half of its places to the outages that have no solution.
        unsolved = np.flatnonzero([not outcome.converged for outcome in self.before[1:]])
        order = dict.fromkeys([*unsolved[: most_outages // 2], *range(len(self.before) - 1)])
        scored = self.cases.only(np.array(sorted(list(order)[:most_outages]), np.int64))
        self.evaluator = FitnessEvaluator(context.pool, system, point, scored)

    def outcomes(self, added_mvar: Floats) -> list[OutageResult]:
        """Return the results of the base case, then of each outage."""
        trial = self._point.trial(self._outages, added_mvar=added_mvar, keep_states=False)
        return list(try_on(self._pool, trial).results.values())


class SitingSearch:
    """The GA's searches. They share one record, so each investment gets the best plan of all."""

    def __init__(self, context: Context, table: SitingTable) -> None:
        self._context, self.table = context, table
        settings: Settings = context.settings
        self._buses, modes = len(context.system.grid.buses), table.modes or [Mode()]
        most = settings.outages or max(_LEAST_OUTAGES, _MOST_WORK // self._buses // len(modes))
        self.modes = [ModeStudy(context, mode, most) for mode in modes]
        self.candidates = table.candidate_buses(context.system.grid)
        step_mvar = settings.step_mvar or table.max_mvar / 100
        self._plans = Plans(table, len(self.candidates), step_mvar)
        work = self._buses * sum(len(mode.evaluator.cases.branches) for mode in self.modes)
        self._population = settings.population or _POPULATION
        self._generations = settings.generations or (
            _GENERATIONS_IF_LARGE if work > _LARGE else _GENERATIONS
        )
        self._local_evaluations = self.ga_evaluations * (1 if work > _LARGE else _LOCAL_SEARCH)
        self.record = FitnessCache(
            lambda plans: fitness(self.terms(self.by_bus(plans)), table.weights)
        )
        self.record(np.zeros((1, len(self.candidates)), np.int64))
        self.on_scored = lambda count: None

    @property
    def ga_evaluations(self) -> int:
        return self._population * self._generations

    @property
    def evaluations(self) -> int:
        """The most plans that one `search` scores, to within a batch."""
        return self.ga_evaluations + self._local_evaluations * (self._context.variant == "refined")

    def by_bus(self, plans: Ints) -> Floats:
        added_mvar = np.zeros((len(plans), self._buses))
        added_mvar[:, self.candidates] = self._plans.mvar(plans)
        return added_mvar

    def terms(self, added_mvar: Floats) -> FitnessTerms:
        evaluators, built_mvar = [mode.evaluator for mode in self.modes], added_mvar.sum(axis=1)
        return combined([j.terms(j.figures(added_mvar=added_mvar), built_mvar) for j in evaluators])

    def within(self, investment: float) -> Plans:
        return replace(self._plans, table=self.table.model_copy(update={"investment": investment}))

    def _efficient_plans(self, investment: float) -> Ints:
        """Return each known plan that beats all the cheaper ones, cheapest first.

        F does not count a site's cost, so one more site must gain a minimum of fitness.
        """
        plans, ranked = self.within(investment), self.record.ranked()
        ranked = ranked[plans.affordable(ranked)]
        sites, scores = np.count_nonzero(ranked, axis=1), self.record(ranked)
        worth = _LEAST_GAIN_PER_SITE * max(self.table.weights.model_dump().values())
        first, *others = np.argsort(plans.price(ranked), kind="stable")
        kept = [first]
        for k in others:
            if scores[k] - scores[kept[-1]] > (worth if sites[k] > sites[kept[-1]] else 0):
                kept.append(k)
        return ranked[kept]

    def best(self, investment: float) -> Ints:
        return self._efficient_plans(investment)[-1]

    def _score(self, plans: Ints) -> Floats:
        known = len(self.record.fitness)
        scores = self.record(plans)
        self.on_scored(len(self.record.fitness) - known)
        return scores

    def _search(self, plans: Plans, known: Sequence[Ints], purpose: str) -> GeneticSearch:
        random = stream(self._context.seed, purpose, repr(float(plans.table.investment)))
        first = plans.first_generation(np.array(known), self._population, random)
        return GeneticSearch(plans.counts, first, self._generations, random, plans.repair)

    def search(self, investment: float) -> Floats:
        """Search from the best affordable plan so far; return each generation's best fitness."""
        plans = self.within(investment)
        if not plans.most_sites:
            return np.zeros(0)
        search = self._search(plans, [self.best(investment)], "siting")
        elite = self._context.settings.algorithm == "elite"
        history = search.evolve(lambda genes: self._score(plans.of(genes)), elite)
        if self._context.variant == "refined":
            LocalSearch(plans, self.record, self._score, self._local_evaluations).run(search.random)
        return history

    def front(self, investment: float) -> Ints:
        """Return the cost-benefit front, cheapest plan first, found by NSGA-II."""
        plans = self.within(investment)
        if plans.most_sites:
            known = [self.best(share * investment) for share in np.linspace(1, 0, 11)]
            self._search(plans, list(np.unique(known, axis=0)), "front").front(
                lambda genes: self._score(plans.of(genes)),
                lambda genes: plans.price(plans.of(genes)),
            )
        front = self._efficient_plans(investment)
        return front[
            np.unique(np.linspace(0, len(front) - 1, self._population).round().astype(int))
        ]
