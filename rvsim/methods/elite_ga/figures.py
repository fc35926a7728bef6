"""Margins and losses (eqs. 4–6) of many candidates under many outages, solved side by side."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.batch import Base, BatchFlow, Flows
from rvsim.flow.checker import checker_of
from rvsim.flow.contingencies import BaseCase
from rvsim.flow.limits import NETWORK_LIMITS
from rvsim.flow.outages import with_added_mvar
from rvsim.flow.result import FlowStart
from rvsim.grid.costs import usage, weighted_mw
from rvsim.grid.model import Outages
from rvsim.grid.network import Network
from rvsim.scheduling.pool import SolverCache

_batch_flow = lru_cache(64)(BatchFlow)


class Figures(NamedTuple):
    """Results by case and candidate, zero where unsolved. The first case has no outage."""

    solved: Floats
    active: Floats  # Mp
    reactive: Floats  # Mq
    voltage: Floats  # Mv
    loss_mw: Floats  # or the scenario's objective, in MW-equivalents
    loss_mvar: Floats
    generation_mw: Floats
    excess: Floats  # beyond what is tolerated, as summed shares; 0 where buses are cut off

    @property
    def margin(self) -> Floats:
        return (self.active + self.reactive + self.voltage) / 3


@dataclass(frozen=True, eq=False)
class OutageBatch:
    """Every candidate under each of some outages that leave the same buses supplied."""

    point: BaseCase
    shared: Outages  # what all these cases have out
    branches: list[int]
    starts: list[FlowStart | None]  # by branch
    positions: Ints  # (candidates, devices)
    added_mvar: Floats  # (candidates, buses)
    tolerated: Floats  # as `Checker.excess`, on the network of `point`


def measure(solvers: SolverCache, batch: OutageBatch) -> Floats:
    """Solve a batch, and return its `Figures` as one array."""
    point, system, count = batch.point, solvers.system, len(batch.positions)
    network = solvers.flow(batch.shared).network
    case, candidate = np.divmod(np.arange(len(batch.branches) * count), count)
    opened, added_mvar = np.array(batch.branches)[case], batch.added_mvar[candidate]
    figures = np.zeros((len(Figures._fields), len(case)))

    def solve(columns: Ints, starts: list[FlowStart], start_of: Ints) -> None:
        bases = [Base(point.moment.injections, point.setting, start) for start in starts]
        positions, added = batch.positions[candidate[columns]], added_mvar[columns]
        flows = _batch_flow(network).solve(bases, start_of, positions, opened[columns], added)
        solved = ~np.isnan(flows.loss_mw)
        figures[:, columns] = np.where(solved, _figures(network, batch, flows, added), 0)

    starts = [start for start in batch.starts if start is not None]
    if len(network.infeed) and len(starts) == len(batch.starts):
        solve(np.arange(len(case)), starts, case)
    # The plant's power flow tries more starts, so it decides which cases have no solution.
    again = {}
    for k in np.flatnonzero(figures[0] == 0):
        power = point.power_flow(solvers, int(opened[k]))
        power, injections = with_added_mvar(power, point.moment.injections, added_mvar[k])
        setting = system.placed(point.setting, batch.positions[candidate[k]])
        flow = power.solve(injections, setting, point.start)
        if flow.start is not None:
            again[k] = flow.start
    if again:
        solve(np.array(list(again)), list(again.values()), np.arange(len(again)))
    return figures.reshape(len(figures), -1, count)


def _figures(network: Network, batch: OutageBatch, flows: Flows, added_mvar: Floats) -> Figures:
    units, vm_pu = network.grid.generators, flows.vm_pu

    def by_bus(by_unit: Floats) -> Floats:
        return network.by_bus(np.where(network.live_units, by_unit, 0))[:, None]

    scheduled_mw = network.dispatch(batch.point.moment.injections, batch.point.setting)[0]
    p_mw = by_bus(scheduled_mw * ~network.slack_units)
    p_mw = p_mw + np.where(network.live[:, None], flows.output_mva.real, 0)
    generating = network.by_bus(network.live_units) > 0
    q_min_mvar, q_max_mvar = network.q_min_mvar[:, None], network.q_max_mvar[:, None] + added_mvar.T
    checker, excess = checker_of(network, NETWORK_LIMITS), np.zeros(len(added_mvar))
    if batch.shared == batch.point.moment.outages:
        beyond = checker.excess(flows.quantities(network)) - batch.tolerated
        excess = (beyond.clip(0) / checker.nominal).sum(axis=1)
    system, objective_mw = network.system, flows.loss_mw
    if system.objective is not None:
        state = (batch.point.setting, np.where(network.live, vm_pu.T, np.nan), flows.loss_mw)
        used = usage(system, batch.point.moment.injections, *state, batch.shared)
        objective_mw = weighted_mw(system, used)
    return Figures(
        np.ones(len(added_mvar)),
        _headroom(p_mw, by_bus(units.p_min_mw), by_bus(units.p_max_mw), generating),
        _headroom(flows.output_mva.imag, q_min_mvar, q_max_mvar, network.regulated),
        _voltage_margin(network, vm_pu),
        objective_mw,
        flows.series_mvar,
        p_mw.sum(axis=0),
        excess,
    )


def _headroom(given: Floats, low: Floats, high: Floats, counted: Bools) -> Floats:
    """Return the margin of eqs. 4 and 5, averaged over the buses with a finite range."""
    given, low, high = np.broadcast_arrays(given[counted], low[counted], high[counted])
    ranged = np.isfinite(low) & np.isfinite(high) & (high > low)
    low, high = np.where(ranged, low, 0), np.where(ranged, high, 1)
    margin = np.clip((high - given) / (high - low), -1, 1) * ranged
    return margin.sum(axis=0) / np.maximum(ranged.sum(axis=0), 1)


def _voltage_margin(network: Network, vm_pu: Floats) -> Floats:
    """Return eq. 6, averaged over the load buses: 1 in the middle of the band, 0 at its edges."""
    low, high = network.grid.buses.vm_min_pu, network.grid.buses.vm_max_pu
    counted = network.watched & ~network.regulated & np.isfinite(high) & (high > low)
    low, high, vm_pu = low[counted, None], high[counted, None], vm_pu[counted]
    margin = (high - vm_pu) * (vm_pu - low) / ((high - low) / 2) ** 2
    return margin.sum(axis=0) / max(len(margin), 1)
