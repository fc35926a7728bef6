"""The positions that keep a passive grid's voltages within their margins, hour by hour.

The least loss lies on a voltage limit, and with no plant to make up for a device's rounding, half
the nearest steps break it. A staircase that ignores this spends its moves, and has none left for
the repair. Each device's room is found alone, from the voltages' slopes in the first hour.
"""

from collections.abc import Sequence

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.margins import Margins, voltage_bands
from rvsim.flow.sensitivities import Sensitivities
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.opf.problem import Solution
from rvsim.opf.starts import flow_start
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.repair import no_bounds

_SLIGHT_PU = 1e-4  # a voltage may go this far into its margin

Hours = Sequence[tuple[Moment, Margins, Solution]]  # solved with continuous devices


def is_passive(system: System) -> bool:
    """Return whether a balanced grid has no unit but its slacks that regulates a voltage."""
    units = system.grid.generators
    return not system.grid.feeder and bool(np.isin(system.vm_buses, units.bus[units.slack]).all())


def safe_positions(solvers: SolverCache, hours: Hours) -> Floats:
    """Return the lowest and highest positions, (hours, 2, devices).

    An hour that breaks a limit at any position, or has other outages than the first, gets none.
    """
    system, (first, _, now) = solvers.system, hours[0]
    opf, devices = solvers.opf(first.outages), np.arange(len(system.devices))
    bounds, network = no_bounds(len(hours), len(devices)), opf.network
    if now.start is None:
        return bounds
    solved = flow_start(opf.layout, now.start.x)
    slopes = Sensitivities(network, first.injections, now.setting, solved).by_controls(devices)
    step_pu = slopes.vm_pu[network.watched] * system.step[devices]
    for k, (hour, margins, solution) in enumerate(hours):
        if solution.start is None or solution.needs_repair or hour.outages != first.outages:
            continue
        low_pu, high_pu = voltage_bands(network, margins)[1] - solution.start.x[opf.layout.vm]
        room_pu = np.maximum([-low_pu, high_pu], 0.0)[:, network.watched, None] + _SLIGHT_PU
        # By way of the step, then bus and device: the share of the room that one step takes.
        taken = np.maximum(step_pu / room_pu[::-1], -step_pu / room_pu)[::-1]
        steps = 1 / taken.max(axis=1, initial=1e-9)
        bounds[k] = system.relaxed_positions(solution.setting) + [[-1], [1]] * steps
    return bounds
