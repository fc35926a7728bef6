"""Tell the data rows under a header from notes, totals and mistyped rows."""

import re

import numpy as np

from rvsim.arrays import Ints
from rvsim.errors import refuse
from rvsim.inputs.profiles.cells import CellKind, kinds_of, to_plain_text
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.time_columns import NOT_A_TIME
from rvsim.inputs.profiles.timeline import Timeline
from rvsim.inputs.profiles.words import normalised, option


def data_rows(sheet: Sheet, line: Timeline) -> tuple[Ints, list[str]]:
    """Return the rows that have a time, and notices of the rows left out."""
    rows, notices = np.flatnonzero(line.stamps.ok), list[str]()
    if not line.columns:  # the rows' order tells the time, so only a footer can be left out
        text = sheet.cells(sheet.of_kind(CellKind.NUMBER)[0])
        while len(rows) > 1 and kinds_of([text[rows[-1]]]) == (CellKind.TEXT,):
            rows = rows[:-1]
            notices = [f"left out the rows with no number from line {sheet.lines[rows[-1] + 1]}"]
    elif len(rows) < len(sheet.lines):
        rows, notices = _without_untimed_rows(sheet, line, rows)
    ragged_rows = (
        np.intersect1d(rows, list(sheet.ragged_rows)).astype(int).tolist()
        if sheet.ragged_rows
        else []
    )
    if not sheet.separator:  # in a workbook, no value can spill into the next cell
        beside = [row for row in ragged_rows if sheet.ragged_rows[row] > len(sheet.names)]
        if 2 * len(beside) > len(rows):
            cause = "most rows have cells to the right of the header; give their column a name"
            raise refuse(sheet.file, f"line {sheet.lines[beside[0]]}", cause)
        if beside:
            first = sheet.lines[beside[0]]
            notices.append(f"left out the cells to the right of the table, from line {first}")
        ragged_rows = sorted(set(ragged_rows) - set(beside))
    for row in ragged_rows:
        if sheet.ragged_rows[row] > len(sheet.names):
            cause = (
                f"{sheet.ragged_rows[row]} cells under a header of {len(sheet.names)}; a value that"
            )
            cause += f" holds the separator {sheet.separator!r} needs quotation marks around it"
            raise refuse(sheet.file, f"line {sheet.lines[row]}", cause)
        if sheet.padded and sheet.ragged_rows[row] > len(line.columns):
            cause = (
                f"{sheet.ragged_rows[row]} cells under a header of {len(sheet.names)}, and their"
            )
            cause += " columns are not clear; write N/A for each missing value"
            raise refuse(sheet.file, f"line {sheet.lines[row]}", cause)
    if 0 < len(ragged_rows) < len(rows) and sheet.separator:  # a workbook omits empty cells
        first = sheet.lines[ragged_rows[0]]
        notices.append(
            f"{len(ragged_rows)} row(s) have fewer cells than the header, from line {first}"
        )
    return rows, notices


def _without_untimed_rows(sheet: Sheet, line: Timeline, rows: Ints) -> tuple[Ints, list[str]]:
    others, notices = np.flatnonzero(~line.stamps.ok).tolist(), []
    table = {row: list[str]() for row in others}
    for column in range(len(sheet.names)):
        cells = sheet.cells(column)
        for row in others:
            table[row].append(to_plain_text(cells[row]).strip())
    header, column = list(map(normalised, sheet.names)), line.columns[0]
    headers = {row for row in others if normalised(table[row][column]) == header[column]}
    others = [row for row in others if any(table[row]) and row not in headers]
    for row in others:
        times = [table[row][k] for k in line.columns]
        numbers = CellKind.NUMBER in kinds_of(
            [c for k, c in enumerate(table[row]) if k not in line.time_columns]
        )
        inside = not len(rows) or row < rows[-1]
        if (
            re.match(r"\d", times[0])
            and kinds_of(list(filter(None, table[row]))) != (CellKind.DATE,)  # a day's title
            and (numbers or inside)
            and not re.search("(?i)total|sum", " ".join(times))
        ):
            raise sheet.fault(row, line.columns[0], _bad_time_cause(times))
    if not len(rows):
        raise refuse(sheet.file, f"column {sheet.names[column]!r}", "no row has a time")
    if others:
        lines = np.unique(sheet.lines[others])
        first = " ".join(filter(None, table[others[0]]))[:40]
        notices.append(
            f"left out {len(lines)} row(s) with no time, from line {lines[0]}: {first!r}"
        )
    return rows, notices


def _bad_time_cause(times: list[str]) -> str:
    rest = f"with {' '.join(times[1:])[:40]!r} " if len(times) > 1 else ""
    order = f", or check {option('date_order')}" if re.match(r"\d\d?[-/.]", times[0]) else ""
    return rest + NOT_A_TIME + order
