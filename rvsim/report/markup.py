"""The pieces of a page. Whatever is not `Html` is text, and is escaped."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from rvsim.text import visible

MOST_ROWS = 300
_MOST_CHARACTERS = 2000


class Html(str):
    """Markup that is ready for the page."""


def text(value: object) -> str:
    """Return text with the characters escaped that would hide or reorder their neighbours."""
    whole = visible(str(value))
    return whole if len(whole) <= _MOST_CHARACTERS else whole[:_MOST_CHARACTERS] + "…"


def joined(*children: object) -> Html:
    return Html("".join(c if isinstance(c, Html) else escape(text(c)) for c in children))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """Return an element. `class_` is written `class`, and attributes of None are left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(text(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{joined(*children)}</{name}>")


def data(value: object, **attributes: object) -> Html:
    """Return JSON for the page's script. With no `<` in it, nothing can end its block."""
    written = json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    return tag("script", Html(written), type="application/json", **attributes)


def section(title: str, *children: object) -> Html:
    """Return a titled section, or nothing if it is empty."""
    body = joined(*children)
    return tag("section", tag("h2", title), body) if body else body


def note(words: str) -> Html:
    return tag("p", words, class_="note") if words else Html()


def bullets(lines: Sequence[str]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines[:MOST_ROWS])) if lines else Html()


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{round(count, 2):,.10g} {noun if count == 1 else plural or noun + 's'}"


def figure_text(value: Any) -> Any:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.7g}" if abs(value) < 1e6 else f"{value:,.0f}"
    return value


def table(
    title: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[Any]],
    total: int = 0,
    rest: str = "",
    figures: bool = False,
) -> Html:
    """Return a table. `rows` are the first of `total`, and the file `rest` has them all.

    Numbers stand to the right; with `figures`, so does all but the first column.
    """
    if not rows:
        return Html()
    shown, total = rows[:MOST_ROWS], max(total, len(rows))
    numbers = {k for row in shown for k, cell in enumerate(row) if isinstance(cell, int | float)}

    wordy = {k for row in shown for k, cell in enumerate(row) if len(str(cell)) > 24}

    def kind(k: int) -> str | None:
        return "n" if k in numbers or (figures and k) else None if k in wordy else "short"

    def line(name: str, cells: Iterable[Any]) -> Html:
        written = (tag(name, figure_text(cell), class_=kind(k)) for k, cell in enumerate(cells))
        return tag("tr", *written)

    body = tag("tbody", *(line("td", row) for row in shown))
    whole = tag("div", tag("table", tag("thead", line("th", columns)), body), class_="table")
    cut = f"The first {len(shown):,} of {total:,}" + (f"; {rest} has them all." if rest else ".")
    return joined(tag("h3", title) if title else "", whole, note(cut * (total > len(shown))))


def tiles(figures: Mapping[str, str], alarming: Sequence[str] = ()) -> Html:
    each = (
        tag("div", tag("dt", name), tag("dd", value), class_="bad" if name in alarming else None)
        for name, value in figures.items()
    )
    return tag("dl", *each, class_="tiles")


def choice(label: str, panels: Mapping[str, Html]) -> Html:
    """Return panels with a menu that shows one at a time."""
    if len(panels) < 2:
        return joined(*panels.values())
    select = tag("select", *(tag("option", name) for name in panels))
    hidden = (tag("div", p, hidden="" if k else None) for k, p in enumerate(panels.values()))
    return tag("div", tag("label", label, " ", select), *hidden, class_="choice")
