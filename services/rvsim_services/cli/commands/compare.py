from typing import Annotated, Any

from typer import Option

from rvsim.errors import refuse
from rvsim_services.cli import options
from rvsim_services.cli.output import notify, progress, say, say_table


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
    from rvsim.methods.registry import METHODS
    from rvsim.runs.compare import compare, entrants
    from rvsim.runs.run import new_folder
    from rvsim.runs.spec import make_spec
    from rvsim_actors.runtime import open_runtime

    study = load_study(scenario)
    names = METHODS if methods == "all" else _items(methods)
    specs = [
        make_spec(
            study, "replay", name, days=days, start=start, variant=variant, seed=seed, engine=engine
        )
        for name in names
    ]
    try:
        per_day = [int(item) for item in _items(budgets or "")]
    except ValueError:
        raise refuse("", "--budgets", f"write whole numbers, as 1,2,4,8, not {budgets!r}") from None
    field = entrants(study, [(spec, None) for spec in specs], per_day)
    folder = out or new_folder(study.name, "compare")
    notify(study.notices)
    with progress(f"{study.name}, {len(field)} runs") as advance:
        result = compare(
            folder,
            field,
            lambda: open_runtime(runtime, address, workers),
            overwrite,
            stability,
            advance,
        )
    _tell(result)
    say(f"results: {folder}")


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _tell(result: dict[str, Any]) -> None:
    from rvsim.runs.compare import table

    say("{scenario}: {steps} h; the relaxed yardstick is {relaxed_mwh:,.3f} MWh".format(**result))
    if result["common_hours"] < result["steps"]:
        say("losses and margins are of the {common_hours} h that every run solved".format(**result))
    say_table(*table(result))
