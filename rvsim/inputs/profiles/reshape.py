"""Reshape wide and transposed tables to one row for each interval."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from rvsim.inputs.profiles import words
from rvsim.inputs.profiles.cells import JOIN, TIMES, CellKind, kinds_of, sample, to_plain_text
from rvsim.inputs.profiles.header import unique_names
from rvsim.inputs.profiles.sheet import Sheet

_SLOT = re.compile(r"(\D{0,16}?)(\d{1,4})(?:[abx*]|(\D{1,8}?))?(?: \(\d\))?", re.IGNORECASE)
# How many intervals a day can have, give or take a clock change, and their length in minutes.
DAY_SLOTS = {
    count: minutes
    for minutes in (5, 10, 15, 30, 60)
    for count in range(23 * 60 // minutes, 25 * 60 // minutes + 1)
}


def by_interval(sheet: Sheet) -> Sheet:
    """Return the sheet with one row for each interval. Most sheets are so already."""
    if _runs_sideways(sheet):
        sheet = _transposed(sheet)
    sheet = _with_whole_times(sheet)
    if len(sheet.names) < 24 or sheet.of_kind(CellKind.CLOCK):
        return sheet
    slots = _slots(sheet)
    others = [k for k in range(len(sheet.names)) if k not in slots]
    if not slots or any(_is_within_day(sheet, k) for k in others):
        return sheet
    return _melted(sheet, slots, [k for k in others if _tells_rows_apart(sheet, k)])


def _with_whole_times(sheet: Sheet) -> Sheet:
    """Copy down dates that stand only on a day's first row, and join AM or PM to its time."""
    columns = list(sheet.columns)
    for k in sheet.of_kind(*TIMES):
        if k + 1 == len(columns):
            break
        if (
            re.fullmatch(r"(?i)(?:[ap]m|\0)+", sample(columns[k + 1]))
            and sheet.kinds[k + 1] is CellKind.TEXT
        ):
            pairs = zip(sheet.cells(k), sheet.cells(k + 1), strict=True)
            columns[k : k + 2] = JOIN.join(map(" ".join, pairs)), JOIN * (len(sheet.lines) - 1)
        elif sheet.kinds[k] is CellKind.DATE and JOIN * 23 in columns[k]:
            dates = sheet.cells(k)
            for row, after in enumerate(sheet.cells(k + 1)):
                if row and not dates[row] and after[:1].isdigit():
                    dates[row] = dates[row - 1]
            columns[k] = JOIN.join(dates)
    return sheet if columns == sheet.columns else replace(sheet, columns=columns)


def _runs_sideways(sheet: Sheet) -> bool:
    """Whether the header holds dates, or times of day with the series' names down the side."""
    top = kinds_of(sheet.names[1:])
    dates = sum(kind in (CellKind.DATE, CellKind.MOMENT) for kind in top)
    named_rows = sheet.kinds[0] is CellKind.TEXT and not sheet.of_kind(*TIMES)
    return 2 * dates > len(top) or (named_rows and 2 * top.count(CellKind.CLOCK) > len(top))


def _transposed(sheet: Sheet) -> Sheet:
    rows = list(zip(*map(sheet.cells, range(len(sheet.names))), strict=True))
    rows = [row for row in rows if any(map(str.strip, row))]
    names = unique_names(["time", *(row[0].strip() for row in rows)], len(rows) + 1)
    times = (re.sub(r" \(\d\)$", "", name) for name in sheet.names[1:])
    columns = [JOIN.join(times), *(JOIN.join(row[1:]) for row in rows)]
    lines = np.full(len(sheet.names) - 1, sheet.lines[0])
    notices = (*sheet.notices, "the times run across the top")
    return replace(
        sheet, names=names, columns=columns, lines=lines, ragged_rows={}, notices=notices
    )


def _slots(sheet: Sheet) -> dict[int, str]:
    """Return the columns that are a day's intervals, each with its time of day or its number."""
    families: dict[object, dict[int, str]] = defaultdict(dict)
    bare = [re.sub(r" \(\d\)$", "", to_plain_text(name)) for name in sheet.names]
    for k, (name, kind) in enumerate(zip(bare, kinds_of(bare), strict=True)):
        if kind is CellKind.CLOCK:
            families[kind][k] = name
        elif (found := _SLOT.fullmatch(name)) and not words.LABEL(found[1]):
            families[found[1], found[3]][k] = found[2]
    if sheet.names[1] == "unnamed 2" and re.match(r"\d{8}|.*[-/]|.*\..*\.", sheet.cells(0)[0]):
        families[None] = {k: str(k) for k in range(1, len(bare))}  # a date, and no header
    full = [family for family in families.values() if len(family) in DAY_SLOTS]
    if not full or (len(full) > 1 and None not in families):
        return {}
    slots = full[-1]
    if any(re.fullmatch(r"\d{4}", label) for label in slots.values()):  # 1345 is 13:45
        return {k: f"{int(label) // 100}:{int(label) % 100:02}" for k, label in slots.items()}
    return slots


def _is_within_day(sheet: Sheet, column: int) -> bool:
    if sheet.kinds[column] is CellKind.MOMENT:
        return re.search(r"[ T](?!00|0:|12:00:00 AM)\d\d?:", sheet.columns[column]) is not None
    name = sheet.names[column]
    return sheet.kinds[column] is CellKind.NUMBER and (words.HOUR(name) or words.PERIOD(name))


def _tells_rows_apart(sheet: Sheet, column: int) -> bool:
    """Whether a column is a date or a label, and not a day's total or peak."""
    tests = (words.TIME, words.YEAR, words.MONTH, words.DAY, words.LABEL)
    number = sheet.kinds[column] in (CellKind.NUMBER, CellKind.BLANK)
    return not number or column == 0 or any(test(sheet.names[column]) for test in tests)


def _melted(sheet: Sheet, slots: dict[int, str], kept: list[int]) -> Sheet:
    count, labels = len(slots), list(slots.values())
    columns = [JOIN.join(JOIN.join([cell] * count) for cell in sheet.cells(k)) for k in kept]
    columns.append(JOIN.join(labels * len(sheet.lines)))
    columns.append(JOIN.join(map(JOIN.join, zip(*map(sheet.cells, slots), strict=True))))
    span = f"{sheet.names[min(slots)]} to {sheet.names[max(slots)]}"
    slot = "period of the day" if labels[0].isdigit() else "time of day"
    width = len(sheet.names)
    return replace(
        sheet,
        names=[*(sheet.names[k] for k in kept), slot, span.replace("unnamed", "column")],
        columns=columns,
        lines=np.repeat(sheet.lines, count),
        ragged_rows={
            row * count: cells for row, cells in sheet.ragged_rows.items() if cells > width
        },
        notices=(*sheet.notices, f"one row a day, in {count} columns"),
    )
