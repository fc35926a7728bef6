from typing import Annotated, Any

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json

Days = Annotated[int | None, Option(min=1, help="Calendar days. Default: the hours of `plan`.")]

_SHOWN_STEPS = 24


def command(
    scenario: options.Scenario,
    days: Days = None,
    start: options.Start = None,
    tighten: options.Tighten = 0,
    seed: options.Seed = 0,
    json: options.Json = False,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Prove a lower bound on the loss and the cost of any schedule that keeps the limits."""
    figures = figures_of(call_api("bound", locals()), "hours")
    if json:
        say_json(figures)
    else:
        _say_result(figures)


def _say_result(figures: dict[str, Any]) -> None:
    steps, impossible = figures["steps"], figures["proven_infeasible_hours"]
    hours = f"the other {steps - impossible} hours" if impossible else f"{steps} hours"
    for status, sentence in (
        ("proven_infeasible", "it is proven that no setting meets the limits"),
        ("none_found", "no setting that meets the limits was found, but none is ruled out"),
    ):
        if found := [str(hour["step"]) for hour in figures["hours"] if hour["status"] == status]:
            listed = ", ".join(found[:_SHOWN_STEPS]) + ", ..." * (len(found) > _SHOWN_STEPS)
            say(f"in {len(found)} of {steps} hours {sentence}: steps {listed}")
    if impossible < steps:
        least = f"loses less than {figures['bound_mwh']:,.3f} MWh"
        if figures["bound_cost"] is not None:
            least += f", or costs less than {figures['bound_cost']:,.2f},"
        say(f"{figures['scenario']}: no schedule that keeps the limits {least} in {hours}")
    if figures["gap_percent"] is not None:
        gap = f"the bound is {figures['gap_percent']:.3f} % below it"
        say(f"the relaxed loss is {figures['relaxed_mwh']:,.3f} MWh; {gap}")
    say(f"proven with {figures['cones']}")
