"""A `Goal` in the model: one more variable, the reward Z, and a row Z ≤ cut for each cut."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.margins import demand_pu
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, HIGH
from rvsim.opf.layout import REWARD_ROW, Layout
from rvsim.opf.problem import Goal
from rvsim.opf.terms import Terms, joined, linear


class Cuts:
    """Z is a share of the demand. The layout may have more rows than a goal has cuts."""

    def __init__(self, network: Network, layout: Layout, by_voltage: bool) -> None:
        self._layout, self._base_mva = layout, network.grid.base_mva
        self._demand_pu = demand_pu(network)
        self._voltages = np.arange(network.size if by_voltage else 0)
        self._columns = np.concatenate([layout.control, layout.q_bus, layout.vm[self._voltages]])

    def terms(self) -> Terms:
        """Return the terms: first those whose coefficients `coefficients` gives."""
        rows, reward = self._layout.cut_row, self._layout.reward
        return joined(
            [
                linear(1.0, np.repeat(rows, len(self._columns)), np.tile(self._columns, len(rows))),
                linear(1.0, rows, np.repeat(reward, len(rows))),
                linear(-self._demand_pu, REWARD_ROW, reward),
            ]
        )

    def coefficients(self, goal: Goal) -> Floats:
        layout, slopes_mw = self._layout, np.zeros((len(self._layout.cut_row), len(self._columns)))
        by_vm_pu = np.broadcast_to(goal.by_vm_pu, goal.by_q_mvar.shape)[:, self._voltages]
        by_q_pu = goal.by_q_mvar[:, layout.regulated] * self._base_mva
        slopes_mw[: len(by_q_pu)] = np.hstack([goal.by_setting / layout.scale, by_q_pu, by_vm_pu])
        return -slopes_mw.ravel() / (self._demand_pu * self._base_mva)

    def bound(self, goal: Goal, limits: Floats) -> None:
        layout, demand_mw = self._layout, self._demand_pu * self._base_mva
        ceilings_mw = goal.constant_mw - goal.by_setting @ (layout.shift / layout.scale)
        rows = layout.quantity(layout.cut_row[: len(ceilings_mw)])
        limits[HIGH, HARD, rows] = ceilings_mw / demand_mw
        limits[HIGH, HARD, layout.reward] = goal.enough_mw / demand_mw
