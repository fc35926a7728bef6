"""Check each inverter's Mvar against its rule and rating, without the engines' code for them."""

import math
from collections.abc import Iterator

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.result import Flow
from rvsim.grid.inverters import Inverter
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network

_SHARE_OF_RATING = 1e-4


def inverter_differences(
    network: Network, moment: Moment, setting: Floats, flow: Flow
) -> Iterator[str]:
    """`flow` is the checking engine's, so its voltages agree with the stored ones."""
    system, grid, vm_pu = network.system, network.grid, network.grid.unit_vm_pu(flow.vm_pu)
    orders = dict(zip(system.q_units.tolist(), setting[system.part["q"]], strict=True))
    for inverter in system.inverters if flow.converged else ():
        if not network.live_units[unit := inverter.unit]:
            continue
        p_mw, q_mvar = flow.gen_p_mw[unit], flow.gen_q_mvar[unit]
        label = grid.generator_labels[unit]
        if inverter.clips_mw and abs(p_mw) > (1 + _SHARE_OF_RATING) * inverter.rating_mva:
            yield f"inverter {label} gives {p_mw:.6g} MW, which is beyond its rating"
        most_mvar = math.sqrt(max(inverter.rating_mva**2 - p_mw**2, 0))
        if math.isnan(wanted_mvar := orders.get(unit, math.nan)):
            wanted_mvar = _by_its_mode(inverter, abs(p_mw), vm_pu[unit])
            wanted_mvar *= most_mvar / inverter.rating_mva if inverter.of_capability else 1
        right_mvar = min(max(wanted_mvar, -most_mvar), most_mvar)
        if not abs(q_mvar - right_mvar) <= _SHARE_OF_RATING * inverter.rating_mva:
            yield f"inverter {label} gives {q_mvar:.6g} Mvar; it should give {right_mvar:.6g}"


def _by_its_mode(inverter: Inverter, p_mw: float, vm_pu: float) -> float:
    if inverter.mode == "q_of_v":
        return inverter.rating_mva * float(np.interp(vm_pu, *np.transpose(inverter.curve)))
    points = inverter.curve if inverter.mode != "power_factor" else ((0, inverter.power_factor),)
    shares, factors = np.transpose(points)
    below_unity = np.interp(p_mw / inverter.rating_mva, shares, np.sign(factors) - factors)
    return math.copysign(p_mw * math.tan(math.acos(1 - abs(below_unity))), below_unity)
