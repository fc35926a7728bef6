"""The bounds on one problem's variables and constraints, and the penalties on its slacks."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.network import Network
from rvsim.opf.layout import Layout
from rvsim.opf.problem import Problem
from rvsim.opf.ties import offset_pu
from rvsim.opf.voltage_bands import demand_pu, voltage_bands

_WIDEST_VM_PU = (0.4, 1.6)
# Penalties for each per unit of slack, in multiples of the grid's demand. The cheapest limit is
# relaxed first: the voltage margin and a pinned set point (which its unit leaves at a reactive
# limit), then branch ratings, then the limits on voltages and on the slack unit, and last the
# limits that the power flow itself enforces.
_MARGIN, _PINNED_OUTPUT, _RATING, _VOLTAGE, _PHYSICAL = 10, 10, 100, 1e3, 1e4


@dataclass(frozen=True, eq=False)
class Bounds:
    low: Floats
    high: Floats
    row_low: Floats
    row_high: Floats
    price: Floats  # by variable, as per unit of loss
    fixed_loss_pu: float  # the constant part of the loss row


def bounds_of(network: Network, layout: Layout, problem: Problem, elastic: bool) -> Bounds:
    system, grid, buses = network.system, network.grid, network.grid.buses
    low, high = np.zeros(layout.variables), np.full(layout.variables, np.inf)
    row_low, row_high = np.full(layout.rows, -np.inf), np.full(layout.rows, np.inf)

    low[layout.va] = -np.inf
    reference = np.concatenate([network.slack, np.flatnonzero(~network.live)])
    low[layout.va[reference]] = high[layout.va[reference]] = np.deg2rad(
        buses.va_start_deg[reference]
    )

    control_low, control_high = _control_range(network, problem)
    low[layout.control] = control_low * layout.scale + layout.shift
    high[layout.control] = control_high * layout.scale + layout.shift

    # A set point's range narrows its bus's band only while a unit regulates there.
    vm = system.part["vm"]
    floor_pu, ceiling_pu = (np.full(network.size, limit) for limit in _WIDEST_VM_PU)
    on = network.regulated[system.vm_buses]
    narrowed = on & ((control_low[vm] > system.low[vm]) | (control_high[vm] < system.high[vm]))
    narrowed |= on & ((control_low[vm] == control_high[vm]) | ~network.pv[system.vm_buses])
    floor_pu[system.vm_buses[narrowed]] = control_low[vm][narrowed]
    ceiling_pu[system.vm_buses[narrowed]] = control_high[vm][narrowed]
    floor_pu[~network.live] = ceiling_pu[~network.live] = 1.0
    free = floor_pu < ceiling_pu

    watched = layout.watched
    limits, band = voltage_bands(network, control_low, control_high, problem.vm_margin_pu)
    band_low, band_high = band[:, watched]
    row_low[layout.low_row] = np.where(free[watched], band_low, -np.inf)
    row_high[layout.high_row] = np.where(free[watched], band_high, np.inf)
    high[layout.into_margin] = np.abs(band - limits).min(axis=0)[watched]
    low[layout.vm], high[layout.vm] = floor_pu, ceiling_pu
    if not elastic:
        low[layout.vm[watched]] = np.clip(band_low, floor_pu[watched], ceiling_pu[watched])
        high[layout.vm[watched]] = np.clip(band_high, floor_pu[watched], ceiling_pu[watched])

    scheduled_pu = _scheduled_pu(network, problem)
    live = network.live
    row_low[layout.p_row[live]] = row_high[layout.p_row[live]] = scheduled_pu.real[live]
    row_low[layout.q_row[live]] = row_high[layout.q_row[live]] = scheduled_pu.imag[live]
    row_high[layout.loading_row] = 1.0
    row_low[layout.tie_row] = row_high[layout.tie_row] = 0.0
    high[layout.tie_current] = 2 * offset_pu(network)

    low[layout.q_bus] = network.q_min_mvar[layout.regulated] / grid.base_mva
    high[layout.q_bus] = network.q_max_mvar[layout.regulated] / grid.base_mva
    low[layout.p_slack], high[layout.p_slack] = _slack_range_pu(network)

    variables = layout.variables if elastic else layout.strict_variables
    rows = slice(1, layout.rows if elastic else layout.strict_rows)
    return Bounds(
        low[:variables],
        high[:variables],
        row_low[rows],
        row_high[rows],
        _prices(network, layout, free)[:variables],
        float(scheduled_pu.real[live].sum()),
    )


def _control_range(network: Network, problem: Problem) -> tuple[Floats, Floats]:
    """Return the controls' ranges, with schedules in place of NaN and offline units at zero."""
    system, injections = network.system, problem.injections
    low, high = problem.low.copy(), problem.high.copy()
    for kind, units, scheduled in (
        ("p", system.p_units, injections.gen_p_mw),
        ("q", system.q_units, injections.gen_q_mvar),
    ):
        for limit in (low[system.part[kind]], high[system.part[kind]]):
            limit[:] = np.where(np.isnan(limit), scheduled[units], limit)
            limit[~network.live_units[units]] = 0.0
    return low, high


def _scheduled_pu(network: Network, problem: Problem) -> np.ndarray:
    """Return each bus's generation that is not a variable, less its constant-power load."""
    system, grid = network.system, network.grid
    setting = np.zeros(len(system.ids))
    p_mw, q_mvar = network.dispatch(problem.injections, setting)
    p_mw[grid.generators.slack] = 0.0
    generation_mva = network.by_bus(p_mw) + 1j * network.by_bus(q_mvar)
    return (generation_mva - problem.injections.load_mva[0]) / grid.base_mva


def _slack_range_pu(network: Network) -> tuple[Floats | float, Floats | float]:
    if not network.system.free_power:
        return -np.inf, np.inf
    units = network.grid.generators
    slack = units.slack & network.live_units
    low, high = (
        network.by_bus(np.where(slack, limit_mw, 0.0))[network.slack] / network.grid.base_mva
        for limit_mw in (units.p_min_mw, units.p_max_mw)
    )
    return low, high


def _prices(network: Network, layout: Layout, free: np.ndarray) -> Floats:
    price = np.zeros(layout.variables)
    price[layout.into_margin] = _MARGIN
    price[layout.past_limit] = np.where(network.regulated[layout.watched], _PHYSICAL, _VOLTAGE)
    # A unit at a reactive limit leaves its pinned set point, which breaks no limit.
    output = np.where(network.pv, np.where(free, _PHYSICAL, _PINNED_OUTPUT), _VOLTAGE)
    price[layout.q_over] = price[layout.q_under] = output[layout.regulated]
    price[layout.p_over] = price[layout.p_under] = _VOLTAGE
    price[layout.overload] = _RATING
    return price * demand_pu(network)
