"""The `rvsim` command."""

import os
import pkgutil
import signal
import sys
import warnings
from importlib import import_module

import typer

from rvsim.errors import InputError, RvsimError
from rvsim_services.cli import commands
from rvsim_services.cli.output import warn

_TYPER_INTERRUPTED = 130


def _app() -> typer.Typer:
    app = typer.Typer(
        help="Play a power grid hour by hour under a volt/var optimiser or your own controller.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)
    return app


def main() -> None:
    # The matrices are small and sparse: BLAS threads only get in the workers' way.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    for stop in (signal.SIGINT, signal.SIGTERM):  # both end a run tidily, in the background too
        signal.signal(stop, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: warn(f"warning: {message}")
    try:
        _app()()
    except SystemExit as ended:
        sys.exit(1 if ended.code == _TYPER_INTERRUPTED else ended.code)
    except InputError as error:
        for fault in error.faults:
            warn(f"error: {fault}")
        sys.exit(2)
    except (RvsimError, OSError) as error:
        warn(f"error: {error}")
        sys.exit(1)
