from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say


def command(
    folder: options.RunFolder,
    file: Annotated[
        Path, Argument(help="Ends in .json (pandapower), .m, .mat (MATPOWER) or .dss.")
    ],
    step: Annotated[int, Option(help="The hour, counted from 0 as in hours.csv.")],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write one hour of a run as a pandapower network, a MATPOWER case or an OpenDSS script."""
    call_api("export", locals())
    say(f"wrote step {step} of {folder} to {file}")
