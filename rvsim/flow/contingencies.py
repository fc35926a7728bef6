"""The base case of an N-1 study, and its branch outages with their weights."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvsim.arrays import Floats, Ints, stream
from rvsim.flow.betweenness import betweenness_mw
from rvsim.flow.circuit import closed_branches
from rvsim.flow.limits import NETWORK_LIMITS
from rvsim.flow.outage_results import Trial
from rvsim.flow.outages import PowerFlows, power_flow_after
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import (
    FlowStart,
)
from rvsim.grid.model import INTACT, Grid, Outages
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.outage_lists import unit_terminals
from rvsim.grid.system import System

NO_BRANCH = -1  # stands for the base case


@dataclass(frozen=True, eq=False)
class BaseCase:
    """An operating point, before any further outage."""

    moment: Moment
    setting: Floats
    start: FlowStart | None = None

    def without(self, grid: Grid, branch: int) -> Outages:
        """Return the outages with `branch` added."""
        return self.moment.outages | outage_of(grid, branch)

    def power_flow(self, solvers: PowerFlows, branch: int = NO_BRANCH) -> PowerFlow:
        """Return the power flow solver with `branch` out too."""
        return power_flow_after(
            solvers, self.moment.outages, outage_of(solvers.system.grid, branch)
        )

    def with_start(self, solvers: PowerFlows, q_limits: bool = True) -> "BaseCase":
        """Return this base case with its own solution as the warm start of every outage."""
        power = self.power_flow(solvers)
        flow = power.solve(self.moment.injections, self.setting, self.start, q_limits)
        return replace(self, start=flow.start)

    def trial(self, outages: Iterable[Outages], **options: Any) -> Trial:
        """Return the trial of the base case itself, and then of these outages."""
        kinds = tuple(limit.kind for limit in NETWORK_LIMITS)
        return Trial(
            self.moment, self.setting, self.start, (INTACT, *outages), kinds=kinds, **options
        )


def outage_of(grid: Grid, branch: int) -> Outages:
    """Return the outage of a branch, or of none. A three-winding transformer goes out whole."""
    if branch == NO_BRANCH:
        return INTACT
    return Outages(frozenset(grid.branches_named[grid.outage_labels[branch]]))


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
    network: Network | None = None,  # the point's, if it is at hand
) -> OutageList:
    """Return every possible outage, or those that `samples` Monte Carlo draws select.

    Branches without a probability share what the others leave of 1.
    """
    network, labels = network or Network(system, point.moment.outages), system.grid.outage_labels
    carried_mw = betweenness_mw(network, point.moment.injections, point.setting)
    # A transformer of three windings is one case, and its busiest winding stands for it.
    closed = np.flatnonzero(closed_branches(network) & ~unit_terminals(system.grid))
    busiest = {labels[k]: k for k in closed[np.argsort(carried_mw[closed], kind="stable")].tolist()}
    branches = np.sort(np.fromiter(busiest.values(), np.int64))
    chance = np.array([probabilities.get(labels[k], np.nan) for k in branches.tolist()], float)
    unlisted, left = np.isnan(chance), 1 - np.nansum(chance)
    chance[unlisted] = left / max(unlisted.sum(), 1) if left > 1e-12 else 0
    if chance.any():
        chance /= chance.sum()
        if samples is not None:
            chance = stream(seed, "outages").multinomial(samples, chance) / samples
    cases = OutageList(branches, carried_mw[branches], chance, len(branches))
    order = np.argsort(-cases.weight.round(12), kind="stable")
    return cases.only(order[chance[order] > 0])
