"""Choose the load and its forecast among named series.

The load is the one column that is named like a load, and not like a forecast, a price or a
residual. A unit such as kW/m² or $/MWh rules a column out. Among several, it is the one that is the
sum of the others, or else the one named as a total. Columns named only by numbers are regions, and
are summed.

The forecast is the column named as a forecast of the same thing, day-ahead before others. If it was
not asked for, and has long gaps or is far from the load in size, `reader` leaves it out with a
notice.
"""

import re
from collections.abc import Callable

import numpy as np

from rvsim.arrays import Floats
from rvsim.inputs.profiles import units, words

Values = Callable[[str], Floats]
_MOST_PARTS = 200


def load_among(names: list[str], values: Values) -> list[str] | None:
    """Return the load's name, or several to sum, or None if the choice is unclear."""
    fit = [name for name in names if not words.NOT_LOAD(name) and "%" not in name]
    fit = [name for name in fit if len(names) == 1 or not units.is_other_quantity(name)]
    measured = [name for name in fit if not words.FORECAST(name)]
    if len(measured) > 1 and all(
        re.fullmatch(r"\d+(\.0)?", name) for name in measured
    ):  # regions or buses
        return [total] if (total := total_among(measured, values)) else measured
    for test in (words.LOAD, words.ACTUAL, words.POWER, units.in_header):
        if found := [name for name in measured if test(name)]:
            return _one_of(found, values)
    # No column is clearly named. `Load incl. losses` goes before a name that says nothing.
    qualified = [name for name in names if words.LOAD(name) and not words.FORECAST(name)]
    unlabelled = [[name for name in some if not words.LABEL(name)] for some in (measured, fit)]
    return _one_of(qualified or unlabelled[0] or unlabelled[1] or fit, values)


def _one_of(names: list[str], values: Values) -> list[str] | None:
    if len(names) == 1:
        return names
    totals = [name for name in names if words.TOTAL(name)]
    total = total_among(names, values) or (totals[0] if len(totals) == 1 else None)
    return [total] if total else None


def total_among(names: list[str], values: Values) -> str | None:
    """Return the series that is the sum of the others, to half a percent."""
    if not 3 <= len(names) <= _MOST_PARTS:
        return None
    table = np.array([values(name) for name in names])
    table = table[:, ~np.isnan(table).any(0)]
    if table.shape[1] < 2:
        return None
    top = int(table.sum(1).argmax())
    close = np.abs(table.sum(0) - 2 * table[top]) < 0.005 * np.abs(table[top])
    return names[top] if close.mean() > 0.9 else None


def forecasts_among(names: list[str], load: str) -> list[str]:
    """Return the forecasts that are named most like this load, preferring day-ahead ones."""
    found = [name for name in names if name != load and words.FORECAST(name)]
    found = [name for name in found if words.NOT_LOAD(name) == words.NOT_LOAD(load)]
    found = [n for n in found if units.is_other_quantity(n) == units.is_other_quantity(load)]
    if words.FORECAST(load):
        return []
    subject = _subject(load)
    same = [name for name in found if _subject(name) == subject]
    like = [name for name in found if not (_subject(name) and subject) and not words.NOT_LOAD(load)]
    near = [name for name in same if not words.OTHER_HORIZON(name)]
    day_ahead = [name for name in near or like if words.DAY_AHEAD(name)]
    return day_ahead or near or same or like


def _subject(name: str) -> set[str]:
    """Return a header's words but those for load, forecast and unit: `at`, or `wind`."""
    for common in (words.DAY_AHEAD, words.FORECAST, words.LOAD, words.ACTUAL, words.TOTAL):
        name = common.removed(name)
    name = words.VINTAGE.removed(name)
    return set(re.findall(r"[a-z]{2,}\d*|\b\d+\b", words.POWER.removed(name)))
