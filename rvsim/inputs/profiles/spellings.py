"""Patterns for numbers, dates and times. They match shapes, in which every digit is 0."""

import re
from dataclasses import dataclass
from functools import lru_cache

Span = tuple[int, int]

_UNIT = r"(?P<unit> ?(?:%|[kmg]?wh?|pu))?"
_NUMBERS = {
    mark: re.compile(
        rf"'?[-+]?(?=[{mark}]?0)(?:0*|0{{1,3}}(?:[{group} ']000)+|0{{1,2}}(?:,00)+,000)"
        rf"(?:[{mark}]0*)?(?:e[-+]?0+)?{_UNIT}",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}

_MONTHS = (
    "jan|ene|gen|jän", "feb|f[eé]v", "mar|mär|mrz|mrt", "apr|avr|abr", "ma[yigj]|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ck]t|ott|out", "nov",
    "d[eé][cz]|dic",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}\.?"
_WEEKDAY = (
    r"(?:(?:mon?|tue?|wed?|thu?|fri?|sat?|sun?|di|mi|do|so)(?:[a-z]*(?:day|tag|woch))?\.?,? )?"
)
_SPACED_DATE = (
    r"(?=0000|00?[ _]00?[ _](?:0000|00 00?:))(?P<a>0+)[ _](?P<b>00?)[ _](?P<c>0000|00?)(?!0)"
)
_DATES = (
    r"(?P<a>0000|00?) ?[-/.年년] ?(?P<b>00?) ?[-/.月월] ?(?P<c>0000|00?)(?!0)[日일.]?",
    rf"(?P<a>0000|00?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>{_MONTH})[-/, ]*(?P<c>0000|00?)(?!0)",
    rf"(?P<month>{_MONTH})[-/ ](?P<a>00?)(?:st|nd|rd|th)?[-/, ]+(?P<c>0000|00)(?!0)",
    r"(?P<a>0000)(?P<b>00)(?P<c>00)(?=[t _:-]+0)",
    _SPACED_DATE,
    "",
)
# 2A and 2B, `DST` and `*` mark the hour that comes twice; the rows' order tells the same.
_CLOCK = (
    r"(?:(?P<before>上午|下午|午前|午後|오전|오후) ?)?(?P<hour>00?)[ab]?"
    r"(?:[:.h时時点]?(?P<minute>00)分?(?:[:.]?(?P<second>00)秒?(?:[.,](?P<part>0)0*)?)?|[h时時点])?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?(?: ?(?:uhr|dst|\*))?"
)
_SPACED_CLOCK = _CLOCK.replace("[:.", "[ _:.")  # only after a date that is parted so too
_OFFSET = r" ?\(?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?\)?"
_ZONE = rf"(?:{_OFFSET}(?:\[[\w/]+\])?| ?\(?(?P<zone>z|utc|gmt|[a-z]{{1,3}}t|mes?z)\)?)?"
_STAMPS = [
    re.compile(
        rf"'?{_WEEKDAY}{date}(?:(?:t|[ ,:_]+|-| - | at |(?<=日)){clock})?{_ZONE}"
        if date
        else rf"'?{_CLOCK}{_ZONE}",
        re.IGNORECASE,
    )
    for date in _DATES
    for clock in [_SPACED_CLOCK if date == _SPACED_DATE else _CLOCK]
]
_UNTIL = re.compile(r" ?(?:-|~|/|to|bis|至) ?", re.IGNORECASE)
# Hours east of UTC. IST is left out, and CST is trusted only beside CDT: they have two meanings.
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12,
    "nzdt": 13,
}  # fmt: skip


@dataclass(frozen=True)
class NumberForm:
    """How a number is written: its possible decimal marks, and its unit."""

    marks: str  # the decimal marks under which it is a number
    unit: str


@dataclass(frozen=True)
class TimeForm:
    """The byte positions of the date and time fields in a shape."""

    spans: dict[str, Span]
    month: int  # 0 unless it is a word
    half: str  # "a", "p" or ""
    sign: int  # of a numeric offset; 0 if there is none
    zone: str
    until: "TimeForm | None" = None  # an interval's end

    @property
    def date(self) -> bool:
        return "a" in self.spans

    @property
    def clock(self) -> bool:
        return "hour" in self.spans


def number_form(shape: str) -> NumberForm | None:
    found = {mark: match for mark, form in _NUMBERS.items() if (match := form.fullmatch(shape))}
    if not found:
        return None
    return NumberForm("".join(found), (next(iter(found.values()))["unit"] or "").strip())


@lru_cache(4096)
def time_form(shape: bytes) -> TimeForm | None:
    text = shape.decode()
    first, last = len(text) - len(text.lstrip()), len(text.rstrip())
    if last - first > 100:
        return None
    whole = _stamp(text, first, last)
    # `00:00-01:00` is an interval, and `...T00:00:00-05:00` has an offset.
    if whole and (whole.sign >= 0 or "second" in whole.spans or re.search("0T0", text)):
        return whole if whole.date or not re.fullmatch(r"[0abAB*\s]*", text) else None
    for dash in _UNTIL.finditer(text, first, last):
        start, end = _stamp(text, first, dash.start()), _stamp(text, dash.end(), last)
        if start and end and start.clock and end.clock and (start.date or not end.date):
            if whole and start.date and ":" not in text[dash.end() :]:
                break
            return TimeForm(start.spans, start.month, start.half, start.sign, start.zone, end)
    return whole


def _stamp(text: str, first: int, last: int) -> TimeForm | None:
    match = next(filter(None, (form.fullmatch(text, first, last) for form in _STAMPS)), None)
    if match is None:
        return None
    found = {name: part.lower() for name, part in match.groupdict().items() if part}
    spans = {
        name: (len(text[: match.start(name)].encode()), len(text[: match.end(name)].encode()))
        for name, part in found.items()
        if part[0] == "0"
    }
    months = (k for k, name in enumerate(_MONTHS, 1) if re.match(name, found.get("month", "")))
    half = found.get("half", "")
    if before := found.get("before"):
        half = "p" if before in ("下午", "午後", "오후") else "a"
    sign = {"+": 1, "-": -1, "": 0}[found.get("sign", "")]
    return TimeForm(spans, next(months, 0), half, sign, found.get("zone", ""))
