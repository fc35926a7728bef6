"""The elite adaptive GA (eqs. 19–24) as pymoo operators, over genes that are whole numbers.

Parents are drawn by roulette (eq. 21) and crossed at two points. An individual at the distance
d = (best − own) / (best − mean) crosses with probability d, and flips each bit with 0.005·d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.base.genetic import GeneticAlgorithm
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.config import Config
from pymoo.core.mating import Mating
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.selection import Selection
from pymoo.core.survival import Survival
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.termination.max_gen import MaximumGenerationTermination
from scipy.stats import rankdata

from rvsim.arrays import Bools, Floats, Ints

Config.warnings["not_compiled"] = False  # it would print to standard output

_MUTATION = 0.005  # of each bit, for an individual of average fitness
_LEAST_DISTANCE = 0.2  # or the best individuals' children would all be copies
_PLAIN_CROSSOVER = 0.8
_LEAST_BITS = 3  # for two cuts

Score = Callable[[Ints], Floats]  # genes to fitness, a row for each individual
RepairFunction = Callable[[Ints, np.random.Generator], Ints]


class Coding:
    """The binary coding. Gene k runs from 0 to `counts[k] - 1`, spread evenly over its codes."""

    def __init__(self, counts: Ints) -> None:
        widths = np.array([max(1, int(count - 1).bit_length()) for count in counts])
        widths[0] += max(0, _LEAST_BITS - widths.sum())
        self._counts, self._codes, self.bits = counts, 2**widths, int(widths.sum())
        self._gene = np.repeat(np.arange(len(counts)), widths)
        self._starts = np.cumsum(widths) - widths
        self._value = 2 ** np.concatenate([np.arange(width)[::-1] for width in widths])

    def decode(self, bits: Bools) -> Ints:
        codes = np.add.reduceat(bits * self._value, self._starts, axis=1)
        return codes * self._counts // self._codes

    def encode(self, genes: Ints) -> Bools:
        codes = -(-genes * self._codes // self._counts)
        return codes[:, self._gene] & self._value > 0


def scaled_fitness(population: Population) -> Floats:
    """Return eq. 20 by rank: F can be negative, and one penalty would swamp a linear scale."""
    return rankdata(-population.get("F")[:, 0])


def adaptive_rates(scaled: Floats) -> tuple[Floats, Floats]:
    """Return each individual's crossover rate, and its mutation rate for a bit (eqs. 23, 24)."""
    spread = scaled.max() - scaled.mean()
    distance = (scaled.max() - scaled) / spread if spread > 0 else np.ones(len(scaled))
    distance = np.maximum(distance, _LEAST_DISTANCE)
    return np.minimum(distance, 1), np.minimum(_MUTATION * distance, 0.5)


def _plain_rates(scaled: Floats) -> tuple[Floats, Floats]:
    return np.full(len(scaled), _PLAIN_CROSSOVER), np.full(len(scaled), _MUTATION)


class Roulette(Selection):
    """Roulette wheel selection (eq. 21)."""

    def _do(self, problem: Any, pop: Any, n_select: int, n_parents: int, **given: Any) -> Ints:
        scaled = scaled_fitness(pop)
        return given["random_state"].choice(
            len(pop), (n_select, n_parents), p=scaled / scaled.sum()
        )


class RatedMating(Mating):
    """A pair crosses at its parents' mean rate, and a child mutates at its own parent's."""

    def __init__(self, rates: Callable[[Floats], tuple[Floats, Floats]], repair: Repair) -> None:
        super().__init__(Roulette(), TwoPointCrossover(), BitflipMutation(), repair=repair)
        self._rates = rates

    def _do(self, problem: Any, pop: Any, n_offsprings: int, **given: Any) -> Population:
        pairs = self.selection(problem, pop, -(-n_offsprings // 2), 2, to_pop=False, **given)
        crossing, mutating = self._rates(scaled_fitness(pop))
        self.crossover.prob = crossing[pairs].mean(axis=1)
        self.mutation.prob_var = mutating[pairs.T.reshape(-1, 1)]
        return super()._do(problem, pop, n_offsprings, parents=pop[pairs], **given)


class Replacement(Survival):
    """Children replace their parents. With `elite`, the best parent replaces the worst child."""

    def __init__(self, elite: bool) -> None:
        super().__init__(filter_infeasible=False)
        self._elite = elite

    def _do(self, problem: Any, pop: Any, n_survive: int, **given: Any) -> Population:
        cost, kept = pop.get("F")[:, 0], np.arange(len(pop) - n_survive, len(pop))
        if self._elite:
            kept[np.argmax(cost[kept])] = np.argmin(cost[:-n_survive])
        return pop[kept]


class GeneRepair(Repair):
    """A pymoo operator that mends the genes of each new individual."""

    def __init__(self, coding: Coding, repair: RepairFunction | None) -> None:
        super().__init__()
        self._coding, self._repair = coding, repair

    def _do(self, problem: Any, X: Bools, **given: Any) -> Bools:
        if self._repair is None:
            return X
        genes = self._coding.decode(X)
        repaired = self._repair(genes, given["random_state"])
        return np.where((repaired == genes).all(axis=1)[:, None], X, self._coding.encode(repaired))


class _Problem(Problem):
    def __init__(self, coding: Coding, costs: Callable[[Ints], Floats], objectives: int) -> None:
        super().__init__(n_var=coding.bits, n_obj=objectives, xl=0, xu=1, vtype=bool)
        self._coding, self._costs = coding, costs

    def _evaluate(self, X: Bools, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = self._costs(self._coding.decode(X.astype(bool)))


@dataclass(frozen=True, eq=False)
class GeneticSearch:
    """A search by the genetic algorithm: its genes, first generation and length."""

    counts: Ints  # by gene
    first: Ints  # the first generation's genes
    generations: int
    random: np.random.Generator
    repair: RepairFunction | None = None

    def _run(self, algorithm: GeneticAlgorithm, problem: _Problem) -> None:
        ending = MaximumGenerationTermination(self.generations)
        algorithm.setup(problem, termination=ending, seed=self.random)
        algorithm.run()

    def evolve(self, score: Score, elite: bool = True) -> Floats:
        """Run the GA, and return each generation's best fitness. `score` keeps the genes."""
        coding, best = Coding(self.counts), []
        repair = GeneRepair(coding, self.repair)
        algorithm = GeneticAlgorithm(
            pop_size=len(self.first),
            sampling=coding.encode(self.first),
            survival=Replacement(elite),
            repair=repair,
            mating=RatedMating(adaptive_rates if elite else _plain_rates, repair),
            eliminate_duplicates=False,
            callback=lambda state: best.append(-state.pop.get("F").min()),
        )
        self._run(algorithm, _Problem(coding, lambda genes: -score(genes), 1))
        return np.array(best)

    def front(self, score: Score, price: Score) -> None:
        """Run NSGA-II for the most fitness at the least price. `score` must keep the results."""
        coding = Coding(self.counts)
        algorithm = NSGA2(
            pop_size=len(self.first),
            sampling=coding.encode(self.first),
            crossover=TwoPointCrossover(),
            mutation=BitflipMutation(prob_var=min(0.5, 4 / coding.bits)),
            repair=GeneRepair(coding, self.repair),
            eliminate_duplicates=False,
        )
        problem = _Problem(coding, lambda genes: np.column_stack([price(genes), -score(genes)]), 2)
        self._run(algorithm, problem)


class FitnessCache:
    """Scores each distinct row once, and remembers them all."""

    def __init__(self, score: Score) -> None:
        self._score = score
        self.fitness: dict[tuple[int, ...], float] = {}

    def __call__(self, rows: Ints) -> Floats:
        keys = list(map(tuple, rows.tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self.fitness]:
            self.fitness.update(zip(new, self._score(np.array(new)).tolist(), strict=True))
        return np.array([self.fitness[key] for key in keys])

    def ranked(self) -> Ints:
        """Return every row so far, the fittest first; of equals, the earliest."""
        return np.array(sorted(self.fitness, key=lambda key: -round(self.fitness[key], 9)))
