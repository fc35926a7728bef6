"""The Benders cut: a bound on the Q_RS that the devices could still add.

A discrete problem has no multipliers, so they come from its linear relaxation at the direct
search's answer. With g = dQ_RS/dc and S = dV/dc at fixed set points,

    max g Δc   subject to   V_min <= V + S Δc <= V_max,   c_min <= c + Δc <= c_max

has multipliers π⁻, π⁺, μ, λ >= 0 with g = (π⁺ - π⁻) S + λ - μ. By weak duality, from any voltages
V and device values c, no setting of the devices, whole or not, adds more than

    π⁺ (V_max - V) + π⁻ (V - V_min) + λ (c_max - c) + μ (c - c_min).

The last two terms are those of the paper's eq. 17. Only the first two depend on the set points.
They pay the master for leaving the devices room. Without them it raises the voltages to their
limits, and few bank steps fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from rvsim.arrays import Floats, Ints, real_sum_by
from rvsim.errors import RvsimError
from rvsim.flow.margins import voltage_bands
from rvsim.flow.result import FlowStart
from rvsim.flow.sensitivities import Sensitivities
from rvsim.methods.benders_reserve.search import Subproblem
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


def benders_cut(
    solvers: SolverCache, sub: Subproblem, positions: Ints, first: Ints, last: Ints
) -> BendersCut:
    """Return the cut from the relaxation at `positions`, each device between `first` and `last`."""
    system, case, engine = solvers.system, sub.case, solvers.flow(sub.case.hour.outages)
    network, setting = engine.network, system.placed(sub.setting, positions)
    flow = engine.solve(case.hour.injections, setting, sub.start, q_limits=False)
    linear = Sensitivities(
        network, case.hour.injections, setting, FlowStart(flow.v_pu, flow.at_limit)
    )
    response = linear.by_controls(np.arange(len(system.devices)))
    gain, by_device = -sub.participation @ response.q_mvar, response.vm_pu
    (low, high), values = (
        np.sort(system.values(np.array([first, last])), axis=0),
        setting[system.part["devices"]],
    )

    # Each row is `sign * V <= limit`. One that is broken already may not get worse.
    vm_pu = np.nan_to_num(flow.vm_pu)
    reach_pu = np.abs(by_device) @ (high - low)
    aim_pu = voltage_bands(network, case.margins, (case.low, case.high))[1]
    limits_pu = np.array([aim_pu[1], -aim_pu[0]])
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
