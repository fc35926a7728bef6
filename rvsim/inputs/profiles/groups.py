"""Select rows in files that have several for each time: one for each zone or quantity."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import nearest, refuse
from rvsim.feedback import listener
from rvsim.inputs.profiles import choice, words
from rvsim.inputs.profiles.cells import CellKind
from rvsim.inputs.profiles.settings import as_list
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.timeline import Timeline
from rvsim.inputs.profiles.words import option, quoted

EVERY = "*"


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows that are selected from a file with several for each time."""

    parts: list[Ints]  # each a series' rows; they are summed
    forecast: Ints | None = None  # the rows that hold the forecast, if rows do
    notices: tuple[str, ...] = ()


def split(
    sheet: Sheet,
    line: Timeline,
    rows: Ints,
    where: dict[str, str | list[str]],
    values: Floats,
    columns: list[str],
) -> Groups:
    parts = [rows]
    for name, wanted in where.items():
        column = sheet.find(name, "where")
        parts = [found for part in parts for found in _chosen(sheet, column, part, as_list(wanted))]
    times = line.stamps.day + line.stamps.clock
    keys = [k for k in range(len(sheet.names)) if _is_label(sheet, line, k, columns)]
    mixed = next((part for part in parts if keys and _repeats(times[part])), None)
    if mixed is None:
        return Groups(parts)
    tried = [(k, _by_label(sheet, k, mixed)) for k in keys]
    tried = [(k, groups) for k, groups in tried if 1 < len(groups) <= len(mixed) / 2]
    if not tried:
        return Groups(parts)  # the repeated times are dealt with later
    apart = [(k, g) for k, g in tried if not any(_repeats(times[part]) for part in g.values())]
    if len(parts) == 1:
        for column, groups in apart:
            if plain := _load_group(sheet.names[column], groups, times, values):
                return plain
    column, groups = (apart or tried)[0]
    name = sheet.names[column]
    one, every = (
        repr(f"{name}={label}" if listener().names_flags else {name: label})
        for label in (next(iter(groups)), EVERY)
    )
    cause = f"each time has a row for each of {quoted(list(groups))}; choose with"
    cause += f" {option('where', one)}, or sum them all with {every}"
    raise refuse(sheet.file, f"column {name!r}", cause)


def _is_label(sheet: Sheet, line: Timeline, column: int, columns: list[str]) -> bool:
    name, kind = sheet.names[column], sheet.kinds[column]
    if column in line.time_columns or name in columns or words.REPEAT_FLAG(name):
        return False
    return kind is CellKind.TEXT or (kind is CellKind.NUMBER and words.LABEL(name))


def _repeats(times: Ints) -> bool:
    """Whether more times repeat than a clock change explains."""
    return (np.diff(np.sort(times)) == 0).sum() > 0.3 * len(times)


def _by_label(sheet: Sheet, column: int, rows: Ints) -> dict[str, Ints]:
    cells, groups = sheet.cells(column), dict[str, list[int]]()
    for row in rows.tolist():
        groups.setdefault(cells[row].strip(), []).append(row)
    return {label: np.array(found) for label, found in groups.items()}


def _chosen(sheet: Sheet, column: int, rows: Ints, wanted: list[str]) -> list[Ints]:
    groups = _by_label(sheet, column, rows)
    if wanted == [EVERY]:
        return list(groups.values())
    for label in wanted:
        if label not in groups:
            cause = f"no row has {label!r} in {sheet.names[column]!r}; {nearest(label, groups)}"
            raise refuse(sheet.file, "where", cause)
    return [groups[label] for label in dict.fromkeys(wanted)]


def _load_group(name: str, groups: dict[str, Ints], times: Ints, values: Floats) -> Groups | None:
    """Return the group of rows that is named as the load, or is the total of the others."""
    labels, some = list(groups), np.unique(times[next(iter(groups.values()))])[:200]

    def at_some_times(label: str) -> Floats:
        known = dict(zip(times[groups[label]].tolist(), values[groups[label]], strict=True))
        return np.array([known.get(time, np.nan) for time in some.tolist()])

    measured = [label for label in labels if not (words.FORECAST(label) or words.NOT_LOAD(label))]
    named = [label for label in measured if words.LOAD(label) or words.ACTUAL(label)]
    load = named[0] if len(named) == 1 else choice.total_among(measured, at_some_times)
    if load is None:
        return None
    notices = [f"the rows where {name!r} is {load!r} are read; for others, set {option('where')}"]
    forecasts = choice.forecasts_among(labels, load)
    if len(forecasts) != 1:
        return Groups([groups[load]], None, tuple(notices))
    notices.append(f"the forecast is in the rows where {name!r} is {forecasts[0]!r}")
    return Groups([groups[load]], groups[forecasts[0]], tuple(notices))
