from typing import Annotated

from typer import Option

from rvsim_services.cli import load_options, options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say


def command(
    grid: options.GridSource,
    load: Annotated[
        str | None, Option(metavar="FILE", help="A load file. Default: the built-in day curve.")
    ] = None,
    snapshots: Annotated[
        str | None,
        Option(
            metavar="PATTERN", help="Solved cases to replay: a folder, or 'day/*.raw' in quotes."
        ),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="The first snapshot's, if the files give none.")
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
    values: load_options.Values = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace scenario.toml.")] = False,
) -> None:
    """Write a commented scenario.toml for your grid, and say what was found and assumed."""
    written = call_api("init", load_options.load_keys(**locals()))
    for title in ("found", "assumed"):
        say(f"{title.capitalize()}:")
        for line in written[title]:
            say(f"  - {line}")
    say("Wrote {file}. Run it with: rvsim replay {file}".format(**written))
