"""The `refined` variant of siting: local search from the GA's best plans.

Each round adds, moves or drops one site of a good plan, perturbs its sizes, and tunes the sizes of
the most promising results. Every plan is scored by the same AC flows as the GA's.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations, product

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.methods.elite_ga.genetic import FitnessCache, Score
from rvsim.studies.siting.plans import Plans

_FAR = 0.3  # the steps that differ, over a plan's steps
_PERTURBATIONS = 3
_TARGETS = 12  # of the candidates, those that a site may move to
_SCAN_STEPS, _MOST_SCANNED = 4, 750
_IDLE_ROUNDS = 5
_GAIN = 1e-7  # less than this is the power flow's noise


class _OutOfEvaluations(Exception):
    """The search has scored as many plans as it may."""


class LocalSearch:
    """A local search over plans of compensation, with a limit on evaluations."""

    def __init__(self, plans: Plans, record: FitnessCache, score: Score, evaluations: int) -> None:
        """`score` must write to `record`, which holds the result."""
        self._plans, self._record, self._scorer = plans, record, score
        self._limit = len(record.fitness) + evaluations
        self._coarse = max(1, plans.most // 32)
        self._centres: list[Ints] = []

    def run(self, random: np.random.Generator) -> None:
        with suppress(_OutOfEvaluations):
            self._prune()
            optima, idle = self._tune([self._best()], self._coarse), 0
            while idle < _IDLE_ROUNDS:
                centre, best = self._next_centre(optima), self._score(self._best()[None])[0]
                self._centres.append(centre)
                perturbed = [self._perturbed(centre, random) for _ in range(_PERTURBATIONS)]
                optima += self._tune([*self._rearranged(centre), *perturbed], self._coarse)
                self._tune([self._best()], 1, self._coarse)
                self._scan_neighbourhood()
                idle = 0 if self._score(self._best()[None])[0] > best + _GAIN else idle + 1

    def _score(self, plans: Ints) -> Floats:
        if len(self._record.fitness) >= self._limit:
            raise _OutOfEvaluations
        return self._scorer(plans)

    def _best(self) -> Ints:
        ranked = self._record.ranked()
        return ranked[self._plans.affordable(ranked).argmax()]

    def _new_incumbents(self) -> Iterator[Ints]:
        """Yield the best plan, and again for as long as the caller improves on it."""
        last = np.zeros(self._plans.size, np.int64)
        while (incumbent := self._best()).any() and (incumbent != last).any():
            yield incumbent
            last = incumbent

    def _next_centre(self, optima: list[Ints]) -> Ints:
        """Return the best plan if it is new, else the best local optimum far from every centre."""
        incumbent = self._best()
        if not any(np.array_equal(incumbent, centre) for centre in self._centres):
            return incumbent
        found = np.array(optima)
        away = np.abs(found[:, None] - np.array(self._centres)).sum(axis=2).min(axis=1)
        far = found[away > _FAR * found.sum(axis=1)]
        return far[self._record(far).argmax()] if len(far) else incumbent

    def _perturbed(self, plan: Ints, random: np.random.Generator) -> Ints:
        """Return random sizes at the same sites, since a limit can separate two local optima."""
        sizes = np.ceil(plan * np.exp(random.uniform(-1.2, 1.2, len(plan)))).astype(np.int64)
        return self._plans.fitted(np.minimum(sizes, self._plans.most))

    def _tune(self, starts: list[Ints], finest: int, first: int = 0) -> list[Ints]:
        """Pattern search on the sizes, from all `starts` in step so that they share batches."""
        optima = []
        searches = [(plan, first or max(finest, self._plans.most // 12)) for plan in starts]
        while searches:
            around = [self._usable([plan, *self._resized(plan, s)]) for plan, s in searches]
            self._score(np.concatenate(around))
            moved = []
            for (plan, stride), plans in zip(searches, around, strict=True):
                scores = self._record(plans)
                if scores.max() > scores[0] + _GAIN:
                    moved.append((plans[scores.argmax()], stride))
                elif stride > finest:
                    moved.append((plan, max(finest, stride // 3)))
                else:
                    optima.append(plan)
            searches = moved
        return optima

    def _prune(self) -> None:
        """Try dropping each site, since the GA leaves tiny ones that only cost money."""
        for incumbent in self._new_incumbents():
            fewer = [
                _changed(incumbent, {site: -incumbent[site]}) for site in np.flatnonzero(incumbent)
            ]
            self._score(self._usable([*fewer, *(self._plans.fitted(p, grow=True) for p in fewer)]))

    def _scan_neighbourhood(self) -> None:
        """Score all sizes near the best plan's: at a voltage limit, only joint changes gain."""
        for incumbent in self._new_incumbents():
            sites = np.flatnonzero(incumbent)
            room = min(_MOST_SCANNED, (self._limit - len(self._record.fitness)) // 4)
            reach = min(_SCAN_STEPS, int((max(room, 1) ** (1 / len(sites)) - 1) / 2))
            offsets = product(range(-reach, reach + 1), repeat=len(sites))
            near = [_changed(incumbent, dict(zip(sites, steps, strict=True))) for steps in offsets]
            self._score(self._usable(near))

    def _resized(self, plan: Ints, stride: int) -> Iterator[Ints]:
        """Yield plans with one site resized, or with steps moved between two sites."""
        sites, most = np.flatnonzero(plan), self._plans.most
        unspent = self._plans.steps_for(len(sites)) - plan.sum()
        for site in sites:
            yield _changed(plan, {site: min(stride, unspent, most - plan[site])})
            yield _changed(plan, {site: -min(stride, plan[site] - 1)})
        pairs = list(permutations(sites, 2))
        if len(sites) > _TARGETS // 2:  # or the pairs would use up all the work
            pairs = [(a, b) for a, b in pairs if abs(np.diff(sites.searchsorted([a, b]))) <= 2]
        for giver, taker in pairs:
            steps = min(stride, plan[giver] - 1, most - plan[taker])
            yield _changed(plan, {giver: -steps, taker: steps})

    def _rearranged(self, plan: Ints) -> list[Ints]:
        """Return the best plans with a site more (two), with one moved, and with one fewer."""
        plans, sites, free = self._plans, np.flatnonzero(plan), np.flatnonzero(plan == 0)
        most = plans.most
        if len(free) > _TARGETS:  # a trial bank, affordable or not, shows where one would help
            trials = np.array([_changed(plan, {bus: max(1, most // 8)}) for bus in free])
            free = free[np.argsort(-self._score(trials), kind="stable")[:_TARGETS]]
        sizes = sorted({max(1, most // share) for share in (20, 6, 2)})
        found = [plan, *(plans.fitted(_changed(plan, {b: s})) for b in free for s in sizes)]
        for site in sites:
            fewer = _changed(plan, {site: -plan[site]})
            found += [fewer, plans.fitted(fewer, grow=True)]
            found += [_changed(fewer, {bus: plan[site]}) for bus in free]
            part = plan[site] // 3
            found += [_changed(plan, {site: -part, bus: -(-part * 2 // 3)}) for bus in free]
            found += [_changed(fewer, {bus: plan[site]}) for bus in sites if bus != site]
        usable = self._usable(found)
        ranked = usable[np.argsort(-self._score(usable), kind="stable")]
        ranked = ranked[((ranked > 0) != (plan > 0)).any(axis=1)]
        more = np.count_nonzero(ranked, axis=1) - len(sites)
        kinds = ((1, 2), (0, 1), (-1, 1))
        return [chosen for change, count in kinds for chosen in ranked[more == change][:count]]

    def _usable(self, plans: list[Ints]) -> Ints:
        stacked = np.array(plans)
        return stacked[self._plans.affordable(stacked)]


def _changed(plan: Ints, steps: dict) -> Ints:
    changed = plan.copy()
    changed[list(steps)] += list(steps.values())
    return changed
