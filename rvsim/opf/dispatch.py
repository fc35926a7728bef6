"""What the units give in one hour, as far as that is known before the solve."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.grid.balance import Shares
from rvsim.grid.network import Network
from rvsim.opf.problem import Problem

_SAME_MVAR = 2e-4  # of an inverter's rating


class Dispatch(NamedTuple):
    """The units' output and the controls' ranges in one hour."""

    ranges: Floats  # (2, controls), with no NaN: a unit that is not dispatched is pinned
    setting: Floats  # at which `p_mw` and `q_mvar` are taken; NaN where a unit is not dispatched
    p_mw: Floats  # by unit
    q_mvar: Floats  # without the inverters' Q(U) curves
    shares: Shares | None = None  # of a shared slack, beyond `p_mw`


def dispatch_of(network: Network, problem: Problem, p_mw: Floats | None = None) -> Dispatch:
    """Take each `p` control at `p_mw`, or at the top of its range."""
    system, injections = network.system, problem.moment.injections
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


def curves_moved(network: Network, problem: Problem, hour: Dispatch, setting: Floats) -> Bools:
    """Return, by `p` control, whether the model took its capability curve at other MW.

    Most curves are rows of the model. These are not: a sharing plant's, and a static unit's whose
    Mvar is not free.
    """
    system, capability, q = network.system, network.grid.capability, network.system.part["q"]
    p_mw, q_mvar = network.dispatch(problem.moment.injections, setting)
    units, widest_mvar = capability.units, capability.widest_mvar[:, capability.units]
    limits_mvar = capability.at(p_mw)[:, units] - capability.at(hour.p_mw)[:, units]
    sharing = (network.sharing[network.grid.generators.bus] & network.regulating)[units]
    change_mvar = np.where(sharing, np.abs(limits_mvar).max(axis=0), (q_mvar - hour.q_mvar)[units])
    moved = np.zeros(len(p_mw), bool)
    moved[units] = np.abs(change_mvar) > _SAME_MVAR * np.abs(widest_mvar).max(axis=0)
    moved[system.q_units] &= ~(problem.low[q] < problem.high[q])
    return moved[system.p_units]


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
            network.dispatch(problem.moment.injections, s, vm_pu)[1] for s in (taken, setting)
        )
        moved[table.units] &= np.abs(after - before)[table.units] > _SAME_MVAR * table.rating_mva
        return moved[system.p_units]
    return np.zeros(len(system.p_units), bool)
