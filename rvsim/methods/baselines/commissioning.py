"""Choose each relay's settings from power flows of the grid as given, as an engineer would.

Each device is stepped once, which shows what a step does.

- A bank watches its bus, and a tap changer the end that it moves most.
- A relay's *zone* is the buses that move nearly as much as its own. Its limits are the voltages at
  its bus between which the whole zone keeps its limits, with and without static generation.
- A regulating tap changer aims 5/8 of the way up its limits, or at the grid's voltage if higher.
- Line-drop compensation makes up half the drop to the zone's lowest bus. It follows active power
  only, and lowers the voltage when power flows back.
- A bank on a feeder aims at no Mvar in the upstream line. In a mesh it aims halfway to the flow of
  least loss. It switches when the Mvar are off that by 0.65 of a step and 15 % of its range.

The shares were chosen by trial on the built-in scenarios and a few MATPOWER cases.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, vstack

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.devices import Regulator
from rvsim.grid.system import System
from rvsim.methods.baselines.base_case import CommissioningCase, delivered_mva
from rvsim.methods.baselines.groups import Group, device_groups
from rvsim.methods.baselines.settings import Settings

Band = tuple[float, float]

_BAND_STEPS = 1.5  # a band that we choose is this wide at least, so that a position fits it
# A bus that moves this much, for each unit at the relay, is in the relay's zone.
_TAP_ZONE_SHARE, _BANK_ZONE_SHARE = 0.5, 0.6
# A device that moves its bus less than this only fights a generator or a parallel path.
_LEAST_TAP_EFFECT, _LEAST_EFFECT_PU = 0.2, 1e-5  # of the tap's own step; absolute
_OVERRIDE_SHARES = (0.04, 0.12)  # of the limits' width: where an override starts, and stops
_RADIAL_SHARE = 0.9  # a bank is on a feeder if one branch carries this much of its Mvar
# In a mesh, the least loss is not at zero Mvar. The set point goes this far towards the study's,
# which is for one load and takes no account of the other banks.
_STUDY_SHARE = 0.5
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
    mvar_target: float = 0.0  # a bank also starts when the Mvar through its bus are off this
    mvar_band: float = np.inf  # by more than this


@dataclass(frozen=True, eq=False)
class Commissioned:
    """The relays with their settings, what they measure, and how they affect each other."""

    relays: list[Relay]
    # By relay and branch end: weights that give the power that it measures. That is the load of
    # a relay's transformers, or the Mvar that its bank could relieve the grid of.
    meters: csr_matrix
    # By relay that moves and relay that watches: the change of the signal for each unit of level.
    vm_coupling: NDArray[np.floating]
    mvar_coupling: NDArray[np.floating]


def commission(system: System, settings: Settings) -> Commissioned:
    """Step each device once, to learn what it moves, and set up its relay."""
    case, groups = CommissioningCase(system), device_groups(system)
    regulators = [_file_regulator(system, group, settings) for group in groups]
    remote = np.array([regulator.bus for regulator in regulators if regulator], np.int64)
    buses = np.unique(np.concatenate([remote, *(group.terminals for group in groups)]))
    ends = np.flatnonzero(np.isin(case.end_bus, [bank.bus for bank in system.banks]))
    vm_gains = np.zeros((len(groups), len(buses)), np.float32)
    mvar_gains = np.zeros((len(groups), len(ends)), np.float32)
    relays, meters = [], [csr_matrix((0, len(case.end_bus)))]
    for k, (group, regulator) in enumerate(zip(groups, regulators, strict=True)):
        vm_gain, mvar_gain, best_mvar = case.step_response(group)
        vm_gains[k], mvar_gains[k] = vm_gain[buses], mvar_gain[ends]
        relays.append(relay := _new_relay(group, regulator, vm_gain))
        meter = case.meter(group, relay.bus, vm_gain, mvar_gain)
        meters.append(csr_matrix(meter))
        _choose_band(relay, regulator, settings, case, vm_gain, meter)
        if group.is_bank and np.abs(meter).max() < _RADIAL_SHARE * meter.sum():
            measured_mvar = meter @ np.nan_to_num(delivered_mva(case.flow).imag)
            relay.mvar_target = _STUDY_SHARE * float(measured_mvar - best_mvar)
    weights = csr_matrix(vstack(meters))
    at = np.searchsorted(buses, [relay.bus for relay in relays])
    return Commissioned(relays, weights, vm_gains[:, at], (weights[:, ends] @ mvar_gains.T).T)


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
    return Relay(group, bus, gain, abs(gain) * step, far_bus, far_gain)


def _choose_band(
    relay: Relay,
    regulator: Regulator | None,
    settings: Settings,
    case: CommissioningCase,
    vm_gain: Floats,
    meter: Floats,
) -> None:
    group, grid = relay.group, case.system.grid
    if not relay.gain:
        return
    least_share = _BANK_ZONE_SHARE if group.is_bank else _TAP_ZONE_SHARE
    zone = np.flatnonzero(vm_gain / relay.gain >= least_share)
    if group.is_bank:  # it would only drive a generator's Mvar round in a circle
        zone = np.union1d(np.setdiff1d(zone, case.system.vm_buses), [relay.bus])
    steps_down = grid.buses.base_kv[relay.bus] <= grid.buses.base_kv[relay.far_bus]
    regulates = (case.passive[relay.bus] and steps_down) or settings.target_pu is not None
    if group.is_bank:
        control = settings.bank_control or ("voltage" if settings.target_pu else "mvar")
        regulates = control == "voltage"
    elif settings.line_drop_percent is not None:
        windings = np.flatnonzero(meter) % len(grid.branches)
        ratings = grid.branches.ratings_mva[:, windings].min(axis=0) / grid.base_mva
        rated_pu = np.where(np.isfinite(ratings), ratings, 1.0).sum()
        relay.line_pu = complex(*settings.line_drop_percent) / 100 / rated_pu
    elif regulator:  # the file's impedance is for one transformer's current
        relay.line_pu = complex(regulator.line_r_pu, regulator.line_x_pu) / len(group.devices)
    elif regulates and settings.target_pu is None:
        relay.line_pu = _line_drop_pu(relay, case, zone, meter)
    now_pu, relay.limits_pu = _zone_limits_pu(relay, case, zone, meter)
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


def _line_drop_pu(relay: Relay, case: CommissioningCase, zone: Ints, meter: Floats) -> float:
    """A resistance alone, so that banks and inverters' Mvar do not shift the set point."""
    vm_pu = case.loaded.vm_pu
    load_pu, given_pu = (
        meter @ np.nan_to_num(delivered_mva(flow).real) / case.system.grid.base_mva
        for flow in (case.loaded, case.flow)
    )
    if load_pu <= 0.1 * abs(given_pu):
        return 0.0  # the transformer serves generation, and its load says little of the drop
    drop_pu = vm_pu[relay.bus] - vm_pu[zone].min()
    return float(_LINE_DROP_SHARE * drop_pu * vm_pu[relay.bus] / load_pu)


def _zone_limits_pu(
    relay: Relay, case: CommissioningCase, zone: Ints, meter: Floats
) -> tuple[float, Band]:
    """The voltage that the relay sees now, and its range in which the zone keeps its limits."""
    grid = case.system.grid
    low_pu, high_pu = grid.buses.vm_min_pu[zone], grid.buses.vm_max_pu[zone]
    lows, highs = [grid.buses.vm_min_pu[relay.bus]], [grid.buses.vm_max_pu[relay.bus]]
    for flow in (case.loaded, case.flow):
        power_pu = np.nan_to_num(delivered_mva(flow)).dot(meter) / grid.base_mva
        seen_pu = float(compensated_pu(flow.vm_pu[relay.bus], relay.line_pu, power_pu))
        lows.append((low_pu + seen_pu - flow.vm_pu[zone]).max())
        highs.append((high_pu + seen_pu - flow.vm_pu[zone]).min())
    low, high = sorted((float(max(lows)), float(min(highs))))
    return seen_pu, (low, high)


def compensated_pu(vm_pu: Floats, line_pu: Complexes | complex, power_pu: Complexes) -> Floats:
    """The voltage behind a line-drop compensator, |V - Z I|."""
    return np.abs(vm_pu - line_pu * np.conj(power_pu) / vm_pu)
