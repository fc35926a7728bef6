"""Parse a column's dates and times of day in bulk.

Day or month first goes to the order in which all dates exist and the days run on. Dates with points
have the day first. A lone `01/02/2024` is refused.
"""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.inputs.profiles.cells import CellKind, coded_shapes, kind_of, to_plain_text
from rvsim.inputs.profiles.sheet import Sheet
from rvsim.inputs.profiles.spellings import ZONE_HOURS, TimeForm, time_form
from rvsim.inputs.profiles.words import option

HOUR, DAY = 3600, 86_400
_PLACES = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # of the year, month and day
_FIRST_YEAR, _LAST_YEAR = 1900, 2199
_MONTH_STARTS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").view(int)
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """Each row's time in seconds: `day` from 1970 to its midnight, and `clock` from there."""

    ok: Bools
    day: Ints
    clock: Ints
    offset: Floats  # from UTC; NaN where none is given
    length: Ints  # of an interval; 0 where none is given
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, ok: Bools, day: Ints, clock: Ints, *notices: str) -> "Stamps":
        return cls(ok, day, clock, np.full(len(ok), np.nan), np.zeros(len(ok), np.int64), notices)


def calendar_days(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    """Return each date's midnight, and whether the date exists."""
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    ok = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    index = np.where(ok, (year - _FIRST_YEAR) * 12 + month - 1, 0)
    days = _MONTH_STARTS[index] + day - 1
    return days * DAY, ok & (days < _MONTH_STARTS[index + 1])


class _Digits:
    """Reads the fields of all cells that have one shape."""

    def __init__(self, data: np.ndarray, starts: Ints) -> None:
        self._data, self._starts = data, starts

    def field(self, form: TimeForm, name: str) -> Ints:
        value = np.zeros(len(self._starts), np.int16)
        for place in range(*form.spans.get(name, (0, 0))):
            value *= 10
            value += self._data[place:].take(self._starts) & 15
        return value.astype(np.int64)

    def clock(self, form: TimeForm) -> tuple[Ints, Bools]:
        hour, minute, second = (self.field(form, name) for name in ("hour", "minute", "second"))
        ok = (minute < 60) & (second < 60)
        if form.half:
            ok &= hour <= 12
            hour = hour % 12 + 12 * (form.half == "p")
        clock = hour * HOUR + minute * 60 + second
        if "second" in form.spans:  # a spreadsheet's 00:59:59.997
            clock += np.where(second >= 58, 60 - second, np.where(second <= 1, -second, 0))
        return clock, ok & (clock <= DAY)

    def offset(self, form: TimeForm) -> Floats | float:
        if not form.sign:
            return ZONE_HOURS.get(form.zone, np.nan) * HOUR
        seconds = self.field(form, "zone_hour") * HOUR + self.field(form, "zone_minute") * 60
        return form.sign * seconds.astype(float)


def read_stamps(sheet: Sheet, column: int, date_order: str | None) -> Stamps:
    text = to_plain_text(sheet.columns[column])
    data = np.frombuffer(text.encode(), np.uint8)
    starts = np.append(0, np.flatnonzero(data == 0) + 1)
    size = len(starts)
    stamps = Stamps.of(np.zeros(size, bool), np.zeros(size, np.int64), np.zeros(size, np.int64))
    date, loose = np.zeros((3, size), np.int64), np.zeros(size, bool)
    dated, zones = sheet.kinds[column] is not CellKind.CLOCK, set()
    for shape, rows in _by_shape(text).items():
        form = time_form(shape)
        if form is None or form.date != dated or kind_of(shape) is CellKind.NUMBER:
            continue
        cells = _Digits(data, starts[rows])
        stamps.clock[rows], stamps.ok[rows] = cells.clock(form)
        stamps.offset[rows] = cells.offset(form)
        zones.add(form.zone)
        if form.until:
            stamps.length[rows] = (cells.clock(form.until)[0] - stamps.clock[rows]) % DAY
        if dated:
            date[:, rows], loose[rows] = _date_fields(cells, form, date_order)
    if "cst" in zones and "cdt" not in zones:
        stamps.offset[:] = np.nan
    if not dated:
        return stamps
    day, exists, notices = _days(sheet, column, date, loose & stamps.ok, date_order)
    return Stamps(stamps.ok & exists, day, stamps.clock, stamps.offset, stamps.length, notices)


def _by_shape(column: str) -> dict[bytes, Ints | slice]:
    known, codes = coded_shapes(column)
    if len(known) == 1:
        return {known[0]: slice(None)}
    order = np.argsort(codes.astype(np.min_scalar_type(len(known))), kind="stable")
    return dict(zip(known, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _date_fields(cells: _Digits, form: TimeForm, order: str | None) -> tuple[list[Ints], bool]:
    """Return year, month and day, and whether their order is open, and so left as written."""
    a, c = cells.field(form, "a"), cells.field(form, "c")
    year_first = form.spans["a"][1] - form.spans["a"][0] == 4
    if not form.month:
        return [a, cells.field(form, "b"), c], not year_first
    month = np.full(len(a), form.month)
    short_year = form.spans["c"][1] - form.spans["c"][0] < 4
    return [a, month, c] if year_first or (short_year and order == "ymd") else [c, month, a], False


def _days(
    sheet: Sheet, column: int, date: Ints, loose: Bools, order: str | None
) -> tuple[Ints, Bools, tuple[str, ...]]:
    """Return the days under the date order in which most dates exist and are consecutive."""
    heads = np.flatnonzero(np.append(True, (date[:, 1:] != date[:, :-1]).any(0)))
    runs = np.diff(heads, append=len(loose))
    date, loose = date[:, heads], np.logical_or.reduceat(loose, heads)
    orders = [order or "dmy"] if order or not loose.any() else list(_PLACES)
    read = {o: calendar_days(*np.where(loose, date[list(_PLACES[o])], date)) for o in orders}
    most = max(exists.sum() for _, exists in read.values())
    read = {o: (day, exists) for o, (day, exists) in read.items() if exists.sum() == most}
    breaks = {o: (np.diff(np.unique(day[ok])) > DAY).sum() for o, (day, ok) in read.items()}
    best = [o for o in read if breaks[o] == min(breaks.values())]
    day, exists = read[best[0]]
    rivals = [o for o in read if (read[o][0] != day)[exists].any()]
    notices: tuple[str, ...] = ()
    if rivals:
        row = heads[np.argmax((read[rivals[0]][0] != day) & exists)]
        how, cell = option("date_order", "dmy, mdy or ymd"), sheet.cells(column)[row]
        # Nobody writes the month first with dots.
        if best[0] == "dmy" and "mdy" in best and "mdy" in rivals and "." not in cell[:4]:
            raise sheet.fault(row, column, f"may have the day or the month first; set {how}")
        taken = np.datetime64(int(np.repeat(day, runs)[row]) // DAY, "D")
        notices = (f"{cell!r} is taken to be on {taken}; if not, set {how}",)
    return np.repeat(day, runs), np.repeat(exists, runs), notices


def numeric_stamps(values: Floats, named: bool) -> Stamps | None:
    """Parse 20240131 with or without a time, Unix time, or a spreadsheet's day number.

    The last two look like any number, so they count only in a column `named` like a time.
    """
    ok = ~np.isnan(values)
    if not ok.any():
        return None
    usual = np.median(values[ok])
    whole = np.where(ok & (np.abs(values) < 1e15), values, 0).astype(np.int64)
    for scale in (1, 100, 10**4, 10**6):
        if 1950 <= usual / scale / 1e4 < 2100 and (scale != 100 or usual > 1.99e9):
            date, rest = whole // scale, whole % scale * (10**6 // scale)
            day, exists = calendar_days(date // 10**4, date // 100 % 100, date % 100)
            clock = rest // 10**4 * HOUR + rest // 100 % 100 * 60 + rest % 100
            if 2 * exists.sum() > ok.sum():
                return Stamps.of(exists & (date > 10**7) & (clock <= DAY), day, clock)
    for low, high, unit, zero in ((3e8, 5e9, 1, 0), (3e11, 5e12, 1e-3, 0), (2e4, 8e4, DAY, 25_569)):
        if named and low < usual < high and np.mean(values[ok] > low) > 0.9:
            ok &= (values > low) & (values < high)
            seconds = np.where(ok, (values - zero) * unit, 0)
            moment = (np.round(seconds / 60) * 60 if zero else np.round(seconds)).astype(np.int64)
            what = "a spreadsheet's day numbers" if zero else "Unix time"
            stamps = Stamps.of(ok, moment - moment % DAY, moment % DAY, f"the times are {what}")
            stamps.offset[:] = np.nan if zero else 0
            return stamps
    return None
