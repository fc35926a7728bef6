"""The bounds on a problem's variables and constraints, and the penalties for breaking them."""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.limits import INFEED, LOADING, SLACK, SLACK_MW, VOLTAGE, VOLTAGE_PRICE
from rvsim.flow.margins import NO_MARGINS, Margins
from rvsim.flow.newton import LOWEST_VM_PU
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, HIGH, LOW, PRICE
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.layout import Layout
from rvsim.opf.plants import Plants
from rvsim.opf.problem import Problem

# The elastic tiers. REGULATOR holds the infeed's band, and the side of its set point on which a
# plant at a limit must be. An hour is feasible if it breaks no tier but the margin.
LIMIT, REGULATOR, MARGIN = range(HARD + 1, TIERS := 4)

_WIDEST_VM_PU = (LOWEST_VM_PU, 1.6)  # as low as any power flow that counts as a solution
_CACHED_BUSES = 6000
_UNBOUNDED = np.array([[-np.inf], [np.inf]])
# The price of what the power flow itself enforces. It gives way after every row of the table.
_PHYSICAL = 10 * VOLTAGE_PRICE


class Bounds:
    """Makes `limits`: lower bounds, upper bounds and penalties, each by tier and quantity.

    A penalty is in per cent of the demand, as the objective is.
    """

    def __init__(self, network: Network, layout: Layout, plants: Plants) -> None:
        self._network, self._layout = network, layout
        system, units, self._plants = network.system, network.grid.generators, plants
        self._held_ratings = np.searchsorted(np.flatnonzero(network.rated), layout.rated)
        self._common = self._common_limits()
        # Each hour has its own margins, and on a small grid their bounds take a tenth of a solve.
        self._voltages = dict[tuple[Margins, bytes, bytes, bytes], Floats]()
        self._kept = max(1, _CACHED_BUSES // network.size)
        self._balance = layout.quantity(np.stack([layout.p_row, layout.q_row], 1)[network.live])
        balancing = units.slack & (network.balance is None)
        self._p_given = (network.live_units & ~balancing).astype(float)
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
            problem.margins,
            ranges[:, vm].tobytes(),
            switched,
            self._plants.output_pu.tobytes(),
        )
        if (known := self._voltages.get(key)) is None:
            if len(self._voltages) == self._kept:
                del self._voltages[next(iter(self._voltages))]
            known = self._voltages[key] = self._with_voltages(ranges, problem.margins, at_limit)
        limits = known.copy()
        low, high = limits[LOW, HARD], limits[HIGH, HARD]
        controls, variables, scale, shift = self._direct
        low[variables], high[variables] = ranges.take(controls, axis=1) * scale + shift
        scheduled_pu = (
            self._scheduled_pu(problem.moment.injections, hour).view(float).reshape(-1, 2)
        )
        low[self._balance] = high[self._balance] = scheduled_pu
        return limits, float(scheduled_pu[:, 0].sum())

    def _common_limits(self) -> Floats:
        network, layout, grid = self._network, self._layout, self._network.grid
        limits = np.zeros((3, TIERS, layout.quantities))
        limits[LOW], limits[HIGH] = -np.inf, np.inf
        reference = np.concatenate([network.reference, np.flatnonzero(~network.live)])
        limits[:2, HARD, layout.va[reference]] = np.deg2rad(grid.buses.va_start_deg[reference])
        limits[:2, HARD, layout.quantity(layout.tie_row)] = 0.0
        limits[:2, HARD, layout.quantity(layout.share_row)] = 0.0

        if network.balance is None:
            slack = SLACK_MW.bands(network, NO_MARGINS, None)
            _set(limits, LIMIT, layout.p_slack, slack.limits, slack.price)
        loading = LOADING.bands(network, NO_MARGINS, None)
        self._set_loading(limits, LIMIT, loading.limits[HIGH], loading.price)
        return limits

    def _set_loading(self, limits: Floats, tier: int, most: Floats, price: Floats | float) -> None:
        """Bound the ratings that the model holds. `most` and `price` are by rated branch."""
        layout = self._layout
        rows, held = layout.quantity(layout.loading_row), self._held_ratings
        # The rows hold the square of each end's loading, which rises twice as fast.
        limits[HIGH, tier, rows] = most[held] ** 2 * layout.loading_scale
        limits[PRICE, tier, rows] = 50 * np.broadcast_to(price, most.shape)[held]
        limits[PRICE, tier, rows] /= layout.loading_scale

    def _with_voltages(self, ranges: Floats, margins: Margins, at_limit: Ints | None) -> Floats:
        """Return the common limits with those that depend on the set points and the margin."""
        network, layout, system = self._network, self._layout, self._network.system
        limits, vm, bus = self._common.copy(), system.part["vm"], system.vm_buses
        (low, high), plants = ranges[:, vm], self._plants
        at_limit = np.zeros(len(bus), np.int64) if at_limit is None else at_limit
        given = network, margins, (ranges[LOW], ranges[HIGH])
        voltage, slack, infeed = (limit.bands(*given) for limit in (VOLTAGE, SLACK, INFEED))
        for side in (LOW, HIGH):
            for at, price in ((plants.can_switch, _PHYSICAL), (plants.of_slack, slack.price)):
                limits[side, LIMIT, plants.output[side, at]] = plants.output_pu[side, at]
                limits[PRICE, LIMIT, plants.output[side, at]] = 100 * price
        # A set point's range bounds its bus only while some plant regulates that bus.
        narrowed = (low > system.low[vm]) | (high < system.high[vm]) | (low == high)
        narrowed = network.controlled[bus] & (narrowed | ~plants.can_switch) & (at_limit == 0)
        hard_pu = np.where(network.live, np.array(_WIDEST_VM_PU)[:, None], 1.0)
        hard_pu[:, bus[narrowed]] = ranges[:, vm][:, narrowed]
        limits[:2, HARD, layout.vm] = hard_pu

        free = (hard_pu[LOW] < hard_pu[HIGH])[voltage.where]
        watched, regulated = voltage.where[free], network.controlled.copy()
        regulated[bus[at_limit != 0]] = False
        penalty = np.where(regulated[watched], _PHYSICAL, voltage.price)
        _set(limits, LIMIT, layout.vm[watched], voltage.limits[:, free], penalty)
        if margins:
            _set(limits, MARGIN, layout.vm[watched], voltage.aim[:, free], voltage.margin_price)
            limits[PRICE, LIMIT, layout.vm[watched]] -= 100 * voltage.margin_price  # tiers add up

        if margins.rise_loading is not None:
            loading = LOADING.bands(*given)
            self._set_loading(limits, MARGIN, loading.aim[HIGH], loading.margin_price)

        if margins.has_reserve:  # it is kept by the set points, so a held one has none
            aim_pu, movable = plants.aim_pu(margins), plants.can_switch & (low < high)
            # A floor is the operator's rule, as the infeed's band is, and has that price.
            each = infeed.margin_price if margins.reserve_share is None else infeed.price
            for side in (LOW, HIGH):
                kept = movable & (at_limit == 0) & (aim_pu[side] != plants.output_pu[side])
                limits[side, MARGIN, plants.output[side, kept]] = aim_pu[side, kept]
                limits[PRICE, MARGIN, plants.output[side, kept]] = 100 * each

        for k in np.flatnonzero(at_limit):
            side, other = (HIGH, LOW) if at_limit[k] > 0 else (LOW, HIGH)
            limits[:2, LIMIT, plants.output[:, k]] = _UNBOUNDED
            limits[:2, HARD, plants.output[side, k]] = plants.output_pu[side, k]
            limits[side, REGULATOR, layout.vm[bus[k]]] = ranges[other, vm][k]
            limits[PRICE, REGULATOR, layout.vm[bus[k]]] = 100 * _PHYSICAL

        output = layout.q_bus[np.searchsorted(layout.regulated, network.infeed)]
        unlimited = plants.of_slack[np.isinf(slack.limits).all(axis=0)]
        limits[:2, LIMIT, plants.output[:, unlimited].ravel()] = _UNBOUNDED
        _set(limits, REGULATOR, output, infeed.limits, infeed.price)
        aim_pu = np.clip(infeed.aim, *slack.aim) if margins and slack.scored else infeed.aim
        _set(limits, MARGIN, output, aim_pu, infeed.margin_price)
        return limits

    def _scheduled_pu(self, injections: Injections, hour: Dispatch) -> Complexes:
        """Return each live bus's generation that is no variable, less its constant-power load."""
        network, net_mva = self._network, -injections.load_mva[0]
        net_mva.real += network.by_bus(hour.p_mw * self._p_given)
        net_mva.imag += network.by_bus(hour.q_mvar * self._q_given)
        return net_mva[network.live] / network.grid.base_mva


def _set(limits: Floats, tier: int, at: Ints, bounds: Floats, penalty: Floats | float) -> None:
    limits[:2, tier, at], limits[PRICE, tier, at] = bounds, 100 * penalty
