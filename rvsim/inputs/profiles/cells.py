"""Classify cells and columns as numbers, times, text or blanks.

A column is one string, its cells joined by NUL. A cell's *shape* is its text with every digit
made 0. A column has few shapes, so each is examined once and the digits are read in bulk.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from itertools import count

import numpy as np

from rvsim.arrays import Ints
from rvsim.inputs.profiles.spellings import number_form, time_form

JOIN = "\0"
_BLOCK_CHARS = 32_000
_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_MISSING = re.compile(
    r"[-.?*/\s]*|#?n[./]?[ade]\.?|-?nan|null|none|nil|missing|no data|k\.? ?a\.?|#\w+[!?]|#div/0!"
    r"|<na>|\\n|无|空|缺失|欠測",
    re.IGNORECASE,
)
_PLAIN = {0x2212: "-", 0x2013: "-", 0x2014: "-", 0x2011: "-", 0x2019: "'", 0x301C: "~"}
_UNSEEN = re.compile("[\u200b-\u200f\u2060\ufeff]")


class CellKind(Enum):
    """What a cell of a load file holds."""

    BLANK = "blank"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "time of day"
    MOMENT = "date and time"
    TEXT = "text"


TIMES = (CellKind.DATE, CellKind.CLOCK, CellKind.MOMENT)


def to_plain_text(text: str) -> str:
    """Replace full-width digits, typographic dashes, odd spaces and Excel's `="..."`."""
    if "=" in text:
        text = re.sub(r'="([^"\0]*)"', r"\1", text)
    if text.isascii():
        return text
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", text)).translate(_PLAIN)


def shapes(column: bytes) -> list[bytes]:
    return column.translate(_ZEROS).split(b"\0")


def blocks(text: str, between: str = JOIN) -> Iterator[str]:
    """Split text at `between` into pieces that fit the processor's cache."""
    start = 0
    while (end := text.find(between, start + _BLOCK_CHARS)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def coded_shapes(column: str) -> tuple[list[bytes], Ints]:
    """Return the column's distinct shapes, and each cell's index among them."""
    codes, parts = defaultdict[bytes, int](count().__next__), []
    for block in blocks(column):
        shaped = block.encode().translate(_ZEROS) + b"\0"
        first = shaped[: shaped.index(0) + 1]
        if shaped == first * (cells := len(shaped) // len(first)):
            parts.append(np.full(cells, codes[first[:-1]]))
        else:
            parts.append(np.fromiter(map(codes.__getitem__, shaped[:-1].split(b"\0")), np.int64))
    return list(codes), np.concatenate(parts)


@lru_cache(4096)
def kind_of(shape: bytes) -> CellKind:
    text = shape.decode().strip()
    if len(text) > 100:
        return CellKind.TEXT
    if _MISSING.fullmatch(text):
        return CellKind.BLANK
    if number_form(text):
        return CellKind.NUMBER
    if (form := time_form(shape)) is None:
        return CellKind.TEXT
    return CellKind.CLOCK if not form.date else CellKind.MOMENT if form.clock else CellKind.DATE


def kinds_of(cells: list[str]) -> tuple[CellKind, ...]:
    return tuple(map(kind_of, shapes(to_plain_text(JOIN.join(cells)).encode())))


def sample(column: str) -> str:
    """Return a few cells from every part of a column."""
    if len(column) <= 4000:
        return column
    windows = (column[at : at + 300] for at in range(0, len(column), len(column) // 11))
    return JOIN.join(window.partition(JOIN)[2].rpartition(JOIN)[0] for window in windows)


def column_kind(column: str) -> CellKind:
    """Return the kind of most of a column's cells. Spreadsheets write midnight as a bare date."""
    seen = Counter[CellKind]()
    for part in (sample(column), column):
        for shape, cells in shape_counts(*coded_shapes(to_plain_text(part))).items():
            seen[kind_of(shape)] += cells
        del seen[CellKind.BLANK]
        if seen:
            most = max(seen, key=lambda kind: seen[kind] * (1 if kind is CellKind.TEXT else 3))
            return CellKind.MOMENT if most is CellKind.DATE and seen[CellKind.MOMENT] > 1 else most
    return CellKind.BLANK


def shape_counts(known: list[bytes], codes: Ints) -> dict[bytes, int]:
    return dict(zip(known, np.bincount(codes).tolist(), strict=True))
