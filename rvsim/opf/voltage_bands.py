"""The voltage band that an optimiser aims for at each bus."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from rvsim.arrays import Floats
from rvsim.grid.network import Network

# A bus counts as tied to a held set point if the whole grid's demand, drawn there, would move its
# voltage by less than this many times the distance from the set point to the bus's band.
_TIED = 20


def demand_pu(network: Network) -> float:
    """Return the loads' total apparent power, by which objectives and penalties are scaled."""
    loads = network.grid.loads
    return float(np.abs(loads.s_mva[loads.in_service]).sum()) / network.grid.base_mva or 1.0


def voltage_bands(
    network: Network, low: Floats, high: Floats, margin_pu: float
) -> tuple[Floats, Floats]:
    """Return the limits, and the band that is `margin_pu` inside them, each as (2, buses).

    `low` and `high` are the controls' ranges. A set point that they hold outside its band takes
    the buses tied to it along, and chasing those would waste every other control. Their band
    therefore reaches as far as the set point.
    """
    system, buses = network.system, network.grid.buses
    limits = np.array([buses.vm_min_pu, buses.vm_max_pu])
    inward = np.array([[1.0], [-1.0]])
    band = limits + inward * np.minimum(margin_pu, (limits[1] - limits[0]) / 2)
    vm, bus = system.part["vm"], system.vm_buses
    outside = (low[vm] < band[0, bus]) | (low[vm] > band[1, bus])
    held = outside & (low[vm] == high[vm]) & network.controlled[bus]
    for source, set_point_pu in zip(bus[held], low[vm][held], strict=True):
        swing_pu = _impedance_pu(network, source) * demand_pu(network)
        for bound in (limits, band):
            bound[swing_pu < _TIED * inward * (bound - set_point_pu)] = set_point_pu
    return limits, np.clip(band, *limits)


def _impedance_pu(network: Network, source: int) -> Floats:
    """Return each bus's least path impedance from `source`, over lines alone."""
    branches = network.grid.branches
    line = network.live_branches & ~branches.transformer & (network.branch_tap < 0)
    ends = (branches.from_bus[line], branches.to_bus[line])
    graph = coo_matrix((np.abs(branches.z_pu[line]) + 1e-12, ends), (network.size, network.size))
    return dijkstra(graph.tocsr(), directed=False, indices=source)
