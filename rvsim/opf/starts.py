"""Starting points from a power flow."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import FlowStart
from rvsim.grid.network import Network
from rvsim.opf.layout import OBJECTIVE_ROWS, Layout
from rvsim.opf.plants import Plants
from rvsim.opf.problem import OpfStart, Problem
from rvsim.opf.ties import tie_variables


def cold_start(
    engine: PowerFlow, layout: Layout, plants: Plants, problem: Problem, loss_weight: float
) -> OpfStart:
    """Return the power flow at the allowed setting nearest to `near`, or a flat start."""
    network, system, grid = engine.network, engine.network.system, engine.network.grid
    setting = np.clip(
        system.initial if problem.near is None else problem.near, problem.low, problem.high
    )
    flow = engine.solve(problem.moment.injections, setting)
    if not flow.converged:
        flow = engine.solve(problem.moment.injections, setting, q_limits=False)
    x, units = np.zeros(layout.variables), grid.generators
    x[layout.control] = np.nan_to_num(setting) * layout.scale + layout.shift
    x[layout.va], x[layout.vm] = np.deg2rad(grid.buses.va_start_deg), 1.0
    if flow.converged:
        v_pu = np.nan_to_num(flow.v_pu, nan=1.0)
        x[layout.va], x[layout.vm] = np.angle(v_pu), np.abs(v_pu)
        x[layout.p_unit] = flow.gen_p_mw[system.p_units] / grid.base_mva
        x[layout.q_unit] = flow.gen_q_mvar[system.q_units] / grid.base_mva
        p_mw = network.by_bus(flow.gen_p_mw * units.slack)
        q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)
        x[layout.p_slack] = p_mw[layout.balancing_buses] / grid.base_mva
        if network.balance:
            added_mw = flow.gen_p_mw - network.dispatch(problem.moment.injections, setting)[0]
            x[layout.imbalance] = network.balance.imbalance_mw(network.by_bus(added_mw))
            x[layout.imbalance] /= grid.base_mva
        x[layout.q_bus] = q_mvar[layout.regulated] / grid.base_mva
        x[layout.level] = plants.levels(x[layout.q_bus])
        x[layout.tie_current] = tie_variables(network, layout, flow)
    # Parallel transformers on equal ratios can be a saddle point, which is slow to leave.
    x[layout.tap] += np.minimum(tap_impedance_pu(network) / 10, 2e-3) * np.sin(layout.tap**2.0)
    # With each MW at the price of a MW lost, the Lagrangian's Hessian is the loss's own.
    duals = np.zeros(layout.rows)
    duals[layout.p_row[network.live]] = loss_weight
    return OpfStart(x, duals[OBJECTIVE_ROWS:], np.zeros(len(x)))


def tap_impedance_pu(network: Network) -> Floats:
    """Return the least impedance among each tap changer's windings."""
    z_pu = np.abs(network.ties.z_pu)
    return np.array([min(z_pu[w.branch] for w in tap.windings) for tap in network.system.taps])


def flow_start(layout: Layout, x: Floats) -> FlowStart:
    return FlowStart(x[layout.vm] * np.exp(1j * x[layout.va]), np.zeros(len(layout.vm), np.int64))
