from pathlib import Path
from typing import Annotated

from typer import Argument

from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say


def command(
    folder: Annotated[Path, Argument(help="The folder of a run, a comparison or a siting result.")],
) -> None:
    """Write report.html: one page, which works offline."""
    say(f"wrote {call_api('report', locals())}")
