from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json, say_table

_SHOWN_ROWS = 45


def command(
    scenario: options.Scenario,
    method: Annotated[str, Option(help="elite-ga or linear-lp.")] = "elite-ga",
    investment: Annotated[float | None, Option(help="In place of the scenario's.")] = None,
    sweep: Annotated[str, Option(help="Also plan for these investments: 40,60,80,100.")] = "",
    front: Annotated[bool, Option("--front", help="Also find the cost-benefit front.")] = False,
    plan: Annotated[
        str | None, Option(help="Score this plan, as BUS=MVAR,BUS=MVAR, and search for none.")
    ] = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    variant: options.Variant = "refined",
    seed: options.Seed = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Choose where to build compensation, and how much."""
    table = call_api("site", locals())
    if json:
        say_json(figures_of(table, "sites"))
    else:
        _say_result(figures_of(table, "sites"), table.attrs["folder"])


def _say_result(result: dict[str, Any], folder: Path) -> None:
    from shlex import quote

    from rvsim.studies.siting.site import RESULT, WITH_BANKS, WITHOUT_BANKS

    for table in reversed(result.get("tables", ())):
        say(table["title"])
        say_table(table["columns"], ([*map(_cell, row)] for row in table["rows"][:_SHOWN_ROWS]))
        if len(table["rows"]) > _SHOWN_ROWS:
            say(f"and {len(table['rows']) - _SHOWN_ROWS} more in {RESULT}")
        say()
    say("{scenario} under {method}".format(**result))
    for site in result["sites"]:
        say(f"  {'bus ' + str(site['bus']):<9} {site['mvar']:g} Mvar")
    if not result["sites"]:
        say(f"  build nothing: {result['reason']}" if result.get("reason") else "  build nothing")
    say(f"  cost      {result['cost']:g}")
    say(f"  fitness   {_cell(result['fitness'])}")
    say(f"  results   {folder}")
    if result["sites"]:
        say("To see a day with the new banks, and without:")
        for name in (WITH_BANKS, WITHOUT_BANKS):
            say(f"  rvsim replay {quote(str(folder / name))}")


def _cell(value: Any) -> str:
    if value is None or value != value:
        return "-"
    return f"{value:.4f}" if isinstance(value, float) else str(value)
