"""Tables whose columns are lined up with runs of spaces or tabs.

In such a table an empty cell is padding, and a missing value shows only by its position.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from rvsim.inputs.profiles.cells import TIMES, CellKind, kinds_of
from rvsim.inputs.profiles.words import names_a_time

_WORDS = re.compile(r"\S+(?: \S+)*")  # a cell between runs of two or more spaces


def spaces_to_tabs(text: str) -> str:
    """Replace each run of spaces by a tab, and give a missing value an empty cell."""
    lines = text.split("\n")
    rows = [_WORDS.findall(line) for line in lines]
    width = Counter(len(row) for row in rows if row).most_common(1)[0][0]
    full = next(
        line for line, row in zip(lines[::-1], rows[::-1], strict=True) if len(row) == width
    )
    for k, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if len(row) == width:
            full = line
        elif 1 < len(row) < width and row[0][0].isdigit():
            rows[k] = _placed(row, _spans(line), _spans(full))
    return "\n".join(map("\t".join, rows))


def is_misaligned(header: list[str], row: list[str]) -> bool:
    """Whether a value stands under no name while a name stands over no value."""
    names, values = set(_filled(header)), set(_filled(row))
    return bool(names - values) and any(k > min(names) for k in values - names)


def padded_row(header: list[str], rows: list[list[str]], separator: str) -> list[str] | None:
    """Return a full row if names and values must be paired in order, and not by position."""
    names = _filled(header)
    full = [row for row in rows if len(_filled(row)) == len(names) and _filled(row) != names]
    for row in full:
        if is_misaligned(header, row) and _is_padding(header, row, separator):
            return row
    # The header and the rows may also be indented differently. The time column shows that.
    place = next((n for n, k in enumerate(names) if names_a_time(header[k])), None)
    if place is not None and 2 * len(full) > len(rows):
        by_position = ["".join(row[names[place] :][:1]) for row in full]
        if _are_times([row[_filled(row)[place]] for row in full]) and not _are_times(by_position):
            return full[0]
    return None


def _is_padding(header: list[str], row: list[str], separator: str) -> bool:
    """Whether the empty cells part all cells, line them up on tab stops, or part tabbed names."""
    names, values = _filled(header), _filled(row)
    if any(all(b - a > 1 for a, b in pairwise(cells)) for cells in (names, values)):
        return True
    # A date's hour may stand in a column with no name.
    parted = names[-1] - names[0] >= len(names) and CellKind.DATE not in kinds_of(row)
    return separator == "\t" and (
        parted or any(_stops(header, n) == _stops(row, n) for n in (4, 8))
    )


def _are_times(cells: list[str]) -> bool:
    """Whether the cells are dates or times of day, or mostly count up by one."""
    if all(kind in TIMES for kind in kinds_of(cells)):
        return True
    numbers = [int(cell) for cell in cells if re.fullmatch(r"\s*[0-9]{1,9}\s*", cell)]
    return 2 * sum(b - a == 1 for a, b in pairwise(numbers)) > len(cells)


def without_padding(rows: Iterable[list[str]], full: list[str]) -> Iterator[list[str]]:
    """Drop the empty cells. A short row takes its positions from the last row as long as `full`."""
    width = len(_filled(full))
    for row in rows:
        cells = [cell for cell in row if cell.strip()]
        if len(cells) == width:
            full = row
        elif len(cells) < width:
            cells = _placed(cells, *([(k, k + 1) for k in _filled(one)] for one in (row, full)))
        yield cells


def _placed(
    cells: list[str], spans: list[tuple[int, int]], columns: list[tuple[int, int]]
) -> list[str]:
    """Put each cell in the one column that it overlaps. If any has none, the row stays short."""
    row = [""] * len(columns)
    for cell, (start, end) in zip(cells, spans, strict=True):
        under = [k for k, (left, right) in enumerate(columns) if start < right and left < end]
        if len(under) != 1 or row[under[0]]:
            return cells
        row[under[0]] = cell
    return row


def _filled(row: list[str]) -> list[int]:
    return [k for k, cell in enumerate(row) if cell.strip()]


def _spans(line: str) -> list[tuple[int, int]]:
    return [found.span() for found in _WORDS.finditer(line)]


def _stops(row: list[str], tab_width: int) -> list[int]:
    return [len("\t".join([*row[:k], ""]).expandtabs(tab_width)) for k in _filled(row)]
