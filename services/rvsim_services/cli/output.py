"""What commands print. Results go to standard output, the rest to standard error."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rvsim.feedback import Listener, Progress

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def plain(text: str) -> str:
    """Return users' text with its control characters escaped, so that a terminal obeys none."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    print(
        plain(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True
    )


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def warn(text: str) -> None:
    _write(text, sys.stderr)


def say_json(value: Any) -> None:
    from rvsim.runs.files import json_text

    print(json_text(value))


def figures_of(table: "pd.DataFrame", rows: str) -> dict[str, Any]:
    """Return a table of `rvsim.api` as plain values: its `attrs`, and its rows under `rows`."""
    from rvsim.runs.files import json_ready

    records = table.reset_index(drop=table.index.name is None).to_dict("records")
    attrs = {key: value for key, value in table.attrs.items() if key != "folder"}
    return json_ready(attrs | {rows: records})


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table, with the first column aligned left and the others right."""
    cells = [[plain(cell).replace("\n", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        right = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        say("  ".join([first.ljust(widths[0]), *right]).rstrip())


class Terminal(Listener):
    """Prints notices and progress on standard error."""

    names_flags = True

    def notice(self, text: str) -> None:
        warn(f"note: {text}")

    @contextmanager
    def progress(self, title: str) -> Iterator[Progress]:
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(plain(title), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
