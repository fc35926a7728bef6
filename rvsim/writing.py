"""Writing files, each whole or not at all."""

import csv
import json
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from rvsim.ownership import check_replaceable, is_result

Rows = Iterable[Sequence[Any]]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:#.12g}" if math.isfinite(value) else ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _naming(path: Path, draft: Path | None = None) -> Iterator[None]:
    """Put the file's name on an error that names no file, or only its draft."""
    try:
        yield
    except OSError as error:
        if error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield an unused name to write to. That file takes `path`'s place once it is complete."""
    draft = path.with_name(f".rvsim-{secrets.token_hex(8)}.part")
    try:
        with _naming(path, draft):
            yield draft
            sync(draft)  # or a power cut could leave the new name on an empty file
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[IO[str]]:
    """Open a text file for writing. The old one is replaced only once the new one is complete."""
    if is_result(path):
        check_replaceable(path)
    with drafting(path) as draft, draft.open("x", encoding="utf-8", newline="") as file:
        yield file


@contextmanager
def writing_csv(path: Path, columns: Sequence[str]) -> Iterator[Callable[[Rows], None]]:
    """Yield a function that adds rows, so that one pass can fill several files."""
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")

        def add(rows: Rows) -> None:
            with _naming(path):
                writer.writerows(map(_cell, row) for row in rows)

        add([columns])
        yield add


def write_csv(path: Path, columns: Sequence[str], rows: Rows) -> None:
    with writing_csv(path, columns) as add:
        add(rows)


def json_ready(item: Any) -> Any:
    """Return `item` in strict JSON's types: arrays become lists, and NaN becomes None."""
    if isinstance(item, dict):
        return {key: json_ready(entry) for key, entry in item.items()}
    if hasattr(item, "tolist"):
        item = item.tolist()
    if isinstance(item, list | tuple):
        return [json_ready(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def json_text(value: Any) -> str:
    return json.dumps(json_ready(value), indent=2)


def write_json(path: Path, value: Any) -> None:
    with replacing(path) as file:
        file.write(json_text(value) + "\n")


def write_json_list(path: Path, items: Iterable[Any]) -> None:
    """Write a list with an item on each line, holding only one in memory at a time."""
    with replacing(path) as file:
        file.write("[")
        for number, item in enumerate(items):
            file.write(",\n" * bool(number) + json.dumps(json_ready(item)))
        file.write("]\n")
