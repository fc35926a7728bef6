"""Columns of cells, and what kind of thing a cell holds.

A column is one string, its cells joined by NUL. A cell's *shape* is its text with every digit
made 0. A column has few shapes, so each is examined once and the digits are read in bulk.
"""

import re
import unicodedata
from collections import Counter
from enum import Enum
from functools import lru_cache

from rvsim.inputs.profiles.spellings import number_form, time_form

JOIN = "\0"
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
    count = Counter[Kind]()
    for part in (sample(column), column):
        for shape, cells in Counter(shapes(tidy(part).encode())).items():
            count[kind_of(shape)] += cells
        del count[Kind.BLANK]
        if count:
            most = max(count, key=lambda kind: count[kind] * (1 if kind is Kind.TEXT else 3))
            return Kind.MOMENT if most is Kind.DATE and count[Kind.MOMENT] > 1 else most
    return Kind.BLANK
