"""The widest range of MW and Mvar that each generator can give in an hour, under any setting."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.injections import Injections
from rvsim.grid.inverters import InverterTable
from rvsim.grid.network import Network

_ANY = np.array([[-np.inf], [np.inf]])


def output_ranges(
    network: Network, injections: Injections, levels_mw: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the MW and the Mvar, each as (2, generators). A regulating unit's Mvar is 0 here.

    A control may also be left to follow its schedule. `levels_mw` is the range of a shared slack's
    level, as (2, islands); by default it is any.
    """
    system, units = network.system, network.grid.generators
    scheduled = network.dispatch(injections, system.initial)
    p_mw, q_mvar = (np.array([output, output]) for output in scheduled)
    ranges = np.array([system.low, system.high])

    def widen(output: Floats, kind: str, controlled: Ints) -> None:
        free = ~system.held[system.part[kind]]
        chosen, limits = controlled[free], ranges[:, system.part[kind]][:, free]
        output[:, chosen] = _hull(output[:, chosen], limits)

    widen(p_mw, "p", system.p_units)
    caps = system.curtailable
    p_mw[:, caps] = np.minimum(p_mw[:, caps], injections.gen_p_mw[caps])
    p_mw, table = np.clip(p_mw, -system.most_mw, system.most_mw), system.inverter_table
    q_mvar[:, table.units] = _mode_range_mvar(table, p_mw[:, table.units])
    capability, clipped = network.grid.capability, list(network.grid.clipped_units)
    curved, curve_mvar = capability.units, capability.over(*p_mw)
    moving = np.intersect1d(curved[p_mw[0, curved] < p_mw[1, curved]], clipped).astype(int)
    q_mvar[:, moving] = _hull(q_mvar[:, moving], curve_mvar[:, moving])
    unordered_mvar = q_mvar[:, curved]
    widen(q_mvar, "q", system.q_units)
    q_mvar[:, curved] = _hull(unordered_mvar, np.clip(q_mvar, *curve_mvar)[:, curved])
    most_mvar = table.capability_mvar(np.clip(0.0, *p_mw[:, table.units]))
    q_mvar[:, table.units] = np.clip(q_mvar[:, table.units], -most_mvar, most_mvar)
    if balance := network.balance:
        any_mw = np.repeat(_ANY, balance.islands, axis=1)
        p_mw = np.array([*map(balance.at_level, p_mw, any_mw if levels_mw is None else levels_mw)])
    else:
        p_mw[:, units.slack] = _ANY  # the plant puts no limit on a slack's MW
    unregulated = network.live_units & ~network.regulating
    return np.where(network.live_units, p_mw, 0.0), np.where(unregulated, q_mvar, 0.0)


def _mode_range_mvar(table: InverterTable, p_mw: Floats) -> Floats:
    """Return the least and most that each inverter's mode can ask for, over a range of its MW."""
    at_knots = np.array(
        [table.wanted_mvar(knot * table.rating_mva, knot) for knot in table.knots.T]
    )
    # Between two points of a power factor curve, Q/P lies between its values at them.
    sizes_mw = np.abs(table.knots.T) * table.rating_mva
    per_mw = np.array([table.wanted_mvar(at_mw, None) / at_mw for at_mw in sizes_mw + 1e-12])
    widest = np.vstack([per_mw * np.abs(p_mw).max(axis=0), np.zeros(len(table))])
    by_power = np.where(p_mw[0] == p_mw[1], table.wanted_mvar(p_mw[0], None), widest)
    return np.array(
        [np.where(table.q_of_v, end(at_knots, 0), end(by_power, 0)) for end in (np.min, np.max)]
    )


def _hull(first: Floats, second: Floats) -> Floats:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])
