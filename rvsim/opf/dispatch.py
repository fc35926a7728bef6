"""What the units give in one hour, as far as that is known before the solve."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.grid.network import Network
from rvsim.opf.problem import Problem

_SAME_MVAR = 2e-4  # of an inverter's rating


class Dispatch(NamedTuple):
    ranges: Floats  # (2, controls), with no NaN: a unit that is not dispatched is pinned
    setting: Floats  # at which `p_mw` and `q_mvar` are taken; NaN where a unit is not dispatched
    p_mw: Floats  # by unit
    q_mvar: Floats  # without the inverters' Q(U) curves


def dispatch_of(network: Network, problem: Problem, p_mw: Floats | None = None) -> Dispatch:
    """Take each `p` control at `p_mw`, or at the top of its range."""
    system, injections = network.system, problem.injections
    if not (
        len(system.p_units) or len(system.q_units) or system.inverters or network.grid.clipped_units
    ):
        ranges = np.array([problem.low, problem.high])
        return Dispatch(ranges, problem.high, injections.gen_p_mw, injections.gen_q_mvar)
    ranges = np.array(system.bounds_at(injections, problem.low, problem.high))
    setting, p, q = ranges[1].copy(), system.part["p"], system.part["q"]
    if p_mw is not None:
        setting[p] = p_mw
    outputs = network.dispatch(injections, setting)
    if system.inverters and len(system.p_units):
        # Curtailment frees Mvar, so the range of `q` is that at the least MW.
        least = problem.high.copy()
        least[p] = ranges[0, p]
        ranges[:, q] = np.array(system.bounds_at(injections, problem.low, least))[:, q]
    for kind, units, output in zip((p, q), (system.p_units, system.q_units), outputs, strict=True):
        idle = np.isnan(ranges[:, kind]) | ~network.live_units[units]
        ranges[:, kind] = np.where(idle, output[units], ranges[:, kind])
    return Dispatch(ranges, setting, *outputs)


def modes_moved(
    network: Network, problem: Problem, hour: Dispatch, setting: Floats, vm_pu: Floats
) -> Bools:
    """Return, by `p` control, whether its inverter's mode gives other Mvar at `setting`'s MW."""
    system, table, p = network.system, network.system.inverter_table, network.system.part["p"]
    moved = np.zeros(len(hour.p_mw), bool)
    moved[table.units] = True
    moved[system.q_units] &= np.isnan(setting[system.part["q"]])
    if (moved[system.p_units] & (np.abs(setting[p] - hour.setting[p]) > 1e-6)).any():
        taken = setting.copy()
        taken[p] = hour.setting[p]
        before, after = (
            network.dispatch(problem.injections, s, vm_pu)[1] for s in (taken, setting)
        )
        moved[table.units] &= np.abs(after - before)[table.units] > _SAME_MVAR * table.rating_mva
        return moved[system.p_units]
    return np.zeros(len(system.p_units), bool)
