"""The bounds on a problem's variables and constraints, and the penalties for breaking them."""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, HIGH, LOW, PRICE
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.layout import Layout
from rvsim.opf.plants import Plants
from rvsim.opf.problem import Problem
from rvsim.opf.voltage_bands import demand_pu, voltage_bands

# The elastic tiers. REGULATOR holds the infeed's band, and the side of its set point on which a
# plant at a limit must be. An hour is feasible if it breaks no tier but the margin.
LIMIT, REGULATOR, MARGIN = range(HARD + 1, TIERS := 4)

_WIDEST_VM_PU = (0.4, 1.6)
_UNBOUNDED = np.array([[-np.inf], [np.inf]])
# Penalties for each per unit of excess, in multiples of the grid's demand. The cheapest bound is
# relaxed first: branch ratings, the voltage margin, the limits on voltages and on the slack
# unit, and last the limits that the power flow itself enforces.
_RATING, _MARGIN, _VOLTAGE, _PHYSICAL = 0.5, 10, 1e3, 1e4
# The infeed's band and its margin, in MW for each Mvar: above any loss, and below the voltages.
_INFEED, _INFEED_MARGIN = 3.0, 0.3


class Bounds:
    """Makes `limits`: lower bounds, upper bounds and penalties, each by tier and quantity.

    A penalty is in per cent of the demand, as the objective is.
    """

    def __init__(self, network: Network, layout: Layout, plants: Plants) -> None:
        self._network, self._layout, self._demand_pu = network, layout, demand_pu(network)
        system, units, self._plants = network.system, network.grid.generators, plants
        self._common = self._common_limits()
        self._voltages: tuple[tuple[float, bytes, bytes, bytes], Floats] | None = None
        self._balance = layout.quantity(np.stack([layout.p_row, layout.q_row], 1)[network.live])
        self._p_given = (network.live_units & ~units.slack).astype(float)
        self._q_given = (network.live_units & ~network.regulating).astype(float)
        self._p_given[system.p_units] = self._q_given[system.q_units] = 0.0
        direct = np.flatnonzero(np.array(system.kinds) != "vm")
        self._direct = direct, layout.control[direct], layout.scale[direct], layout.shift[direct]

    def limits(
        self, problem: Problem, hour: Dispatch, at_limit: Ints | None
    ) -> tuple[Floats, float]:
        """Return the limits, and the constant part of the loss in per unit.

        `at_limit` is by set point: +1 or -1 if its plants are at a limit and have left it.
        """
        ranges, vm = hour.ranges, self._network.system.part["vm"]
        switched = b"" if at_limit is None else at_limit.tobytes()
        key = (
            problem.vm_margin_pu,
            ranges[:, vm].tobytes(),
            switched,
            self._plants.output_pu.tobytes(),
        )
        if self._voltages is None or self._voltages[0] != key:
            self._voltages = key, self._with_voltages(ranges, problem.vm_margin_pu, at_limit)
        limits = self._voltages[1].copy()
        low, high = limits[LOW, HARD], limits[HIGH, HARD]
        controls, variables, scale, shift = self._direct
        low[variables], high[variables] = ranges.take(controls, axis=1) * scale + shift
        scheduled_pu = self._scheduled_pu(problem.injections, hour).view(float).reshape(-1, 2)
        low[self._balance] = high[self._balance] = scheduled_pu
        return limits, float(scheduled_pu[:, 0].sum())

    def _common_limits(self) -> Floats:
        network, layout, grid = self._network, self._layout, self._network.grid
        limits = np.zeros((3, TIERS, layout.quantities))
        limits[LOW], limits[HIGH] = -np.inf, np.inf
        reference = np.concatenate([network.slack, np.flatnonzero(~network.live)])
        limits[:2, HARD, layout.va[reference]] = np.deg2rad(grid.buses.va_start_deg[reference])
        limits[:2, HARD, layout.quantity(layout.tie_row)] = 0.0
        limits[:2, HARD, layout.quantity(layout.share_row)] = 0.0

        if network.system.free_power:
            units = grid.generators
            for side, limit_mw in ((LOW, units.p_min_mw), (HIGH, units.p_max_mw)):
                slack_mw = network.by_bus(np.where(units.slack & network.live_units, limit_mw, 0))
                limits[side, LIMIT, layout.p_slack] = slack_mw[network.slack] / grid.base_mva
            limits[PRICE, LIMIT, layout.p_slack] = 100 * _VOLTAGE
        loading = layout.quantity(layout.loading_row)
        # Where generation dwarfs the demand, an overload must still cost more than curtailment.
        rating_pu = grid.branches.ratings_mva[:, layout.rated].min(axis=0) / grid.base_mva
        limits[HIGH, LIMIT, loading] = 1.0
        limits[PRICE, LIMIT, loading] = 100 * np.maximum(_RATING, 2 * rating_pu / self._demand_pu)
        return limits

    def _with_voltages(self, ranges: Floats, margin_pu: float, at_limit: Ints | None) -> Floats:
        """Return the common limits with those that depend on the set points and the margin."""
        network, layout, system = self._network, self._layout, self._network.system
        limits, vm, bus = self._common.copy(), system.part["vm"], system.vm_buses
        (low, high), plants = ranges[:, vm], self._plants
        at_limit = np.zeros(len(bus), np.int64) if at_limit is None else at_limit
        for side in (LOW, HIGH):
            for at, price in ((plants.can_switch, _PHYSICAL), (plants.of_slack, _VOLTAGE)):
                limits[side, LIMIT, plants.output[side, at]] = plants.output_pu[side, at]
                limits[PRICE, LIMIT, plants.output[side, at]] = 100 * price
        # A set point's range bounds its bus only while some plant regulates that bus.
        narrowed = (low > system.low[vm]) | (high < system.high[vm]) | (low == high)
        narrowed = network.controlled[bus] & (narrowed | ~plants.can_switch) & (at_limit == 0)
        hard_pu = np.where(network.live, np.array(_WIDEST_VM_PU)[:, None], 1.0)
        hard_pu[:, bus[narrowed]] = ranges[:, vm][:, narrowed]
        limits[:2, HARD, layout.vm] = hard_pu

        watched = np.flatnonzero(network.watched & (hard_pu[LOW] < hard_pu[HIGH]))
        outer_pu, band_pu = voltage_bands(network, ranges[LOW], ranges[HIGH], margin_pu)
        penalty = np.where(network.controlled, _PHYSICAL, _VOLTAGE)
        penalty[bus[at_limit != 0]] = _VOLTAGE
        _set(limits, LIMIT, layout.vm[watched], outer_pu[:, watched], penalty[watched])
        if margin_pu:
            _set(limits, MARGIN, layout.vm[watched], band_pu[:, watched], _MARGIN)
            limits[PRICE, LIMIT, layout.vm[watched]] -= 100 * _MARGIN  # the tiers add up

        for k in np.flatnonzero(at_limit):
            side, other = (HIGH, LOW) if at_limit[k] > 0 else (LOW, HIGH)
            limits[:2, LIMIT, plants.output[:, k]] = _UNBOUNDED
            limits[:2, HARD, plants.output[side, k]] = plants.output_pu[side, k]
            limits[side, REGULATOR, layout.vm[bus[k]]] = ranges[other, vm][k]
            limits[PRICE, REGULATOR, layout.vm[bus[k]]] = 100 * _PHYSICAL

        infeed = layout.q_bus[np.searchsorted(layout.regulated, network.slack)]
        if (low == high).all():
            # With every set point held, no unit can take the slack's Mvar over.
            limits[:2, LIMIT, plants.output[:, plants.of_slack].ravel()] = _UNBOUNDED
        for tier, margin, price in ((REGULATOR, 0, _INFEED), (MARGIN, margin_pu, _INFEED_MARGIN)):
            band_pu = np.array(system.infeed_band_mvar(margin))[:, None] / network.grid.base_mva
            _set(limits, tier, infeed, band_pu, price / self._demand_pu)
        return limits

    def _scheduled_pu(self, injections: Injections, hour: Dispatch) -> Complexes:
        """Return each live bus's generation that is no variable, less its constant-power load."""
        network, net_mva = self._network, -injections.load_mva[0]
        net_mva.real += network.by_bus(hour.p_mw * self._p_given)
        net_mva.imag += network.by_bus(hour.q_mvar * self._q_given)
        return net_mva[network.live] / network.grid.base_mva


def _set(limits: Floats, tier: int, at: Ints, bounds: Floats, penalty: Floats | float) -> None:
    limits[:2, tier, at], limits[PRICE, tier, at] = bounds, 100 * penalty
