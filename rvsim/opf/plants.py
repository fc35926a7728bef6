"""Regulating plants in the model: shared targets, and limits that vary with voltage.

A *plant* is the regulating units of one bus. Plants that hold one bus together each give
clip(share · level, limits), with rounded corners, and their limits become bounds on the level. An
SVC's or a STATCOM's limit is a row Q - a·V - b·V² with a constant bound; if it shares its target,
its limits are taken at 1 pu.
"""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints, real_sum_by
from rvsim.grid.network import Network
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Terms, joined, linear, terms

_ROUNDING = 2e-4  # of a plant's larger limit


class Plants:
    """The public arrays are by set point, and `output`'s by side too: lower, then upper."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._network, self._layout, plant = network, layout, layout.regulated
        base_mva, targets = network.grid.base_mva, network.system.vm_buses
        self._set_point = np.searchsorted(targets, network.target[plant])  # by plant
        self._limits_pu = np.array([network.q_min_mvar, network.q_max_mvar])[:, plant] / base_mva
        self._limits_pu[:, ~network.pv[plant]] = [[-np.inf], [np.inf]]
        self._varying_pu = network.q_limit_terms_mvar[..., plant[layout.varies]] / base_mva

        # A slack never leaves its set point.
        self.can_switch: Bools = network.controlled[targets].copy()
        self.can_switch[self._set_point[~network.pv[plant]]] = False
        # The quantities that bear the reactive limits, and those limits.
        self.output: Ints = np.zeros((2, len(targets)), np.int64)
        self.output_pu: Floats = np.zeros((2, len(targets)))
        self.output[:, self._set_point] = layout.q_bus
        self.output_pu[:, self._set_point] = self._limits_pu
        varies = self._set_point[layout.varies]
        self.output[:, varies] = layout.quantity(layout.output_row)
        self.output_pu[:, varies] -= self._varying_pu.sum(axis=1)
        for level, target in zip(layout.level, layout.shared_targets, strict=True):
            members, k = network.target[plant] == target, np.searchsorted(targets, target)
            levels = self._limits_pu[:, members] / network.q_share[plant[members]]
            self.output[:, k], self.output_pu[:, k] = level, (levels[0].min(), levels[1].max())

    def terms(self) -> Terms:
        layout, share = self._layout, self._network.q_share[self._layout.regulated]
        vm, found = layout.vm[layout.regulated[layout.varies]], []
        for row, varying_pu in zip(layout.output_row, self._varying_pu, strict=True):
            found.append(linear(1.0, row, layout.q_bus[layout.varies]))
            found += [terms(-varying_pu[k], (row, NONE), [(vm, k + 1)]) for k in range(2)]

        # clip(x, a, b) = max(x, a) + min(x, b) - x, and max(x, a) = (x + a + |x - a|) / 2.
        shares, row = layout.shares, layout.share_row
        share, set_point, limits_pu = (
            share[shares],
            self._set_point[shares],
            self._limits_pu[:, shares],
        )
        targets = self._network.target[layout.regulated[shares]]
        level = layout.level[np.searchsorted(layout.shared_targets, targets)]
        # The last plant to reach a limit needs no corner there: the level's own bound stops it.
        corner = limits_pu / share != self.output_pu[:, set_point]
        size_pu = np.abs(np.where(np.isfinite(limits_pu), limits_pu, 0)).max(axis=0, initial=1e-3)
        found += [
            linear(1.0, row, layout.q_bus[shares]),
            linear(share * (corner.sum(axis=0) / 2 - 1), row, level),
        ]
        for at, limit_pu, sign in zip(corner, limits_pu, (1, -1), strict=True):
            rows, knot = (row[at], NONE), limit_pu[at] / share[at]
            rounding = _ROUNDING * size_pu[at] / share[at]
            found.append(terms(-limit_pu[at] / 2, rows, []))
            found.append(terms(-sign * share[at] / 2, rows, [(level[at], 1)], None, knot, rounding))
        return joined(found)

    def levels(self, q_pu: Floats) -> Floats:
        """Return each shared target's level if no plant were at a limit, from the plants' Mvar."""
        layout, network = self._layout, self._network
        by_bus = real_sum_by(network.target[layout.regulated], q_pu, network.size)
        return by_bus[layout.shared_targets]

    def at_limit(self, by_bus: Ints) -> Ints:
        """Return +1 or -1 for each set point whose plants a power flow has all at that limit."""
        count, sides = len(self.can_switch), by_bus[self._layout.regulated]
        total, plants = (np.bincount(self._set_point, w, count) for w in (sides, None))
        return (np.sign(total) * (np.abs(total) == plants) * self.can_switch).astype(np.int64)
