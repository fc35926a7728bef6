"""N-1: the power flow after each of a list of outages, and the limits that it breaks.

Set points hold within the reactive limits, no device moves, and the slack is the system's.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.checker import Checker
from rvsim.flow.limits import LIMITS, LOADING, UNSERVED, VOLTAGE
from rvsim.flow.opening import variant
from rvsim.flow.outage_results import Findings, OutageResult, Trial, vm_limits_pu
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import quantities, vm_range_pu
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System


class PowerFlows(Protocol):
    """A system with a power flow solver for each set of outages."""

    system: System

    def flow(self, outages: Outages = INTACT) -> PowerFlow: ...


def together(one: Outages, other: Outages) -> Outages:
    return Outages(one.branches | other.branches, one.generators | other.generators)


def takes_effect(network: Network, out: Outages) -> bool:
    """Return whether any of these elements is still live."""
    branches, units = network.live_branches, network.live_units
    return any(branches[k] for k in out.branches) or any(units[k] for k in out.generators)


def try_outages(solvers: PowerFlows, trial: Trial) -> Findings:
    """Screen and solve a trial's outages. A screen leaves out those that are out already."""
    network = solvers.flow(trial.moment.outages).network
    results, cut_off_mw = {}, np.zeros(len(trial.outages))
    before_mw = network.unserved_mw(trial.moment.injections)
    for place, out in enumerate(trial.outages):
        if trial.near_pu is None or takes_effect(network, out):
            result, near = _alone(solvers, trial, out)
            cut_off_mw[place] = result.unserved_mw - before_mw
            if near:
                results[place] = result
    return Findings(results, cut_off_mw)


def with_added_mvar(
    power: PowerFlow, injections: Injections, added_mvar: Floats | None
) -> tuple[PowerFlow, Injections]:
    """Add Mvar by bus: a susceptance, or at a regulated bus a rise in its upper limit."""
    if added_mvar is None or not added_mvar.any():
        return power, injections
    regulated, load_mva = power.network.regulated, injections.load_mva.copy()
    load_mva[2] -= 1j * added_mvar * ~regulated
    power = variant(power)
    power.network.q_max_mvar = power.network.q_max_mvar + added_mvar * regulated
    return power, replace(injections, load_mva=load_mva)


@lru_cache(32)
def _checker(
    network: Network, kinds: tuple[str, ...], vm_pu: tuple[float, float] | None, percent: float
) -> Checker:
    bands = {
        VOLTAGE: vm_limits_pu(network.grid, vm_pu)[:, network.watched],
        LOADING: np.array([[-np.inf], [percent / 100]]),
    }
    return Checker(network, tuple(one for one in LIMITS if one.kind in kinds)).with_limits(bands)


def _alone(solvers: PowerFlows, trial: Trial, out: Outages) -> tuple[OutageResult, bool]:
    """Solve an outage on a network of its own, from every start. Also say whether it is near."""
    moment = trial.moment
    power = solvers.flow(together(moment.outages, out))
    network = power.network
    power, injections = with_added_mvar(power, moment.injections, trial.added_mvar)
    flow = power.solve(injections, trial.setting, trial.start, trial.q_limits)
    limited = quantities(network, flow)
    cut_off = solvers.flow(moment.outages).network.watched & ~network.live
    broken = _checker(network, trial.kinds, trial.vm_pu, trial.rating_percent).violations(limited)
    result = OutageResult(
        flow.converged,
        flow.reason,
        flow.loss_mw,
        flow.unserved_mw,
        *vm_range_pu(network, flow),
        float(limited.loading.max(initial=0)) if flow.converged else np.nan,
        network.grid.buses.number[cut_off].tolist(),
        broken,
        flow.start if trial.keep_states else None,
    )
    if trial.near_pu is None or not flow.converged:
        return result, True
    low_pu, high_pu = vm_limits_pu(network.grid, trial.vm_pu) + [[1], [-1]] * np.array(
        trial.near_pu
    )
    near = network.watched & ((flow.vm_pu < low_pu - 1e-4) | (flow.vm_pu > high_pu + 1e-4))
    return result, bool(near.any()) or any(one.kind != UNSERVED.kind for one in broken)
