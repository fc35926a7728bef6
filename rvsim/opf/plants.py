"""Regulating plants in the model: shared targets, and limits that vary with voltage.

A *plant* is the regulating units of one bus. Plants that hold one bus together each give
clip(share · level, limits), with rounded corners, and their limits become bounds on the level. An
SVC's or a STATCOM's limit is a row Q - a·V - b·V² with a constant bound; if it shares its target,
its limits are taken at 1 pu. Capability curves add to that row, or are taken at `Dispatch.p_mw`.
"""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints, real_sum_by
from rvsim.flow.margins import Margins
from rvsim.grid.network import Network
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Functions, Terms, joined, linear, terms

_ROUNDING = 2e-4  # of a plant's larger limit


class Plants:
    """The public arrays are by set point, and `output`'s by side too: lower, then upper."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._network, self._layout, plant = network, layout, layout.regulated
        base_mva, targets = network.grid.base_mva, network.system.vm_buses
        self._set_point = np.searchsorted(targets, network.target[plant])  # by plant
        self._varying_pu = network.q_limit_terms_mvar[..., plant[layout.varies]] / base_mva

        # A slack never leaves its set point.
        self.can_switch: Bools = network.controlled[targets].copy()
        self.can_switch[self._set_point[~network.pv[plant]]] = False
        # The quantities that bear the reactive limits, and those limits.
        self.output: Ints = np.zeros((2, len(targets)), np.int64)
        self.output[:, self._set_point] = layout.q_bus
        self.output[:, self._set_point[layout.varies]] = layout.quantity(layout.output_row)
        self._shared = np.searchsorted(targets, layout.shared_targets)
        self.output[:, self._shared] = layout.level
        self.of_slack: Ints = np.searchsorted(targets, network.infeed)  # each slack's set point
        self.set_limits(np.zeros((2, network.size)))

    def set_limits(self, moved_mvar: Floats) -> None:
        """Take each plant's limits as its widest, plus `moved_mvar` by bus."""
        network, plant = self._network, self._layout.regulated
        limits_mvar = np.array([network.q_min_mvar, network.q_max_mvar]) + moved_mvar
        self._limits_pu = limits_mvar[:, plant] / network.grid.base_mva
        self.output_pu = self._on_outputs(self._limits_pu)

    def aim_pu(self, margins: Margins) -> Floats:
        """Return `output_pu` narrowed by the reserves."""
        network, base_mva = self._network, self._network.grid.base_mva
        limits_mvar = self._limits_pu * base_mva
        aim_mvar = margins.plant_aim_mvar(network, self._layout.regulated, limits_mvar)
        return self._on_outputs(aim_mvar / base_mva)

    def _on_outputs(self, by_plant_pu: Floats) -> Floats:
        """Turn bounds on each plant's Mvar into bounds on `output`."""
        layout, bounds_pu = self._layout, np.zeros(self.output.shape)
        bounds_pu[:, self._set_point] = by_plant_pu
        bounds_pu[:, self._set_point[layout.varies]] -= self._varying_pu.sum(axis=1)
        for k in self._shared:
            members = self._set_point == k
            levels = by_plant_pu[:, members] / self._network.q_share[layout.regulated[members]]
            bounds_pu[:, k] = levels[0].min(), levels[1].max()
        return bounds_pu

    def terms(self) -> Terms:
        """Return the terms: first the corners, constants and slopes that `set_shares` writes."""
        layout, shares = self._layout, self._layout.shares
        plant, row = layout.regulated[shares], layout.share_row
        level = layout.level[np.searchsorted(layout.shared_targets, self._network.target[plant])]
        limits_pu, rows = self._limits_pu[:, shares], (np.tile(row, 2), NONE)
        size_pu = np.abs(np.where(np.isfinite(limits_pu), limits_pu, 0)).max(axis=0, initial=1e-3)
        rounding = np.tile(_ROUNDING * size_pu / self._network.q_share[plant], 2)
        knots = np.arange(len(rounding), dtype=float)  # distinct, so that each has its own factor
        found = [
            terms(knots, rows, [(np.tile(level, 2), 1)], None, knots, rounding),
            terms(np.ones(len(row)), (row, NONE), []),
            linear(1.0, row, level),
            linear(1.0, row, layout.q_bus[shares]),
        ]
        vm = layout.vm[layout.regulated[layout.varies]]
        for row, varying_pu in zip(layout.output_row, self._varying_pu, strict=True):
            found.append(linear(1.0, row, layout.q_bus[layout.varies]))
            found += [terms(-varying_pu[k], (row, NONE), [(vm, k + 1)]) for k in range(2)]
        return joined(found)

    def set_shares(self, functions: Functions, first: int) -> None:
        """Write the sharing plants' limits into the terms from `first` on.

        clip(x, a, b) = max(x, a) + min(x, b) - x, and max(x, a) = (x + a + |x - a|) / 2.
        """
        shares, table = self._layout.shares, functions.table
        share = self._network.q_share[self._layout.regulated[shares]]
        knots = self._limits_pu[:, shares] / share
        # The last plant to reach a limit needs no corner there: the level's own bound stops it.
        corner = knots != self.output_pu[:, self._set_point[shares]]
        knots = np.where(corner, knots, 0.0)
        given = [*(corner * [[-0.5], [0.5]]), -knots.sum(axis=0) / 2, corner.sum(axis=0) / 2 - 1]
        table.coefficient[first : first + 4 * len(share)] = (share * given).ravel()
        table.factor_knot[functions.knots_of(first + np.arange(knots.size))] = knots.ravel()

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
