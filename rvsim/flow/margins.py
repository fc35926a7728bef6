"""The margins that an optimiser keeps inside the limits, and the bands that they leave it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from rvsim.arrays import Floats, Ints
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.network import Network

# A bus counts as tied to a held set point if the whole grid's demand, drawn there, would move its
# voltage by less than this many times the distance from the set point to the bus's band.
_TIED = 20
_INWARD = np.array([[1.0], [-1.0]])
_ALL = slice(None)
_SAME_PU = 5e-4  # less than one step of the adaptive margin, at its default size
# The most of its Mvar range that a swing takes at each end. A unit may reach its limit and let its
# voltage go, but a slack cannot.
_MOST_OF_A_UNIT, _MOST_OF_A_SLACK = 0.25, 0.45

Ranges = tuple[Floats, Floats]  # each control's lowest and highest value


@dataclass(frozen=True, eq=False)
class Margins:
    """How far inside its limits an optimiser keeps in one hour, against forecast errors.

    Methods pass it on whole, and get their narrowed limits from `rvsim.flow.limits`. Arrays are by
    bus, and None means zeros. A *swing* is (2, buses): how far a quantity may drop, and may rise.
    """

    vm_pu: float = 0.0  # at every bus, beside its swing
    swing_pu: Floats | None = None
    swing_mvar: Floats | None = None  # of each plant, the slacks included
    reserve_share: Floats | None = None  # the least of each plant's Mvar range that stays free
    shift_pu: Floats | None = None  # the true less the modelled voltage, which moves both limits
    cuts: OutageCuts | None = None  # against outages; the voltage margins hold after one too
    rise_loading: Floats | None = None  # by branch: the share of its rating that stays free

    def _arrays(self) -> tuple[Floats | None, ...]:
        return self.swing_pu, self.swing_mvar, self.reserve_share, self.shift_pu, self.rise_loading

    def _key(self) -> tuple[object, ...]:
        arrays = (None if one is None else one.tobytes() for one in self._arrays())
        return self.vm_pu, *arrays, self.cuts.key() if self.cuts else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Margins) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __bool__(self) -> bool:
        return bool(self.vm_pu) or self.swing_pu is not None or self.has_reserve

    @property
    def has_reserve(self) -> bool:
        return self.swing_mvar is not None or self.reserve_share is not None

    @property
    def widest_vm_pu(self) -> float:
        return self.vm_pu + float(np.max(_or_zero(self.swing_pu)))

    def close_to(self, other: "Margins") -> bool:
        """Return whether a later hour that was solved with the other margins may be kept.

        Swings and cuts follow the hour's injections, whose drift decides that already.
        """
        apart_pu = abs(self.vm_pu - other.vm_pu)
        if self.shift_pu is not None or other.shift_pu is not None:
            apart_pu += np.max(np.abs(_or_zero(self.shift_pu) - _or_zero(other.shift_pu)))
        return apart_pu <= _SAME_PU

    def widened(self, vm_pu: float) -> "Margins":
        return replace(self, vm_pu=self.vm_pu + vm_pu)

    def loading_aim(self, branches: Ints) -> Floats:
        """Return the highest loading to aim for on each of these branches."""
        rise = self.rise_loading
        return np.ones(len(branches)) if rise is None else 1.0 - rise[branches].astype(float)

    def without_reserve(self) -> "Margins":
        return replace(self, swing_mvar=None, reserve_share=None)

    def vm_bands_pu(self, limits_pu: Floats, buses: Ints | slice = _ALL) -> tuple[Floats, Floats]:
        """Return voltage limits, (2, buses), as the model must keep them, and the band inside.

        Margins that overlap shrink in proportion, until they meet.
        """
        shift_pu, swing_pu = (
            np.zeros(1) if one is None else one[..., buses]
            for one in (self.shift_pu, self.swing_pu)
        )
        limits_pu = limits_pu - shift_pu
        inset_pu = np.broadcast_to(self.vm_pu + swing_pu, limits_pu.shape)
        room = (limits_pu[1] - limits_pu[0]) / np.maximum(inset_pu.sum(axis=0, dtype=float), 1e-12)
        return limits_pu, np.sort(limits_pu + _INWARD * inset_pu * np.minimum(room, 1.0), axis=0)

    def plant_aim_mvar(self, network: Network, buses: Ints, limits_mvar: Floats) -> Floats:
        """Narrow the Mvar ranges, (2, buses), of the plants at these buses by their reserve."""
        most = np.where(network.pv[buses], _MOST_OF_A_UNIT, _MOST_OF_A_SLACK)
        span_mvar = limits_mvar[1] - limits_mvar[0]
        inset_mvar = np.zeros_like(limits_mvar)
        if self.swing_mvar is not None:
            inset_mvar = np.minimum(self.swing_mvar[:, buses], most * span_mvar)
        if self.reserve_share is not None:
            floor_mvar = self.reserve_share[buses] * np.where(np.isinf(span_mvar), 0.0, span_mvar)
            inset_mvar = np.maximum(inset_mvar, floor_mvar)
        return limits_mvar + _INWARD * inset_mvar


def _or_zero(values: Floats | None) -> Floats:
    return np.zeros(1) if values is None else values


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
    limits, band = margins.vm_bands_pu(np.array([buses.vm_min_pu, buses.vm_max_pu]))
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


@lru_cache(64)
def _impedance_pu(network: Network, source: int) -> Floats:
    """Return each bus's least path impedance from `source`, over lines alone."""
    branches = network.grid.branches
    line = network.live_branches & ~branches.transformer & (network.branch_tap < 0)
    ends = (branches.from_bus[line], branches.to_bus[line])
    graph = coo_matrix((np.abs(branches.z_pu[line]) + 1e-12, ends), (network.size, network.size))
    return dijkstra(graph.tocsr(), directed=False, indices=source)
