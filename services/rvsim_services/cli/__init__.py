"""The `rvsim` command."""

import gc
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from rvsim import feedback
from rvsim.errors import InputError, RvsimError
from rvsim_services.cli import commands
from rvsim_services.cli.output import Terminal, warn


def _on_terminal(command: Callable[..., None]) -> Callable[..., None]:
    """Print the command's notices and progress, and after Ctrl-C how to go on."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with feedback.listening(Terminal()):
                command(**arguments)
        except KeyboardInterrupt as stop:
            for note in getattr(stop, "__notes__", ()):
                warn(note)
            raise typer.Exit(1) from None

    return run


def _say_version(asked: bool) -> None:
    if asked:
        from rvsim.version import VERSION

        typer.echo(f"rvsim {VERSION}")
        raise typer.Exit


def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_say_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def _app() -> typer.Typer:
    app = typer.Typer(
        help="Play a power grid hour by hour under a volt/var optimiser or your own controller.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}").command
        app.command(module.name)(_on_terminal(command))
    return app


def _stop_once(number: int, _frame: object) -> None:
    """End as on Ctrl-C. `timeout` sends SIGTERM twice, and the second must not cut that short."""
    signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def main() -> None:
    # The matrices are small and sparse: BLAS threads only get in the workers' way.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    gc.set_threshold(20_000)  # imports make many objects and little garbage
    signal.signal(signal.SIGINT, signal.default_int_handler)  # in the background too
    signal.signal(signal.SIGTERM, _stop_once)
    warnings.showwarning = lambda message, *_, **__: warn(f"warning: {message}")
    try:
        _app()()
    except KeyboardInterrupt:
        sys.exit(1)
    except InputError as error:
        for fault in error.faults:
            warn(f"error: {fault}")
        sys.exit(2)
    except (RvsimError, OSError) as error:
        warn(f"error: {error}")
        sys.exit(1)
    finally:
        gc.freeze()  # or Python spends a tenth of a short command on collecting as it ends
