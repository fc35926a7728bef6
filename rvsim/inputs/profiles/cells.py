"""Columns of cells, and what kind of thing a cell holds.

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


class Kind(Enum):
    BLANK = "blank"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "time of day"
    MOMENT = "date and time"
    TEXT = "text"


TIMES = (Kind.DATE, Kind.CLOCK, Kind.MOMENT)


def tidy(text: str) -> str:
    """Full-width digits, typographic dashes, odd spaces and Excel's `="..."` as plain ones."""
    if "=" in text:
        text = re.sub(r'="([^"\0]*)"', r"\1", text)
    if text.isascii():
        return text
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", text)).translate(_PLAIN)


def shapes(column: bytes) -> list[bytes]:
    return column.translate(_ZEROS).split(b"\0")


def blocks(text: str, between: str = JOIN) -> Iterator[str]:
    """Pieces small enough for the processor's cache, cut at a `between`, which is dropped."""
    start = 0
    while (end := text.find(between, start + _BLOCK_CHARS)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def coded_shapes(column: str) -> tuple[list[bytes], Ints]:
    """The column's shapes, and which of them each cell has."""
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
def kind_of(shape: bytes) -> Kind:
    text = shape.decode().strip()
    if len(text) > 100:
        return Kind.TEXT
    if _MISSING.fullmatch(text):
        return Kind.BLANK
    if number_form(text):
        return Kind.NUMBER
    if (form := time_form(shape)) is None:
        return Kind.TEXT
    return Kind.CLOCK if not form.date else Kind.MOMENT if form.clock else Kind.DATE


def kinds_of(cells: list[str]) -> tuple[Kind, ...]:
    return tuple(map(kind_of, shapes(tidy(JOIN.join(cells)).encode())))


def sample(column: str) -> str:
    """A few cells from every part of a column."""
    if len(column) <= 4000:
        return column
    windows = (column[at : at + 300] for at in range(0, len(column), len(column) // 11))
    return JOIN.join(window.partition(JOIN)[2].rpartition(JOIN)[0] for window in windows)


def column_kind(column: str) -> Kind:
    """What most of its cells hold. Spreadsheets write midnight as a bare date."""
    seen = Counter[Kind]()
    for part in (sample(column), column):
        for shape, cells in shape_counts(*coded_shapes(tidy(part))).items():
            seen[kind_of(shape)] += cells
        del seen[Kind.BLANK]
        if seen:
            most = max(seen, key=lambda kind: seen[kind] * (1 if kind is Kind.TEXT else 3))
            return Kind.MOMENT if most is Kind.DATE and seen[Kind.MOMENT] > 1 else most
    return Kind.BLANK


def shape_counts(known: list[bytes], codes: Ints) -> dict[bytes, int]:
    return dict(zip(known, np.bincount(codes).tolist(), strict=True))
