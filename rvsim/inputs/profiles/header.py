"""Find a table's header among the first rows of a page, and any tables above it.

Of several tables in one file or sheet, the one with the most numbers in the first 200 lines is
read, unless a column is asked for that only another has. A header that repeats, a day's title and a
subtotal start no new table.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.cells import TIMES, CellKind, kinds_of

Kinds = tuple[CellKind, ...]
_UNIT = re.compile(
    r"[\[(]?(?:in )?(?:万?[kmg]?(?:wh?|var?|v)|%|p\.?u\.?|°?c|number|-)?[\])]?", re.I
)
_TABLE_ROWS = 3  # fewer rows of numbers are part of a title


@dataclass(frozen=True)
class Header:
    """A table's column names, and where its data starts."""

    names: list[str]  # empty if the table has no header
    first_row: int  # the first row under the header
    data_rows: list[int]  # the rows under it that look like data
    tables_above: list[int]  # the row on which each starts


def find_header(head: list[list[str]], judged_rows: int) -> Header | None:
    """Return the header of the table that holds most of the numbers in the first `judged_rows`."""
    kinds = [kinds_of(row) for row in head]
    usual = _usual_kinds(kinds[:judged_rows])
    if usual is None:
        return None
    first, names = _header_above(kinds.index(usual), head, kinds, usual)
    data = [k for k, row in enumerate(kinds) if CellKind.NUMBER in row and _is_data(row, usual)]
    # The row found may repeat the header, or be a subtotal or a remark within the table. Of two
    # tables with the same form, the first is read.
    while names and (earlier := [k for k in data if k < first]):
        higher, other = _header_above(earlier[-1], head, kinds, usual)
        remark = not any(map(words.names_a_time, names)) and any(map(words.names_a_time, other))
        alike = [*map(bool, other)] == [*map(bool, names)] and other[0] == names[0]
        if higher >= first or not (remark or alike or repeats(names, other)):
            break
        first, names = higher, other
    under = [k for k in data if k >= first]
    return Header(names, first, under, _tables_in(kinds[: max(first - 1, 0)], usual))


def repeats(cells: list[str], names: list[str]) -> bool:
    """Whether a row repeats the header, or the upper row of a header of two."""
    mine, theirs = ([words.normalised(c).replace(" ", "") for c in row] for row in (cells, names))
    if [*filter(None, mine)] == [*filter(None, theirs)]:
        return True
    return any(theirs) and all(map(str.startswith, theirs, mine))


def unique_names(header: list[str], width: int) -> list[str]:
    """Return `width` column names, numbering those that are missing or repeated."""
    names, seen = [], Counter[str]()
    for k in range(width):
        name = re.sub(r"\s*\n\s*", " ", header[k]).strip("\ufeff# ") if header else ""
        name = name or f"unnamed {k + 1}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _usual_kinds(rows: list[Kinds]) -> Kinds | None:
    """Return the cell kinds of a data row: those of the rows that hold most of the numbers."""
    count = Counter(row for row in rows if CellKind.NUMBER in row or set(row) & set(TIMES))
    if not count:
        return None

    def weight(row: Kinds) -> tuple[bool, int, int]:
        typed = sum(kind is CellKind.NUMBER or kind in TIMES for kind in row)
        return CellKind.NUMBER in row, count[row] * typed, rows.index(row)

    return max(count, key=weight)


def _is_data(row: Kinds, usual: Kinds) -> bool:
    pairs = list(zip(row + (CellKind.BLANK,) * len(usual), usual, strict=False))
    if times := [kind in TIMES for kind, wanted in pairs if wanted in TIMES]:
        clocks = sum(kind in TIMES for kind, wanted in pairs if wanted is CellKind.NUMBER)
        return any(times) and not clocks
    numbers = {kind for kind, wanted in pairs if wanted is CellKind.NUMBER}
    return numbers - {CellKind.BLANK} == {CellKind.NUMBER}


def _header_above(
    start: int, head: list[list[str]], kinds: list[Kinds], usual: Kinds
) -> tuple[int, list[str]]:
    """Find the header above row `start`. Return the first data row and the column names."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in head[:start]]
    enough = max(
        min(2, len(usual) - 1), (sum(kind is not CellKind.BLANK for kind in usual) + 1) // 2
    )
    above = [k for k in range(start) if filled[k] >= enough and not _is_data(kinds[k], usual)]
    if full := [k for k in above if filled[k] > 1 and not head[k][0].startswith("#")]:
        above = [k for k in above if k <= full[-1]]  # not a comment under the header
    while len(above) > 1 and _is_broken_data(head[above[-1]], kinds[above[-1]], usual):
        above.pop()
    if not above:
        return next(k for k, row in enumerate(kinds) if row == usual or _is_data(row, usual)), []
    names = [cell.strip() for cell in head[above[-1]]]
    values = [name for name, kind in zip(names, usual, strict=False) if kind is CellKind.NUMBER]
    unclear = all(map(_UNIT.fullmatch, values)) or len(set(values)) < len(values)
    named = [name for name in names if name]
    padded = len(set(named)) == len(named) >= sum(kind is not CellKind.BLANK for kind in usual)
    if unclear and above[-1] - 1 in above and not (padded and "" in values):
        names = _joined(head[above[-1] - 1], names)
    return above[-1] + 1, names


def _is_broken_data(row: list[str], kinds: Kinds, usual: Kinds) -> bool:
    """Whether a row is data with a mistyped cell, which must not be taken for the header."""
    odd = [
        (c, u) for c, k, u in zip(row, kinds, usual, strict=False) if k not in (u, CellKind.BLANK)
    ]
    if len(odd) == 1 and kinds.count(CellKind.NUMBER) > 1 and not words.names_a_time(odd[0][0]):
        return odd[0][1] is CellKind.NUMBER
    return bool(odd) and all(re.match(r"\s*\d", cell) and wanted in TIMES for cell, wanted in odd)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """Join a header of two rows: names over units, or merged group names over names."""
    names, group = [], ""
    for k in range(max(len(upper), len(lower))):
        top, bottom = (row[k].strip() if k < len(row) else "" for row in (upper, lower))
        group = top or (group if bottom else "")
        names.append(f"{group} {bottom}".strip())
    return names


def _tables_in(rows: list[Kinds], usual: Kinds) -> list[int]:
    """Return the row above each run of rows that hold a series."""

    def holds_values(k: int) -> bool:
        filled = [kind for kind in rows[k] if kind is not CellKind.BLANK]
        return CellKind.NUMBER in filled and (
            filled[0] is CellKind.NUMBER or bool({*filled} & {*TIMES})
        )

    filled = [k for k, row in enumerate(rows) if set(row) - {CellKind.BLANK}]
    runs = [list(run) for holds, run in groupby(filled, holds_values) if holds]
    times = [k for k, kind in enumerate(usual) if kind in TIMES]
    return [
        filled[max(filled.index(run[0]) - 1, 0)]
        for run in runs
        if len(run) >= _TABLE_ROWS
        or (times and rows[run[0]][: times[-1] + 1] == usual[: times[-1] + 1])
    ]
