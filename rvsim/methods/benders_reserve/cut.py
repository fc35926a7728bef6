"""The Benders cut: a bound on the Q_RS that the devices could still add.

A discrete problem has no multipliers, so they come from its linear relaxation at the direct
search's answer. With g = dQ_RS/dc and S = dV/dc at fixed set points,

    max g Δc   subject to   V_min <= V + S Δc <= V_max,   c_min <= c + Δc <= c_max

has multipliers π⁻, π⁺, μ, λ >= 0 with g = (π⁺ - π⁻) S + λ - μ. By weak duality, from any voltages
V and device values c, no setting of the devices, whole or not, adds more than

    π⁺ (V_max - V) + π⁻ (V - V_min) + λ (c_max - c) + μ (c - c_min).

The last two terms are those of the paper's eq. 17. Only the first two depend on the set points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import bmat

from rvsim.arrays import Floats, Ints, real_sum_by
from rvsim.errors import RvsimError
from rvsim.flow.derivatives import Derivatives
from rvsim.flow.result import Flow
from rvsim.methods.benders_reserve.search import Subproblem
from rvsim.numerics.block_lu import factorised
from rvsim.scheduling.pool import SolverCache

_NO_EFFECT_PU = 1e-7  # of a device's whole range on a voltage


@dataclass(frozen=True, eq=False)
class BendersCut:
    """The devices can add at most `constant_mvar + by_value @ c + by_vm_pu @ V`."""

    constant_mvar: float
    by_value: Floats  # by device
    by_vm_pu: Floats  # by bus

    def at_devices(self, values: Floats) -> float:
        return self.constant_mvar + float(self.by_value @ values)


def _sensitivities(model: Derivatives, flow: Flow, weights: Floats) -> tuple[Floats, Floats]:
    """Return the slopes by device of Σ weight·Mvar and of each bus's Vm, with the limits off."""
    network = model.network
    turning = np.setdiff1d(np.flatnonzero(network.live), network.slack)
    free = np.flatnonzero(network.live & ~network.regulated)
    by_angle, by_magnitude = model.by_voltage(flow.v_pu)
    by_state = bmat([[by_angle[:, turning], by_magnitude[:, free]]], "csr")
    by_device = model.by_setting(flow.v_pu)[:, network.system.part["devices"]].toarray()
    moved = -np.vstack([by_device.real[turning], by_device.imag[free]])
    if len(moved):
        jacobian = bmat([[by_state.real[turning]], [by_state.imag[free]]], "csc")
        moved = factorised(jacobian, "MMD_AT_PLUS_A").solve(moved)
    by_vm_pu = np.zeros(by_device.shape)
    by_vm_pu[free] = moved[len(turning) :]
    return network.grid.base_mva * weights @ (by_device + by_state @ moved).imag, by_vm_pu


def benders_cut(
    solvers: SolverCache, sub: Subproblem, positions: Ints, first: Ints, last: Ints
) -> BendersCut:
    """Return the cut from the relaxation at `positions`, each device between `first` and `last`."""
    system, case, engine = solvers.system, sub.case, solvers.flow(sub.case.hour.outages)
    network, buses, setting = (
        engine.network,
        system.grid.buses,
        system.placed(sub.setting, positions),
    )
    flow = engine.solve(case.hour.injections, setting, sub.start, q_limits=False)
    model = Derivatives(network, case.hour.injections, setting)
    gain, by_device = _sensitivities(model, flow, -sub.participation)
    (low, high), values = (
        np.sort(system.values(np.array([first, last])), axis=0),
        setting[system.part["devices"]],
    )

    # Each row is `sign * V <= limit`. One that is broken already may not get worse.
    vm_pu = np.nan_to_num(flow.vm_pu)
    reach_pu = np.abs(by_device) @ (high - low)
    limits_pu = np.array([buses.vm_max_pu, -buses.vm_min_pu]) - case.vm_margin_pu
    room_pu = np.maximum(limits_pu - [vm_pu, -vm_pu], 0)
    side, bus = np.nonzero(network.watched & (reach_pu > room_pu + _NO_EFFECT_PU))
    sign, room_pu = 1 - 2 * side, room_pu[side, bus]
    rows = sign[:, None] * by_device[bus]
    relaxed = linprog(-gain, rows, room_pu, bounds=np.array([low - values, high - values]).T)
    if not relaxed.success:  # staying put is feasible and moves are bounded: an optimum exists
        raise RvsimError(f"HiGHS failed to solve the relaxation for a cut: {relaxed.message}")
    prices = -relaxed.ineqlin.marginals

    # Any prices >= 0 give a true bound, with λ and μ taking up what is left of g.
    left = gain - prices @ rows
    by_vm_pu = real_sum_by(bus, -sign * prices, network.size)
    constant_mvar = prices @ room_pu - by_vm_pu @ vm_pu + left @ np.where(left > 0, high, low)
    return BendersCut(float(constant_mvar), -left, by_vm_pu)
