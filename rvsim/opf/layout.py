"""The index of each variable and constraint. Those that only the elastic form has come last."""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.network import Network
from rvsim.opf.terms import NONE


class _Counter:
    def __init__(self) -> None:
        self.used = 0

    def take(self, count: int) -> Ints:
        self.used += count
        return np.arange(self.used - count, self.used)

    def where(self, wanted: Bools) -> Ints:
        """Return a new index for each wanted entry, and NONE for the others."""
        index = np.full(len(wanted), NONE)
        index[wanted] = self.take(int(wanted.sum()))
        return index


class Layout:
    def __init__(self, network: Network) -> None:
        system, size = network.system, network.size
        self.regulated: Ints = np.flatnonzero(network.regulated)
        self.watched: Ints = np.flatnonzero(network.watched)
        self.rated: Ints = np.flatnonzero(network.rated)
        ties, branches = network.ties, network.grid.branches
        bare = (branches.y_from_pu == 0) & (branches.y_to_pu == 0) & (ties.z_pu == ties.z_back_pu)
        self.ties: Ints = np.flatnonzero(network.live_branches & (ties.raised | ties.stiff & bare))
        slacks, ends = len(network.slack), 2 * len(self.rated)

        column = _Counter()
        self.va, self.vm = column.take(size), column.take(size)
        self.tap, self.bank = column.take(len(system.taps)), column.take(len(system.banks))
        self.p_unit = column.take(len(system.p_units))
        self.q_unit = column.take(len(system.q_units))
        self.p_slack, self.q_bus = column.take(slacks), column.take(len(self.regulated))
        self.tie_current = column.take(2 * len(self.ties)).reshape(2, -1)
        self.strict_variables = column.used
        self.into_margin, self.past_limit = (column.take(len(self.watched)) for _ in range(2))
        self.q_over, self.q_under = (column.take(len(self.regulated)) for _ in range(2))
        self.p_over, self.p_under = column.take(slacks), column.take(slacks)
        self.overload = column.take(ends)
        self.variables = column.used

        row = _Counter()
        self.loss_row = int(row.take(1)[0])  # the objective; Ipopt's constraints are the rest
        self.p_row, self.q_row = row.where(network.live), row.where(network.live)
        self.loading_row = row.take(ends)
        self.tie_row = row.take(2 * len(self.ties)).reshape(2, -1)
        self.strict_rows = row.used
        self.low_row, self.high_row = (row.take(len(self.watched)) for _ in range(2))
        self.rows = row.used

        # A control's variable is `value * scale + shift`. A bank's is shifted to stay positive.
        self.control = np.concatenate(
            [self.tap, self.bank, self.vm[system.vm_buses], self.p_unit, self.q_unit]
        )
        in_mva = np.isin(system.kinds, ("shunt", "p", "q"))
        self.scale: Floats = np.where(in_mva, 1 / network.grid.base_mva, 1.0)
        self.shift: Floats = np.zeros(len(self.control))
        banks = system.part["shunt"]
        self.shift[banks] = 1 - system.low[banks] * self.scale[banks]
