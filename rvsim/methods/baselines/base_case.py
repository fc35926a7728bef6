"""The power flows of the grid as given, from which relays are set up."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow
from rvsim.grid.injections import at_factor, scaled
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.baselines.groups import Group


def delivered_mva(flow: Flow) -> Complexes:
    """The power that each branch delivers at its from end, and then at its to end."""
    return -np.concatenate([flow.s_from_mva, flow.s_to_mva])


class CommissioningCase:
    """The grid as given, solved: what the engineer has to go on."""

    def __init__(self, system: System) -> None:
        self.system, grid = system, system.grid
        self._engine = PowerFlow(network := Network(system, grid.idle))
        for factor, self._q_limits in ((1.0, True), (1.0, False), (0.5, False), (0.0, False)):
            self._injections = at_factor(grid, factor)
            self.flow = self._engine.solve(self._injections, system.initial, None, self._q_limits)
            if self.flow.converged:
                break
        loads = scaled(grid, factor, factor, np.where(grid.generators.regulates, factor, 0.0))
        loaded = self._engine.solve(loads, system.initial, self.flow.start, self._q_limits)
        self.loaded = loaded if loaded.converged else self.flow  # with no static generation
        self.end_bus: Ints = np.concatenate([grid.branches.from_bus, grid.branches.to_bus])
        self.passive = _passive_buses(network)

    def step_response(self, group: Group) -> tuple[Floats, Floats, float]:
        """Return each bus's gain and each branch end's gain in Mvar, for a unit of level, and the
        change of level that gives the least loss."""
        system = self.system
        offsets = system.positions(system.initial) - system.first
        moved, master = offsets.copy(), group.levels[0]
        way = 1 if master[offsets[group.devices[0]]] < master.max() else -1
        for device, levels in zip(group.devices, group.levels, strict=True):
            step = way if levels[-1] > levels[0] else -way
            moved[device] = np.clip(offsets[device] + step, 0, len(levels) - 1)
        change = group.level(moved) - group.level(offsets) or np.inf
        setting = system.placed(system.initial, moved + system.first)
        flow = self._engine.solve(self._injections, setting, self.flow.start, self._q_limits)
        vm_gain = np.log(flow.vm_pu / self.flow.vm_pu) * ~system.grid.buses.auxiliary
        mvar_gain = (delivered_mva(flow) - delivered_mva(self.flow)).imag
        mvar_gain = np.nan_to_num(mvar_gain) / change
        r_pu, span = np.tile(system.grid.branches.z_pu.real, 2), np.ptp(group.levels[0])
        best = 0.0
        if (curvature := r_pu @ mvar_gain**2 / system.grid.base_mva) > 0:
            slope = (flow.loss_mw - self.flow.loss_mw) / change
            best = float(np.clip(change / 2 - slope / curvature, -span, span))
        return np.nan_to_num(vm_gain) / change, mvar_gain, best

    def meter(self, group: Group, bus: int, vm_gain: Floats, mvar_gain: Floats) -> Floats:
        """Return the weight of each branch end in the power that a relay at `bus` measures."""
        weights = np.zeros(len(self.end_bus))
        terminal = group.terminals[np.abs(vm_gain[group.terminals]).argmax()]
        if not group.is_bank:
            ends = np.concatenate([group.branches, group.branches + len(weights) // 2])
            terminal = bus if bus in group.terminals else terminal
            weights[ends] = self.end_bus[ends] == terminal
            return weights
        # Each branch counts by the share of the bank's Mvar that it carries: on a feeder, that
        # leaves the upstream line alone. The sum is the Mvar that minimise the squared flows.
        shares = -mvar_gain * (self.end_bus == terminal)
        return shares / (shares @ shares) if shares.sum() > 0.5 else weights


def _passive_buses(network: Network) -> Bools:
    """The buses that reach a voltage-regulating generator only through a step-down tap changer."""
    grid, branches = network.grid, network.grid.branches
    sources, kv = grid.generators.bus[network.regulating], grid.buses.base_kv
    steps_up = np.zeros(len(branches), bool)
    for near, far in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
        infeed = np.isin(near, network.infeed) & (kv[near] >= kv[far])
        steps_up |= np.isin(near, sources) & (kv[near] <= kv[far]) & ~infeed
    fixed = network.live_branches & ((network.branch_tap < 0) | steps_up)
    ends = (branches.from_bus[fixed], branches.to_bus[fixed])
    graph = coo_matrix((np.ones(fixed.sum()), ends), shape=(network.size, network.size))
    zone = connected_components(graph, directed=False)[1]
    return ~np.isin(zone, zone[sources])
