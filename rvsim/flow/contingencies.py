"""N-1 analysis: the list of branch outages with their weights, and a power flow for each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import isnan
from typing import Protocol

import numpy as np

from rvsim.arrays import Floats, Ints, stream
from rvsim.flow.batch import Base, BatchFlow
from rvsim.flow.betweenness import betweenness_mw
from rvsim.flow.checker import checker_of
from rvsim.flow.circuit import closed_branches
from rvsim.flow.limits import NETWORK_LIMITS, Quantities, Violation
from rvsim.flow.opening import bridges, opened, variant
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import (
    Flow,
    FlowStart,
    loading,
    violations,
    vm_range_pu,
)
from rvsim.grid.model import INTACT, Grid, Outages
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System

NO_BRANCH = -1  # stands for the base case
_bridges = lru_cache(8)(bridges)


class PowerFlows(Protocol):
    """A system with a power flow solver for each set of outages."""

    system: System

    def flow(self, outages: Outages = INTACT) -> PowerFlow: ...


@dataclass(frozen=True, eq=False)
class BaseCase:
    """An operating point, before any further outage."""

    moment: Moment
    setting: Floats
    start: FlowStart | None = None

    def without(self, grid: Grid, branch: int) -> Outages:
        """Return the outages with `branch` added. A three-winding transformer goes out whole."""
        if branch == NO_BRANCH:
            return self.moment.outages
        lost = grid.branches_named[grid.outage_labels[branch]]
        return replace(self.moment.outages, branches=self.moment.outages.branches.union(lost))

    def power_flow(self, solvers: PowerFlows, branch: int = NO_BRANCH) -> PowerFlow:
        """Return the power flow solver with `branch` out too."""
        whole, outages = (
            solvers.flow(self.moment.outages),
            self.without(solvers.system.grid, branch),
        )
        if (
            len(outages.branches - self.moment.outages.branches) != 1
            or _bridges(whole.network)[branch]
        ):
            return solvers.flow(outages)
        return opened(whole, branch)

    def with_start(self, solvers: PowerFlows, q_limits: bool = True) -> "BaseCase":
        """Return this base case with its own solution as the warm start of every outage."""
        flow = self.power_flow(solvers).solve(self.moment.injections, self.setting, None, q_limits)
        return replace(self, start=flow.start)


def compensated(
    power: PowerFlow, point: BaseCase, added_mvar: Floats, q_limits: bool = True
) -> Flow:
    """Solve with `added_mvar` by bus: a susceptance, or at a regulated bus a rise in Q_max."""
    injections = point.moment.injections
    if added_mvar.any():
        regulated, load_mva = power.network.regulated, injections.load_mva.copy()
        load_mva[2] -= 1j * added_mvar * ~regulated
        injections, power = replace(injections, load_mva=load_mva), variant(power)
        power.network.q_max_mvar = power.network.q_max_mvar + added_mvar * regulated
    return power.solve(injections, point.setting, point.start, q_limits)


@dataclass(frozen=True, eq=False)
class OutageList:
    """Branch outages, by descending weight."""

    branches: Ints
    betweenness_mw: Floats
    chance: Floats  # that this is the branch that is out, or its share of the draws
    total: int  # of branches in service

    @cached_property
    def weight(self) -> Floats:
        """Each outage's probability times its betweenness, scaled to sum to 1."""
        weight = self.chance * self.betweenness_mw
        weight = weight if weight.any() else self.chance
        return weight / (weight.sum() or 1)

    def only(self, places: Ints) -> "OutageList":
        return OutageList(
            self.branches[places], self.betweenness_mw[places], self.chance[places], self.total
        )


def list_outages(
    system: System,
    point: BaseCase,
    probabilities: Mapping[str, float],
    samples: int | None = None,
    seed: int = 0,
) -> OutageList:
    """Return every possible outage, or those that `samples` Monte Carlo draws select.

    Branches without a probability share what the others leave of 1.
    """
    network, labels = Network(system, point.moment.outages), system.grid.outage_labels
    carried_mw = betweenness_mw(network, point.moment.injections, point.setting)
    # A transformer of three windings is one case, and its busiest winding stands for it.
    table = system.grid.branches
    terminal = system.grid.buses.auxiliary[table.to_bus] & (table.z_pu == 0) & ~table.transformer
    closed = np.flatnonzero(closed_branches(network) & ~terminal)  # a unit's terminal is no outage
    busiest = {labels[k]: k for k in closed[np.argsort(carried_mw[closed], kind="stable")]}
    branches = np.sort(np.fromiter(busiest.values(), np.int64))
    chance = np.array([probabilities.get(labels[k], np.nan) for k in branches], float)
    unlisted, left = np.isnan(chance), 1 - np.nansum(chance)
    chance[unlisted] = left / max(unlisted.sum(), 1) if left > 1e-12 else 0
    if chance.any():
        chance /= chance.sum()
        if samples is not None:
            chance = stream(seed, "outages").multinomial(samples, chance) / samples
    cases = OutageList(branches, carried_mw[branches], chance, len(branches))
    order = np.argsort(-cases.weight.round(12), kind="stable")
    return cases.only(order[chance[order] > 0])


@dataclass(frozen=True, eq=False)
class OutageResult:
    """The power flow under one outage. With no solution, the figures are NaN."""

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
class OutageStudy:
    point: BaseCase
    added_mvar: Floats  # by bus
    q_limits: bool = True
    keep_voltages: bool = False


def _outcome(solvers: PowerFlows, study: OutageStudy, branch: int) -> OutageResult:
    point, power = study.point, study.point.power_flow(solvers, branch)
    network = power.network
    flow = compensated(power, point, study.added_mvar, study.q_limits)
    cut_off = point.power_flow(solvers).network.watched & ~network.live
    return OutageResult(
        flow.converged,
        flow.reason,
        flow.loss_mw,
        flow.unserved_mw,
        *vm_range_pu(network, flow),
        float(loading(network, flow).max(initial=0)) if flow.converged else np.nan,
        network.grid.buses.number[cut_off].tolist(),
        violations(network, flow, NETWORK_LIMITS),
        flow.vm_pu if study.keep_voltages else None,
    )


def solve_outages(solvers: PowerFlows, task: tuple[OutageStudy, Ints]) -> list[OutageResult]:
    """Solve in one batch the outages that cut no bus off. The others, and any that the batch does
    not solve, get a power flow of their own, which tries more starts."""
    (study, branches), grid = task, solvers.system.grid
    point, network = study.point, study.point.power_flow(solvers).network
    found: dict[int, OutageResult] = {}
    plain = ~_bridges(network) & network.live_branches
    plain[[k for k, site in grid.sites.branches.items() if "/" in site]] = False  # three windings
    opened = branches[np.append(plain, True)[branches]]
    curved = network.balance and network.balance.curved  # a batch keeps the base's Mvar limits
    if point.start is not None and len(opened) and not curved:
        added_mvar = np.tile(study.added_mvar, (len(opened), 1)) if study.added_mvar.any() else None
        base, first = (
            Base(point.moment.injections, point.setting, point.start),
            np.zeros_like(opened),
        )
        flows = BatchFlow(network).solve([base], first, None, opened, added_mvar, study.q_limits)
        unserved_mw = network.unserved_mw(point.moment.injections)
        checker, limited = (
            checker_of(network, NETWORK_LIMITS),
            flows.quantities(network, unserved_mw),
        )
        vm_pu = np.where(network.live, flows.vm_pu.T, np.nan)
        watched_pu, worst = flows.vm_pu[network.watched], flows.loading.max(axis=0, initial=0)
        outside = (checker.excess(limited) > checker.tolerance).sum(axis=1)
        figures = np.array([flows.loss_mw, watched_pu.min(axis=0), watched_pu.max(axis=0), worst])
        for k, (loss_mw, low_pu, high_pu, most) in enumerate(figures.T.tolist()):
            if not isnan(loss_mw):
                broken = (
                    checker.violations(Quantities(*(x[k] for x in limited))) if outside[k] else []
                )
                kept_pu = vm_pu[k] if study.keep_voltages else None
                found[int(opened[k])] = OutageResult(
                    True,
                    "",
                    loss_mw,
                    unserved_mw,
                    low_pu,
                    high_pu,
                    most,
                    [],
                    broken,
                    kept_pu,
                )
    return [found.get(branch) or _outcome(solvers, study, branch) for branch in branches.tolist()]
