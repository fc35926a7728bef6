"""The paper's F = λ1·M − λ2·Gl − λ3·Gct (eqs. 4–11), for many candidates at once.

docs/siting.md has the formulas. Mp and Mq are means over the generator buses with a finite range,
each within ±1, and Mv is a mean over the load buses. Qloss is I²X, without the lines' charging.
With probabilities, draws or a short list of outages, Gl is their weighted mean times the number of
branches. An unsolved case adds nothing to F.

`breach` is 20 times the number of branches for each pu or share of a rating, and levels off at 100.
A limit that was broken already may be so by as much as the worst one.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.checker import checker_of
from rvsim.flow.contingencies import NO_BRANCH, BaseCase, OutageList
from rvsim.flow.limits import NETWORK_LIMITS
from rvsim.flow.result import FlowStart, quantities
from rvsim.grid.model import Outages
from rvsim.grid.system import System
from rvsim.methods.elite_ga.figures import Figures, OutageBatch, measure
from rvsim.scenario.siting import FitnessWeights
from rvsim.scheduling.batching import even_slices
from rvsim.scheduling.pool import Pool, SolverCache

_BOUND = 100.0  # on M, Gl and Gct, so that no gain in F can outweigh one more unsolved case
_BUSES_A_TASK, _LEAST_FLOWS_A_TASK = 15_000, 24
# A limit broken by 0.001 pu weighs as much as 1 % of the loss under every outage.
_BREACH = 20.0
_LEAST_MVA = 1e-6  # a smaller loss has no relative change


class FitnessTerms(NamedTuple):
    """The terms of the fitness, each by candidate."""

    active: Floats
    reactive: Floats
    voltage: Floats
    margin: Floats  # M
    loss: Floats  # Gl
    cost: Floats  # Gct
    unsolved: Floats
    breach: Floats  # the price of limits newly broken with no outage (eqs. 14–17)


def objective(terms: FitnessTerms, weights: FitnessWeights) -> Floats:
    """Return the paper's F."""
    return weights.margin * terms.margin - weights.loss * terms.loss - weights.cost * terms.cost


def penalty(weights: FitnessWeights) -> float:
    """Return the penalty for each unsolved case, which exceeds the range of all other terms."""
    return 10 * _BOUND * _scale(weights)


def _scale(weights: FitnessWeights) -> float:
    return max(weights.margin, weights.loss, weights.cost, 1.0)


def fitness(terms: FitnessTerms, weights: FitnessWeights) -> Floats:
    lost = penalty(weights) * terms.unsolved + _scale(weights) * terms.breach
    return objective(terms, weights) - lost


def _prepare(solvers: SolverCache, task: tuple[BaseCase, int]) -> tuple[FlowStart | None, bool]:
    """Return an outage's warm start, and whether it cuts off any bus, even a star point."""
    point, branch = task
    power = point.power_flow(solvers, branch)
    start = power.solve(point.moment.injections, point.setting, point.start).start
    cuts_off = (power.network.live != point.power_flow(solvers).network.live).any()
    return start or point.start, bool(cuts_off)


def _tolerated(solvers: SolverCache, point: BaseCase) -> Floats:
    """Return the tolerated excess: the worst one for limits that are broken already, else none."""
    power = point.power_flow(solvers)
    flow = power.solve(point.moment.injections, point.setting, point.start)
    checker = checker_of(power.network, NETWORK_LIMITS)
    excess = np.nan_to_num(checker.excess(quantities(power.network, flow))).clip(0)
    for places in checker.places.values():
        excess[places[excess[places] > checker.tolerance[places]]] = excess[places].max(initial=0)
    return excess


class FitnessEvaluator:
    """Scores changes to an operating point against the unchanged point, under each outage."""

    def __init__(self, pool: Pool, system: System, point: BaseCase, cases: OutageList) -> None:
        self._pool, self._point, self.cases = pool, point, cases
        self._size, self._positions = len(system.grid.buses), system.positions(point.setting)
        self._branches = [NO_BRANCH, *cases.branches.tolist()]
        prepared = pool.map(_prepare, [(point, branch) for branch in self._branches])
        self._starts = [start for start, _ in prepared]
        (self._tolerated,) = pool.map(_tolerated, [point])
        self._groups: dict[Outages, list[int]] = {}
        for k, (branch, (_, cuts_off)) in enumerate(zip(self._branches, prepared, strict=True)):
            outages = point.without(system.grid, branch if cuts_off else NO_BRANCH)
            self._groups.setdefault(outages, []).append(k)
        self.before = self.figures(self._positions[None])

    def figures(
        self,
        positions: Ints | None = None,
        added_mvar: Floats | None = None,
        setting: Floats | None = None,
    ) -> Figures:
        """Solve the candidates, given as rows of `positions` or `added_mvar`, all at `setting`."""
        point = self._point if setting is None else replace(self._point, setting=setting)
        count = max(len(rows) for rows in (positions, added_mvar) if rows is not None)
        positions = np.tile(self._positions, (count, 1)) if positions is None else positions
        added_mvar = np.zeros((count, self._size)) if added_mvar is None else added_mvar
        flows = max(_LEAST_FLOWS_A_TASK, _BUSES_A_TASK // self._size)
        places, batches = [], []
        for rows in even_slices(count, ceil(count / flows)):
            given = positions[rows], added_mvar[rows]
            for shared, group in self._groups.items():
                for cut in even_slices(len(group), ceil(len(group) / (flows // len(given[0])))):
                    branches = [self._branches[k] for k in group[cut]]
                    starts = [self._starts[k] for k in group[cut]]
                    batches.append(
                        OutageBatch(point, shared, branches, starts, *given, self._tolerated)
                    )
                    places.append((slice(None), group[cut], rows))
        figures = np.empty((len(Figures._fields), len(self._branches), count))
        for place, found in zip(places, self._pool.map(measure, batches), strict=True):
            figures[place] = found
        return Figures(*figures)

    def terms(self, after: Figures, built_mvar: Floats | float = 0.0) -> FitnessTerms:
        before, cases = self.before, self.cases

        def change(new: Floats, old: Floats) -> Floats:
            """Return the relative change, or 0 for a case that is unsolved on either side."""
            known = (after.solved > 0) & (np.abs(old) > _LEAST_MVA)
            return known * (new - old) / np.maximum(np.abs(old), _LEAST_MVA)

        losses = change(after.loss_mw, before.loss_mw) + change(after.loss_mvar, before.loss_mvar)
        # Eq. 8 sums over every outage. A sample, or a short list, estimates that sum.
        loss = cases.total * cases.chance @ losses[1:] / (cases.chance.sum() or 1)
        demand_mw = self._point.moment.injections.load_mva.real.sum()
        generation_mw = max(abs(before.generation_mw[0, 0] or demand_mw), _LEAST_MVA)
        cost = change(after.generation_mw, before.generation_mw)[0] + built_mvar / generation_mw
        margins = [cases.weight @ m[1:] for m in (after.active, after.reactive, after.voltage)]
        margin, loss, cost = (np.clip(x, -_BOUND, _BOUND) for x in (sum(margins) / 3, loss, cost))
        active, reactive, voltage = margins
        unsolved = (1 - after.solved).sum(axis=0)
        breach = _BOUND * np.tanh(_BREACH * max(cases.total, 1) * after.excess[0] / _BOUND)
        return FitnessTerms(active, reactive, voltage, margin, loss, cost, unsolved, breach)


def combined(scenes: Sequence[FitnessTerms]) -> FitnessTerms:
    """Combine operating modes: the mean of each term, and the sum of the unsolved cases."""
    mean = FitnessTerms(*np.mean(scenes, axis=0))
    return mean._replace(unsolved=np.sum([terms.unsolved for terms in scenes], axis=0))
