"""Capability curves in the model, for units whose MW is a variable.

A limit f(P) is a constant plus Σ (change of slope) · |P - corner| / 2, with rounded corners. A row
Q - f(P) holds the terms, and its bound the constant. Where the MW is known, the limit is a bound.
"""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, HIGH, LOW
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Terms, joined, linear, terms

_ROUNDING = 1e-4  # of a curve's span of MW


class Curves:
    """The model's rows for units' capability curves."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._network, self._layout, system = network, layout, network.system
        units, capability = network.grid.generators, network.grid.capability
        self._p, self._q = np.full((2, len(units)), NONE)
        self._p[system.p_units], self._q[system.q_units] = layout.p_unit, layout.q_unit
        slacks = network.slack_units & (network.balance is None)
        self._p[slacks] = layout.p_slack[np.searchsorted(network.infeed, units.bus[slacks])]
        self._count = np.where(slacks, network.by_bus(slacks)[units.bus], 1)  # that share its MW
        by_plant = np.full((2, network.size), NONE)
        by_plant[:, layout.regulated[layout.varies]] = layout.output_row
        rows = np.where(network.regulating, by_plant[:, units.bus], NONE)
        rows[:, layout.curved] = layout.curve_row
        chosen = ((rows[0] != NONE) & (self._p != NONE))[capability.units]
        self._units: Ints = capability.units[chosen]
        self._rows, self._knots_mw = rows[:, self._units], capability.knots_mw[chosen]
        self._bends = np.diff(capability.slopes[:, chosen], prepend=0, append=0) / 2
        # Outside a unit's range of MW, |P - corner| is straight: this is its slope.
        below = self._knots_mw <= units.p_min_mw[self._units, None]
        above = self._knots_mw >= units.p_max_mw[self._units, None]
        self._way = (1 * below - above) * ~slacks[self._units, None]

    def terms(self) -> Terms:
        layout, base_mva = self._layout, self._network.grid.base_mva
        p, count, found = self._p[self._units], self._count[self._units], []
        span_mw = np.ptp(self._knots_mw, axis=1)
        for side, (rows, bends) in enumerate(zip(self._rows, self._bends, strict=True)):
            k, corner = np.nonzero(bends * (self._way == 0))
            knot, rounding = (
                count[k] / base_mva * [self._knots_mw[k, corner], _ROUNDING * span_mw[k]]
            )
            found += [
                linear(1.0, layout.curve_row[side], self._q[layout.curved]),
                linear(-(bends * self._way).sum(axis=1), rows, p),
                terms(
                    -bends[k, corner] / count[k], (rows[k], NONE), [(p[k], 1)], None, knot, rounding
                ),
            ]
        return joined(found)

    def in_rows_mvar(self, p_mw: Floats) -> Floats:
        """Return the part of each unit's limits that its terms hold, shaped (2, generators)."""
        at_mw, found = p_mw[self._units, None], np.zeros((2, len(p_mw)))
        size_mw = np.where(self._way, self._way * at_mw, np.abs(at_mw - self._knots_mw))
        found[:, self._units] = (self._bends * size_mw).sum(axis=2)
        return found

    def bound_static(self, hour: Dispatch, limits: Floats) -> None:
        """Keep each dispatched static generator within its curve."""
        network, layout, system = self._network, self._layout, self._network.system
        low, high, base_mva = limits[LOW, HARD], limits[HIGH, HARD], network.grid.base_mva
        at_pu, free = network.grid.capability.at(hour.p_mw) / base_mva, np.append(low < high, False)
        ordered = system.q_units[~np.isnan(hour.setting[system.part["q"]])]
        units = np.intersect1d(ordered[network.live_units[ordered]], network.grid.capability.units)
        both = free[self._p] & free[self._q]
        for unit_limit in (low, high):
            q = self._q[known := units[~both[units]]]
            unit_limit[q] = np.clip(unit_limit[q], *at_pu[:, known])
        rest_pu, active = at_pu - self.in_rows_mvar(hour.p_mw) / base_mva, both[layout.curved]
        for side, limit in enumerate((low, high)):
            rows = layout.quantity(layout.curve_row[side, active])
            limit[rows] = rest_pu[side, layout.curved[active]]
