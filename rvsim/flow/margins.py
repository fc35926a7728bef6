"""The margins that an optimiser keeps inside the limits, and the bands that they leave it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from rvsim.arrays import Floats
from rvsim.grid.network import Network

# A bus counts as tied to a held set point if the whole grid's demand, drawn there, would move its
# voltage by less than this many times the distance from the set point to the bus's band.
_TIED = 20
_INWARD = np.array([[1.0], [-1.0]])
_SAME_PU = 5e-4  # less than one step of the adaptive margin, at its default size

Ranges = tuple[Floats, Floats]  # each control's lowest and highest value


@dataclass(frozen=True)
class Margins:
    """How far inside its limits an optimiser keeps, against forecast errors.

    Methods pass it on whole, and get their narrowed limits from `rvsim.flow.limits`.
    """

    vm_pu: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.vm_pu)

    @property
    def widest_vm_pu(self) -> float:
        return self.vm_pu

    def close_to(self, other: "Margins") -> bool:
        """Return whether a result found with the other margins may serve in place of a new one."""
        return abs(self.vm_pu - other.vm_pu) <= _SAME_PU

    def widened(self, vm_pu: float) -> "Margins":
        return replace(self, vm_pu=self.vm_pu + vm_pu)

    def vm_aim_pu(self, limits_pu: Floats) -> Floats:
        """Narrow the voltage limits, (2, buses), at most to their middle."""
        return limits_pu + _INWARD * np.minimum(self.vm_pu, (limits_pu[1] - limits_pu[0]) / 2)

    def slack_aim_pu(self, network: Network, limits_pu: Floats) -> Floats:
        """Narrow a band of Mvar, (2, slack buses), in step with the voltage margin."""
        margin_pu = 2 * self.vm_pu * demand_pu(network)
        return limits_pu + _INWARD * np.minimum(margin_pu, (limits_pu[1] - limits_pu[0]) / 4)


NO_MARGINS = Margins()


def demand_pu(network: Network) -> float:
    """Return the loads' total apparent power, by which objectives and penalties are scaled."""
    loads = network.grid.loads
    return float(np.abs(loads.s_mva[loads.in_service]).sum()) / network.grid.base_mva or 1.0


def voltage_bands(
    network: Network, margins: Margins, ranges: Ranges | None = None
) -> tuple[Floats, Floats]:
    """Return the limits, and the band that is the margin inside them, each as (2, buses).

    A set point that the controls' `ranges` hold outside its band takes the buses tied to it along,
    and chasing those would waste every other control. Their band therefore reaches as far as it.
    """
    system, buses = network.system, network.grid.buses
    limits = np.array([buses.vm_min_pu, buses.vm_max_pu])
    band = margins.vm_aim_pu(limits)
    if ranges is None:
        return limits, band
    low, high = ranges
    vm, bus = system.part["vm"], system.vm_buses
    outside = (low[vm] < band[0, bus]) | (low[vm] > band[1, bus])
    held = outside & (low[vm] == high[vm]) & network.controlled[bus]
    for source, set_point_pu in zip(bus[held], low[vm][held], strict=True):
        swing_pu = _impedance_pu(network, source) * demand_pu(network)
        for bound in (limits, band):
            bound[swing_pu < _TIED * _INWARD * (bound - set_point_pu)] = set_point_pu
    return limits, np.clip(band, *limits)


def _impedance_pu(network: Network, source: int) -> Floats:
    """Return each bus's least path impedance from `source`, over lines alone."""
    branches = network.grid.branches
    line = network.live_branches & ~branches.transformer & (network.branch_tap < 0)
    ends = (branches.from_bus[line], branches.to_bus[line])
    graph = coo_matrix((np.abs(branches.z_pu[line]) + 1e-12, ends), (network.size, network.size))
    return dijkstra(graph.tocsr(), directed=False, indices=source)
