"""Partitioning the grid into subsystems."""

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import dijkstra

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.linear_lp.settings import Settings
from rvsim.methods.linear_lp.spectral import spectral_parts

_WHOLE_UP_TO_BUSES = 2000
_BUSES_EACH = 1200


def owners(system: System, settings: Settings) -> Ints:
    """Return each bus's subsystem, numbered from 0. None is empty."""
    buses, wanted = system.grid.buses, settings.subsystems
    named = buses.in_service & ~buses.auxiliary
    if isinstance(wanted, list):
        label = np.zeros(len(buses), np.int64)
        for k, numbers in enumerate(wanted):
            label[[system.grid.bus_index[number] for number in numbers]] = k
    elif wanted == "areas":
        label = buses.area
    elif wanted == "auto":
        whole = len(buses) <= _WHOLE_UP_TO_BUSES
        label = _cut(system, 1 if whole else -(-len(buses) // _BUSES_EACH))
    else:
        label = _cut(system, wanted)
    sources = np.flatnonzero(named)
    graph = _graph(system, np.ones(len(system.grid.branches)))
    nearest = dijkstra(graph, indices=sources, min_only=True, return_predecessors=True)[2]
    return np.unique(label[np.where(nearest < 0, sources[0], nearest)], return_inverse=True)[1]


def ties(system: System, owner: Ints) -> Ints:
    """Return the branches in service between two subsystems."""
    branches = system.grid.branches
    return np.flatnonzero(
        branches.in_service & (owner[branches.from_bus] != owner[branches.to_bus])
    )


def _graph(system: System, weight: Floats) -> csr_matrix:
    branches, size = system.grid.branches, len(system.grid.buses)
    on = branches.in_service & (branches.from_bus != branches.to_bus)
    one_way = coo_matrix((weight[on], (branches.from_bus[on], branches.to_bus[on])), (size, size))
    return (one_way + one_way.T).tocsr()


def _cut(system: System, count: int) -> Ints:
    """Cut the grid where the coupling is weak: at long lines, and away from tap changers."""
    if count == 1:
        return np.zeros(len(system.grid.buses), np.int64)
    z_pu = np.maximum(np.abs(system.grid.branches.z_pu), 1e-9)
    weight = np.ceil(np.minimum(10 * np.median(z_pu) / z_pu, 200))
    weight[[winding.branch for tap in system.taps for winding in tap.windings]] = 1000
    return spectral_parts(_graph(system, weight), count)
