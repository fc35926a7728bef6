from typing import Annotated

from typer import Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.summary import say_summary


def command(
    folder: options.RunFolder,
    method: Annotated[
        str | None, Option(help="Your MODULE:CLASS, if the run was begun with one.")
    ] = None,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Go on with a run that was stopped or killed. It ends as if nothing had happened."""
    say_summary(call_api("resume", locals()))
