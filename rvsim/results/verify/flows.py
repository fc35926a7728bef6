"""Solve each stored hour with another engine, and compare the results."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.checker import checker_of
from rvsim.flow.engines import EngineName
from rvsim.flow.feeder.engine import FeederFlow
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.result import Engine, Flow, FlowStart, quantities, vm_range_pu
from rvsim.grid.network import Network
from rvsim.loop.records import HourRecord
from rvsim.loop.scoring import hour_rates
from rvsim.results.export.point import stored_start
from rvsim.results.verify.balance import imbalances
from rvsim.results.verify.costs import cost_differences, priced
from rvsim.results.verify.inverters import inverter_differences
from rvsim.results.verify.security import OutageCheck, OutageChecker
from rvsim.results.verify.states import TimedHour, is_close
from rvsim.scheduling.pool import SolverCache

AGREEMENT_PU = 1e-6
AGREEMENT_MW = 1e-5
_AGREEMENT_SHARE = 1e-7


@dataclass
class FlowCheck:
    """What the checking engine found in one hour."""

    causes: list[str] = field(default_factory=list)
    loss_mwh: float = 0.0
    vm_difference_pu: float = 0.0  # the largest in any of its states
    loss_difference_mw: float = 0.0
    outages: OutageCheck = field(default_factory=OutageCheck)


def check_flows(
    solvers: SolverCache, task: tuple[EngineName, OutageChecker | None, list[TimedHour]]
) -> list[FlowCheck]:
    """Check each state of some consecutive hours. An hour with none listed is its own state."""
    (name, outages, hours), checks, before = task, [], None
    for hour, states in hours:
        checks.append(check := FlowCheck())
        for minute, state in states or [(0.0, hour)]:
            flow, causes = _checked(solvers.engine(name, state.moment.outages), name, state, before)
            check.causes += [f"at minute {minute:g}, " * bool(states) + cause for cause in causes]
            before = flow.start or before
            if flow.converged and not (states and hour.status == "failed"):
                check.loss_mwh += flow.loss_mw * state.minutes / 60
            if flow.converged and state.status != "failed":
                apart_pu, apart_mw = _difference_pu(state, flow).max(), flow.loss_mw - state.loss_mw
                check.vm_difference_pu = max(check.vm_difference_pu, float(apart_pu))
                check.loss_difference_mw = max(check.loss_difference_mw, abs(apart_mw))
        if outages:
            check.outages = outages.check(solvers, (hour, states))
    return checks


def _checked(
    engine: Engine, name: str, state: HourRecord, before: FlowStart | None
) -> tuple[Flow, list[str]]:
    """Return the engine's solution of a state, and how the record differs from it."""
    network, moment, setting = engine.network, state.moment, state.setting
    name = "OpenDSS" if network.grid.feeder else name
    # A power flow can have several solutions, and the stored one need only be one of them.
    for start in [*filter(None, [stored_start(network, state)]), before]:
        flow = engine.solve(moment.injections, setting, start)
        if not (causes := list(_differences(network, state, flow, name))):
            break
    if isinstance(engine, FeederFlow):
        allowed_mw = AGREEMENT_MW * max(float(np.abs(moment.injections.load_mva).sum()), 1.0)
        if flow.converged and not abs(left_mw := engine.imbalance_mw()) <= allowed_mw:
            causes.append(f"sources, loads and losses leave {left_mw:.3g} MW unbalanced")
    elif state.status != "failed":
        causes += imbalances(network, moment, setting, state.v_pu)
    causes += inverter_differences(network, moment, setting, flow)
    rates = hour_rates(network.system, state)
    return flow, [*causes, *cost_differences(network, rates, priced(network, moment, flow), name)]


def _difference_pu(hour: HourRecord, flow: Flow) -> Floats:
    """By bus: the distance between the complex voltages. An unsupplied bus counts as 0 pu."""
    stored_pu, found_pu = (np.where(np.isnan(v_pu), 0, v_pu) for v_pu in (hour.v_pu, flow.v_pu))
    return np.abs(stored_pu - found_pu)


def _differences(network: Network, hour: HourRecord, flow: Flow, engine: str) -> Iterator[str]:
    vm_min_pu, vm_max_pu = vm_range_pu(network, flow)
    figures = {
        "loss_mw": (hour.loss_mw, flow.loss_mw, AGREEMENT_MW),
        "unserved_mw": (hour.unserved_mw, flow.unserved_mw, AGREEMENT_MW),
        "vm_min": (hour.vm_min_pu, vm_min_pu, AGREEMENT_PU),
        "vm_max": (hour.vm_max_pu, vm_max_pu, AGREEMENT_PU),
    }
    if hour.status not in (possible := _possible_statuses(network, flow)):
        yield f"the status is {hour.status}, {engine}'s is {possible[0]}"
    for name, (stored, found, tolerance) in figures.items():
        if not is_close(stored, found, _AGREEMENT_SHARE, tolerance):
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
