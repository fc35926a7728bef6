"""The part of `rvsim init` that is particular to an unbalanced feeder."""

import numpy as np

from rvsim.flow.engines import make_engine
from rvsim.flow.result import loading
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.scenario.starter_operation import controls_head
from rvsim.inputs.scenario.toml_text import plural, toml_value
from rvsim.text import listed


def feeder_counts(grid: Grid) -> str:
    assert grid.feeder is not None
    loads = grid.loads
    parts = {
        "phase node": len(grid.bus_index),
        "load": len(set(loads.name)),
        "PV system": len(grid.feeder.inverters),
    }
    counts = ", ".join(plural(count, noun) for noun, count in parts.items())
    return (
        f"an unbalanced feeder: {counts} and {loads.s_mva.real @ loads.in_service:.6g} MW of load"
    )


def feeder_sections(
    source: str, grid: Grid, found: list[str], assumed: list[str]
) -> list[list[str]]:
    """Return `[grid]`, the devices and `[controls]`."""
    feeder = grid.feeder
    assert feeder is not None
    for noun, devices in (("regulator", grid.tap_changers), ("capacitor", grid.banks)):
        if devices:
            found.append(f"{plural(len(devices), noun)}: {listed(device.id for device in devices)}")
    if manual := [name for name, device in feeder.devices.items() if not device.controls]:
        assumed.append(
            f"optimisers may also switch {listed(manual)}, which no CapControl does; hold in "
            "[controls] keeps those that are fixed"
        )
    band = [float(x[feeder.loaded][0]) for x in (grid.buses.vm_min_pu, grid.buses.vm_max_pu)]
    assumed.append(f"each phase node with a load stays within {band[0]} to {band[1]} pu")
    network = Network(System.of_file(grid))
    flow = make_engine("klu", network).solve(at_factor(grid), network.system.initial)
    over = [feeder.branch_elements[k] for k in np.flatnonzero(loading(network, flow) > 1)]
    if over:
        assumed.append(
            f"ratings do not count, since the file itself overloads {listed(dict.fromkeys(over))}"
        )
    source_id = network.system.ids[0]
    return [
        [
            "[grid]",
            f"source = {toml_value(source)}",
            f"vm_pu = {band} # at each phase node that has a load",
            f"branch_limits = {str(not over).lower()} # NormAmps of lines and transformers",
        ],
        [
            *controls_head(assumed),
            '# hold = ["shunt:*"] # patterns of controls that no method moves',
            f"# release = {toml_value([source_id])} # lets methods move the source's voltage",
        ],
    ]


def feeder_inverters_section(grid: Grid, assumed: list[str]) -> list[str]:
    assert grid.feeder is not None
    if not grid.feeder.inverters:
        return []
    assumed.append("PV follows the file's own rules under fixed and local; optimisers set its Mvar")
    return ["[generators]", 'q_control = ["pv"] # else the optimisers leave them to those rules']
