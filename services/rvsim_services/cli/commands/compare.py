from typing import Annotated, Any

from typer import Option

from rvsim_services.cli import lists, options
from rvsim_services.cli.output import notify, progress, say, say_table, warn


def command(
    scenario: options.Scenario,
    methods: Annotated[
        str, Option(help="Methods, separated by commas, or all.")
    ] = "three-stage,local,fixed",
    budgets: Annotated[
        str | None, Option(help="Run each method at each of these daily budgets, as 1,2,4,8.")
    ] = None,
    days: options.Days = 1,
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    variant: options.Variant = "refined",
    engine: options.Engine = "klu",
    stability: Annotated[bool, Option(help="Find each run's least load margin.")] = True,
    seed: options.Seed = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Replay the same days, forecasts and events under several methods."""
    from rvsim.inputs.scenario import load_study
    from rvsim.runs.compare import compare, entrants, method_names
    from rvsim.runs.run import new_folder
    from rvsim.runs.spec import make_spec
    from rvsim_actors.runtime import open_runtime

    study = load_study(scenario)
    specs = [
        make_spec(
            study, "replay", name, days=days, start=start, variant=variant, seed=seed, engine=engine
        )
        for name in method_names(methods)
    ]
    per_day = lists.numbers(budgets or "", "--budgets", "1,2,4,8")
    field = entrants(study, [(spec, None) for spec in specs], per_day)
    folder = out or new_folder(study.name, "compare")
    notify(study.notices)
    try:
        with progress(f"{study.name}, {len(field)} runs") as advance:
            result = compare(
                folder,
                field,
                lambda: open_runtime(runtime, address, workers),
                overwrite,
                stability,
                advance,
            )
    except KeyboardInterrupt:
        warn(f"stopped; the finished hours are kept. To go on, run it again with --out {folder}")
        raise
    _tell(result)
    say(f"results: {folder}")


def _tell(result: dict[str, Any]) -> None:
    from rvsim.runs.compare import table

    say("{scenario}: {steps} h; the relaxed yardstick is {relaxed_mwh:,.3f} MWh".format(**result))
    if result["common_hours"] < result["steps"]:
        say("losses and margins are of the {common_hours} h that every run solved".format(**result))
    say_table(*table(result))
