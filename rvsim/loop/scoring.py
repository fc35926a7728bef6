"""What an hour cost, by the scenario's `[objective]`. Every run is scored alike."""

import numpy as np

from rvsim.arrays import Complexes
from rvsim.grid.costs import money_per_hour, usage
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.plant.balanced import Conditions

COST_KINDS = ("loss", "moves", "load", "voltage", "curtailment")


def state_rates(
    system: System, conditions: Conditions, v_pu: Complexes, loss_mw: float
) -> dict[str, float]:
    """A solved state's `curtailed_mw`, and `cost_KIND` in money an hour. Empty with no prices."""
    if system.objective is None:
        return {}
    injections, setting, outages = conditions.injections, conditions.setting, conditions.outages
    used = usage(system, injections, setting, np.abs(v_pu), loss_mw, outages)
    costs = {f"cost_{kind}": money for kind, money in money_per_hour(system, used).items()}
    return {"curtailed_mw": float(used.curtailed_mw)} | costs


def hour_rates(system: System, hour: HourRecord) -> dict[str, float]:
    """The hour's mean `state_rates`. A failed hour has none."""
    if hour.status == "failed":
        return {}
    if hour.states:
        return hour.means
    return state_rates(system, hour.conditions, hour.v_pu, hour.loss_mw)


def hour_cost(system: System, hour: HourRecord, before: HourRecord | None) -> dict[str, float]:
    """Money by kind. `before` is the run's previous hour. A failed hour costs only its moves."""
    rates, same_day = hour_rates(system, hour), before and before.time[:10] == hour.time[:10]
    costs = {kind: rates.get(f"cost_{kind}", 0.0) * hour.minutes / 60 for kind in COST_KINDS}
    charged = hour.spent - before.spent if before and same_day else hour.spent
    return costs | {"moves": float(system.move_prices @ charged)}
