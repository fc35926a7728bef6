"""Price the checking engine's solution, without the code that scored the run."""

import math
from collections.abc import Iterator

import numpy as np

from rvsim.flow.result import Flow
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network

_SHARE, _MW, _PU2 = 1e-5, 1e-5, 1e-6  # what two power flows may differ by


def priced(network: Network, moment: Moment, flow: Flow) -> dict[str, float]:
    """The same keys as `rvsim.plant.balanced.state_rates`."""
    system, injections = network.system, moment.injections
    if (prices := system.objective) is None or not flow.converged:
        return {}
    units = system.curtailable[network.live_units[system.curtailable]]
    curtailed_mw = float((system.available_mw(injections)[units] - flow.gen_p_mw[units]).sum())
    vm_pu, (_, current_mva, impedance_mva) = flow.vm_pu, injections.load_mva
    drawn_mw = (current_mva * vm_pu + impedance_mva * vm_pu**2).real[network.live].sum()
    distance_pu = vm_pu[network.watched] - prices.voltage_target_pu
    return {
        "curtailed_mw": curtailed_mw,
        "cost_loss": prices.loss_per_mwh * flow.loss_mw,
        "cost_load": prices.load_per_mwh * float(drawn_mw),
        "cost_voltage": prices.voltage_per_pu2 * float(np.square(distance_pu).sum()),
        "cost_curtailment": prices.curtailment_per_mwh * curtailed_mw,
    }


def cost_differences(
    network: Network, stored: dict[str, float], found: dict[str, float], engine: str
) -> Iterator[str]:
    if (prices := network.system.objective) is None or not (stored and found):
        return
    tolerances = {
        "curtailed_mw": _MW,
        "cost_loss": _MW * prices.loss_per_mwh,
        "cost_load": _MW * prices.load_per_mwh,
        "cost_voltage": _PU2 * prices.voltage_per_pu2,
        "cost_curtailment": _MW * prices.curtailment_per_mwh,
    }
    for name, tolerance in tolerances.items():
        if not math.isclose(stored[name], found[name], rel_tol=_SHARE, abs_tol=tolerance):
            yield f"{name} is {stored[name]:.9g}, {engine}'s is {found[name]:.9g}"
