"""What outages change in a network's tables, found for many at once and without a network each."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.numerics.outage_flows import Changes, find_dead
from rvsim.numerics.power_balance import PQ, Equations


class Losses(NamedTuple):
    """The live elements that each of some outages takes away. The first axis runs over outages."""

    opened: Bools  # by branch
    tripped: Bools  # by unit
    dead: Bools  # by bus: cut off from the angle references

    @property
    def any(self) -> Bools:
        return np.asarray(self.opened.any(axis=1) | self.tripped.any(axis=1))


def losses_of(network: Network, outages: Sequence[Outages]) -> Losses:
    opened = _matrix([out.branches for out in outages], network.live_branches)
    tripped = _matrix([out.generators for out in outages], network.live_units)
    dead, cutting = np.zeros((len(outages), network.size), bool), opened.any(axis=1)
    unreached = np.tile(network.live, (cutting.sum(), 1))
    unreached[:, network.reference] = False
    closed = opened[cutting] | ~network.live_branches
    find_dead(*_arms(network.grid), closed, unreached, np.empty(network.size, np.int64))
    dead[cutting] = unreached
    return Losses(opened, tripped, dead)


def _matrix(members: list[frozenset[int]], live: Bools) -> Bools:
    matrix = np.zeros((len(members), len(live)), bool)
    rows = np.repeat(np.arange(len(members)), list(map(len, members)))
    matrix[rows, [k for some in members for k in some]] = True
    return matrix & live


@lru_cache(4)
def _arms(grid: Grid) -> tuple[Ints, Ints]:
    f, t = grid.branches.from_bus, grid.branches.to_bus
    order = np.argsort(near := np.append(f, t), kind="stable")
    arms = np.column_stack([np.append(t, f)[order], order % max(len(f), 1)])
    return np.searchsorted(near[order], np.arange(len(grid.buses) + 1)), arms.astype(np.int64)


def changes_roles(network: Network, losses: Losses) -> Bools:
    """By outage: whether it changes who is the slack, or parts a plant from the bus that it holds.

    Such an outage needs a network of its own.
    """
    units, dead = network.grid.generators, losses.dead
    slack = network.slack_units | (units.slack & units.in_service)
    plants = np.flatnonzero(network.sharing)
    parted = dead[:, network.target[plants]] & ~dead[:, plants]
    unseated = losses.tripped[:, slack] | dead[:, units.bus[slack]]
    return np.asarray(unseated.any(axis=1) | parted.any(axis=1))


def changes_of(
    network: Network, eq: Equations, p_mw: Floats, q_mvar: Floats, losses: Losses
) -> Changes:
    """Return the kernels' form of these losses, given the units' `Network.dispatch`."""
    grid, units, inverters = network.grid, network.grid.generators, network.system.inverter_table
    case, unit = losses.tripped.nonzero()
    case, bus = np.divmod(np.unique(case * network.size + units.bus[unit]), network.size)
    lost_mva, kind, share = np.zeros(len(bus), complex), eq.kind[bus], eq.share[bus]
    q_limit_pu = eq.q_limit_pu[bus]
    if len(bus):
        here = units.bus == bus[:, None]
        lost_mva = (here & losses.tripped[case]) @ (p_mw + 1j * q_mvar)
        here &= network.regulating
        changed = (here & losses.tripped[case]).any(axis=1) & network.pv[bus]
        here, left = here[changed], (here & ~losses.tripped[case])[changed]
        kind[changed] = np.where(left.any(axis=1), kind[changed], PQ)
        share[changed] *= (left @ network.unit_q_share) / (here @ network.unit_q_share)
        q_limit_pu[changed] = _limits_mvar(network, p_mw, bus[changed], left) / grid.base_mva

    def lost(chosen: Ints) -> Bools:
        return np.ascontiguousarray(losses.tripped[:, chosen] | losses.dead[:, units.bus[chosen]])

    return Changes(
        opened=losses.opened,
        dead=losses.dead,
        sharer_lost=lost(network.balance.units if network.balance else np.zeros(0, np.int64)),
        curve_lost=lost(inverters.units[inverters.q_of_v]),
        first_row=np.searchsorted(case, np.arange(len(losses.dead) + 1)),
        bus=bus,
        lost_pu=np.divide(lost_mva, grid.base_mva),
        kind=kind,
        q_limit_pu=q_limit_pu,
        share=share,
    )


def _limits_mvar(network: Network, p_mw: Floats, buses: Ints, left: Bools) -> Floats:
    """Return `Equations.q_limit_pu`, in Mvar, of plants that are `left` with these units."""
    terms_mvar, (rows, units) = network.unit_q_limit_terms_mvar, left.nonzero()
    fixed_mvar = network.grid.capability.at(p_mw) - terms_mvar.sum(axis=1)
    by_unit_mvar = np.concatenate([fixed_mvar[:, None], terms_mvar], axis=1).transpose(2, 0, 1)
    limits_mvar = np.zeros((len(buses), 2, 3))
    np.add.at(limits_mvar, rows, by_unit_mvar[units])
    limits_mvar[:, :, 0] -= network.narrowing_mvar(p_mw)[:, buses].T  # the kernel adds it again
    return limits_mvar
