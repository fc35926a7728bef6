"""Find a series' unit of power or energy, and convert it to MW.

The unit may stand in the header, the cells, a unit row or a unit column, but not in a title line.
Summed columns and a forecast are scaled to the first column's unit.
"""

import re
import unicodedata

from rvsim.arrays import Ints
from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.cells import CellKind
from rvsim.inputs.profiles.sheet import Sheet

_MW_IN = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "万k": 10.0}
_SPELLINGS = {"千瓦": "kW", "兆瓦": "MW", "кВт": "kW", "МВт": "MW"}
_PREFIXED = "(?:万k|[kmg])w"
_ANY = f"(?:{_PREFIXED}|w)h?"
# The most reliable pattern first: KW, WH and W are also parts of names.
_IN_A_HEADER = (
    rf"(?i)[\[(]({_ANY})(?![a-z])",
    rf"(?i)\bin ({_ANY})(?![a-z])",
    rf"(?i)(?<![a-z])({_PREFIXED}h|{_PREFIXED}$)(?![a-z])",
    r"(?<![A-Za-z])((?:万k|[kM])W|Wh)(?![A-Za-z])",
    r"(?<=[a-z])((?:[KMG]|k(?=W))[Ww]h?)$",
)
_OTHER_QUANTITY = re.compile(
    r"(?i)(?:/|\bper )\s*(?:m\^?2|sq|ft\^?2)|wh?[ .·]?m\^?-2|[ _]wh?[ _]?m2"
    r"|(?:[$€£¥]|\b(?:[a-z]{3}|ct?|p|k?g|t|\w*co2\w*))(?<!wh)\s*/\s*[kmg]wh"
    r"|[\[(](?:°.?|deg\w*|m/s|km/h|hpa|mm)[\])]|irradia|radiation|insolation"
)


def _standard_spelling(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:200]).strip()
    for spelt, unit in _SPELLINGS.items():
        text = text.replace(spelt, unit)
    text = re.sub("(?<=W)[·.*]?[hч时時]", "h", text)
    return re.sub(r"(?i)(?<=w)h\s*/\s*h(?![a-z])", "", text)  # MWh/h is a power


def in_header(header: str) -> str:
    found = (re.search(pattern, _standard_spelling(header)) for pattern in _IN_A_HEADER)
    return next((match[1] for match in found if match), "")


def in_cell(cell: str) -> str:
    """Return `kWh` for a cell that holds only `kWh`, `[kWh]`, `in kWh` or `kWh (import)`."""
    found = re.fullmatch(
        rf"(?i)[\[(]?(?:in )?({_ANY})[\]).]?(?: ?\(.*\))?", _standard_spelling(cell)
    )
    return found[1] if found else ""


def is_other_quantity(header: str) -> bool:
    """Whether the header's unit is no power or energy, even if it holds one: kW/m2, $/MWh, °C."""
    return _OTHER_QUANTITY.search(_standard_spelling(header)) is not None


def is_energy(unit: str) -> bool:
    return unit.lower().endswith("h")


def is_power(unit: str) -> bool:
    return unit.lower().endswith("w")


def in_mw(unit: str) -> float:
    """Return the MW in one of this unit. An energy is taken to be that of an hour."""
    return _MW_IN[unit.lower().partition("w")[0]]


def in_table(sheet: Sheet, column: int, first_row: int, rows: Ints) -> str:
    """Return the unit of these rows' values, from a row under the header or a column of units."""
    above = sheet.cells(column)[:first_row] if first_row else []
    if unit := next(filter(None, map(in_cell, above)), ""):
        return unit
    for k in sorted(sheet.of_kind(CellKind.TEXT), key=lambda k: (k < column, abs(k - column))):
        header = f" {words.normalised(sheet.names[k])} "
        if not words.UNIT(header):
            continue
        others = (
            words.normalised(sheet.names[n]) for n in sheet.of_kind(CellKind.NUMBER) if n != column
        )
        if any(f" {other} " in header for other in others):  # such as `Price unit`
            continue
        cells = sheet.cells(k)
        some = [in_cell(cells[row]) for row in rows[:: len(rows) // 8 + 1]]
        if unit := max(some, key=some.count):
            written = {cells[row] for row in rows} - {""}
            if odd := {cell for cell in written if in_cell(cell).lower() != unit.lower()}:
                first = next(row for row in rows if cells[row] in odd)
                raise sheet.fault(first, k, f"is not {unit}, as in other rows; use one unit")
            return unit
    return ""
