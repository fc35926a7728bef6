"""Ties (see `rvsim.grid.ties`) in the model: their current is a variable.

Through an admittance of 1e7 pu, the smallest error in a step would swamp the power balance. With U
and W the voltages inside a tie's ideal transformers, and I = (c + jd) exp(jθ_from):

    U - W = z I        S_from = U conj(I)        S_to = -W conj(I)

The variables are c and d.
"""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.result import Flow
from rvsim.grid.network import Network
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Terms, terms


def without_ties(network: Network, layout: Layout) -> Complexes:
    """Return `unit_branch_pu` with only the shunt admittances of the ties."""
    branches, k, y_pu = network.grid.branches, layout.ties, network.unit_branch_pu.copy()
    y_pu[1:3, k] = 0
    shunts_pu = np.array([branches.y_from_pu[k], branches.y_to_pu[k]])
    y_pu[::3, k] = shunts_pu / np.abs(network.unit_ratio[:, k]) ** 2
    return y_pu


def tie_variables(network: Network, layout: Layout, flow: Flow) -> Floats:
    """Return the ties' variables in a power flow, roughly."""
    current_pu = np.nan_to_num(flow.s_from_mva[layout.ties]).conj() / network.grid.base_mva
    return np.array([current_pu.real, current_pu.imag])


def tie_terms(network: Network, layout: Layout) -> list[Terms]:
    """Return the ties' terms: in the power balance, in their own rows and in their loading."""
    k, branches = layout.ties, network.grid.branches
    if not len(k):
        return []
    (c, d), none, own_rows = (
        layout.tie_current,
        np.full(len(k), NONE),
        (layout.tie_row[0], layout.tie_row[1]),
    )
    current: list[tuple[Ints, complex]] = [(c, 1), (d, 1j)]
    tap = np.append(layout.tap, NONE)[network.branch_tap[k]]
    loading_rows = np.full((2, len(branches)), NONE)
    loading_rows[:, layout.rated] = layout.loading_row
    per_rating = network.grid.base_mva / branches.ratings_mva[:, k]
    found = [terms(-weight * network.ties.z_pu[k], own_rows, [(x, 1)]) for x, weight in current]
    for end, bus in enumerate((branches.from_bus[k], branches.to_bus[k])):
        inside, power = (1 - 2 * end) / network.unit_ratio[end, k], network.tap_power[3 * end, k]
        voltage: list = [(layout.vm[bus], 1), (tap, power / 2)]
        angles = (layout.va[bus], layout.va[branches.from_bus[k]]) if end else None
        found.append(terms(inside, own_rows, voltage, angles))
        rows = (layout.p_row[bus], layout.q_row[bus])
        found += [terms(inside * np.conj(w), rows, [*voltage, (x, 1)], angles) for x, w in current]
        scale: list = [(layout.vm[bus], 2.0 * ~branches.rated_by_current[k]), (tap, power)]
        size, rows = np.abs(inside * per_rating[end]) ** 2 + 0j, (loading_rows[end, k], none)
        found += [terms(size, rows, [*scale, (x, 2)]) for x in (c, d)]
    return found
