"""Read a column of numbers, with either decimal mark and any thousands mark."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.inputs.profiles.cells import (
    JOIN,
    CellKind,
    blocks,
    coded_shapes,
    kind_of,
    sample,
    shape_counts,
    to_plain_text,
)
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.spellings import NumberForm, number_form
from rvsim.inputs.profiles.words import option

_NO_VALUE = (-999.0, -9999.0, -99999.0, -999.9, -9999.9)
_EITHER_WAY = re.compile(rb"\s*[-+]?0{1,3}([.,])000(?![.,0eE]).*")  # 1.234 or 1,234


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column read as numbers, with the cells that hold none."""

    values: Floats  # NaN where there is none
    bad: Bools  # neither a number nor a way to say that there is none
    worded: Bools  # words in place of a value, such as a historian's `I/O Timeout`
    unit: str  # written in the cells
    notices: tuple[str, ...]


def read_numbers(sheet: Sheet, column: int, decimal: str | None) -> Numbers:
    text = to_plain_text(sheet.columns[column])
    known, codes = coded_shapes(text)
    count = shape_counts(known, codes)
    mark, notices = (decimal, ()) if decimal else _decimal_mark(sheet, column, count, codes)
    forms, units = _forms(count), Counter[str]()
    for shape, form in forms.items():
        units[form.unit] += count[shape] if form.unit else 0
    unit = max(units, key=units.__getitem__, default="")
    fitting = {s for s, form in forms.items() if mark in form.marks and form.unit in (unit, "")}
    good = np.array([shape in fitting for shape in known])[codes]
    blank = np.array([kind_of(shape) is CellKind.BLANK for shape in known])[codes]
    worded = np.array([_is_words(shape) for shape in known])[codes]
    for noise in filter(None, (unit, " ", "'", "," if mark == "." else ".")):
        text = text.replace(noise, "")
    cells = chain.from_iterable(block.split(JOIN) for block in blocks(text.replace(",", ".")))
    values = np.full(len(codes), np.nan)
    values[good] = np.fromiter(map(float, compress(cells, good.tolist())), float)
    bad = ~(good | blank) | (np.abs(values) > 1e100)
    values[bad] = np.nan
    if (negative := values < 0).any() and np.isin(values[negative], _NO_VALUE).all():
        notices += (f"{values[negative][0]:g} is taken to mean that there is no value",)
        values[negative] = np.nan
    return Numbers(values, bad, worded, unit, notices)


def _is_words(shape: bytes) -> bool:
    """Whether a cell has letters, and no digit but in a leading error code: `[-11059] No data`."""
    text = re.sub(r"^\s*\[-?0+\]", "", shape.decode())
    return kind_of(shape) is CellKind.TEXT and "0" not in text and any(map(str.isalpha, text))


def _forms(count: dict[bytes, int]) -> dict[bytes, NumberForm]:
    numbers = (shape for shape in count if kind_of(shape) is CellKind.NUMBER)
    return {shape: form for shape in numbers if (form := number_form(shape.decode().strip()))}


def _shown_mark(column: str, count: dict[bytes, int]) -> str | None:
    """Return the decimal mark, if some number can be read in one way only."""
    votes = Counter[str]()
    for shape, form in _forms(count).items():
        if len(form.marks) == 1:
            votes[form.marks] += count[shape]
    if votes:
        return max(votes, key=votes.__getitem__)
    small = re.search(r"\0[ -]*0([.,])\d", JOIN + column)
    return small[1] if small else None


def _decimal_mark(
    sheet: Sheet, column: int, count: dict[bytes, int], codes: Ints
) -> tuple[str, tuple[str, ...]]:
    """Find the decimal mark from the column, the other columns or the separator's convention."""
    unclear = [found for shape in count if (found := _EITHER_WAY.fullmatch(shape))]
    if not unclear and not any(b"," in shape or b"." in shape for shape in count):
        return ".", ()
    if (mark := _shown_mark(sheet.columns[column], count)) or not unclear:
        return mark or ".", ()
    parts = (to_plain_text(sample(sheet.columns[k])) for k in sheet.of_kind(CellKind.NUMBER))
    marks = {_shown_mark(part, shape_counts(*coded_shapes(part))) for part in parts} - {None}
    seen, row = unclear[0][1].decode(), int(np.argmax(codes == list(count).index(unclear[0][0])))
    hundreds = any(shape.strip() == b"000" for shape in count)  # 987 beside 1.012
    if len(marks) == 1 and not (hundreds and seen in marks):
        return str(marks.pop()), ()
    usual = {(",", "."): ".", (",", ","): ".", (";", ","): ",", ("\t", "."): ".", (" ", "."): "."}
    mark = usual.get((sheet.separator, seen))
    how = option("decimal", "'.' or ','")
    if mark is None or (hundreds and mark == seen):
        raise sheet.fault(row, column, f"may have a decimal or a thousands mark; set {how}")
    if (sheet.separator, seen) == (",", "."):
        return mark, ()
    role = "decimal" if mark == seen else "thousands"
    return mark, (
        f"{sheet.cells(column)[row]!r} is taken to have a {role} mark; if not, set {how}",
    )
