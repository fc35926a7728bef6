"""An AC solution in the terms of the linear programs.

The variables are per unit: each bus's voltage, then one for each control. A `vm` control's is the
reactive output of the plants that hold it, since its voltage has a place already.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.limits import INFEED, SECURITY, SLACK
from rvsim.flow.margins import NO_MARGINS, Margins, demand_pu, voltage_bands
from rvsim.flow.result import Flow, FlowStart, loading
from rvsim.flow.sensitivities import by_set_point, per_unit
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.linear_lp.settings import ObjectiveName
from rvsim.scheduling.hourly import scheduled
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.prices import curtailment_mw, objective_mw

# Every excess is counted as so many per unit of voltage.
_LOADING_WEIGHT = 0.5
_POWER_WEIGHT = 0.1
_FEASIBLE_PU = 5e-6
_LASTING_PU = 0.005  # the most that a lasting overload counts, so that no device is moved for it
_TIE_BREAK = 0.01
_FIXED_LOAD_SHARE = 0.8
_INFEED_DEMANDS = 10  # the most Mvar beyond an infeed's band that count as 1 pu of voltage


@dataclass(frozen=True, eq=False)
class LpObjective:
    """The paper's Cp·Loss + Σ Ci·Qi, in MW. A bank's first `free_mvar` cost nothing."""

    loss: float = 1.0
    mw_per_mvar: Any = 0.0  # one for all banks, or an array with one for each
    free_mvar: Any = 0.0

    @staticmethod
    def of(objective: ObjectiveName, mw_per_mvar: float) -> "LpObjective":
        """Return the weights. Least compensation keeps a small one on loss, to break ties."""
        if objective == "compensation":
            return LpObjective(_TIE_BREAK, 1.0)
        return LpObjective(1.0, mw_per_mvar if objective == "both" else 0.0)

    def cost_mw(self, loss_mw: float, banks_mvar: Floats) -> float:
        paid_mvar = np.maximum(np.abs(banks_mvar) - self.free_mvar, 0)
        return self.loss * loss_mw + float(np.sum(self.mw_per_mvar * paid_mvar))


@dataclass(frozen=True, eq=False)
class Case:
    """The linear programs' problem for one hour or one operating mode."""

    moment: Moment
    low: Floats  # by control, as in `Request.bounds`
    high: Floats
    margins: Margins = NO_MARGINS
    goal: LpObjective = LpObjective()
    ratings: bool = True  # False once they have given way to the voltage limits
    lasting: tuple[int, ...] = ()  # branches whose overload was chased in vain, and is now left


@dataclass(frozen=True, eq=False)
class FlowTask:
    """A setting to be solved by an AC power flow."""

    case: Case
    setting: Floats
    start: FlowStart | None = None
    q_limits: bool = True


@dataclass(frozen=True, eq=False)
class SlpIterate:
    """A solved power flow, with the values and limits of the linear program's variables."""

    setting: Floats
    start: FlowStart
    relaxed: bool  # solved without the generators' reactive limits
    loss_mw: float
    objective_mw: float  # the loss, or the scenario's objective less a constant
    cost_mw: float  # that, with the price of the banks' Mvar
    value: Floats  # by variable
    low: Floats
    high: Floats
    stiffness: Floats  # by variable: the change that is equivalent to 1 pu of voltage
    free: Bools  # by variable: an input of the power flow, not a result
    # Limits outside the Q-V equations: `_shared_excess`, any high voltages, and last the cuts.
    shared: Floats
    overload_pu: float  # summed over the branches, whether or not the case counts their ratings
    curtailment_mw: float = 0.0  # at its price, as MW of loss
    overloaded: tuple[int, ...] = ()  # the branches that `overload_pu` sums

    def beyond(self, change: Floats | float = 0.0) -> Floats:
        """Return how far each variable is outside its limits after a change."""
        value = self.value + change
        return np.maximum(value - self.high, self.low - value) / self.stiffness

    def excess_pu(self, tolerance_pu: float = 0.0) -> float:
        """Return the violation summed over all limits."""
        return float(np.maximum(np.append(self.beyond(), self.shared) - tolerance_pu, 0).sum())

    @property
    def worst_pu(self) -> float:
        return float(np.append(self.beyond(), self.shared).max(initial=0.0))

    @property
    def feasible(self) -> bool:
        return self.worst_pu <= _FEASIBLE_PU and not self.relaxed


def control_buses(system: System) -> Ints:
    """Return the bus of each control."""
    taps = system.grid.branches.from_bus[[tap.windings[0].branch for tap in system.taps]]
    units = system.grid.generators.bus[np.concatenate([system.p_units, system.q_units])]
    banks = np.array([bank.bus for bank in system.banks], np.int64)
    return np.concatenate([taps, banks, system.vm_buses, units])


@lru_cache(8)
def ineffective(network: Network) -> Bools:
    """Return, by control, whether an outage has left it with no effect."""
    system = network.system
    working, units = network.live[control_buses(system)], system.part["p"].start
    working[system.part["tap"]] = np.isin(
        np.arange(len(system.taps)), network.branch_tap[network.live_branches]
    )
    working[system.part["vm"]] = network.controlled[system.vm_buses]
    working[units:] = network.live_units[np.append(system.p_units, system.q_units)]
    return ~working


def shared_weights(network: Network) -> tuple[Floats, float]:
    """Return the violation that 1 pu of excess power counts as: at each end of each branch, and
    at a slack."""
    grid = network.grid
    rating_pu = np.where(network.rated, grid.branches.ratings_mva, np.inf) / grid.base_mva
    return _LOADING_WEIGHT / rating_pu, _POWER_WEIGHT / max(demand_pu(network), 1e-3)


def evaluate(solvers: SolverCache, trial: FlowTask) -> SlpIterate | None:
    """Run the AC correction: the plant's power flow at the nearest allowed setting."""
    engine, case = solvers.flow(trial.case.moment.outages), trial.case
    network, system = engine.network, solvers.system
    band, stiffness = _band(network, case), _stiffness(network)
    low, high = _control_range(network, case, band)
    setting = np.clip(scheduled(system, case.moment.injections, trial.setting), low, high)
    low, high = np.where(ineffective(network), setting, [low, high])
    undispatched = np.isnan(case.low)  # these stay NaN, so that an inverter follows its mode
    applied = np.where(undispatched, np.nan, setting)
    flow = engine.solve(case.moment.injections, applied, trial.start, trial.q_limits)
    if flow.start is None:
        return None
    vm, buses, scale = system.part["vm"], system.vm_buses, per_unit(system)
    vm_pu = np.nan_to_num(flow.vm_pu, nan=1.0)
    on, pinned = network.controlled[buses], low[vm] == high[vm]
    limits_mvar = network.q_limits_mvar(vm_pu, flow.gen_p_mw)
    aim_mvar, at_limit = _with_reserve(network, case, limits_mvar, flow, low[vm], high[vm])
    holding = by_set_point(network, at_limit == 0) > 0
    # A unit at its limit gets the voltage that it has reached, so that it can leave the limit.
    setting[vm] = np.where(on, np.clip(vm_pu[buses], low[vm], high[vm]), setting[vm])

    floor_pu, ceiling_pu = band
    floor_pu[buses[holding]], ceiling_pu[buses[holding]] = low[vm][holding], high[vm][holding]
    value = setting.copy()
    value[vm] = by_set_point(network, network.by_bus(flow.gen_q_mvar * network.regulating))
    # A plant that stays at its limit is an input of the next step, and must be within its bounds.
    limits_mvar = np.where(np.isin(network.target, buses[holding]), aim_mvar, limits_mvar)
    least, most = (by_set_point(network, limit) for limit in limits_mvar)
    if system.grid.q_curves:
        q, curved = system.part["q"], np.isin(system.q_units, system.grid.capability.units)
        curve_mvar = system.grid.capability.at(flow.gen_p_mw)[:, system.q_units]
        for array in (low, high, value, setting):
            array[q] = np.where(curved, np.clip(array[q], *curve_mvar), array[q])
    # A unit whose set point is pinned gives what it must; at a limit, it stays there.
    unbound, stays = pinned & holding & trial.q_limits, pinned & ~holding
    low[vm] = np.where(unbound, -np.inf, np.where(stays, value[vm], least))
    high[vm] = np.where(unbound, np.inf, np.where(stays, value[vm], most))
    slack = vm.start + np.searchsorted(buses, network.infeed)
    for band_mvar in _slack_aims_mvar(network, case, stiffness[network.size + slack]):
        low[slack], high[slack] = np.clip([low[slack], high[slack]], *band_mvar)
    free = np.append(~network.live, np.ones(len(setting), bool))
    free[buses[holding]], free[network.size + vm.start + np.flatnonzero(holding)] = True, False
    shared = _shared_excess(network, flow)
    overload, lasting = (
        np.maximum(shared[: len(network.rated)] - _FEASIBLE_PU, 0),
        list(case.lasting),
    )
    overload[lasting], shared[lasting] = np.minimum(overload[lasting], _LASTING_PU), -np.inf
    if not case.ratings:
        shared[: len(network.rated)] = -np.inf
    if len(system.curtailable):  # the Q-V equations cannot see that curtailing lowers voltages
        shared = np.append(shared, np.where(free[: network.size], -np.inf, vm_pu - ceiling_pu))
    if cuts := case.margins.cuts:
        floor, ceiling = SECURITY.bands(network, case.margins, None).aim
        after_pu = cuts.at(vm_pu, setting)
        shared = np.append(shared, np.maximum(floor - after_pu, after_pu - ceiling))
    hourly_mw = objective_mw(system, case.moment, applied, flow)
    # The loads draw nearly all their power at any voltage, and that part is no measure of a gain.
    fixed_mw = (
        _FIXED_LOAD_SHARE * system.weights.load * case.moment.injections.load_mva[1:].real.sum()
    )
    return SlpIterate(
        np.where(undispatched, np.nan, setting),
        FlowStart(flow.v_pu, at_limit),
        not trial.q_limits,
        flow.loss_mw,
        hourly_mw - fixed_mw,
        case.goal.cost_mw(hourly_mw - fixed_mw, setting[system.part["shunt"]]),
        np.append(vm_pu, value * scale),
        np.append(floor_pu, low * scale),
        np.append(ceiling_pu, high * scale),
        stiffness,
        free,
        shared,
        float(overload.sum()),
        curtailment_mw(system, case.moment.injections, setting),
        tuple(np.flatnonzero(overload).tolist()),
    )


def _with_reserve(
    network: Network, case: Case, limits_mvar: Floats, flow: Flow, low_pu: Floats, high_pu: Floats
) -> tuple[Floats, Ints]:
    """Return each plant's Mvar limits less its reserve, and which plants count as at a limit.

    One that must leave its limit holds the voltage that it has reached, if its set point may be so.
    """
    if not case.margins.has_reserve:
        return limits_mvar, flow.at_limit
    aim_mvar, pv, buses = limits_mvar.copy(), np.flatnonzero(network.pv), network.system.vm_buses
    aim_mvar[:, pv] = case.margins.plant_aim_mvar(network, pv, limits_mvar[:, pv])
    reached_pu, leaves = flow.vm_pu[buses], np.zeros(network.size, bool)
    leaves[buses] = (low_pu < high_pu) & (low_pu <= reached_pu) & (reached_pu <= high_pu)
    leaves &= ~network.sharing & (aim_mvar != limits_mvar).any(axis=0)
    return aim_mvar, flow.at_limit * ~leaves


def _shared_excess(network: Network, flow: Flow) -> Floats:
    """Return the excess over each rating, each slack's most MW, and its least; < 0 within them."""
    units, base_mva = network.grid.generators, network.grid.base_mva
    given_mw, least_mw, most_mw = (
        network.by_bus(np.where(network.slack_units, mw, 0.0))[network.infeed]
        for mw in (flow.gen_p_mw, units.p_min_mw, units.p_max_mw)
    )
    power_pu = np.concatenate([given_mw - most_mw, least_mw - given_mw]) / base_mva
    if network.balance:  # a unit that shares the slack stops at its limits by itself
        sharing = np.tile(np.isin(network.infeed, network.balance.bus), 2)
        power_pu[sharing & (power_pu < _FEASIBLE_PU)] = -np.inf
    return np.concatenate(
        [
            np.where(network.rated, _LOADING_WEIGHT * (loading(network, flow) - 1), -np.inf),
            np.where(network.system.free_power, shared_weights(network)[1] * power_pu, -np.inf),
        ]
    )


def _band(network: Network, case: Case) -> Floats:
    """Return the lowest and highest voltage to aim for at each bus, (2, buses)."""
    band = voltage_bands(network, case.margins, (case.low, case.high))[1]
    return np.where(network.watched, band, np.where(network.live, [[-np.inf], [np.inf]], 1.0))


def _control_range(network: Network, case: Case, band: Floats) -> tuple[Floats, Floats]:
    system = network.system
    low, high = (scheduled(system, case.moment.injections, edge) for edge in (case.low, case.high))
    low, high = system.bounds_at(case.moment.injections, low, high)
    vm, buses = system.part["vm"], system.vm_buses
    inside = np.clip(band[:, buses], low[vm], high[vm])
    low[vm], high[vm] = np.where(network.live[buses], inside, [low[vm], high[vm]])
    return low, high


def _slack_aims_mvar(network: Network, case: Case, stiffness: Floats) -> Iterator[Floats]:
    """Yield each band on the slacks' Mvar, (2, slacks), less the iteration's own tolerance.

    The most serious comes last, and so wins where they do not overlap.
    """
    for limit in (INFEED, SLACK):
        if (row := limit.bands(network, case.margins, None)).scored:
            low, high = row.aim
            error_pu = _FEASIBLE_PU * stiffness
            needed = limit is INFEED or error_pu > row.tolerance
            inset_pu = np.minimum(error_pu * needed, (high - low) / 2)
            yield np.array([low + inset_pu, high - inset_pu]) * network.grid.base_mva


def objective_slopes(network: Network, case: Case, vm_pu: Floats) -> Floats:
    """Return the derivatives by variable of the objective's terms other than the loss, in pu."""
    system, weights, base_mva = network.system, network.system.weights, network.grid.base_mva
    _, current_mw, impedance_mw = case.moment.injections.load_mva.real
    by_vm = weights.load * (current_mw + 2 * impedance_mw * vm_pu) * network.live
    by_vm += 2 * weights.voltage_mw_per_pu2 * (vm_pu - weights.voltage_target_pu) * network.watched
    by_control = np.zeros(len(system.ids))
    by_control[system.part["p"]] = -weights.curtailment * system.p_is_cap
    return np.append(by_vm / base_mva, by_control)


@lru_cache(8)
def _stiffness(network: Network) -> Floats:
    """Return each variable's scale: Mvar act through their bus's admittance, MW on the demand."""
    system, branches = network.system, network.grid.branches
    ends = np.append(branches.from_bus, branches.to_bus)
    own_pu = np.bincount(ends, np.abs(network.unit_branch_pu[1:3]).ravel(), network.size)
    controls = np.maximum(own_pu, 1e-3)[control_buses(system)]
    controls[system.part["tap"]] = 1.0
    controls[system.part["p"]] = 2 * demand_pu(network)
    if system.infeed_q_mvar is not None:
        infeeds = system.part["vm"].start + np.flatnonzero(np.isin(system.vm_buses, network.infeed))
        controls[infeeds] = np.minimum(controls[infeeds], _INFEED_DEMANDS * demand_pu(network))
    return np.append(np.ones(network.size), controls)
