"""What one state of the grid costs: in money for the scores, in MW-equivalents for the solvers."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.system import System


class Usage(NamedTuple):
    """The quantities that have a price. Each is a number, or an array for a batch of states."""

    loss_mw: Floats
    load_mw: Floats  # drawn by the constant-current and constant-impedance parts of the loads
    voltage_pu2: Floats  # the squared distance from the target, summed over the user's buses
    curtailed_mw: Floats


def usage(
    system: System,
    injections: Injections,
    setting: Floats,
    vm_pu: Floats,
    loss_mw: Floats | float,
    outages: Outages = INTACT,
) -> Usage:
    """`vm_pu` is NaN at a bus with no supply. It, `setting` and `loss_mw` may have batch axes."""
    grid, live = system.grid, np.isfinite(vm_pu)
    vm_pu = np.where(live, vm_pu, 0.0)
    _, current_mw, impedance_mw = injections.load_mva.real
    distance_pu = (vm_pu - system.weights.voltage_target_pu) * (live & grid.limited)
    units = system.p_units
    running = live[..., grid.generators.bus[units]] & ~np.isin(units, list(outages.generators))
    withheld_mw = np.fmax(
        system.available_mw(injections)[units] - setting[..., system.part["p"]], 0.0
    )
    return Usage(
        np.asarray(loss_mw, float),
        vm_pu @ current_mw + vm_pu**2 @ impedance_mw,
        (distance_pu**2).sum(axis=-1),
        (withheld_mw * (running & system.p_is_cap)).sum(axis=-1),
    )


def weighted_mw(system: System, used: Usage) -> Floats:
    """The solvers' objective for a state. With no `[objective]` it is the loss."""
    weights = system.weights
    return (
        weights.loss * used.loss_mw
        + weights.load * used.load_mw
        + weights.voltage_mw_per_pu2 * used.voltage_pu2
        + weights.curtailment * used.curtailed_mw
    )


def money_per_hour(system: System, used: Usage) -> dict[str, float]:
    """The cost of one state by kind, without moves. It is empty with no `[objective]`."""
    if (prices := system.objective) is None:
        return {}
    return {
        "loss": prices.loss_per_mwh * float(used.loss_mw),
        "load": prices.load_per_mwh * float(used.load_mw),
        "voltage": prices.voltage_per_pu2 * float(used.voltage_pu2),
        "curtailment": prices.curtailment_per_mwh * float(used.curtailed_mw),
    }
