"""Choose each relay's settings from power flows of the grid as given, as an engineer would."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix, csr_matrix, vstack
from scipy.sparse.csgraph import connected_components

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow
from rvsim.grid.devices import Regulator
from rvsim.grid.injections import at_factor, scaled
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.baselines.groups import Group, device_groups
from rvsim.methods.baselines.settings import Settings

Band = tuple[float, float]

_BAND_STEPS = 1.5  # a band that we choose is this wide at least, so that a position fits it
# A bus that moves this much, for each unit at the relay, is in the relay's zone.
_TAP_ZONE_SHARE, _BANK_ZONE_SHARE = 0.5, 0.6
# A device that moves its bus less than this only fights a generator or a parallel path.
_LEAST_TAP_EFFECT, _LEAST_EFFECT_PU = 0.2, 1e-5  # of the tap's own step; absolute
_OVERRIDE_SHARES = (0.04, 0.12)  # of the limits' width: where an override starts, and stops
_LINE_DROP_SHARE = 0.5  # of the drop to the zone's lowest bus


@dataclass(eq=False)
class Relay:
    """One relay's settings. A gain is the relative change of a voltage for each unit of level."""

    group: Group
    bus: int  # the one that it watches
    gain: float  # 0 if the relay cannot move that bus
    step_pu: float  # what the master's smallest step does there
    far_bus: int  # a transformer's other end
    far_gain: float
    limits_pu: Band = (0.0, np.inf)  # between these, the buses in its zone keep their limits
    band_pu: Band = (0.0, np.inf)  # it starts when the voltage leaves this
    aim_pu: Band = (0.0, np.inf)  # and stops within this
    line_pu: complex = 0j  # line-drop compensation
    mvar_band: float = np.inf  # a bank also starts when the Mvar through its bus pass this
    from_file: bool = False


@dataclass(frozen=True, eq=False)
class Commissioned:
    relays: list[Relay]
    # By relay and branch end: weights that give the power that it measures. That is the load of
    # a relay's transformers, or the Mvar that its bank could relieve the grid of.
    meters: csr_matrix
    # By relay that moves and relay that watches: the change of the signal for each unit of level.
    vm_coupling: NDArray[np.floating]
    mvar_coupling: NDArray[np.floating]


def delivered_mva(flow: Flow) -> Complexes:
    """The power that each branch delivers at its from end, and then at its to end."""
    return -np.concatenate([flow.s_from_mva, flow.s_to_mva])


def commission(system: System, settings: Settings) -> Commissioned:
    """Step each device once, to learn what it moves, and set up its relay."""
    site, groups = _Site(system), device_groups(system)
    regulators = [_file_regulator(system, group, settings) for group in groups]
    remote = np.array([regulator.bus for regulator in regulators if regulator], np.int64)
    buses = np.unique(np.concatenate([remote, *(group.terminals for group in groups)]))
    ends = np.flatnonzero(np.isin(site.end_bus, [bank.bus for bank in system.banks]))
    vm_gains = np.zeros((len(groups), len(buses)), np.float32)
    mvar_gains = np.zeros((len(groups), len(ends)), np.float32)
    relays, meters = [], [csr_matrix((0, len(site.end_bus)))]
    for k, (group, regulator) in enumerate(zip(groups, regulators, strict=True)):
        vm_gain, mvar_gain = site.step_response(group)
        vm_gains[k], mvar_gains[k] = vm_gain[buses], mvar_gain[ends]
        relays.append(relay := _new_relay(group, regulator, vm_gain))
        meter = site.meter(relay, vm_gain, mvar_gain)
        meters.append(csr_matrix(meter))
        _choose_band(relay, regulator, settings, site, vm_gain, meter)
    weights = csr_matrix(vstack(meters))
    at = np.searchsorted(buses, [relay.bus for relay in relays])
    return Commissioned(relays, weights, vm_gains[:, at], (weights[:, ends] @ mvar_gains.T).T)


class _Site:
    """The grid as given, solved: what the engineer has to go on."""

    def __init__(self, system: System) -> None:
        self.system, grid = system, system.grid
        self._engine = PowerFlow(network := Network(system))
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

    def step_response(self, group: Group) -> tuple[Floats, Floats]:
        """Each bus's gain, and the Mvar that each branch end gains, for a unit of level."""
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
        return np.nan_to_num(vm_gain) / change, np.nan_to_num(mvar_gain) / change

    def meter(self, relay: Relay, vm_gain: Floats, mvar_gain: Floats) -> Floats:
        group, weights = relay.group, np.zeros(len(self.end_bus))
        terminal = group.terminals[np.abs(vm_gain[group.terminals]).argmax()]
        if not group.is_bank:
            ends = np.concatenate([group.branches, group.branches + len(weights) // 2])
            terminal = relay.bus if relay.bus in group.terminals else terminal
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
        infeed = np.isin(near, network.slack) & (kv[near] >= kv[far])
        steps_up |= np.isin(near, sources) & (kv[near] <= kv[far]) & ~infeed
    fixed = network.live_branches & ((network.branch_tap < 0) | steps_up)
    ends = (branches.from_bus[fixed], branches.to_bus[fixed])
    graph = coo_matrix((np.ones(fixed.sum()), ends), shape=(network.size, network.size))
    zone = connected_components(graph, directed=False)[1]
    return ~np.isin(zone, zone[sources])


def _file_regulator(system: System, group: Group, settings: Settings) -> Regulator | None:
    if settings.target_pu is not None or not settings.use_file_bands:
        return None
    if group.is_bank and settings.bank_control == "mvar":
        return None
    return next(filter(None, (system.devices[k].regulator for k in group.devices)), None)


def _new_relay(group: Group, regulator: Regulator | None, vm_gain: Floats) -> Relay:
    """A relay on the file's controlled bus, or else on the terminal that its device moves most."""
    most = group.terminals[np.argsort(-np.abs(vm_gain[group.terminals]), kind="stable")]
    bus, far_bus = regulator.bus if regulator else int(most[0]), int(most[:2][-1])
    steps = np.abs(np.diff(group.levels[0]))
    gain, step = float(vm_gain[bus]), float(steps.min()) if len(steps) else 0.0
    weak = not group.is_bank and not regulator and abs(gain) < _LEAST_TAP_EFFECT
    if weak or abs(gain) * step < _LEAST_EFFECT_PU:
        gain = 0.0
    far_gain = 0.0 if regulator or far_bus == bus else float(vm_gain[far_bus])
    return Relay(group, bus, gain, abs(gain) * step, far_bus, far_gain, from_file=bool(regulator))


def _choose_band(
    relay: Relay,
    regulator: Regulator | None,
    settings: Settings,
    site: _Site,
    vm_gain: Floats,
    meter: Floats,
) -> None:
    group, grid = relay.group, site.system.grid
    if not relay.gain:
        return
    least_share = _BANK_ZONE_SHARE if group.is_bank else _TAP_ZONE_SHARE
    zone = np.flatnonzero(vm_gain / relay.gain >= least_share)
    if group.is_bank:  # it would only drive a generator's Mvar round in a circle
        zone = np.union1d(np.setdiff1d(zone, site.system.vm_buses), [relay.bus])
    steps_down = grid.buses.base_kv[relay.bus] <= grid.buses.base_kv[relay.far_bus]
    regulates = (site.passive[relay.bus] and steps_down) or settings.target_pu is not None
    if group.is_bank:
        control = settings.bank_control or ("voltage" if settings.target_pu else "mvar")
        regulates = control == "voltage"
    elif settings.line_drop_percent is not None:
        windings = np.flatnonzero(meter) % len(grid.branches)
        ratings = grid.branches.rating_mva[windings] / grid.base_mva
        rated_pu = np.where(np.isfinite(ratings), ratings, 1.0).sum()
        relay.line_pu = complex(*settings.line_drop_percent) / 100 / rated_pu
    elif regulator:  # the file's impedance is for one transformer's current
        relay.line_pu = complex(regulator.line_r_pu, regulator.line_x_pu) / len(group.devices)
    elif regulates and settings.target_pu is None:
        relay.line_pu = _line_drop_pu(relay, site, zone, meter)
    now_pu, relay.limits_pu = _zone_limits_pu(relay, site, zone, meter)
    low_pu, high_pu = relay.limits_pu
    if regulator:
        relay.band_pu = relay.aim_pu = (regulator.low_pu, regulator.high_pu)
    elif regulates and settings.target_pu is not None:
        half_pu = settings.dead_band_pu / 2
        relay.band_pu = relay.aim_pu = (settings.target_pu - half_pu, settings.target_pu + half_pu)
    elif regulates:
        width_pu = min(settings.dead_band_pu, 0.8 * (high_pu - low_pu))
        half_pu, middle_pu = max(width_pu, _BAND_STEPS * relay.step_pu) / 2, (low_pu + high_pu) / 2
        # Loss falls with voltage: aim high, and no lower than the operator has it.
        raised_pu = np.fmax(middle_pu + (high_pu - low_pu) / 8, now_pu)
        target_pu = max(min(raised_pu, high_pu - half_pu), middle_pu)
        relay.band_pu, relay.aim_pu = (target_pu - half_pu, target_pu + half_pu), (target_pu,) * 2
    else:
        start_pu, stop_pu = (share * (high_pu - low_pu) for share in _OVERRIDE_SHARES)
        relay.band_pu = (low_pu + start_pu, high_pu - start_pu)
        relay.aim_pu = (low_pu + stop_pu, high_pu - stop_pu)
        if group.is_bank and meter.any():
            step_mvar = np.abs(np.diff(group.levels[0])).min()
            relay.mvar_band = max(0.65 * step_mvar, 0.15 * np.ptp(group.levels[0]))


def _line_drop_pu(relay: Relay, site: _Site, zone: Ints, meter: Floats) -> float:
    """A resistance alone, so that banks and inverters' Mvar do not shift the set point."""
    vm_pu = site.loaded.vm_pu
    load_pu, given_pu = (
        meter @ np.nan_to_num(delivered_mva(flow).real) / site.system.grid.base_mva
        for flow in (site.loaded, site.flow)
    )
    if load_pu <= 0.1 * abs(given_pu):
        return 0.0  # the transformer serves generation, and its load says little of the drop
    drop_pu = vm_pu[relay.bus] - vm_pu[zone].min()
    return float(_LINE_DROP_SHARE * drop_pu * vm_pu[relay.bus] / load_pu)


def _zone_limits_pu(relay: Relay, site: _Site, zone: Ints, meter: Floats) -> tuple[float, Band]:
    """The voltage that the relay sees now, and its range in which the zone keeps its limits."""
    grid = site.system.grid
    low_pu, high_pu = grid.buses.vm_min_pu[zone], grid.buses.vm_max_pu[zone]
    lows, highs = [grid.buses.vm_min_pu[relay.bus]], [grid.buses.vm_max_pu[relay.bus]]
    for flow in (site.loaded, site.flow):
        power_pu = np.nan_to_num(delivered_mva(flow)).dot(meter) / grid.base_mva
        seen_pu = float(compensated_pu(flow.vm_pu[relay.bus], relay.line_pu, power_pu))
        lows.append((low_pu + seen_pu - flow.vm_pu[zone]).max())
        highs.append((high_pu + seen_pu - flow.vm_pu[zone]).min())
    low, high = sorted((float(max(lows)), float(min(highs))))
    return seen_pu, (low, high)


def compensated_pu(vm_pu: Floats, line_pu: Complexes | complex, power_pu: Complexes) -> Floats:
    """The voltage behind a line-drop compensator, |V - Z I|."""
    return np.abs(vm_pu - line_pu * np.conj(power_pu) / vm_pu)
