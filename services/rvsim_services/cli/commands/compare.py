from pathlib import Path
from typing import Annotated

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_table


def command(
    scenario: options.Scenario,
    methods: Annotated[
        str, Option(help="Methods or your own MODULE:CLASS, separated by commas; or all.")
    ] = "three-stage,local,fixed",
    with_: Annotated[
        list[Path] | None,
        Option("--with", metavar="DIR", help="Rank this stored run too. May be repeated."),
    ] = None,
    budgets: Annotated[
        str | None, Option(help="Run each method at each of these daily budgets, as 1,2,4,8.")
    ] = None,
    days: options.Days = 1,
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    variant: options.Variant = "refined",
    engine: options.Engine = "klu",
    solver: options.Solver = "auto",
    stability: Annotated[bool, Option(help="Find each run's least load margin.")] = True,
    seed: options.Seed = 0,
    seeds: Annotated[
        int, Option(min=1, help="Run each method under this many seeds, and give mean and spread.")
    ] = 1,
    bound: Annotated[
        bool, Option("--bound", help="Prove how much of all that could be saved each run took.")
    ] = False,
    tighten: options.Tighten = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Replay the same days, forecasts and events under several methods."""
    table = call_api("compare", locals())
    from rvsim.report.ranking import bound_sentence, comparison_cells, pair_cells, spread_cells
    from rvsim.report.verdict import verdict

    result = figures_of(table, "runs")
    relaxed = "-" if result["relaxed_mwh"] is None else f"{result['relaxed_mwh']:,.3f}"
    say(f"{result['scenario']}: {result['steps']} h; the relaxed loss is {relaxed} MWh")
    if result["common_hours"] < result["steps"]:
        say("losses and margins are of the {common_hours} h that every run solved".format(**result))
    say_table(*comparison_cells(result))
    if "spread" in result:
        say(f"\nmean ± standard deviation over {seeds} seeds")
        say_table(*spread_cells(result))
    if result.get("pairs"):
        say("")
        say_table(*pair_cells(result))
    say(verdict(result).text)
    for sentence in filter(None, [result["split"], bound_sentence(result)]):
        say(sentence)
    say(f"results: {table.attrs['folder']}")
