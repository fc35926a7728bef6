"""Which plants are at a reactive limit, where only a solution's voltages are known."""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints, sum_by
from rvsim.flow.circuit import demand_mva, set_points_pu
from rvsim.grid.injections import Injections, at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network, ybus_pattern
from rvsim.grid.system import System

_ROUNDED_PU, _ROUNDED_SHARE = 1e-4, 0.05  # in a file: of a voltage, and of a plant's Mvar range


def outputs_in(
    network: Network, injections: Injections, setting: Floats, v_pu: Complexes
) -> tuple[Floats, Floats]:
    """Return each unit's MW, with its part in a shared slack, and each plant's Mvar."""
    pattern, v_pu = ybus_pattern(network.grid), np.nan_to_num(v_pu)
    vm_pu, terms = np.abs(v_pu), network.ybus_entries(setting) * v_pu[pattern.columns]
    p_mw, q_mvar = network.dispatch(injections, setting, vm_pu)
    net_mva = v_pu * sum_by(pattern.rows, terms, network.size).conj() * network.grid.base_mva
    given_mva = net_mva + demand_mva(injections.load_mva, vm_pu)
    if network.balance:
        p_mw = network.balance.given_mw(p_mw, given_mva.real - network.by_bus(p_mw))
    return p_mw, given_mva.imag - network.by_bus(q_mvar)


def limits_in(
    network: Network, injections: Injections, setting: Floats, v_pu: Complexes, off_pu: float
) -> tuple[Ints, Floats]:
    """Return `at_limit`, and each plant's distance from that limit as a share of its range.

    A plant more than `off_pu` from its set point is at the limit that its Mvar is nearer to.
    """
    vm_pu = np.abs(np.nan_to_num(v_pu))
    off = np.abs(set_points_pu(network.system, setting) - vm_pu)[network.target] > off_pu
    off &= network.pv
    if not off.any():
        return np.zeros(network.size, np.int64), np.zeros(network.size)
    p_mw, given_mvar = outputs_in(network, injections, setting, v_pu)
    low, high = limits_mvar = network.q_limits_mvar(vm_pu, p_mw)
    gaps_mvar = np.abs(limits_mvar - given_mvar)
    off &= np.isfinite(gaps_mvar.min(axis=0))
    range_mvar = np.where(np.isfinite(high - low), high - low, network.grid.base_mva)
    share = np.where(off, gaps_mvar.min(axis=0), 0) / np.where(range_mvar > 0, range_mvar, np.inf)
    return (2 * gaps_mvar.argmin(axis=0) - 1) * off, share


@lru_cache(4)
def limits_in_file(grid: Grid) -> tuple[Ints, Bools]:
    """Return the `at_limit` of the solution in a grid's file, if it has one; and the plants that it
    leaves at their upper limit, though above their set point."""
    buses, system, none = grid.buses, System(grid), np.zeros(len(grid.buses), np.int64)
    above_pu = buses.vm_start_pu - set_points_pu(system, system.initial)
    flat = len(np.unique(buses.va_start_deg[buses.in_service])) <= 1
    if flat or not (np.abs(above_pu[system.vm_buses]) > _ROUNDED_PU).any():
        return none, none > 0
    network, v_pu = (
        Network(system),
        np.asarray(buses.vm_start_pu * np.exp(1j * np.deg2rad(buses.va_start_deg)), complex),
    )
    at_limit, share = limits_in(network, at_factor(grid), system.initial, v_pu, _ROUNDED_PU)
    at_limit *= share < _ROUNDED_SHARE
    return at_limit, (at_limit > 0) & (above_pu[network.target] > 0)


def without_range(network: Network, p_mw: Floats) -> Bools:
    """By bus: whether its plant's two limits are the same, so that it cannot regulate."""
    low, high = np.array([network.q_min_mvar, network.q_max_mvar]) + network.narrowing_mvar(p_mw)
    return network.pv & (low >= high)
