"""A stretch of hours under one setting: what it costs, and how it stands to the table of limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.checker import Checker
from rvsim.flow.limits import INFEED, LIMITS
from rvsim.flow.margins import NO_MARGINS, Margins, Ranges, demand_pu
from rvsim.flow.result import Flow, quantities
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.scheduling.horizon import UNSOLVED_MW
from rvsim.scheduling.hour_cache import margins_of
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.prices import objective_mw
from rvsim.scheduling.protocol import Request

_SAMPLED_BUS_HOURS, _LEAST_HOURS, _MOST_HOURS = 8000, 4, 200
_OTHER_OUTAGES = 0.05  # they set two hours apart as much as this drift of the injections does
SIDES = np.array([[-1.0], [1.0]])


class HourLimits(Checker):
    """An hour's limits with their prices in MW. The plants' set reserve follows the table's rows.

    `bands` is (aim or limit, lower or upper, quantities), and `prices_mw` is for passing each.
    """

    def __init__(self, network: Network, margins: Margins, ranges: Ranges) -> None:
        super().__init__(network, LIMITS, margins, ranges)
        self.network, self.plants = network, np.zeros(0, np.int64)
        if margins.reserve_share is not None:
            self.plants = np.flatnonzero(network.pv & (margins.reserve_share > 0))
        count, base_mva = len(self.plants), network.grid.base_mva
        own_mvar = np.array([network.q_min_mvar, network.q_max_mvar])[:, self.plants]
        own_pu = own_mvar / base_mva
        reserve = Margins(reserve_share=margins.reserve_share)
        kept_pu = reserve.plant_aim_mvar(network, self.plants, own_mvar) / base_mva
        self.bands = np.concatenate([[self._aim, self._limits], [kept_pu, own_pu]], axis=2)
        row = INFEED.bands(network, NO_MARGINS, None)
        table = [self._margin_price, self._price - self._margin_price]
        prices = np.hstack([table, np.repeat([[row.margin_price], [0.0]], count, axis=1)])
        self.prices_mw = prices * demand_pu(network) * base_mva
        # Equal for the same quantities.
        self.layout = network.outages, self.plants.tobytes(), self.cuts
        self.where = np.append(self._where, self.plants)
        self.tolerance = np.append(self.tolerance, np.full(count, row.tolerance))
        self.nominal = np.append(self.nominal, np.full(count, demand_pu(network)))

    def values(self, flow: Flow, setting: Floats) -> Floats:
        network = self.network
        values = self._values(quantities(network, flow), setting)
        if not len(self.plants):
            return values
        q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)[self.plants]
        return np.append(values, q_mvar / network.grid.base_mva)

    def beyond(self, values: Floats) -> Floats:
        """Return how far the values are outside each of `bands`; below 0 within them."""
        return SIDES * (values - self.bands)

    def penalty_mw(self, values: Floats) -> float:
        excess = np.maximum(self.beyond(values).max(axis=1) - self.tolerance / 2, 0.0)
        return float(np.vdot(excess, self.prices_mw))

    def excuse(self, values: Floats) -> None:
        """Widen the bands to take these values in."""
        self.bands[:, 0] = np.fmin(self.bands[:, 0], values)
        self.bands[:, 1] = np.fmax(self.bands[:, 1], values)


@dataclass(frozen=True, eq=False)
class Held:
    """A setting's result over a stretch, in the solvers' MWh-equivalents."""

    setting: Floats
    flows: list[Flow]
    values: list[Floats]  # by hour: of its `HourLimits`
    objective_mw: Floats  # by hour; 0 with no solution
    penalty_mw: Floats  # by hour
    objective_mwh: float
    penalty_mwh: float

    @property
    def cost_mwh(self) -> float:
        return self.objective_mwh + self.penalty_mwh


class Stretch:
    """Solves a request's first `count` hours at any setting. On a large grid, a few stand for all.

    `rows` are the hours that are solved, `nearest` says which stands for each hour, and `weights`
    for how many.
    """

    def __init__(self, solvers: SolverCache, request: Request, count: int) -> None:
        self.solvers, self.system, self.request = solvers, solvers.system, request
        most = np.clip(_SAMPLED_BUS_HOURS // len(self.system.grid.buses), _LEAST_HOURS, _MOST_HOURS)
        self.rows, self.nearest = _sampled(request.hours[:count], int(most))
        self.weights = np.bincount(self.nearest).astype(float)
        self.hours = [request.hours[k] for k in self.rows]
        self._engines = [solvers.flow(hour.outages) for hour in self.hours]
        ranges = request.bounds(self.system)
        self.limits = [
            HourLimits(engine.network, margins_of(request, hour), ranges)
            for engine, hour in zip(self._engines, self.hours, strict=True)
        ]
        self._starts = [request.last.start if request.last else None] + [None] * len(self.hours)
        self._held = lru_cache(8)(lambda key: self.following(np.frombuffer(key)[None]))

    def flow(self, k: int, setting: Floats, homotopy: bool = False) -> Flow:
        start = self._starts[k] or self._starts[k - 1]
        flow = self._engines[k].solve(self.hours[k].injections, setting, start, homotopy=homotopy)
        self._starts[k] = flow.start or start
        return flow

    def at(self, setting: Floats) -> Held:
        return self._held(setting.tobytes())

    def following(self, settings: Floats) -> Held:
        """Return the result of a plan, whose last row stands until the end."""
        rows = settings[np.minimum(self.rows, len(settings) - 1)]
        flows = [self.flow(k, setting) for k, setting in enumerate(rows)]
        if not any(flow.converged for flow in flows):  # a homotopy takes seconds, so only once
            k = int(self.weights.argmax())
            flows[k] = self.flow(k, rows[k], homotopy=True)
        values = list(map(HourLimits.values, self.limits, flows, rows))
        objective = [
            objective_mw(self.system, hour, setting, flow) if flow.converged else 0.0
            for hour, setting, flow in zip(self.hours, rows, flows, strict=True)
        ]
        return self._priced(settings[0].copy(), flows, values, np.array(objective))

    def _priced(
        self, setting: Floats, flows: list[Flow], values: list[Floats], objective: Floats
    ) -> Held:
        penalty = np.array(
            [
                limits.penalty_mw(own) if flow.converged else UNSOLVED_MW
                for limits, own, flow in zip(self.limits, values, flows, strict=True)
            ]
        )
        totals = float(self.weights @ objective), float(self.weights @ penalty)
        return Held(setting, flows, values, objective, penalty, *totals)

    def excusing(self, held: Held, values: Sequence[Floats]) -> Held:
        """Count each hour's `values` as within the limits from now on. Returns `held`, repriced."""
        for limits, own in zip(self.limits, values, strict=True):
            limits.excuse(own)
        self._held.cache_clear()
        return self._priced(held.setting, held.flows, held.values, held.objective_mw)


def apart(hour: Moment, other: Moment) -> float:
    return hour.injections.drift(other.injections) + _OTHER_OUTAGES * (
        hour.outages != other.outages
    )


def _sampled(hours: Sequence[Moment], most: int) -> tuple[Ints, Ints]:
    """Return the first hour and those farthest from each other, and the nearest to each hour."""
    if len(hours) <= most:
        return np.arange(len(hours)), np.arange(len(hours))
    chosen, distances = [0], list[list[float]]()
    while len(distances) < len(chosen):
        distances.append([apart(hours[chosen[-1]], hour) for hour in hours])
        if len(chosen) < most and (nearest := np.min(distances, axis=0)).any():
            chosen.append(int(nearest.argmax()))
    return np.array(chosen), np.argmin(distances, axis=0)
