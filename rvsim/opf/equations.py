"""The objective and constraints in pu: loss, power balance, loading and voltage bands."""

import numpy as np

from rvsim.arrays import Complexes, Ints, sum_by
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Functions, Linear, Terms, joined, terms
from rvsim.opf.ties import tie_terms, without_ties


class Equations:
    """Loss is generation less what loads and shunts draw, so its row is nearly linear."""

    def __init__(self, network: Network, layout: Layout, elastic: bool, zip_buses: Ints) -> None:
        self._network, self._layout, self._zip_buses = network, layout, zip_buses
        self._branch_pu = without_ties(network, layout)
        unknown = np.ones(len(zip_buses), complex)
        drawn = [self._drawn(unknown, zip_buses, power) for power in (1, 2)]
        loads = [table for pair in drawn for table in pair]
        flows = [*self._shunts(), *self._branches(), *self._loadings(), *tie_terms(network, layout)]
        table = joined([*loads, *flows])
        rows = layout.rows if elastic else layout.strict_rows
        variables = layout.variables if elastic else layout.strict_variables
        self.functions = Functions(table, self._linear(elastic), rows, variables)

    def set_loads(self, injections: Injections) -> None:
        """Write the voltage-dependent loads into the first terms: in the balance, then the loss."""
        _, current, impedance = (
            injections.load_mva[:, self._zip_buses] / self._network.grid.base_mva
        )
        drawn_pu = np.concatenate([current, -current, impedance, -impedance])
        self.functions.coefficient[: len(drawn_pu)] = drawn_pu

    def _drawn(
        self, s_pu: Complexes, bus: Ints, power: int, bank: Ints | None = None
    ) -> list[Terms]:
        """Return the terms of a draw s·V^power: in the bus's balance, and off the loss."""
        layout = self._layout
        factors: list = [(layout.vm[bus], power)] + ([] if bank is None else [(bank, 1)])
        return [
            terms(s_pu, (layout.p_row[bus], layout.q_row[bus]), factors),
            terms(-s_pu, (layout.loss_row, NONE), factors),
        ]

    def _shunts(self) -> list[Terms]:
        """Fixed shunts, banks, and the self admittances of untapped branches, merged by bus."""
        network, layout, branches = self._network, self._layout, self._network.grid.branches
        bank_pu = network.bank_pu_per_mvar * network.grid.base_mva
        shift = layout.shift[network.system.part["shunt"]]
        fixed_pu = network.fixed_shunt_pu - sum_by(network.bank_bus, bank_pu * shift, network.size)
        ends_pu = self._branch_pu * (network.branch_tap == NONE)
        own_pu = sum_by(branches.from_bus, ends_pu[0], network.size)
        own_pu += sum_by(branches.to_bus, ends_pu[3], network.size)
        live, on = np.flatnonzero(network.live), network.live[network.bank_bus]
        lossy = live[fixed_pu[live].real != 0]
        return [
            self._drawn((fixed_pu + own_pu)[live].conj(), live, 2)[0],
            self._drawn(fixed_pu[lossy].conj(), lossy, 2)[1],
            *self._drawn(bank_pu[on].conj(), network.bank_bus[on], 2, layout.bank[on]),
        ]

    def _ends(self, branch: Ints) -> list[tuple[Ints, Ints, int, int]]:
        """Return each end's bus, far bus, and the rows of its self and mutual admittance."""
        branches = self._network.grid.branches
        f, t = branches.from_bus[branch], branches.to_bus[branch]
        return [(f, t, 0, 1), (t, f, 3, 2)]

    def _tap(self, branch: Ints) -> Ints:
        return np.append(self._layout.tap, NONE)[self._network.branch_tap[branch]]

    def _branches(self) -> list[Terms]:
        """S = conj(y_own) V² + conj(y_mutual) V W exp(j(θ - φ)) enters the branch at each end."""
        network, layout = self._network, self._layout
        branch = np.flatnonzero(network.live_branches)
        y_pu, power = self._branch_pu[:, branch].conj(), network.tap_power[:, branch]
        tap = self._tap(branch)
        tapped, found = tap != NONE, []
        for near, far, own, mutual in self._ends(branch):
            rows = (layout.p_row[near], layout.q_row[near])
            factors: list = [(layout.vm[near], 1), (layout.vm[far], 1), (tap, power[mutual])]
            found.append(terms(y_pu[mutual], rows, factors, (layout.va[near], layout.va[far])))
            factors = [(layout.vm[near][tapped], 2), (tap[tapped], power[own][tapped])]
            found.append(terms(y_pu[own][tapped], (rows[0][tapped], rows[1][tapped]), factors))
        return found

    def _loadings(self) -> list[Terms]:
        """|I|² = |y_own V + y_mutual W|² over the rating², times V² for a rating in MVA."""
        network, layout, branch = self._network, self._layout, self._layout.rated
        branches = network.grid.branches
        y = self._branch_pu[:, branch] * network.grid.base_mva / branches.rating_mva[branch]
        power, tap = network.tap_power[:, branch], self._tap(branch)
        extra = np.where(branches.rated_by_current[branch], 0.0, 2.0)
        found = []
        for row, (near, far, own, mutual) in zip(
            layout.loading_row.reshape(2, -1), self._ends(branch), strict=True
        ):
            angles = (layout.va[near], layout.va[far])
            for a, b, near_power in ((own, own, 2), (own, mutual, 1), (mutual, mutual, 0)):
                factors: list = [
                    (layout.vm[near], near_power + extra),
                    (layout.vm[far], 2 - near_power),
                    (tap, power[a] + power[b]),
                ]
                product = y[a] * y[b].conj() * (1 if a == b else 2)
                found.append(terms(product, (row, NONE), factors, None if a == b else angles))
        return found

    def _linear(self, elastic: bool) -> Linear:
        network, layout, system = self._network, self._layout, self._network.system
        unit_bus, loss = network.grid.generators.bus, layout.loss_row
        p_slack, q_bus = layout.p_row[network.slack], layout.q_row[layout.regulated]
        entries: list[tuple[Ints | int, Ints, float]] = [
            (layout.p_row[unit_bus[system.p_units]], layout.p_unit, -1),
            (layout.q_row[unit_bus[system.q_units]], layout.q_unit, -1),
            (p_slack, layout.p_slack, -1),
            (q_bus, layout.q_bus, -1),
            (loss, layout.p_unit, 1),
            (loss, layout.p_slack, 1),
        ]
        if elastic:
            vm = layout.vm[layout.watched]
            for row, sign in ((layout.low_row, 1), (layout.high_row, -1)):
                entries += [
                    (row, vm, 1),
                    (row, layout.into_margin, sign),
                    (row, layout.past_limit, sign),
                ]
            entries += [(q_bus, layout.q_over, -1), (q_bus, layout.q_under, 1)]
            entries += [(p_slack, layout.p_over, -1), (p_slack, layout.p_under, 1)]
            entries += [(loss, layout.p_over, 1), (loss, layout.p_under, -1)]
            entries.append((layout.loading_row, layout.overload, -1))
        rows, variables, coefficient = (
            np.concatenate([np.broadcast_to(entry[k], len(entry[1])) for entry in entries])
            for k in range(3)
        )
        kept = rows != NONE
        return Linear(rows[kept], variables[kept], coefficient[kept].astype(float))
