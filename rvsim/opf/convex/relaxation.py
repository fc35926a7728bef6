"""The semidefinite relaxation of one hour in W = V·V*, on the cliques of the network's graph.

Its feasible set holds every state that the plant would pass with no violation, so it has the
plant's tolerances.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from rvsim.arrays import Floats
from rvsim.flow.limits import INFEED, LOADING_TOLERANCE, SLACK, VM_TOLERANCE_PU
from rvsim.flow.margins import NO_MARGINS, demand_pu
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.objective import Objective
from rvsim.opf.convex.branches import BranchBlocks
from rvsim.opf.convex.outputs import output_ranges
from rvsim.opf.convex.products import VoltageProducts
from rvsim.opf.convex.program import ConicProgram, Proof
from rvsim.opf.convex.variables import Variables, interleaved, require_range, summed, times

LOSS_MW = Objective(loss_per_mwh=1.0)
_HIGHEST_VM_PU = 10.0  # for a node with no limit, such as a star point
_TIGHTENED_BRANCHES, _RANGE_ITERATIONS = 12, 25
_ANY = np.array([[-np.inf], [np.inf]])
_BIAS = 1e-7  # on each block's m, as a share of the largest price


@dataclass(frozen=True)
class RelaxationOptions:
    """Leaving anything out loosens the bound, and it stays a bound."""

    largest_clique: int = 1000  # in buses; with 2, only the branches' second-order cones are left
    implied_currents: bool = True


class Relaxation:
    """The relaxation of one hour on one network, with a shared slack's level in `levels_mw`."""

    def __init__(
        self,
        network: Network,
        injections: Injections,
        options: RelaxationOptions,
        levels_mw: Floats | None = None,
    ) -> None:
        self._network, self._injections, self._options = network, injections, options
        system, base_mva = network.system, network.grid.base_mva
        self._vm_pu = _voltage_ranges_pu(network)
        self._variables = variables = Variables()
        steps = [
            system.initial[[k]] if system.held[k] else device.steps.values
            for k, device in enumerate(system.devices)
        ]
        self._branches = BranchBlocks(network, steps, self._vm_pu, variables)
        self._products = VoltageProducts(network, self._vm_pu, options.largest_clique, variables)
        self._vm = variables.add(*self._vm_pu)

        banks = steps[len(system.taps) :]
        self._bank_mvar = np.array([[min(s), max(s)] for s in banks]).reshape(-1, 2).T
        most_pu = np.abs(self._bank_mvar).max(axis=0) * self._vm_pu[1, network.bank_bus] ** 2
        self._banks = variables.add(-most_pu / base_mva, most_pu / base_mva)

        self._p_mw, self._q_mvar = output_ranges(network, injections, levels_mw)
        self._capped = system.curtailable[network.live_units[system.curtailable]]
        self._curtailed = variables.add(
            0.0, np.diff(self._p_mw, axis=0)[0, self._capped] / base_mva
        )

        self._program = program = ConicProgram()
        self._squares = self._products.squares()
        self._branches.require_cones(program)
        self._products.require(program, self._branches)
        self._require_magnitudes()
        self._require_balance()
        self._require_ratings()

    def cost(self, prices: Objective) -> Floats:
        """Return the coefficients of the hour's cost without moves."""
        network, rows = self._network, self._variables.rows
        base_mva, vm, watched = network.grid.base_mva, rows(self._vm), network.watched
        _, current_mw, impedance_mw = self._injections.load_mva.real * network.live
        target_pu = prices.voltage_target_pu
        cost = (
            prices.loss_per_mwh * base_mva * (self._s_from + self._s_to).real.sum(axis=0)
            + prices.load_per_mwh * (current_mw @ vm + impedance_mw @ self._squares)
            + prices.voltage_per_pu2 * (watched @ (self._squares - 2 * target_pu * vm))
            + prices.curtailment_per_mwh * base_mva * rows(self._curtailed).sum(axis=0)
        )
        cost[0] += prices.voltage_per_pu2 * target_pu**2 * watched.sum()
        return cost

    def prove(self, cost: Floats, iterations: int = 200) -> Proof:
        """Return a lower bound on an affine function of the variables."""
        largest = float(np.abs(cost[1:]).max()) or 1.0
        # In per cent of the demand, so that the solver's tolerances suit every grid.
        unit = largest * demand_pu(self._network) / 100
        bias = np.zeros(len(cost))
        bias[self._branches.m] = _BIAS * largest / unit
        proof = self._program.prove(cost / unit, bias, self._least, iterations)
        return replace(proof, bound=proof.bound * unit)

    def tightened(self, cost: Floats, proof: Proof, ceiling: float, rounds: int) -> float:
        """Return a better bound than `proof`'s, but at most `ceiling`. It changes the relaxation.

        The relaxation lets lossless transformers carry currents that no power flow has, and so
        act as reactors and phase shifters. Each round bounds the power in the loosest branches,
        among the states that cost at most `ceiling`, and cuts those currents off.
        """
        best, below = proof.bound, -cost / (np.abs(cost[1:]).max() or 1.0)
        below[0] += ceiling / (np.abs(cost[1:]).max() or 1.0)
        self._program.require("nonnegative", csr_array(below[None]))
        for _ in range(rounds):
            loosest = self._branches.loosest(proof.x, _TIGHTENED_BRANCHES)
            if best >= ceiling or not len(loosest):
                break
            for branch in loosest.tolist():
                ranges_pu = np.array(
                    [
                        [
                            sign * self.prove(sign * power, _RANGE_ITERATIONS).bound
                            for sign in (1, -1)
                        ]
                        for power in self._branches.series_power(branch)
                    ]
                )
                if (ranges_pu[:, 0] > ranges_pu[:, 1]).any():
                    return ceiling
                self._branches.require_flow_range(self._program, branch, *ranges_pu)
            proof = self.prove(cost)
            best = max(best, proof.bound)
        return min(best, ceiling)

    def _least(self, residual: Floats, error: Floats) -> float:
        low, high = self._variables.low, self._variables.high
        boxed = np.minimum(residual * low, residual * high) - error * np.maximum(-low, high)
        return float(boxed.sum()) + self._branches.least(residual, error)

    def _require_magnitudes(self) -> None:
        """Keep |V| between √W and the chord below it, where something depends on it."""
        network, variables = self._network, self._variables
        prices = network.system.objective
        used = self._injections.load_mva[1].astype(bool)
        used |= network.q_limit_terms_mvar[:, 0].any(axis=0)
        used |= network.watched & bool(prices and prices.voltage_per_pu2)
        buses = np.flatnonzero(used & network.live)
        vm, square, (low, high) = variables.rows(self._vm[buses]), self._squares[buses], self._vm_pu
        one = variables.constants(np.ones(len(buses)))
        chord = times((low + high)[buses], vm) - square - variables.constants((low * high)[buses])
        self._program.require("nonnegative", chord)
        self._program.require("second-order", interleaved(square + one, square - one, 2 * vm), 3)

    def _require_balance(self) -> None:
        """Keep what leaves each bus within what its generators can give."""
        network, branches, variables = self._network, self._branches, self._variables
        base_mva, size, load_mva = network.grid.base_mva, network.size, self._injections.load_mva
        self._s_from = branches.product(branches.v_from, branches.i_from)
        self._s_to = branches.product(branches.v_to, branches.i_to)
        vm, banks = variables.rows(self._vm), variables.rows(self._banks)
        curtailed, unit_bus = variables.rows(self._curtailed), network.grid.generators.bus
        leaving = (
            summed(self._s_from, branches.from_bus, size)
            + summed(self._s_to, branches.to_bus, size)
            + variables.constants(load_mva[0] / base_mva)
            + times(load_mva[1] / base_mva, vm)
            + times(load_mva[2] / base_mva + network.fixed_shunt_pu.conj(), self._squares)
            + summed(
                times(network.bank_pu_per_mvar.conj() * base_mva, banks), network.bank_bus, size
            )
            + summed(curtailed, unit_bus[self._capped], size)
        )
        at_bank = self._squares[network.bank_bus]
        for sign, limit_mvar in zip((1, -1), self._bank_mvar, strict=True):
            self._program.require(
                "nonnegative", sign * (banks - times(limit_mvar / base_mva, at_bank))
            )
        require_range(
            self._program,
            curtailed,
            variables.low[self._curtailed],
            variables.high[self._curtailed],
        )

        p_mw, live = self._p_mw.copy(), np.flatnonzero(network.live)
        p_mw[0, self._capped] = p_mw[1, self._capped]
        low, high = (network.by_bus(limit_mw)[live] / base_mva for limit_mw in p_mw)
        require_range(self._program, leaving.real[live], low, high)

        plant_mvar = network.by_plant(network.grid.capability.over(*self._p_mw))
        terms_mvar = network.q_limit_terms_mvar * network.pv
        plant_mvar -= terms_mvar.sum(axis=1)
        plant_mvar[:, network.infeed] = _slack_ranges_mvar(network)
        low, high = (plant_mvar + [network.by_bus(q) for q in self._q_mvar]) / base_mva
        scaling = terms_mvar.any(axis=(0, 1))
        plain, infinite = np.flatnonzero(network.live & ~scaling), np.full(scaling.sum(), np.inf)
        require_range(self._program, leaving.imag[plain], low[plain], high[plain])
        below, above = (
            (leaving.imag - times(linear, vm) - times(square, self._squares))[
                np.flatnonzero(scaling)
            ]
            for linear, square in terms_mvar / base_mva
        )
        require_range(self._program, below, low[scaling], infinite)
        require_range(self._program, above, -infinite, high[scaling])

    def _require_ratings(self) -> None:
        """A rating in MVA also limits the current, at the lowest voltage, and so the angle."""
        network, branches = self._network, self._branches
        table, index = network.grid.branches, branches.index
        ratings_pu = table.ratings_mva[:, index] * (1 + LOADING_TOLERANCE) / network.grid.base_mva
        by_current = table.rated_by_current[index]
        for power, current, bus, rating_pu in (
            (self._s_from, branches.i_from, branches.from_bus, ratings_pu[0]),
            (self._s_to, branches.i_to, branches.to_bus, ratings_pu[1]),
        ):
            rated = network.rated[index] & np.isfinite(rating_pu)
            chosen = np.flatnonzero(rated & ~by_current)
            share = times(1 / rating_pu[chosen], power[chosen])
            one = self._variables.constants(np.ones(len(chosen)))
            self._program.require("second-order", interleaved(one, share.real, share.imag), 3)

            # |I|² <= S²/W, and 1/W lies below its chord between the limits.
            low, high = np.where(by_current, 1.0, self._vm_pu[:, bus] ** 2)
            chosen = np.flatnonzero(
                rated & (by_current | self._options.implied_currents) & (low > 0)
            )
            low, high, square = low[chosen], high[chosen], self._squares[bus[chosen]]
            slope = ~by_current[chosen] / (low * high)
            most = self._variables.constants(1 / low + slope * low) - times(slope, square)
            carried = branches.product(current, current).real[chosen]
            self._program.require("nonnegative", most - times(rating_pu[chosen] ** -2, carried))


def _voltage_ranges_pu(network: Network) -> Floats:
    """Return each bus's range as (2, buses). Only a slack is sure to keep a held set point:
    another unit leaves it at a reactive limit."""
    system, buses = network.system, network.grid.buses
    limits_pu = [buses.vm_min_pu - VM_TOLERANCE_PU, buses.vm_max_pu + VM_TOLERANCE_PU]
    ranges_pu = np.clip(np.where(network.watched, limits_pu, _ANY), 0, _HIGHEST_VM_PU)
    vm = system.part["vm"]
    fixed = system.held[vm] & np.isin(system.vm_buses, network.infeed)
    fixed &= (
        ~network.sharing[system.vm_buses]
        & (network.target == np.arange(network.size))[system.vm_buses]
    )
    bus, set_point_pu = system.vm_buses[fixed], system.initial[vm][fixed]
    # A set point beyond the limits leaves the range empty, which the proof then shows.
    ranges_pu[0, bus] = np.maximum(ranges_pu[0, bus], set_point_pu)
    ranges_pu[1, bus] = np.minimum(ranges_pu[1, bus], set_point_pu)
    return ranges_pu


def _slack_ranges_mvar(network: Network) -> Floats:
    """Return the Mvar that the regulating units of each slack bus may give, as (2, slacks)."""
    low_pu, high_pu = np.repeat(_ANY, len(network.infeed), axis=1)
    for limit in (SLACK, INFEED):
        if (row := limit.bands(network, NO_MARGINS, None)).scored:
            low_pu = np.maximum(low_pu, row.limits[0] - row.tolerance)
            high_pu = np.minimum(high_pu, row.limits[1] + row.tolerance)
    return np.array([low_pu, high_pu]) * network.grid.base_mva
