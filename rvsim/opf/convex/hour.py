"""The proven bounds of one state of the grid, and what the relaxation had to loosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.objective import Objective
from rvsim.opf.convex.products import cliques_of
from rvsim.opf.convex.relaxation import LOSS_MW, Relaxation, RelaxationOptions
from rvsim.opf.problem import Solution

# A clique of n buses puts a dense block of (n·(2n + 1))² entries into the solver's matrix.
_MOST_BLOCK_ENTRIES = 2_500_000
_MOST_SPLIT_ISLANDS = 3  # each doubles the relaxations to solve


@dataclass(frozen=True)
class StateBound:
    """Both figures are infinite where it is proven that no setting meets the limits."""

    loss_mw: float
    cost: float  # an hour, without moves; NaN with no `[objective]`
    converged: bool  # if not, the bounds hold but may be loose


def largest_clique(network: Network) -> int:
    """Return the size of the largest cliques that can be kept in a few hundred MB."""
    sizes = np.array([len(clique) for clique in cliques_of(network)], np.int64)
    left_out = sizes[np.cumsum((sizes * (2 * sizes + 1)) ** 2) > _MOST_BLOCK_ENTRIES]
    return int(left_out[0] - 1 if len(left_out) else sizes.max(initial=2))


def level_ranges(
    network: Network, injections: Injections, relaxed: Solution
) -> Sequence[Floats | None]:
    """Return ranges of a shared slack's levels that cover all states, each as (2, islands).

    The shares are not convex in the level, but they rise with it. So it is split at the local
    optimum's. Below that, the relaxation can only choose whose MW the further saving comes off.
    """
    if (balance := network.balance) is None:
        return [None]
    setting = relaxed.setting if relaxed.solved else network.system.initial
    p_mw = network.dispatch(injections, setting)[0]
    needed_mw = injections.load_mva.real.sum(axis=0) - network.by_bus(p_mw)
    if (flow := PowerFlow(network).solve(injections, setting)).converged:
        needed_mw = network.by_bus(flow.gen_p_mw - p_mw)
    level_mw = balance.shares(p_mw, balance.imbalance_mw(needed_mw)).level_mw
    counts = np.bincount(balance.unit_island, minlength=balance.islands)
    sides = [[(-np.inf, np.inf)] for _ in counts]
    for island in np.argsort(-counts, kind="stable")[:_MOST_SPLIT_ISLANDS]:
        if counts[island]:
            sides[island] = [(-np.inf, level_mw[island]), (level_mw[island], np.inf)]
    return [np.array(ranges).T for ranges in product(*sides)]


def state_bound(
    network: Network, injections: Injections, relaxed: Solution, rounds: int = 0
) -> StateBound:
    """Bound the loss and the cost. `relaxed` is the local optimum, which caps the tightening."""
    prices = network.system.objective
    options = RelaxationOptions(largest_clique(network))

    parts = level_ranges(network, injections, relaxed)

    def proven(of: Objective, ceiling: float) -> tuple[float, bool]:
        bounds, converged = zip(*(proven_in(part, of, ceiling) for part in parts), strict=True)
        return min(bounds), all(converged)

    def proven_in(levels_mw: Floats | None, of: Objective, ceiling: float) -> tuple[float, bool]:
        relaxation = Relaxation(network, injections, options, levels_mw)
        proof = relaxation.prove(cost := relaxation.cost(of))
        if rounds and relaxed.feasible and proof.bound < ceiling:
            return relaxation.tightened(cost, proof, ceiling, rounds), proof.converged
        return proof.bound, proof.converged

    loss_mw, converged = proven(LOSS_MW, relaxed.loss_mw)
    if loss_mw == np.inf:
        return StateBound(np.inf, np.inf if prices else np.nan, True)
    if prices is None:
        return StateBound(loss_mw, np.nan, converged)
    if not (prices.load_per_mwh or prices.voltage_per_pu2 or prices.curtailment_per_mwh):
        return StateBound(loss_mw, prices.loss_per_mwh * loss_mw, converged)
    found = (relaxed.cost_mw - relaxed.penalty_mw) * network.system.weights.money_per_mwh
    cost, also = proven(prices, found)
    return StateBound(loss_mw if cost < np.inf else np.inf, cost, converged and also)


def cones_used(network: Network) -> str:
    """Say which cones the relaxation of this network has."""
    sizes, kept = [len(clique) for clique in cliques_of(network)], largest_clique(network)
    if not sizes:
        return "second-order cones, which are as tight as semidefinite ones on a radial grid"
    if kept >= sizes[-1]:
        return f"semidefinite cones on all {len(sizes)} cliques, of up to {kept} buses"
    if kept < 3:
        return "second-order cones alone, as the grid is too large for semidefinite ones"
    count = sum(size <= kept for size in sizes)
    return (
        f"semidefinite cones on the {count} cliques of up to {kept} buses; "
        f"the {len(sizes) - count} larger ones have only their branches' second-order cones"
    )


def loosened(network: Network) -> list[str]:
    """Return a note for each rule of this system that the bound leaves out or only partly keeps."""
    system, grid = network.system, network.grid
    vm, slack = system.part["vm"], np.isin(system.vm_buses, network.infeed)
    dispatched = system.q_units[~system.held[system.part["q"]]]
    following = [one for one in system.inverters if one.unit not in dispatched]
    rules = {
        "budgets, intervals and stuck devices: each hour is bounded alone": system.devices,
        "the prices of moves: moves count as free": system.move_prices.any(),
        "the price of set point orders: they count as free": system.order_price,
        "the dead bands of set points": system.dead_bands.any(),
        "the ramp on set points": system.vm_ramp_pu is not None,
        "ganged taps: each transformer may take its own step": any(
            len(tap.windings) > 1 for tap in system.taps
        ),
        "banks' steps: a bank may take any value in its range": system.banks,
        "generators' held set points, which a unit leaves at a reactive limit: they may move": (
            system.held[vm] & ~slack
        ).any(),
        "the angles between several slack buses: they are free": len(network.reference) > 1,
        "the shared slack: a further saving may come off any of its units": network.balance,
        "Q(U) curves: an inverter may give any Mvar that its curve has": any(
            one.mode == "q_of_v" for one in following
        ),
        "curtailed inverters: each has its Mvar range at any MW": np.isin(
            system.curtailable, system.inverter_table.units
        ).any(),
        "capability curves where the MW is free: a unit has its widest Mvar range": any(
            unit in system.p_units or grid.generators.slack[unit] or unit in system.participation
            for unit in grid.q_curves
        ),
        "the shares of plants that regulate one bus: they are free": network.sharing.any(),
        "the slack's range of MW, for which the plant counts no violation": system.free_power,
    }
    return [f"the bound loosens {rule}" for rule, applies in rules.items() if applies]
