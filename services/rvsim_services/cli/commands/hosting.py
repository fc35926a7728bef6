from typing import Annotated

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json, say_table


def command(
    scenario: options.Scenario,
    methods: Annotated[
        str, Option(help="Methods, separated by commas, or all.")
    ] = "fixed,local,three-stage",
    generators: Annotated[
        str | None,
        Option(help="Those that grow: buses, pv or wind. Default: all static ones but storage."),
    ] = None,
    days: options.Days = 1,
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    variant: options.Variant = "refined",
    engine: options.Engine = "klu",
    solver: options.Solver = "auto",
    seed: options.Seed = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Find how far static generation can grow before each method has a new violation hour."""
    table = call_api("hosting", locals())
    from rvsim.report.hosting import hosting_answer, hosting_cells

    result = figures_of(table, "methods")
    if json:
        say_json(result)
        return
    say_table(*hosting_cells(result))
    say(hosting_answer(result))
    say(f"results: {table.attrs['folder']}")
