"""What an hour cost, by the scenario's `[objective]`. Every run is scored alike."""

import numpy as np

from rvsim.grid.system import System
from rvsim.loop.records import HourRecord

COST_KINDS = ("loss", "moves", "load", "voltage", "curtailment")
ORDERS = "set_points"  # one more kind, where orders have a price


def hour_rates(system: System, hour: HourRecord) -> dict[str, float]:
    """Return the hour's mean `state_rates`. A failed hour has the price of its collapse instead.

    A collapse is charged for all the load and generation that it interrupts, which is more than
    any setting could lose or curtail.
    """
    if hour.status != "failed":
        return hour.means
    if system.objective is None or not system.objective.collapse_per_mwh:
        return {}
    injections, running = hour.moment.injections, system.grid.generators.in_service
    power_mva = np.abs(injections.load_mva).sum() + np.abs(injections.gen_p_mw) @ running
    return {"cost_collapse": system.objective.collapse_per_mwh * float(power_mva)}


def hour_cost(system: System, hour: HourRecord, before: HourRecord | None) -> dict[str, float]:
    """Return an hour's money by kind. `before` is the run's previous hour."""
    same_day = before and before.time[:10] == hour.time[:10]
    charged = hour.spent - before.spent if before and same_day else hour.spent
    costs = dict.fromkeys(COST_KINDS, 0.0) | {"moves": float(system.move_prices @ charged)}
    if system.order_price:
        costs[ORDERS] = system.order_price * (hour.set_point_orders or 0)
    return costs | costs_among(hour_rates(system, hour), hour.minutes / 60)


def costs_among(rates: dict[str, float], hours: float = 1.0) -> dict[str, float]:
    """Return the money by kind that these rates come to in so many hours."""
    return {name[5:]: rate * hours for name, rate in rates.items() if name.startswith("cost_")}
