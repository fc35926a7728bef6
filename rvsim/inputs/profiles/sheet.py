"""Extract the table from a page, and hold it by columns."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rvsim.arrays import Ints
from rvsim.errors import InputError, nearest, refuse
from rvsim.inputs.profiles import padding
from rvsim.inputs.profiles.cells import JOIN, TIMES, CellKind, column_kind, kinds_of
from rvsim.inputs.profiles.header import find_header, repeats, unique_names
from rvsim.inputs.profiles.rows import RawSheet, open_pages
from rvsim.inputs.profiles.settings import FileOptions
from rvsim.inputs.profiles.words import names_a_time, normalised, option, quoted

_HEAD_ROWS = 200
_NAMED_TABLE_ROWS = 6  # enough to see a table's form, and too few to reach the next
_CHUNK_ROWS = 500  # few enough that the garbage collector has no work
_COLUMN_LIMIT = 20_000
_CELL_LIMIT = 200_000_000


@dataclass(frozen=True, eq=False)
class Sheet:
    """A load file's table as text, held by columns."""

    file: str
    names: list[str]
    columns: list[str]  # each joined by NUL
    lines: Ints  # by row, its line in the file
    separator: str = ""
    ragged_rows: dict[int, int] = field(default_factory=dict)  # the number of cells, by row
    notices: tuple[str, ...] = ()
    padded: bool = False  # runs of blanks part the cells, so a short row's columns are unknown
    title: str = ""  # the text above the header
    other_tables: tuple[int, ...] = ()  # the line on which each starts
    page: str = ""  # the name of the workbook's sheet

    @cached_property
    def kinds(self) -> list[CellKind]:
        return [column_kind(column) for column in self.columns]

    def of_kind(self, *kinds: CellKind) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind in kinds]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split(JOIN)

    def find(self, name: str, key: str) -> int:
        """Return the column of this name. Case, spacing and accents only break ties."""
        for form in (str.strip, normalised):
            found = [k for k, known in enumerate(self.names) if form(known) == form(name)]
            if len(found) == 1:
                return found[0]
        raise refuse(self.file, key, f"no one column is {name!r}; {nearest(name, self.names)}")

    def fault(self, row: int, column: int, cause: str) -> InputError:
        place = f"line {self.lines[row]}, column {self.names[column]!r}"
        return refuse(self.file, place, f"{self.cells(column)[row][:60]!r} {cause}")


def open_sheet(path: Path, layout: FileOptions, from_line: int = 0) -> Sheet:
    """Return the file's main table, or the table that starts on `from_line`."""
    pages = open_pages(path, layout.encoding)
    names = [page.name for page in pages]
    if layout.sheet is not None:
        if layout.sheet not in names:
            hint = nearest(layout.sheet, names) if any(names) else "this is not a workbook"
            raise refuse(path, "sheet", f"there is no sheet {layout.sheet!r}; {hint}")
        pages = [pages[names.index(layout.sheet)]]
    found = {page.name: table for page in pages if (table := _table(str(path), page, from_line))}
    # A sheet of notes beside the data has only a few rows.
    tables = {name: table for name, table in found.items() if _could_be_a_day(table)} or found
    if not tables:
        raise refuse(path, "", "no rows of numbers were found; a load file has times and loads")
    if len(tables) > 1:
        cause = f"several sheets hold a table: {quoted(list(tables))}; choose with "
        raise refuse(path, "", cause + option("sheet"))
    name, sheet = tables.popitem()
    notices = [f"read sheet {name!r}"] if name else []
    if others := [other for other in found if other != name]:
        notices[0] += f", and not {quoted(others)}; for another, set {option('sheet')}"
    if sheet.other_tables:
        lines = " and on line ".join(map(str, sheet.other_tables[:5]))
        notices.append(
            f"another table starts on line {lines}, and is not read; to read it instead, name a"
            f" column that only it has with {option('column')}"
        )
    return replace(sheet, notices=(*sheet.notices, *notices), page=name)


def _could_be_a_day(sheet: Sheet) -> bool:
    return len(sheet.lines) >= 23 or len(sheet.names) >= 23


def _table(file: str, page: RawSheet, from_line: int) -> Sheet | None:
    rows, line = iter(page.rows), 1
    while line < from_line and (skipped := next(rows, None)) is not None:
        line += _heights(file, [skipped], line)[0]
    head = list(islice(rows, _HEAD_ROWS))
    if (header := find_header(head, _NAMED_TABLE_ROWS if from_line else _HEAD_ROWS)) is None:
        return None
    names, first, notices = header.names, header.first_row, page.notices
    starts = line + np.cumsum([0, *_heights(file, head[:first], line)])
    body: Iterator[list[str]] = chain(head[first:], rows)
    padded = page.padded
    data = [head[k] for k in header.data_rows]
    if names and (full := padding.padded_row(names, data, page.separator)):
        body, padded = padding.without_padding(body, full), True
        names = [name for name in names if name]
        notices += ("empty cells only pad the columns, so names and values are paired in order",)
    elif names and data and all(padding.is_misaligned(names, row) for row in data):
        notices += ("some values stand under no name, and some names over no values",)
    width = max(len(names), 1) if names else max(map(len, head[first:]))
    if width > _COLUMN_LIMIT:
        raise refuse(file, "", f"the table has {width:,} columns; the limit is {_COLUMN_LIMIT:,}")
    columns, lines, ragged_rows = _body(file, body, width, int(starts[-1]))
    above = tuple(starts[header.tables_above].tolist())
    title = "\n".join(" ".join(row) for row in head[: max(first - 1, 0)])
    sheet = Sheet(
        file, unique_names(names, width), columns, lines, page.separator, ragged_rows, notices,
        padded, title, above,
    )  # fmt: skip
    return _until_next_table(sheet, names) if names and data else sheet


def _until_next_table(sheet: Sheet, header: list[str]) -> Sheet:
    """Cut the sheet at the first row below its data that is the header of another table."""
    key = next(iter(sheet.of_kind(*TIMES) or sheet.of_kind(CellKind.NUMBER)), 0)
    if not re.search(r"\0[^\d\0]+\0", sheet.columns[key]):
        return sheet
    cells, same = sheet.cells(key), normalised(header[key])
    data = [row for row, cell in enumerate(cells) if re.search(r"\d", cell)] or [0]
    rows = [
        row
        for row in sorted(set(range(data[0], data[-1])) - set(data))
        if cells[row].strip() and (normalised(cells[row]) == same or names_a_time(cells[row]))
    ]
    table = [[column[row] for row in rows] for column in map(sheet.cells, range(len(header)))]
    for row, names in zip(rows, map(list, zip(*table, strict=True)), strict=True):
        kinds = kinds_of(names)
        labelled = normalised(names[key]) == same or (
            kinds.count(CellKind.TEXT) > 1 and CellKind.NUMBER not in kinds
        )
        if labelled and not repeats(names, header):
            return replace(
                sheet,
                columns=[JOIN.join(sheet.cells(k)[:row]) for k in range(len(header))],
                lines=sheet.lines[:row],
                ragged_rows={k: count for k, count in sheet.ragged_rows.items() if k < row},
                other_tables=(*sheet.other_tables, int(sheet.lines[row])),
            )
    return sheet


def _body(
    file: str, rows: Iterator[list[str]], width: int, line: int
) -> tuple[list[str], Ints, dict[int, int]]:
    parts: list[list[str]] = []
    heights, ragged_rows = [np.zeros(1, np.int64)], dict[int, int]()
    first = line
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        done = len(parts) * _CHUNK_ROWS
        if done * width > _CELL_LIMIT:
            raise refuse(file, "", f"the table has more than {_CELL_LIMIT:,} cells, the limit")
        if set(map(len, chunk)) != {width}:
            ragged_rows |= {done + k: cells for k, cells in _fit(chunk, width)}
        cells = list(chain.from_iterable(chunk))
        parts.append([JOIN.join(cells[k::width]) for k in range(width)])
        tall = any("\n" in part for part in parts[-1])
        heights.append(np.array(_heights(file, chunk, line)) if tall else np.ones(len(chunk), int))
        line += int(heights[-1].sum())
    columns = [JOIN.join(column) for column in zip(*parts, strict=True)]
    return columns, first + np.cumsum(np.concatenate(heights))[:-1], ragged_rows


def _fit(rows: list[list[str]], width: int) -> Iterable[tuple[int, int]]:
    """Pad or cut the rows to `width`. Yield those that were short or had text past it."""
    for k, row in enumerate(rows):
        if len(row) < width or "".join(row[width:]).strip():
            yield k, len(row)
        row[width:] = []
        row.extend([""] * (width - len(row)))


def _heights(file: str, rows: list[list[str]], line: int) -> list[int]:
    """Return the number of lines that each row takes up."""
    heights: list[int] = []
    for row in rows:
        text = JOIN.join(row)
        if re.search(r"\n[^\n\0]*\d[^\n\0]*[,;\t|] ?-?\d", text):
            cause = "a quotation mark is not closed, so the next rows are taken for one cell"
            raise refuse(file, f"line {line + sum(heights)}", cause)
        heights.append(1 + text.count("\n"))
    return heights
