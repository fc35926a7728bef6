"""The plant of a grid or a feeder: solves the true power flow, checks its limits and prices it."""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.result import FlowStart, Status, violations, vm_range_pu
from rvsim.grid.costs import money_per_hour, usage
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.plant.interface import Reading


class BalancedPlant:
    """A plant that solves its grid's power flow. `stability` adds its load margin."""

    def __init__(self, system: System, engine: EngineName = "klu", stability: bool = False) -> None:
        self._engine = lru_cache(4)(lambda outages: make_engine(engine, Network(system, outages)))
        self._system, self._stability = system, stability

    def solve(self, moment: Moment, setting: Floats, start: FlowStart | None) -> Reading:
        engine = self._engine(moment.outages)
        flow = engine.solve(moment.injections, setting, start)
        broken = tuple(violations(engine.network, flow))
        status: Status = "failed" if not flow.converged else "violation" if broken else "ok"
        margin = reserve_mvar = None
        if self._stability:
            from rvsim.flow.stability import margin_and_reserve

            margin, reserve_mvar = margin_and_reserve(
                engine.network, moment.injections, setting, flow
            )
        rates = state_rates(self._system, moment, setting, flow.v_pu, flow.loss_mw)
        if feeder := self._system.grid.feeder:
            rates["unbalance_percent"] = feeder.unbalance_percent(flow.v_pu)
        vm_min_pu, vm_max_pu = vm_range_pu(engine.network, flow)
        return Reading(flow, status, broken, vm_min_pu, vm_max_pu, margin, reserve_mvar, rates)


def state_rates(
    system: System, moment: Moment, setting: Floats, v_pu: Complexes, loss_mw: float
) -> dict[str, float]:
    """Return a state's `curtailed_mw`, and each `cost_KIND` in money an hour, if it has prices."""
    if system.objective is None:
        return {}
    used = usage(system, moment.injections, setting, np.abs(v_pu), loss_mw, moment.outages)
    costs = {f"cost_{kind}": money for kind, money in money_per_hour(system, used).items()}
    return {"curtailed_mw": float(used.curtailed_mw)} | costs
