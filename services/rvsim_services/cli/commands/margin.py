from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json, say_table

Growth = Annotated[
    Literal["proportional", "reserve"],
    Option(help="Generators share the added load by their output, or by their reactive reserve."),
]
Buses = Annotated[str | None, Option(help="Grow only these buses' load, as in 4,12,16.")]
Curves = Annotated[Path | None, Option(help="Write every bus's PV curve to this CSV file.")]

_SHOWN_BUSES, _SHOWN_UNITS = 5, 12
_ENDS = {
    "nose": "the nose of the PV curve",
    "limit": "a generator's reactive limit, which causes a collapse",
    "voltage": "a voltage of 0.1 pu, with no nose before it",
}
_STATES = {"q_max": "most Mvar", "q_min": "least Mvar", "regulating": "set point"}


def command(
    grid: options.GridSource,
    q_limits: options.QLimits = True,
    growth: Growth = "proportional",
    buses: Buses = None,
    curves: Curves = None,
    json: options.Json = False,
) -> None:
    """Find how far the load can grow before the voltage collapses: 0.5 is by half."""
    figures = figures_of(call_api("margin", locals()), "weakest_buses")
    if json:
        say_json(figures)
    else:
        _say_result(figures["grid"], figures)


def _say_result(name: str, figures: dict[str, Any]) -> None:
    say(f"{name}: load margin {figures['load_margin']:.6f} ({figures['added_mw']:,.3f} MW more)")
    say(f"it ends at {_ENDS[figures['cause']]}")
    say(f"system reactive reserve {figures['reserve_mvar']:,.3f} Mvar")
    weakest = [
        (str(row["bus"]), f"{row['vm_pu']:.4f}", f"{row['critical_vm_pu']:.4f}")
        for row in figures["weakest_buses"][:_SHOWN_BUSES]
    ]
    limits = [
        (str(row["bus"]), _STATES[row["state"]], f"{row['load_margin']:.6f}")
        for row in figures["limits"]
    ]
    units = [
        (str(row["bus"]), f"{row['participation']:.4f}", f"{row['reserve_mvar']:,.3f}")
        for row in figures["generators"][:_SHOWN_UNITS]
    ]
    for header, rows in (
        (("weakest bus", "pu now", "pu at collapse"), weakest),
        (("generator bus", "goes to", "at margin"), limits),
        (("generator bus", "participation", "reserve Mvar"), units),
    ):
        if rows:
            say()
            say_table(header, rows)
