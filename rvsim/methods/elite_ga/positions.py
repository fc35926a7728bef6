"""One hour's search over the positions of the existing devices."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats, Ints, stream
from rvsim.flow.contingencies import BaseCase, list_outages
from rvsim.grid.moment import Moment
from rvsim.methods.elite_ga.fitness import FitnessEvaluator, FitnessTerms, fitness
from rvsim.methods.elite_ga.genetic import FitnessCache, GeneticSearch
from rvsim.scenario.siting import FitnessWeights
from rvsim.scheduling.diagnostics import cut_short
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Context

_POPULATION, _GENERATIONS = 24, 20
_OUTAGES, _LEAST_OUTAGES = 20, 3
_BUSES_TIMES_OUTAGES = 1_500
_LARGE_BUSES = 300  # beyond this, generations fall as the grid grows
_MOVED = 4  # of the devices of a first individual, about this many leave the relaxed position
_REACH_STEPS = 2


@dataclass(frozen=True, eq=False)
class SearchedHour:
    """The outcome of one hour's genetic search."""

    hour: Moment
    offset: Floats  # by device: steps from the rounded relaxed position
    history: Floats  # each generation's best fitness


class HourSearch:
    """The GA for one hour. Changes are scored against `setting`, whose devices stand on steps."""

    def __init__(self, context: Context, hour: Moment, setting: Floats) -> None:
        self._context, self._hour = context, hour
        system, settings, size = context.system, context.settings, len(context.system.grid.buses)
        self.weights = FitnessWeights(margin=settings.margin_weight)
        self._centre = system.positions(setting)
        point = BaseCase(hour, setting).with_start(SolverCache(system))
        cases = list_outages(system, point, settings.probabilities, settings.samples, context.seed)
        most = settings.outages or np.clip(_BUSES_TIMES_OUTAGES // size, _LEAST_OUTAGES, _OUTAGES)
        possible = len(cases.branches)
        cases = cases.only(np.arange(min(most, possible)))
        self.evaluator = FitnessEvaluator(context.pool, system, point, cases)
        self._population = settings.population or _POPULATION
        self._generations = settings.generations or int(
            np.clip(_GENERATIONS * _LARGE_BUSES // size, 3, _GENERATIONS)
        )
        self.notes = []
        if not settings.generations and self._generations < _GENERATIONS:
            what = f"the GA ran {self._generations} generations, not {_GENERATIONS}"
            self.notes.append(cut_short("elite-ga", what, "generations"))
        if not settings.outages and len(cases.branches) < min(_OUTAGES, possible):
            what = f"the fitness counted {len(cases.branches)} of {possible:,} outages"
            self.notes.append(cut_short("elite-ga", what, "outages"))

    def terms_at(self, setting: Floats) -> FitnessTerms:
        """Return the fitness terms of a whole setting, set points included."""
        positions = self._context.system.positions(setting)[None]
        return self.evaluator.terms(self.evaluator.figures(positions, setting=setting))

    def fitness_at(self, setting: Floats) -> float:
        return float(fitness(self.terms_at(setting), self.weights)[0])

    def evolve(self, free: Ints) -> tuple[Ints, Floats]:
        """Return the best positions with only the `free` devices moved, and the GA's history."""
        context, system = self._context, self._context.system
        first, counts = system.first[free], (system.last - system.first + 1)[free]

        def positions(genes: Ints) -> Ints:
            rows = np.tile(self._centre, (len(genes), 1))
            rows[:, free] = first + genes
            return rows

        evaluator, random = self.evaluator, stream(context.seed, "positions", self._hour.step)
        record = FitnessCache(
            lambda genes: fitness(
                evaluator.terms(evaluator.figures(positions(genes))), self.weights
            )
        )
        shape = (self._population, len(free))
        moves = random.integers(-_REACH_STEPS, _REACH_STEPS + 1, shape)
        moves *= random.random(shape) < _MOVED / len(free)
        moves[0] = 0
        genes = np.clip(self._centre[free] - first + moves, 0, counts - 1)
        search = GeneticSearch(counts, genes, self._generations, random)
        history = search.evolve(record, context.settings.algorithm == "elite")
        return positions(record.ranked()[:1])[0], history
