"""One power flow of a grid as its file gives it."""

from typing import Any

from rvsim.arrays import finite_or_none
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.result import vm_range_pu
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.baselines.file_controls import RegulatedFlow, regulated_flow


def flow_figures(
    grid: Grid, q_limits: bool = True, engine: EngineName = "klu", controls: bool = False
) -> dict[str, Any]:
    """Solve the grid and return its loss and voltages. A value that does not exist is None."""
    more: dict[str, Any] = {}
    if engine != "klu":
        grid.require_balanced(engine)
    if feeder := grid.feeder:  # its own controls acted when it was read
        system = System(grid, grid.tap_changers, grid.banks, inverters=feeder.inverters)
        network = Network(system)
        flow = make_engine(engine, network).solve(at_factor(grid), system.initial)
        more = {"unbalance_percent": feeder.unbalance_percent(flow.v_pu)}
        if controls:
            positions, out_of_band = system.positions(system.initial), system.first > system.last
            more["controls"] = _devices(RegulatedFlow(network, flow, positions, out_of_band))
    elif controls:
        regulated = regulated_flow(grid, q_limits, engine)
        network, flow, more = regulated.network, regulated.flow, {"controls": _devices(regulated)}
    else:
        network = Network(System.of_file(grid))
        solver = make_engine(engine, network)
        flow = solver.solve(at_factor(grid), network.system.initial, None, q_limits)
    vm_min, vm_max = vm_range_pu(network, flow)
    vm_pu = flow.vm_pu.tolist()
    return {
        "converged": flow.converged,
        "reason": flow.reason,
        "loss_mw": finite_or_none(flow.loss_mw),
        "unserved_mw": flow.unserved_mw,
        "vm_min": finite_or_none(vm_min),
        "vm_max": finite_or_none(vm_max),
        "vm": {str(number): finite_or_none(vm_pu[bus]) for number, bus in grid.bus_index.items()},
        **more,
    }


def _devices(regulated: RegulatedFlow) -> dict[str, dict[str, Any]]:
    system, positions = regulated.network.system, regulated.positions
    return {
        device.id: {
            "initial_position": device.steps.initial,
            "position": int(positions[k]),
            "value": float(value),
            "in_band": regulated.flow.converged and not regulated.out_of_band[k],
        }
        for k, (device, value) in enumerate(
            zip(system.devices, system.values(positions), strict=True)
        )
    }
