"""Electrical betweenness: how much of the trade between generators and loads a branch carries.

    Be(l) = | Σ_i Σ_j √(G_i D_j) (H_li − H_lj) |

over the generating buses i and the load buses j of an island, where H holds the DC power flow's
distribution factors. The weights separate, so the sum is the flow of one pattern of injections,
√G Σ√D − √D Σ√G: one sparse solve, and no matrix of factors.
"""

import numpy as np
from scipy.sparse import csc_matrix

from rvsim.arrays import Floats
from rvsim.flow.circuit import winding_ratios
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network, ybus_pattern
from rvsim.numerics.block_lu import factorised


def betweenness_mw(network: Network, injections: Injections, setting: Floats) -> Floats:
    """Return each branch's betweenness. G and D are in MW; the slacks balance each island."""
    branches, live = network.grid.branches, np.flatnonzero(network.live_branches)
    f, t = branches.from_bus[live], branches.to_bus[live]
    island = (ybus := ybus_pattern(network.grid)).islands(network.live_branches)
    pattern_mw = _pattern_mw(network, injections, setting, island)
    movable = np.ones(network.size, bool)
    movable[np.unique(island, return_index=True)[1]] = False
    carried_mw = np.zeros(len(branches))
    if not movable.any():
        return carried_mw

    z_pu = network.ties.z_pu[live] * winding_ratios(network.system, setting).prod(axis=0)[live]
    entries = ybus.entry[: 4 * len(branches)].reshape(4, -1)[:, live].ravel()
    kept, fixed = movable[ybus.rows] & movable[ybus.columns], ybus.entry[-network.size :][~movable]

    def flows_mw(x_pu: Floats) -> Floats:
        b_pu = np.bincount(entries, np.outer([1, -1, -1, 1], 1 / x_pu).ravel(), len(kept)) * kept
        b_pu[fixed] = 1.0
        angles = factorised(csc_matrix((b_pu, ybus.rows, ybus.starts))).solve(pattern_mw * movable)
        return (angles[f] - angles[t]) / x_pu

    try:
        carried_mw[live] = flows_mw(np.where(z_pu.imag == 0, np.abs(z_pu), z_pu.imag))
    except RuntimeError:  # series capacitors that cancel a reactance exactly
        carried_mw[live] = flows_mw(np.abs(z_pu))
    carried_mw = np.abs(carried_mw)
    return np.where(carried_mw > 1e-10 * carried_mw.max(), carried_mw, 0.0)


def _pattern_mw(
    network: Network, injections: Injections, setting: Floats, island: np.ndarray
) -> Floats:
    def over_island(by_bus: Floats) -> Floats:
        return np.bincount(island, by_bus)[island]

    p_mw = network.dispatch(injections, setting)[0]
    given_mw = network.by_bus(p_mw)
    drawn_mw = injections.load_mva.real.sum(axis=0) * network.live
    if network.balance:
        given_mw = network.by_bus(network.balance.given_mw(p_mw, drawn_mw - given_mw))
    else:
        slack = np.isin(np.arange(network.size), network.infeed).astype(float)
        given_mw += slack * over_island(drawn_mw - given_mw) / np.maximum(over_island(slack), 1)
    # A negative load generates, and a unit that pumps or exports is a load.
    source = np.sqrt(np.maximum(given_mw, 0) + np.maximum(-drawn_mw, 0))
    sink = np.sqrt(np.maximum(drawn_mw, 0) + np.maximum(-given_mw, 0))
    return source * over_island(sink) - sink * over_island(source)
