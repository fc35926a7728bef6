"""The N-1 study: which branch outages count and how much, and a power flow for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rvsim.arrays import Floats, Ints, stream
from rvsim.flow.betweenness import betweenness_mw
from rvsim.flow.circuit import closed_branches
from rvsim.flow.opening import bridges, opened, variant
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow, FlowStart, Violation, loading, violations, vm_range_pu
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Grid, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.scheduling.pool import Pool, SolverCache

Progress = Callable[[int, int], None]
NO_BRANCH = -1  # the case with nothing more out
_BUSES_A_REPORT = 200_000
_bridges = lru_cache(8)(bridges)


@dataclass(frozen=True, eq=False)
class Point:
    """An operating point, before any further outage."""

    injections: Injections
    setting: Floats
    outages: Outages = INTACT
    start: FlowStart | None = None

    def without(self, grid: Grid, branch: int) -> Outages:
        """A winding of three takes its whole transformer with it."""
        if branch == NO_BRANCH:
            return self.outages
        lost = grid.branches_named[grid.outage_labels[branch]]
        return replace(self.outages, branches=self.outages.branches.union(lost))

    def power(self, solvers: SolverCache, branch: int = NO_BRANCH) -> PowerFlow:
        """The power flow with `branch` out too."""
        whole, outages = solvers.flow(self.outages), self.without(solvers.system.grid, branch)
        if len(outages.branches - self.outages.branches) != 1 or _bridges(whole.network)[branch]:
            return solvers.flow(outages)
        return opened(whole, branch)

    def started(self, solvers: SolverCache, q_limits: bool = True) -> "Point":
        """With its own solution as the start of every outage."""
        flow = self.power(solvers).solve(self.injections, self.setting, None, q_limits)
        return replace(self, start=flow.start)


def compensated(power: PowerFlow, point: Point, added_mvar: Floats, q_limits: bool = True) -> Flow:
    """`added_mvar` is a susceptance, or where units hold the voltage, a rise in their most Mvar."""
    injections = point.injections
    if added_mvar.any():
        regulated, load_mva = power.network.regulated, injections.load_mva.copy()
        load_mva[2] -= 1j * added_mvar * ~regulated
        injections, power = replace(injections, load_mva=load_mva), variant(power)
        power.network.q_max_mvar = power.network.q_max_mvar + added_mvar * regulated
    return power.solve(injections, point.setting, point.start, q_limits)


@dataclass(frozen=True, eq=False)
class Cases:
    """Branch outages, the weightiest first."""

    branches: Ints
    betweenness_mw: Floats
    chance: Floats  # that this is the branch that is out, or its share of the draws
    total: int  # of branches in service

    @cached_property
    def weight(self) -> Floats:
        """Chance times betweenness, summing to 1."""
        weight = self.chance * self.betweenness_mw
        weight = weight if weight.any() else self.chance
        return weight / (weight.sum() or 1)

    def only(self, places: Ints) -> "Cases":
        return Cases(
            self.branches[places], self.betweenness_mw[places], self.chance[places], self.total
        )


def list_cases(
    system: System,
    point: Point,
    probabilities: Mapping[str, float],
    samples: int | None = None,
    seed: int = 0,
) -> Cases:
    """Every outage that can happen, or those that `samples` Monte Carlo draws bring up.

    Branches without a probability share what the others leave of 1.
    """
    network, labels = Network(system, point.outages), system.grid.outage_labels
    carried_mw = betweenness_mw(network, point.injections, point.setting)
    # A transformer of three windings is one case, and its busiest winding stands for it.
    closed = np.flatnonzero(closed_branches(network))
    busiest = {labels[k]: k for k in closed[np.argsort(carried_mw[closed], kind="stable")]}
    branches = np.sort(np.fromiter(busiest.values(), np.int64))
    chance = np.array([probabilities.get(labels[k], np.nan) for k in branches], float)
    unlisted, left = np.isnan(chance), 1 - np.nansum(chance)
    chance[unlisted] = left / max(unlisted.sum(), 1) if left > 1e-12 else 0
    if chance.any():
        chance /= chance.sum()
        if samples is not None:
            chance = stream(seed, "outages").multinomial(samples, chance) / samples
    cases = Cases(branches, carried_mw[branches], chance, len(branches))
    order = np.argsort(-cases.weight.round(12), kind="stable")
    return cases.only(order[chance[order] > 0])


@dataclass(frozen=True, eq=False)
class Outcome:
    """With no solution, every figure is NaN and `reason` says why."""

    converged: bool
    reason: str
    loss_mw: float
    unserved_mw: float
    vm_min_pu: float
    vm_max_pu: float
    loading: float  # of the most loaded branch; 0 where no rating counts
    cut_off: list[int]  # the numbers of the buses that this outage leaves without a slack
    violations: list[Violation]
    vm_pu: Floats | None

    @property
    def status(self) -> str:
        if not self.converged:
            return "unsolved"
        return "islanded" if self.cut_off else "violation" if self.violations else "ok"


@dataclass(frozen=True, eq=False)
class Question:
    point: Point
    added_mvar: Floats  # by bus
    q_limits: bool = True
    keep_voltages: bool = False


def _outcome(solvers: SolverCache, task: tuple[Question, int]) -> Outcome:
    question, branch = task
    point, power = question.point, question.point.power(solvers, branch)
    network = power.network
    flow = compensated(power, point, question.added_mvar, question.q_limits)
    cut_off = point.power(solvers).network.watched & ~network.live
    return Outcome(
        flow.converged,
        flow.reason,
        flow.loss_mw,
        flow.unserved_mw,
        *vm_range_pu(network, flow),
        float(loading(network, flow).max(initial=0)) if flow.converged else np.nan,
        network.grid.buses.number[cut_off].tolist(),
        violations(network, flow),
        flow.vm_pu if question.keep_voltages else None,
    )


def outcomes(
    pool: Pool, question: Question, branches: Ints, progress: Progress | None = None
) -> list[Outcome]:
    """The point itself, then each of `branches` out."""
    tasks = [(question, branch) for branch in (NO_BRANCH, *branches.tolist())]
    size = max(8 * pool.workers, _BUSES_A_REPORT // len(question.added_mvar))
    found: list[Outcome] = []
    for first in range(0, len(tasks), size):
        found += pool.map(_outcome, tasks[first : first + size])
        if progress:
            progress(len(found), len(tasks))
    return found
