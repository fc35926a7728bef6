"""What commands print. Results go to standard output, the rest to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rvsim.feedback import Listener, Progress
from rvsim.text import visible

if TYPE_CHECKING:
    import pandas as pd

_BAR_SECONDS, _LINE_SECONDS = 0.1, 3.0


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    print(
        visible(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True
    )


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def warn(text: str) -> None:
    _write(text, sys.stderr)


def say_json(value: Any) -> None:
    from rvsim.writing import json_text

    print(json_text(value))


def figures_of(table: "pd.DataFrame", rows: str) -> dict[str, Any]:
    """Return a table of `rvsim.api` as plain values: its `attrs`, and its rows under `rows`."""
    from rvsim.writing import json_ready

    records = table.reset_index(drop=table.index.name is None).to_dict("records")
    attrs = {key: value for key, value in table.attrs.items() if key != "folder"}
    return json_ready(attrs | {rows: records})


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table, with the first column aligned left and the others right."""
    cells = [[visible(cell).replace("\n", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        right = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        say("  ".join([first.ljust(widths[0]), *right]).rstrip())


class Terminal(Listener):
    """Prints notices and progress on standard error: a bar on a terminal, and else lines."""

    names_flags = True

    def __init__(self) -> None:
        self._done = self._total = self._solves = 0
        self._fell_back_at: int | None = None  # the last `done` at which Ipopt took a solve over
        self._show: Callable[[], None] = lambda: None

    def notice(self, text: str) -> None:
        warn(f"note: {text}")

    def solved(self, count: int) -> None:
        self._solves += count
        self._show()

    def falling_back(self) -> None:
        self._fell_back_at = self._done
        self._show()

    def _advance(self, done: int, total: int) -> None:
        self._done, self._total = done, total
        self._show()

    @property
    def _counts(self) -> str:
        solves = f"{self._solves:,} solves" if self._solves else ""
        if self._fell_back_at in (self._done, self._done - 1):
            solves += " (falling back to Ipopt, which is slow)"
        return ", ".join(filter(None, [f"{self._done}/{self._total}" * bool(self._total), solves]))

    @contextmanager
    def progress(self, title: str) -> Iterator[Progress]:
        with self._bar(title) if sys.stderr.isatty() else self._lines(title) as (draw, seconds):
            due = time.monotonic() + seconds

            def show() -> None:
                nonlocal due
                if time.monotonic() >= due:
                    draw()
                    due = time.monotonic() + seconds

            self._show = show
            try:
                yield self._advance
            finally:
                self._show = lambda: None
                draw()

    @contextmanager
    def _bar(self, title: str) -> Iterator[tuple[Callable[[], None], float]]:
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TextColumn("{task.fields[counts]}", markup=False),
            bars.TimeElapsedColumn(),
        )
        console = Console(stderr=True)
        with bars.Progress(*columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task(visible(title), total=None, counts="")

            def draw() -> None:
                total = self._total or None
                bar.update(task, completed=self._done, total=total, counts=self._counts)

            yield draw, _BAR_SECONDS

    @contextmanager
    def _lines(self, title: str) -> Iterator[tuple[Callable[[], None], float]]:
        began = time.monotonic()
        yield (
            lambda: warn(f"{title}: {self._counts}, {time.monotonic() - began:.0f} s"),
            _LINE_SECONDS,
        )
