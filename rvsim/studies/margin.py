"""The load margin of a grid as its file gives it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvsim.errors import Fault, InputError, option, refuse
from rvsim.flow.continuation import Collapse, NoMargin, trace
from rvsim.flow.curve import MARGIN, Curve
from rvsim.flow.growth import Supply, growth_of
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.stability import reserves_of, weakest_buses
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System

_WEAKEST = 10
_STATES = {1: "q_max", -1: "q_min", 0: "regulating"}


def collapse_of_grid(
    grid: Grid,
    q_limits: bool = True,
    growth: Supply = "proportional",
    buses: Sequence[int] | None = None,
    in_full: bool = True,
) -> Collapse:
    """Trace the PV curve to the collapse. Raise `InputError` if the grid has no margin."""
    if unknown := [bus for bus in buses or () if bus not in grid.bus_index]:
        causes = (f"the grid has no bus {bus}; name buses with load" for bus in unknown)
        raise InputError(*(Fault(grid.name, option("buses"), cause) for cause in causes))
    network, injections = Network(System.of_file(grid)), at_factor(grid)
    setting = network.system.initial
    flow = PowerFlow(network).solve(injections, setting, None, q_limits)
    direction = growth_of(network, injections, flow, growth, buses)
    try:
        return trace(
            Curve(network, injections, setting, direction, q_limits), flow, q_limits, in_full
        )
    except NoMargin as error:
        raise refuse(grid.name, "", str(error)) from None


def margin_figures(collapse: Collapse) -> dict[str, Any]:
    """Return the margin and its details as plain values, with the file's bus numbers."""
    curve, network, points = collapse.curve, collapse.curve.network, np.array(collapse.points)
    number, vm_pu = network.grid.buses.number.tolist(), points[:, curve.vm]
    reserves, weakest = reserves_of(collapse), weakest_buses(collapse)[:_WEAKEST].tolist()
    return {
        "load_margin": collapse.margin,
        "added_mw": collapse.margin * float(curve.growth.load_mva.real.sum()),
        "cause": collapse.cause,
        "reserve_mvar": reserves.system_mvar,
        "weakest_buses": [
            {"bus": number[bus], "vm_pu": vm_pu[0, bus], "critical_vm_pu": vm_pu[-1, bus]}
            for bus in weakest
        ],
        "limits": [
            {"bus": number[switch.bus], "load_margin": switch.margin, "state": _STATES[switch.to]}
            for switch in collapse.switches
            if network.watched[switch.bus]
        ],
        "generators": [
            {
                "bus": number[bus],
                "q_mvar": reserves.q_mvar[bus],
                "reserve_mvar": reserves.effective_mvar[bus],
                "participation": reserves.participation[bus],
                "state": _STATES[collapse.at_limit[bus]],
            }
            for bus in np.argsort(-reserves.participation, kind="stable")
            if network.regulated[bus] and network.watched[bus]
        ],
        "curves": {
            "load_margin": points[:, MARGIN],
            "vm": {str(number[bus]): vm_pu[:, bus] for bus in weakest},
        },
    }


def curve_table(collapse: Collapse) -> tuple[list[str], list[list[float]]]:
    """Return the columns and rows of a table of every supplied bus's PV curve."""
    network, points = collapse.curve.network, np.array(collapse.points)
    columns = ["load_margin", *(f"vm_{bus}" for bus in network.grid.buses.number[network.watched])]
    vm_pu = points[:, collapse.curve.vm][:, network.watched]
    return columns, np.column_stack([points[:, MARGIN], vm_pu]).tolist()
