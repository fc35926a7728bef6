"""The table inside a page: below its titles, under its header, by columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rvsim.arrays import Ints
from rvsim.errors import InputError, nearest, refuse
from rvsim.inputs.profiles.cells import JOIN, TIMES, Kind, column_kind, kinds_of
from rvsim.inputs.profiles.rows import Page, open_pages
from rvsim.inputs.profiles.settings import Layout
from rvsim.inputs.profiles.words import listed, option, spoken

_HEAD_ROWS = 200
_CHUNK_ROWS = 500  # few enough that the garbage collector has no work
_COLUMN_LIMIT = 20_000
_CELL_LIMIT = 200_000_000
_UNIT = re.compile(
    r"[\[(]?(?:in )?(?:万?[kmg]?(?:wh?|var?|v)|%|p\.?u\.?|°?c|number|-)?[\])]?", re.I
)


@dataclass(frozen=True, eq=False)
class Sheet:
    file: str
    names: list[str]
    columns: list[str]  # each joined by NUL
    lines: Ints  # by row, its line in the file
    separator: str = ""
    misfits: dict[int, int] = field(default_factory=dict)  # row -> its number of cells
    notices: tuple[str, ...] = ()

    @cached_property
    def kinds(self) -> list[Kind]:
        return [column_kind(column) for column in self.columns]

    def of_kind(self, *kinds: Kind) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind in kinds]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split(JOIN)

    def find(self, name: str, key: str) -> int:
        """The column of this name. Case, spacing and accents count only where they must."""
        for form in (str.strip, spoken):
            found = [k for k, known in enumerate(self.names) if form(known) == form(name)]
            if len(found) == 1:
                return found[0]
        raise refuse(self.file, key, f"no one column is {name!r}; {nearest(name, self.names)}")

    def fault(self, row: int, column: int, cause: str) -> InputError:
        place = f"line {self.lines[row]}, column {self.names[column]!r}"
        return refuse(self.file, place, f"{self.cells(column)[row][:60]!r} {cause}")


def open_sheet(path: Path, layout: Layout) -> Sheet:
    pages = open_pages(path, layout.encoding)
    names = [page.name for page in pages]
    if layout.sheet is not None:
        if layout.sheet not in names:
            hint = nearest(layout.sheet, names) if any(names) else "this is not a workbook"
            raise refuse(path, "sheet", f"there is no sheet {layout.sheet!r}; {hint}")
        pages = [pages[names.index(layout.sheet)]]
    tables = {page.name: table for page in pages if (table := _table(str(path), page))}
    if len(tables) > 1:  # notes beside the data have a few rows
        tables = {name: t for name, t in tables.items() if _could_be_a_day(t)} or tables
    if not tables:
        raise refuse(path, "", "no rows of numbers were found; a load file has times and loads")
    if len(tables) > 1:
        cause = f"several sheets hold a table: {listed(list(tables))}; choose with "
        raise refuse(path, "", cause + option("sheet"))
    return next(iter(tables.values()))


def _could_be_a_day(sheet: Sheet) -> bool:
    return len(sheet.lines) >= 23 or len(sheet.names) >= 23


def _table(file: str, page: Page) -> Sheet | None:
    rows = iter(page.rows)
    head = list(islice(rows, _HEAD_ROWS))
    kinds = [kinds_of(row) for row in head]
    usual = _usual_kinds(kinds)
    if usual is None:
        return None
    first, header = _header(head, kinds, usual)
    width = max(len(header), 1) if header else max(map(len, head[first:]))
    if width > _COLUMN_LIMIT:
        raise refuse(file, "", f"the table has {width:,} columns; the limit is {_COLUMN_LIMIT:,}")
    line = 1 + sum(_heights(file, head[:first], 1))
    columns, lines, misfits = _body(file, chain(head[first:], rows), width, line)
    notices = (*page.notices, *([f"read sheet {page.name!r}"] if page.name else []))
    return Sheet(
        file, unique_names(header, width), columns, lines, page.separator, misfits, notices
    )


def _usual_kinds(rows: list[tuple[Kind, ...]]) -> tuple[Kind, ...] | None:
    """What a row of data looks like: the kind of row that holds most of the numbers."""
    count = Counter(row for row in rows if Kind.NUMBER in row or set(row) & set(TIMES))
    if not count:
        return None

    def weight(row: tuple[Kind, ...]) -> tuple[bool, int, int]:
        typed = sum(kind is Kind.NUMBER or kind in TIMES for kind in row)
        return Kind.NUMBER in row, count[row] * typed, rows.index(row)

    return max(count, key=weight)


def _is_data(row: tuple[Kind, ...], usual: tuple[Kind, ...]) -> bool:
    pairs = list(zip(row + (Kind.BLANK,) * len(usual), usual, strict=False))
    if times := [kind in TIMES for kind, wanted in pairs if wanted in TIMES]:
        clocks = sum(kind in TIMES for kind, wanted in pairs if wanted is Kind.NUMBER)
        return any(times) and not clocks
    numbers = {kind for kind, wanted in pairs if wanted is Kind.NUMBER}
    return numbers - {Kind.BLANK} == {Kind.NUMBER}


def _header(
    head: list[list[str]], kinds: list[tuple[Kind, ...]], usual: tuple[Kind, ...]
) -> tuple[int, list[str]]:
    """The first row of data, and the names above it: none if the file has no header."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    enough = max(min(2, len(usual) - 1), (sum(kind is not Kind.BLANK for kind in usual) + 1) // 2)
    start = next((k for k, row in enumerate(kinds) if row == usual), 0)
    above = [k for k in range(start) if filled[k] >= enough and not _is_data(kinds[k], usual)]
    if full := [k for k in above if filled[k] > 1 and not head[k][0].startswith("#")]:
        above = [k for k in above if k <= full[-1]]  # not a comment under the header
    while len(above) > 1 and _is_broken_data(head[above[-1]], kinds[above[-1]], usual):
        above.pop()
    if not above:
        return next(k for k, row in enumerate(kinds) if row == usual or _is_data(row, usual)), []
    names = [cell.strip() for cell in head[above[-1]]]
    values = [name for name, kind in zip(names, usual, strict=False) if kind is Kind.NUMBER]
    unclear = all(map(_UNIT.fullmatch, values)) or len(set(values)) < len(values)
    if unclear and above[-1] - 1 in above:
        names = _joined(head[above[-1] - 1], names)
    return above[-1] + 1, names


def _is_broken_data(row: list[str], kinds: tuple[Kind, ...], usual: tuple[Kind, ...]) -> bool:
    """A first row with a slip in it must be refused later, not taken for the header."""
    odd = [(c, u) for c, k, u in zip(row, kinds, usual, strict=False) if k not in (u, Kind.BLANK)]
    return bool(odd) and all(re.match(r"\s*\d", cell) and wanted in TIMES for cell, wanted in odd)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """A header of two rows: names over units, or merged group names over names."""
    names, group = [], ""
    for k in range(max(len(upper), len(lower))):
        top, bottom = (row[k].strip() if k < len(row) else "" for row in (upper, lower))
        group = top or (group if bottom else "")
        names.append(f"{group} {bottom}".strip())
    return names


def unique_names(header: list[str], width: int) -> list[str]:
    names, seen = [], Counter[str]()
    for k in range(width):
        name = re.sub(r"\s*\n\s*", " ", header[k]).strip("\ufeff# ") if header else ""
        name = name or f"unnamed {k + 1}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _body(
    file: str, rows: Iterator[list[str]], width: int, line: int
) -> tuple[list[str], Ints, dict[int, int]]:
    parts: list[list[str]] = []
    heights, misfits = [np.zeros(1, np.int64)], dict[int, int]()
    first = line
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        done = len(parts) * _CHUNK_ROWS
        if done * width > _CELL_LIMIT:
            raise refuse(file, "", f"the table has more than {_CELL_LIMIT:,} cells, the limit")
        if set(map(len, chunk)) != {width}:
            misfits |= {done + k: cells for k, cells in _fit(chunk, width)}
        cells = list(chain.from_iterable(chunk))
        parts.append([JOIN.join(cells[k::width]) for k in range(width)])
        tall = any("\n" in part for part in parts[-1])
        heights.append(np.array(_heights(file, chunk, line)) if tall else np.ones(len(chunk), int))
        line += int(heights[-1].sum())
    columns = [JOIN.join(column) for column in zip(*parts, strict=True)]
    return columns, first + np.cumsum(np.concatenate(heights))[:-1], misfits


def _fit(rows: list[list[str]], width: int) -> Iterable[tuple[int, int]]:
    """Make the rows `width` long. Yields those that were short or had text past the header."""
    for k, row in enumerate(rows):
        if len(row) < width or "".join(row[width:]).strip():
            yield k, len(row)
        row[width:] = []
        row.extend([""] * (width - len(row)))


def _heights(file: str, rows: list[list[str]], line: int) -> list[int]:
    """The lines that each row takes up."""
    heights: list[int] = []
    for row in rows:
        text = JOIN.join(row)
        if re.search(r"\n[^\n\0]*\d[^\n\0]*[,;\t|] ?-?\d", text):
            cause = "a quotation mark is not closed, so the next rows are taken for one cell"
            raise refuse(file, f"line {line + sum(heights)}", cause)
        heights.append(1 + text.count("\n"))
    return heights
