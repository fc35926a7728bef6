from typing import Annotated, Any

import typer

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json


def command(
    grid: options.GridSource,
    q_limits: options.QLimits = True,
    engine: options.Engine = "klu",
    controls: Annotated[
        bool, typer.Option("--controls", help="Let the file's own tap and shunt regulators act.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Solve one power flow of a grid as its file gives it."""
    figures = figures_of(call_api("flow", locals()), "vm")
    figures["vm"] = {str(row["bus"]): row["vm_pu"] for row in figures["vm"]}
    if json:
        say_json(figures)
    elif not figures["converged"]:
        say(f"{figures['grid']}: {figures['reason']}")
    else:
        buses = "phase nodes" if "unbalance_percent" in figures else "buses"
        say(f"{figures['grid']}: {len(figures['vm'])} {buses}, loss {figures['loss_mw']:.6f} MW")
        say(f"voltage from {figures['vm_min']:.6f} to {figures['vm_max']:.6f} pu")
        if "unbalance_percent" in figures:
            say(f"unbalance up to {figures['unbalance_percent']:.2f} %")
        if figures["unserved_mw"]:
            say(f"{figures['unserved_mw']:.3f} MW is cut off from every slack")
        if controls:
            _say_controls(figures["controls"])


def _say_controls(devices: dict[str, dict[str, Any]]) -> None:
    moved = {name for name, d in devices.items() if d["position"] != d["initial_position"]}
    say(f"devices with a regulator in the file: {len(devices)}, of which {len(moved)} moved")
    for name, device in devices.items():
        if name in moved or not device["in_band"]:
            path = f"position {device['initial_position']} to {device['position']}"
            value = (
                f"{device['value']:.6g} Mvar"
                if name.startswith("shunt")
                else f"ratio {device['value']:.6g}"
            )
            say(f"{name}: {path}, {value}" + ("" if device["in_band"] else ", still out of band"))
