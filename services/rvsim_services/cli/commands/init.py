import os
from pathlib import Path
from typing import Annotated

from typer import Option

from rvsim.errors import refuse
from rvsim_services.cli import load_options, options
from rvsim_services.cli.output import say

_FILE = Path("scenario.toml")


def command(
    grid: options.GridSource,
    load: Annotated[
        str | None, Option(metavar="FILE", help="A load file. Default: the built-in day curve.")
    ] = None,
    column: load_options.Column = None,
    forecast_column: load_options.ForecastColumn = None,
    where: load_options.Where = None,
    time_column: load_options.TimeColumn = None,
    date_order: load_options.DateOrder = None,
    stamps: load_options.Stamps = None,
    step_minutes: load_options.StepMinutes = None,
    timezone: load_options.Timezone = None,
    decimal: load_options.Decimal = None,
    encoding: load_options.Encoding = None,
    sheet: load_options.Sheet = None,
    max_gap_hours: load_options.MaxGapHours = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace scenario.toml.")] = False,
) -> None:
    """Write a commented scenario.toml for your grid, and say what was found and assumed."""
    arguments = dict(locals())
    from rvsim.inputs.profiles import LoadTable
    from rvsim.inputs.scenario.starter import starter
    from rvsim.runs.files import replacing

    keys = (key for key in LoadTable.model_fields if arguments.get(key) not in (None, []))
    reading = {key: arguments[key] for key in keys}
    if os.path.lexists(_FILE) and not overwrite:
        raise refuse(_FILE, "", "this file exists; move it away, or pass --overwrite")
    if load is None and reading:
        flag = "--" + next(iter(reading)).replace("_", "-")
        raise refuse("", flag, "this says how to read a load file; name one with --load")
    made = starter(grid, None if load is None else load_options.load_table(load, **reading))
    with replacing(_FILE) as file:
        file.write(made.text)
    for title, lines in (("Found", made.found), ("Assumed", made.assumed)):
        say(f"{title}:")
        for line in lines:
            say(f"  - {line}")
    say(f"Wrote {_FILE}. Run it with: rvsim replay {_FILE}")
