"""The objective and constraints in pu: loss, other costs, power balance and branch loading."""

from itertools import combinations_with_replacement

import numpy as np

from rvsim.arrays import Complexes, Ints, sum_by
from rvsim.grid.network import Network
from rvsim.opf.layout import COST_ROW, LOSS_ROW, Layout
from rvsim.opf.problem import Problem
from rvsim.opf.terms import NONE, Terms, joined, linear, terms
from rvsim.opf.ties import tie_terms, without_ties


class OpfEquations:
    """Loss is generation less what loads and shunts draw, so its row is nearly linear."""

    def __init__(self, network: Network, layout: Layout, zip_buses: Ints) -> None:
        self._network, self._layout, self._zip_buses = network, layout, zip_buses
        self._branch_pu, system = without_ties(network, layout), network.system
        self._capped = np.flatnonzero(system.p_is_cap & network.live_units[system.p_units])

    def terms(self) -> Terms:
        """Return every term. Those whose coefficients `set_hour` writes come first."""
        bus, unknown, loads = self._zip_buses, np.ones(len(self._zip_buses), complex), []
        for power in (1, 2):
            priced = terms(unknown, (COST_ROW, NONE), [(self._layout.vm[bus], power)])
            loads += [*self._drawn(unknown, bus, power), priced]
        flows = [*self._shunts(), *self._branches(), *self._loadings()]
        ties = tie_terms(self._network, self._layout)
        return joined([*loads, *flows, *ties, *self._generation(), *self._costs()])

    def set_hour(self, problem: Problem, coefficient: Complexes) -> float:
        """Write an hour's voltage-dependent loads, and return the cost row's constant."""
        system, injections = self._network.system, problem.moment.injections
        if len(self._zip_buses):
            drawn_pu = injections.load_mva[1:, None, self._zip_buses] / system.grid.base_mva
            shares = np.array([[1], [-1], [system.weights.load]])  # balance, loss and cost
            coefficient[: 3 * drawn_pu.size] = (shares * drawn_pu).ravel()
        if not len(self._capped):
            return 0.0
        available_mw = system.available_mw(injections)[system.p_units[self._capped]].sum()
        return system.weights.curtailment * float(available_mw) / system.grid.base_mva

    def _drawn(
        self, s_pu: Complexes, bus: Ints, power: int, bank: Ints | None = None
    ) -> list[Terms]:
        """Return the terms of a draw s·V^power: in the bus's balance, and off the loss."""
        layout = self._layout
        factors: list = [(layout.vm[bus], power)] + ([] if bank is None else [(bank, 1)])
        return [
            terms(s_pu, (layout.p_row[bus], layout.q_row[bus]), factors),
            terms(-s_pu, (LOSS_ROW, NONE), factors),
        ]

    def _shunts(self) -> list[Terms]:
        """Fixed shunts, banks, and the self admittances of untapped branches, merged by bus."""
        network, layout, branches = self._network, self._layout, self._network.grid.branches
        bank_pu = network.bank_pu_per_mvar * network.grid.base_mva
        shift = layout.shift[network.system.part["shunt"]]
        fixed_pu = network.fixed_shunt_pu - sum_by(network.bank_bus, bank_pu * shift, network.size)
        ends_pu = self._branch_pu * (network.branch_tap == NONE)
        ends_pu[::3] += network.outer_pu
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
        # Rows 4 and 5 are each end's outer admittance, which no tap acts on.
        y = np.vstack([self._branch_pu, network.outer_pu])[:, branch] * network.grid.base_mva
        y *= np.sqrt(layout.loading_scale) / branches.ratings_mva[[0, 0, 1, 1, 0, 1]][:, branch]
        power, tap = np.pad(network.tap_power[:, branch], ((0, 2), (0, 0))), self._tap(branch)
        extra = np.where(branches.rated_by_current[branch], 0.0, 2.0)
        found = []
        for end, (near, far, own, mutual) in enumerate(self._ends(branch)):
            for a, b in combinations_with_replacement((4 + end, own, mutual), 2):
                k = np.flatnonzero(y[a]) if a == 4 + end else np.arange(len(branch))
                far_power = (a, b).count(mutual)
                factors: list = [
                    (layout.vm[near[k]], 2 - far_power + extra[k]),
                    (layout.vm[far[k]], far_power),
                    (tap[k], (power[a] + power[b])[k]),
                ]
                angles = (layout.va[near[k]], layout.va[far[k]]) if far_power == 1 else None
                product = y[a, k] * y[b, k].conj() * (1 if a == b else 2)
                found.append(terms(product, (layout.loading_row[end, k], NONE), factors, angles))
        return found

    def _generation(self) -> list[Terms]:
        network, layout, system = self._network, self._layout, self._network.system
        unit_bus = network.grid.generators.bus
        return [
            linear(-1.0, layout.p_row[unit_bus[system.p_units]], layout.p_unit),
            linear(-1.0, layout.q_row[unit_bus[system.q_units]], layout.q_unit),
            linear(-1.0, layout.p_row[layout.balancing_buses], layout.p_slack),
            linear(-1.0, layout.q_row[layout.regulated], layout.q_bus),
            linear(1.0, LOSS_ROW, np.append(layout.p_unit, layout.p_slack)),
        ]

    def _costs(self) -> list[Terms]:
        """Return the voltage target's terms, and curtailment's: a cost falls as the MW rise."""
        network, layout, weights = self._network, self._layout, self._network.system.weights
        vm = layout.vm[layout.watched] if weights.voltage_mw_per_pu2 else layout.vm[:0]
        price_pu = np.full(len(vm), weights.voltage_mw_per_pu2 / network.grid.base_mva)
        return [
            terms(price_pu, (COST_ROW, NONE), [(vm, 2)], knot=weights.voltage_target_pu),
            linear(-weights.curtailment, COST_ROW, layout.p_unit[self._capped]),
        ]
