"""Ties: branches of zero or near-zero impedance, such as bus couplers and some star legs.

A voltage has 16 digits, so the current ΔV / z in a tie of 1e-17 pu has none, and neither has the
power balance at its ends. Every solver therefore gives a tie the reactance across which the grid's
large flows drop 1e-7 pu. That is far below any tolerance, and leaves the current nine digits. The
resistance stays, and so does the loss. A solution that drops more across a tie is rejected.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.grid.model import Grid

LARGEST_ERROR_PU = 2e-5  # the most that the added reactance may drop in an accepted solution
_DROP_PU = 1e-7
# Ties in a loop share their flow by their impedances, so they keep their proportions as far as
# this range allows, in multiples of the least reactance.
_LOOP_RANGE = (1 / 3, 10)
_STIFF = 1e3  # in the same multiples


@dataclass(frozen=True, eq=False)
class Ties:
    """The arrays are by branch."""

    z_pu: Complexes  # `Branches.z_pu`, with the ties' reactance raised
    z_back_pu: Complexes
    raised: Bools
    added_pu: Floats  # the size of the change
    stiff: Bools  # so short that Newton's method diverges unless both ends start at one voltage


@lru_cache(4)
def find_ties(grid: Grid) -> Ties:
    branches = grid.branches
    size_pu = np.minimum(np.abs(branches.z_pu), np.abs(branches.z_back_pu))
    least_pu = _DROP_PU / _large_flow_pu(grid, size_pu[branches.in_service])
    raised, x_pu = size_pu < least_pu, np.full(len(branches), least_pu)
    low, high = _LOOP_RANGE
    if raised.any():
        for loop in _meshes(
            grid, np.flatnonzero(branches.in_service & (size_pu < high * least_pu))
        ):
            if raised[loop].any():
                share = size_pu[loop] / size_pu[loop].max() if size_pu[loop].any() else 1.0
                x_pu[loop], raised[loop] = least_pu * np.maximum(high * share, low), True
    z_pu, z_back_pu = (
        np.where(raised, z.real + 1j * x_pu, z) for z in (branches.z_pu, branches.z_back_pu)
    )
    added_pu = np.abs(z_pu - branches.z_pu)
    return Ties(z_pu, z_back_pu, raised, added_pu, size_pu < _STIFF * least_pu)


def _large_flow_pu(grid: Grid, size_pu: Floats) -> float:
    """The size of the grid's large flows, whatever its base.

    It is the whole demand, as at the head of a feeder, but no more than drops 10 % across a
    typical branch. A file may leave the demand to a profile, so it is no less than drops 0.1 %.
    """
    loads, units = grid.loads, grid.generators
    powers_mva = np.append(loads.s_mva[loads.in_service], units.p_mw[units.in_service])
    powers_pu = np.abs(np.nan_to_num(powers_mva)) / grid.base_mva
    total_pu = float(powers_pu.sum())
    ordinary_pu = size_pu[size_pu * max(total_pu, 1) > _STIFF * _DROP_PU]
    if not len(ordinary_pu):
        return total_pu or 1.0
    typical_pu = float(np.median(ordinary_pu))
    return max(min(total_pu, 0.1 / typical_pu), 1e-3 / typical_pu, powers_pu.max(initial=0.0))


def _meshes(grid: Grid, chosen: Ints) -> list[Ints]:
    """The connected groups of the `chosen` branches that hold a loop."""
    f, t, size = grid.branches.from_bus[chosen], grid.branches.to_bus[chosen], len(grid.buses)
    graph = coo_matrix((np.ones(len(chosen)), (f, t)), (size, size))
    count, group = connected_components(graph, directed=False)
    meshed = np.bincount(group[f], minlength=count) >= np.bincount(group)
    return [chosen[group[f] == k] for k in np.flatnonzero(meshed)]
