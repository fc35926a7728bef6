"""A shared slack in the model: one variable for each island, its imbalance D.

A unit's share is straight in D until it or another unit reaches a limit. The model holds one such
piece, and the solver takes another if the optimum lies on that. Where the MW of units that take
part are controls, the schedule is chosen so that it leaves no imbalance.
"""

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats
from rvsim.flow.margins import demand_pu
from rvsim.grid.balance import Balance, Shares
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, PRICE
from rvsim.opf.bounds import MARGIN
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.layout import LOSS_ROW, Layout
from rvsim.opf.terms import Terms, joined, linear

_BALANCED_PU, _SAME_PU = 1e-6, 1e-5
_IMBALANCE_PRICE = 2.0  # MW of loss for each MW: above any saving, and below an overload's price


class SharedSlack:
    """The terms and bounds of a network's shared slack."""

    def __init__(self, network: Network, balance: Balance, layout: Layout) -> None:
        self._network, self._balance, self._layout = network, balance, layout
        units = np.append(balance.units, balance.last_resort)
        self._buses = np.unique(network.grid.generators.bus[units])

    def terms(self) -> Terms:
        """Return the terms: first the slopes that `set_hour` writes."""
        layout, island = self._layout, self._balance.island[self._buses]
        slopes = linear(1.0, layout.p_row[self._buses], layout.imbalance[island])
        return joined([slopes, linear(1.0, LOSS_ROW, layout.imbalance)])

    def set_hour(self, hour: Dispatch, coefficient: Complexes, limits: Floats) -> None:
        """Write the piece that `hour.shares` lies on. `coefficient` starts at these terms."""
        assert hour.shares is not None
        network, layout, buses = self._network, self._layout, self._buses
        coefficient[: len(buses)] = -network.by_bus(hour.shares.slope)[buses]
        offset_mw = network.by_bus(self._along(hour.shares, np.zeros(self._balance.islands)))
        rows = layout.quantity(layout.p_row[buses])
        limits[:2, HARD, rows] += offset_mw[buses] / network.grid.base_mva
        balanced = layout.imbalance[self._dispatched(hour)]
        limits[:2, MARGIN, balanced] = [[-_BALANCED_PU], [_BALANCED_PU]]
        limits[PRICE, MARGIN, balanced] = _IMBALANCE_PRICE * 100 / demand_pu(network)

    def first_shares(self, hour: Dispatch, needed_mw: Floats) -> Shares:
        """Return the shares to begin with, from a guess at what each bus needs beyond `hour`."""
        imbalance_mw = self._balance.imbalance_mw(needed_mw) * ~self._dispatched(hour)
        return self._balance.shares(hour.p_mw, imbalance_mw)

    def next_shares(self, hour: Dispatch, p_mw: Floats, x: Floats) -> Shares | None:
        """Return the shares at an optimum with the schedule `p_mw`; None if the model had them."""
        assert hour.shares is not None
        base_mva = self._network.grid.base_mva
        imbalance_mw = x[self._layout.imbalance] * base_mva
        true = self._balance.shares(p_mw, imbalance_mw)
        # Capability curves are read at the shares themselves.
        taken_mw = (
            hour.shares.mw if self._balance.curved else self._along(hour.shares, imbalance_mw)
        )
        return true if np.abs(true.mw - taken_mw).max() > _SAME_PU * base_mva else None

    def _along(self, shares: Shares, imbalance_mw: Floats) -> Floats:
        """Return each unit's share at another imbalance, were it on the same piece."""
        change_mw = imbalance_mw - self._balance.imbalance_mw(self._network.by_bus(shares.mw))
        island = self._balance.island[self._network.grid.generators.bus]
        return shares.mw + shares.slope * change_mw[island]

    def _dispatched(self, hour: Dispatch) -> Bools:
        """Return, by island, whether the optimiser chooses the MW of a unit that takes part."""
        system, balance = self._network.system, self._balance
        low, high = hour.ranges[:, system.part["p"]]
        free = np.isin(balance.units, system.p_units[low < high])
        return np.isin(np.arange(balance.islands), balance.unit_island[free])
