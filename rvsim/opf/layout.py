"""The index of each variable and each row."""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.network import Network
from rvsim.opf.terms import NONE

# The first rows are the objective's parts: the loss, the other priced terms, and a goal's reward.
# The constraints follow.
LOSS_ROW, COST_ROW, REWARD_ROW = range(OBJECTIVE_ROWS := 3)
_LEAST_RATED_DROP_PU = 5e-4


class _Counter:
    def __init__(self, used: int = 0) -> None:
        self.used = used

    def take(self, count: int) -> Ints:
        self.used += count
        return np.arange(self.used - count, self.used)

    def where(self, wanted: Bools) -> Ints:
        """Return a new index for each wanted entry, and NONE for the others."""
        index = np.full(len(wanted), NONE)
        index[wanted] = self.take(int(wanted.sum()))
        return index


class Layout:
    """A goal's variable and its `cuts` come last, so the other indices are the same without it.

    `held` is by rated branch: whether its rating has rows. By default all have. `secured` counts
    the `OutageCuts`, whose rows come just before a goal's.
    """

    def __init__(
        self, network: Network, cuts: int = 0, held: Bools | None = None, secured: int = 0
    ) -> None:
        system, size = network.system, network.size
        self.regulated: Ints = np.flatnonzero(network.regulated)
        self.watched: Ints = np.flatnonzero(network.watched)
        self.rated: Ints = np.flatnonzero(network.rated)[slice(None) if held is None else held]
        ties, branches = network.ties, network.grid.branches
        bare = (branches.y_from_pu == 0) & (branches.y_to_pu == 0) & (ties.z_pu == ties.z_back_pu)
        self.ties: Ints = np.flatnonzero(network.live_branches & (ties.raised | ties.stiff & bare))
        # A loading row is the loading² times this. It is a difference of terms of (y / rating)², so
        # on a short branch with a low rating its rounding would exceed the solvers' tolerance.
        rating_pu = branches.ratings_mva[:, self.rated].min(axis=0) / network.grid.base_mva
        drop_pu = np.where(
            np.isin(self.rated, self.ties), 1, abs(ties.z_pu[self.rated]) * rating_pu
        )
        self.loading_scale: Floats = np.minimum(1.0, (drop_pu / _LEAST_RATED_DROP_PU) ** 2)

        # By plant, which is a regulated bus: whether it shares its target, or its limits vary.
        target = network.target[self.regulated]
        self.shares: Bools = np.bincount(target, minlength=size)[target] > 1
        self.varies: Bools = np.abs(network.q_limit_terms_mvar).sum((0, 1))[self.regulated] > 0
        units, curved = network.grid.generators, network.grid.capability.units
        moving = np.intersect1d(curved, np.append(system.p_units, np.flatnonzero(units.slack)))
        self.varies |= np.isin(self.regulated, units.bus[moving[network.regulating[moving]]])
        self.varies &= ~self.shares
        self.shared_targets: Ints = np.unique(target[self.shares])
        # The inverters whose MW and Mvar are both controls.
        both = np.intersect1d(system.p_units, system.q_units)
        self.circled: Ints = np.flatnonzero(np.isin(system.inverter_table.units, both))
        self.curved: Ints = np.intersect1d(curved, both)  # and such units with a capability curve

        column = _Counter()
        self.va, self.vm = column.take(size), column.take(size)
        self.tap, self.bank = column.take(len(system.taps)), column.take(len(system.banks))
        self.p_unit = column.take(len(system.p_units))
        self.q_unit = column.take(len(system.q_units))
        # What balances the MW: a single slack's units, or a shared slack's imbalance by island.
        self.balancing_buses: Ints = network.infeed[:0] if network.balance else network.infeed
        self.p_slack = column.take(len(self.balancing_buses))
        self.imbalance = column.take(network.balance.islands if network.balance else 0)
        self.q_bus = column.take(len(self.regulated))
        self.tie_current = column.take(2 * len(self.ties)).reshape(2, -1)
        self.level = column.take(len(self.shared_targets))
        self.reward = column.take(min(cuts, 1))
        self.variables = column.used

        row = _Counter(OBJECTIVE_ROWS)
        self.p_row, self.q_row = row.where(network.live), row.where(network.live)
        self.loading_row = row.take(2 * len(self.rated)).reshape(2, -1)
        self.tie_row = row.take(2 * len(self.ties)).reshape(2, -1)
        self.share_row = row.take(int(self.shares.sum()))
        self.output_row = row.take(2 * int(self.varies.sum())).reshape(2, -1)
        self.circle_row = row.take(len(self.circled))
        self.curve_row = row.take(2 * len(self.curved)).reshape(2, -1)
        self.security_row = row.take(secured)
        self.cut_row = row.take(cuts)
        self.rows = row.used
        # Bounds are by *quantity*: the variables, then the constraints.
        self.quantities = self.variables + self.rows - OBJECTIVE_ROWS

        # A control's variable is `value * scale + shift`. Stored starts have the banks' shift.
        self.control = np.concatenate(
            [self.tap, self.bank, self.vm[system.vm_buses], self.p_unit, self.q_unit]
        )
        in_mva = np.isin(system.kinds, ("shunt", "p", "q"))
        self.scale: Floats = np.where(in_mva, 1 / network.grid.base_mva, 1.0)
        self.shift: Floats = np.zeros(len(self.control))
        banks = system.part["shunt"]
        self.shift[banks] = 1 - system.low[banks] * self.scale[banks]

    def quantity(self, row: Ints) -> Ints:
        return row + (self.variables - OBJECTIVE_ROWS)

    def pivots(self) -> Ints:
        """Return (2, pairs) quantities that `rvsim.numerics.ldl` should eliminate together."""
        live, quantity = self.p_row != NONE, self.quantity
        pairs = [
            (self.va[live], quantity(self.p_row[live])),
            (self.vm[live], quantity(self.q_row[live])),
            (self.tie_current.ravel(), quantity(self.tie_row[::-1].ravel())),
            tuple(quantity(self.loading_row)),  # a branch's two ends have the same neighbours
            (self.q_bus[self.shares], quantity(self.share_row)),
            (self.reward, quantity(self.cut_row[:1])),
        ]
        return np.concatenate(pairs, axis=1)
