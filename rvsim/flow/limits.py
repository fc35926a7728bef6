"""The table of limits: what each bounds, what breaking it costs, and how it is counted and worded.

The plant's score, the optimal power flow, the searches, the bound and `verify` all read it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.margins import NO_MARGINS, Margins, Ranges, demand_pu, voltage_bands
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.network import Network

VM_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE = 1e-4
_POWER_TOLERANCE_PU = 1e-4

# Prices in multiples of the grid's demand, for each per unit of excess. The cheapest limit gives
# way first. Ratings do so before the voltage margin, as many overloads are of active power.
VOLTAGE_PRICE, VOLTAGE_MARGIN_PRICE = 1e3, 10.0
# A limit after an outage, and its margin: far above the loss that they cost, and below those two.
_SECURITY_PRICE, _SECURITY_MARGIN_PRICE = 2.0, 0.5
# These are in MW for each MVA of excess, and so above any loss and any curtailment.
_RATING_MW, _INFEED_MW = 4.0, 3.0
_RATING_MARGIN_SHARE = 0.04  # of a rating's price: at both ends together, about a reserve's
_RESERVE_MW = 0.3  # for each Mvar of margin: above the loss that it costs, below any curtailment


class Quantities(NamedTuple):
    """What the limits bound, in one power flow or in many. Their last axis runs over elements."""

    vm_pu: Floats  # by bus
    loading: Floats  # by rated branch
    slack_mvar: Floats  # by slack bus, of its regulating units
    slack_mw: Floats  # by slack bus, of its slack units
    unserved_mw: Floats  # one element


class Bands(NamedTuple):
    """One kind of limit on one network, in per unit."""

    where: Ints  # the buses or branches
    limits: Floats  # (2, elements): lower and upper
    aim: Floats  # the same, narrowed by the margins
    tolerance: float  # a smaller excess is no violation
    price: Floats | float
    margin_price: Floats | float = 0.0
    scored: bool = True  # if not, optimisers keep it but the plant counts no violation


@dataclass(frozen=True, eq=False)
class Limit:
    """One kind of limit: a row of the table."""

    kind: str
    bands: Callable[[Network, Margins, Ranges | None], Bands]
    values: Callable[[Network, Quantities], Floats]
    words: Callable[[str, float], str]  # for a violation's place and amount
    hours_key: str = ""  # its count in summary.json
    label: str = ""  # that count's name in a report
    on_branches: bool = False
    is_power: bool = False  # its amounts are MW or Mvar; otherwise they are per unit


def _unserved(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    limits = np.array([[-np.inf], [0.0]])
    return Bands(np.array([-1]), limits, limits, 0.0, price=0.0)  # no control reconnects a load


def _voltage(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    buses = np.flatnonzero(network.watched)
    limits, aim = (band[:, buses] for band in voltage_bands(network, margins, ranges))
    return Bands(buses, limits, aim, VM_TOLERANCE_PU, VOLTAGE_PRICE, VOLTAGE_MARGIN_PRICE)


def _loading(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    grid, branches = network.grid, np.flatnonzero(network.rated)
    limits = np.repeat([[-np.inf], [1.0]], len(branches), axis=1)
    rating_pu = grid.branches.ratings_mva[:, branches].min(axis=0) / grid.base_mva
    price = _RATING_MW * rating_pu / demand_pu(network)
    aim = np.array([limits[0], margins.loading_aim(branches)])
    return Bands(branches, limits, aim, LOADING_TOLERANCE, price, price * _RATING_MARGIN_SHARE)


def _slack_aim_pu(network: Network, margins: Margins, limits_pu: Floats) -> Floats:
    if not margins.has_reserve:
        return limits_pu
    base_mva = network.grid.base_mva
    return margins.plant_aim_mvar(network, network.infeed, limits_pu * base_mva) / base_mva


def _infeed(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    given_mvar, base_mva = network.system.infeed_q_mvar, network.grid.base_mva
    band_mvar = np.array(given_mvar or (-np.inf, np.inf), float)[:, None]
    limits, demand = band_mvar.repeat(len(network.infeed), axis=1) / base_mva, demand_pu(network)
    return Bands(
        network.infeed,
        limits,
        _slack_aim_pu(network, Margins(swing_mvar=margins.swing_mvar), limits),
        _POWER_TOLERANCE_PU * max(base_mva, *map(abs, given_mvar or (0,))) / base_mva,
        _INFEED_MW / demand,
        _RESERVE_MW / demand,
        scored=given_mvar is not None,
    )


def _slack(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    system, infeed = network.system, _infeed(network, NO_MARGINS, None)
    own_mvar = np.array([network.q_min_mvar, network.q_max_mvar])[:, network.infeed]
    limits = own_mvar / network.grid.base_mva
    scored, vm = system.slack_range_scored, system.part["vm"]
    # With every set point held, no unit can take the slack's Mvar over, and the devices must not
    # give up the voltages for it.
    held = ranges is not None and (ranges[0][vm] == ranges[1][vm]).all()
    if held and not scored:
        limits[0], limits[1] = -np.inf, np.inf
    return infeed._replace(
        limits=limits,
        aim=_slack_aim_pu(network, margins, limits) if scored else limits,
        tolerance=_POWER_TOLERANCE_PU,
        price=infeed.price if held else VOLTAGE_PRICE,
        scored=scored,
    )


def _slack_mw(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    units = network.grid.generators
    limits = np.repeat([[-np.inf], [np.inf]], len(network.infeed), axis=1)
    for side, mw in enumerate(
        (units.p_min_mw, units.p_max_mw) if network.system.free_power else ()
    ):
        by_bus_mw = network.by_bus(np.where(network.slack_units, mw, 0))
        limits[side] = by_bus_mw[network.infeed] / network.grid.base_mva
    # The slack takes up every forecast error in MW, which no method can prevent: so no score.
    return Bands(network.infeed, limits, limits, _POWER_TOLERANCE_PU, VOLTAGE_PRICE, scored=False)


def security_bands_pu(cuts: OutageCuts, margins: Margins) -> tuple[Floats, Floats]:
    """Return each cut's limit, and its aim: the limit less the bus's margin and the outage's."""
    own = cuts.side, np.arange(len(cuts))
    limits, aim = margins.vm_bands_pu(cuts.limits_pu.T, cuts.bus)
    return limits[own], aim[own] - cuts.outward * cuts.added_pu


def _security(network: Network, margins: Margins, ranges: Ranges | None) -> Bands:
    if not (cuts := margins.cuts):
        none = np.zeros((2, 0))
        return Bands(np.zeros(0, np.int64), none, none, VM_TOLERANCE_PU, 0.0, scored=False)
    limit_pu, aim_pu = security_bands_pu(cuts, margins)
    own_side, unbounded = cuts.side == np.array([[0], [1]]), np.array([[-np.inf], [np.inf]])
    # The plant counts the outages themselves, and not their estimates.
    return Bands(
        cuts.bus,
        np.where(own_side, limit_pu, unbounded),
        np.where(own_side, aim_pu, unbounded),
        VM_TOLERANCE_PU,
        cuts.weight * _SECURITY_PRICE,
        cuts.weight * _SECURITY_MARGIN_PRICE,
        scored=False,
    )


def _slack_pu(network: Network, flows: Quantities) -> Floats:
    return flows.slack_mvar / network.grid.base_mva


def _slack_own_pu(network: Network, flows: Quantities) -> Floats:
    """Return the slacks' Mvar, plus what capability curves take off the nearer of their limits."""
    grid, slack, units = network.grid, network.infeed, network.grid.generators
    if not network.slack_units[grid.capability.units].any():
        return _slack_pu(network, flows)

    def narrowing_mvar(slack_mw: Floats) -> Floats:
        each_mw = np.zeros(network.size)
        each_mw[slack] = slack_mw / network.by_bus(network.slack_units)[slack]
        p_mw = np.where(network.slack_units, each_mw[units.bus], units.p_mw)
        return network.narrowing_mvar(p_mw)[:, slack]

    moved_mvar = np.apply_along_axis(narrowing_mvar, -1, flows.slack_mw)
    low, high = flows.slack_mvar - np.moveaxis(moved_mvar, -2, 0)
    nearer_top = high - network.q_max_mvar[slack] > network.q_min_mvar[slack] - low
    return np.where(nearer_top, high, low) / grid.base_mva


def _mvar_beyond(mvar: float) -> str:
    return f"{abs(mvar):.4g} Mvar {'above' if mvar > 0 else 'below'}"


UNSERVED = Limit(
    "unserved",
    _unserved,
    lambda network, flows: flows.unserved_mw / network.grid.base_mva,
    lambda _, mw: f"{mw:.3f} MW unserved",
    is_power=True,
)
VOLTAGE = Limit(
    "voltage",
    _voltage,
    lambda network, flows: flows.vm_pu[..., network.watched],
    lambda bus, pu: f"bus {bus} {abs(pu):.4f} pu {'high' if pu > 0 else 'low'}",
    "voltage_violation_hours",
    "Voltage violation hours",
)
SLACK = Limit(
    "slack",
    _slack,
    _slack_own_pu,
    lambda bus, mvar: f"the slack unit at bus {bus} {_mvar_beyond(mvar)} its range",
    "slack_beyond_range_hours",
    "Slack beyond its range, hours",
    is_power=True,
)
SLACK_MW = Limit(
    "slack_mw",
    _slack_mw,
    lambda network, flows: flows.slack_mw / network.grid.base_mva,
    lambda bus, mw: f"the slack unit at bus {bus} {abs(mw):.4g} MW beyond its range",
    is_power=True,
)
LOADING = Limit(
    "loading",
    _loading,
    lambda _, flows: flows.loading,
    lambda branch, share: f"branch {branch} {100 * share:.2f} % over its rating",
    "overload_hours",
    "Overload hours",
    on_branches=True,
)
INFEED = Limit(
    "infeed",
    _infeed,
    _slack_pu,
    lambda bus, mvar: f"the infeed at bus {bus} {_mvar_beyond(mvar)} its band",
    "infeed_violation_hours",
    "Infeed violation hours",
    is_power=True,
)
SECURITY = Limit(
    "security",
    _security,
    lambda _, flows: flows.vm_pu[..., :0],  # they depend on the setting: see `OutageCuts.at`
    lambda bus, pu: f"{VOLTAGE.words(bus, pu)} after an outage",
)

LIMITS = (UNSERVED, VOLTAGE, SLACK, SLACK_MW, LOADING, INFEED, SECURITY)  # the most serious first
# For studies at fixed set points. It is the set points that keep the slack within its ranges.
NETWORK_LIMITS = tuple(limit for limit in LIMITS if limit not in (SLACK, SLACK_MW))
BY_KIND = {limit.kind: limit for limit in LIMITS}


@dataclass(frozen=True)
class Violation:
    """A limit that a power flow breaks."""

    kind: str  # of its row in `LIMITS`
    where: str  # a bus number or a branch label
    amount: float  # pu beyond the limit (signed), share over the rating, MW, or Mvar (signed)

    def __str__(self) -> str:
        return BY_KIND[self.kind].words(self.where, self.amount)

    def share(self, demand_mw: float) -> float:
        """Return its size as a share of nominal voltage, of the rating or of the demand."""
        return abs(self.amount) / (demand_mw if BY_KIND[self.kind].is_power else 1.0)


def ranked(violations: Iterable[Violation]) -> list[Violation]:
    """Return violations in the table's order, and the largest first within each kind."""
    kinds = list(BY_KIND)
    return sorted(violations, key=lambda one: (kinds.index(one.kind), -abs(one.amount)))
