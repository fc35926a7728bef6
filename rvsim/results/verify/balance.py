"""Kirchhoff's laws on a stored hour's own voltages, with the file's impedances and no solver.

The current in a near-zero impedance cannot be told from its ends' voltages. So those ends must be
at one voltage, and must balance together. No tolerance here grows with an admittance.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from rvsim.arrays import Bools, Complexes, Floats, real_sum_by, sum_by
from rvsim.flow.circuit import closed_branches, demand_mva, shunts_mva, winding_ratios
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network

_TIE_DROP_PU = 3e-5
_SHARE_OF_BUS, _SHARE_OF_GRID, _FLOOR_PU = 1e-5, 1e-7, 1e-8


def imbalances(network: Network, moment: Moment, setting: Floats, v_pu: Complexes) -> Iterator[str]:
    """The worst breach of each kind. `v_pu` is NaN at a bus without supply."""
    grid, system, branches = network.grid, network.system, network.grid.branches
    f, t, size = branches.from_bus, branches.to_bus, network.size
    supplied, v_pu = np.isfinite(v_pu), np.nan_to_num(v_pu)
    closed = closed_branches(network) & (supplied[f] | supplied[t])
    p_mw, q_mvar = network.dispatch(moment.injections, setting, np.abs(v_pu))
    given_mva = sum_by(grid.generators.bus, p_mw + 1j * q_mvar, size)
    drawn_mva = supplied * demand_mva(moment.injections.load_mva, np.abs(v_pu))
    drawn_mva += shunts_mva(system, setting[system.part["shunt"]]).conj() * np.abs(v_pu) ** 2
    total_mva = float(np.abs(drawn_mva).sum() + np.abs(given_mva).sum())

    ratio_from, ratio_to = winding_ratios(system, setting)
    near = v_pu[f] / (ratio_from * np.exp(1j * np.deg2rad(branches.shift_deg)))
    far = v_pu[t] / ratio_to
    tie = closed & network.ties.raised
    drop_pu = np.abs(near - far) * tie
    if drop_pu.max(initial=0.0) > _TIE_DROP_PU:
        label = grid.branch_labels[drop_pu.argmax()]
        yield f"branch {label} has next to no impedance, but drops {drop_pu.max():.2g} pu"

    ordinary, through_mva = closed & ~tie, np.abs(given_mva) + np.abs(drawn_mva)
    outer_from_pu, outer_to_pu = branches.outer_pu * [ratio_from**2, ratio_to**2]
    for bus, own, other, z_pu, y_pu in (
        (f, near, far, branches.z_pu, branches.y_from_pu + outer_from_pu),
        (t, far, near, branches.z_back_pu, branches.y_to_pu + outer_to_pu),
    ):
        series_pu = ordinary * (own - other) / np.where(ordinary, z_pu, 1)
        entering_mva = grid.base_mva * own * (series_pu + closed * y_pu * own).conj()
        drawn_mva += sum_by(bus, entering_mva, size)
        through_mva += real_sum_by(bus, np.abs(entering_mva), size)

    group = np.arange(size)
    if tie.any():
        ties = coo_matrix((np.ones(tie.sum()), (f[tie], t[tie])), (size, size))
        group = connected_components(ties, directed=False)[1]

    def over_group(by_bus: Floats | Bools) -> Floats:
        return real_sum_by(group, by_bus, size)[group]

    needed_mva = drawn_mva - given_mva
    if network.balance:
        scheduled_mw, p_mw = p_mw, network.balance.given_mw(p_mw, needed_mva.real)
        needed_mva -= network.by_bus(p_mw - scheduled_mw)
    short_mw, needed_mvar = over_group(needed_mva.real), over_group(needed_mva.imag)
    limits_mvar = network.q_limits_mvar(np.abs(v_pu), p_mw)
    allowed_mvar = np.clip(needed_mvar, *map(over_group, limits_mvar))
    tolerance_mva = _SHARE_OF_BUS * over_group(through_mva)
    tolerance_mva += _SHARE_OF_GRID * total_mva + _FLOOR_PU * grid.base_mva
    for unit, short, unlimited in (
        ("MW", short_mw, network.reference),
        ("Mvar", needed_mvar - allowed_mvar, network.infeed),
    ):
        beside_slack = over_group(np.isin(np.arange(size), unlimited)) > 0
        broken = np.abs(short) * (~beside_slack & (np.abs(short) > tolerance_mva))
        if broken.any():
            bus_number = grid.buses.number[broken.argmax()]
            yield f"the power at bus {bus_number} is out of balance by {broken.max():.3g} {unit}"
