"""Solve each stored hour with another engine, and compare the results."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.checker import checker_of
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.result import Flow, FlowStart, quantities, vm_range_pu
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.loop.scoring import hour_rates
from rvsim.results.export.point import stored_start
from rvsim.results.verify.balance import imbalances
from rvsim.results.verify.costs import cost_differences, priced
from rvsim.results.verify.inverters import inverter_differences
from rvsim.results.verify.states import Timed

AGREEMENT_PU = 1e-6
AGREEMENT_MW = 1e-5
_AGREEMENT_SHARE = 1e-7


class FlowCheck:
    def __init__(self, system: System, name: EngineName) -> None:
        self.name, self._system = name, system
        self._engine = lru_cache(4)(lambda out: make_engine(name, Network(system, out)))
        self._start: FlowStart | None = None
        self.loss_mwh = self.stored_mwh = self.vm_difference_pu = self.loss_difference_mw = 0.0
        self.stored_totals = defaultdict[str, float](float)  # of `hour_rates`, times hours

    def check(self, hour: HourRecord, states: list[Timed]) -> list[str]:
        """Check each of the hour's `states` or, if there are none, the hour itself."""
        causes = [] if states else self._check_state(hour, counts=True)
        for minute, state in states:
            found = self._check_state(state, counts=hour.status != "failed")
            causes += [f"at minute {minute:g}, {cause}" for cause in found]
        for name, rate in hour_rates(self._system, hour).items():
            self.stored_totals[name] += rate * hour.minutes / 60
        if hour.status != "failed":
            self.stored_mwh += hour.loss_mw * hour.minutes / 60
        return causes

    def _check_state(self, hour: HourRecord, counts: bool) -> list[str]:
        moment, setting = hour.moment, hour.setting
        engine = self._engine(moment.outages)
        # A power flow can have several solutions: on a mismatch, start again from the stored one.
        for start in (self._start, stored_start(engine.network, hour)):
            flow = engine.solve(moment.injections, setting, start)
            causes = list(_differences(engine.network, hour, flow, self.name))
            if not causes or hour.status == "failed":
                break
        if hour.status != "failed":
            causes += imbalances(engine.network, moment, setting, hour.v_pu)
        causes += inverter_differences(engine.network, moment, setting, flow)
        rates = hour_rates(engine.network.system, hour)
        found = priced(engine.network, moment, flow)
        causes += cost_differences(engine.network, rates, found, self.name)
        self._start = flow.start or self._start
        if flow.converged and counts:
            self.loss_mwh += flow.loss_mw * hour.minutes / 60
        if flow.converged and hour.status != "failed":
            self.vm_difference_pu = max(
                self.vm_difference_pu, float(_difference_pu(hour, flow).max())
            )
            self.loss_difference_mw = max(self.loss_difference_mw, abs(flow.loss_mw - hour.loss_mw))
        return causes


def _difference_pu(hour: HourRecord, flow: Flow) -> Floats:
    """By bus: the distance between the complex voltages. An unsupplied bus counts as 0 pu."""
    return np.abs(np.nan_to_num(hour.v_pu) - np.nan_to_num(flow.v_pu))


def _differences(network: Network, hour: HourRecord, flow: Flow, engine: str) -> Iterator[str]:
    figures = {
        "loss_mw": (hour.loss_mw, flow.loss_mw, AGREEMENT_MW),
        "unserved_mw": (hour.unserved_mw, flow.unserved_mw, AGREEMENT_MW),
        "vm_min": (hour.vm_min_pu, vm_range_pu(network, flow)[0], AGREEMENT_PU),
        "vm_max": (hour.vm_max_pu, vm_range_pu(network, flow)[1], AGREEMENT_PU),
    }
    if hour.status not in (possible := _possible_statuses(network, flow)):
        yield f"the status is {hour.status}, {engine}'s is {possible[0]}"
    for name, (stored, found, tolerance) in figures.items():
        if not np.isclose(stored, found, _AGREEMENT_SHARE, tolerance, equal_nan=True):
            yield f"{name} is {stored:.9g}, {engine}'s is {found:.9g}"
    difference_pu = _difference_pu(hour, flow)
    if flow.converged and hour.status != "failed" and difference_pu.max() > AGREEMENT_PU:
        number = network.grid.buses.number[difference_pu.argmax()]
        yield f"the voltage at bus {number} is {difference_pu.max():.2g} pu from {engine}'s"


def _possible_statuses(network: Network, flow: Flow) -> tuple[str, ...]:
    """The statuses that fit a flow: both ok and violation if it is within 1e-6 of a limit."""
    if not flow.converged:
        return ("failed",)
    checker = checker_of(network)
    beyond = checker.excess(quantities(network, flow)) - checker.tolerance
    doubt = AGREEMENT_PU * checker.tolerance / VM_TOLERANCE_PU
    if (beyond > doubt).any():
        return ("violation",)
    return ("ok",) if (beyond <= -doubt).all() else ("ok", "violation")
