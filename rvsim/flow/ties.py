"""Starting a power flow across ties (see `rvsim.grid.ties`), and checking its result.

Across a tie, a start that is 0.01 pu out is a mismatch of 1e5 pu, and Newton's method diverges.
"""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.network import Network
from rvsim.grid.ties import LARGEST_ERROR_PU


class TieGroups:
    """The groups of buses that stiff branches join, each as a tree, rooted at its slack if any."""

    def __init__(self, network: Network) -> None:
        self._network, branches = network, network.grid.branches
        arms: dict[int, list[tuple[int, int]]] = {}
        for k in np.flatnonzero(network.ties.stiff & network.live_branches).tolist():
            f, t = int(branches.from_bus[k]), int(branches.to_bus[k])
            arms.setdefault(f, []).append((t, k))
            arms.setdefault(t, []).append((f, k))
        self._groups: list[Ints] = []
        self.root: Ints = np.arange(network.size)  # by bus
        links = []
        for root in [*network.reference.tolist(), *network.infeed.tolist(), *arms]:
            if root in arms:
                group, seen = [root], {root}
                for bus in group:
                    for other, k in arms.pop(bus):
                        if other not in seen:
                            seen.add(other)
                            group.append(other)
                            links.append((other, bus, k))
                self._groups.append(np.array(group))
                self.root[group] = root
        # Rows of (bus, its parent, the branch between them), parents first.
        self.links: Ints = np.array(links, np.int64).reshape(-1, 3)

    def _no_load_pu(self, setting: Floats) -> Complexes:
        """Return each bus's voltage over its root's, with no current in the ties."""
        network, ratio = self._network, np.ones(self._network.size, complex)
        ff, ft, tf, tt = network.admittances(setting).branch_pu
        for bus, parent, k in self.links:
            at_from_end = network.grid.branches.from_bus[k] == bus
            ratio[bus] = -ratio[parent] * (ft[k] / ff[k] if at_from_end else tf[k] / tt[k])
        return ratio

    def _holding(self, group: Ints, at_limit: Ints) -> Ints:
        """Return the buses that hold a voltage: slacks first, then by their Mvar range."""
        network = self._network
        held = group[(network.regulated & ~network.sharing)[group] & (at_limit[group] == 0)]
        width = (network.q_max_mvar - network.q_min_mvar)[held]
        return held[np.lexsort((-width, network.pv[held]))]

    def levelled(
        self, v_pu: Complexes, setting: Floats, set_point_pu: Floats, at_limit: Ints
    ) -> Complexes:
        """Return `v_pu` with no drop across ties, except between two buses that hold a voltage."""
        if not self._groups:
            return v_pu
        v_pu, ratio = v_pu.copy(), self._no_load_pu(setting)
        for group in self._groups:
            held = self._holding(group, at_limit)
            v_pu[group] = v_pu[group[0]] * ratio[group]
            if len(held):
                v_pu[group] *= set_point_pu[held[0]] / abs(v_pu[held[0]])
                v_pu[held] *= set_point_pu[held] / np.abs(v_pu[held])
        return v_pu

    def first_limits(self, setting: Floats, set_point_pu: Floats) -> Ints:
        """Return a cold start's `at_limit`: of unequal set points in a group, only one holds."""
        network, at_limit = self._network, np.zeros(self._network.size, np.int64)
        if self._groups:
            root_pu = set_point_pu / np.abs(self._no_load_pu(setting))
            for group in self._groups:
                held = self._holding(group, at_limit)
                above_pu, others = root_pu[held[1:]] - root_pu[held[:1]], held[1:]
                limit = np.where(
                    above_pu > 0, network.q_max_mvar[others], network.q_min_mvar[others]
                )
                leaves = network.pv[others] & np.isfinite(limit)
                at_limit[others] = np.sign(above_pu) * (leaves & (abs(above_pu) > LARGEST_ERROR_PU))
        return at_limit


def overdriven_tie(network: Network, s_from_mva: Complexes) -> str:
    """Return why these flows are no solution with the ties' true impedance, or else nothing."""
    if not np.count_nonzero(network.ties.raised):
        return ""
    error_pu = network.ties.added_pu * np.abs(s_from_mva) / network.grid.base_mva
    if error_pu.max(initial=0.0) <= LARGEST_ERROR_PU:
        return ""
    return (
        f"branch {network.grid.branch_labels[error_pu.argmax()]} has next to no impedance, "
        "but set points or ratios hold its ends at different voltages"
    )
