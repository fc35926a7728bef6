"""Charts, as plain descriptions that `charts.js` hands to Plotly."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from rvsim.report.markup import Html, data, figure_text, joined, note, table, tag, text

Style = Literal["line", "bar", "guide", "limit", "edge", "cap"]
Series = dict[str, Any]


def _point(value: Any) -> float | str | None:
    """A figure that does not exist is a gap, never a zero."""
    if isinstance(value, str):
        return text(value)
    if value is None or not math.isfinite(value):
        return None
    return int(value) if value == int(value) else float(f"{value:.8g}")


def series(
    name: object, y: Iterable[Any], style: Style = "line", x: Iterable[Any] | None = None
) -> Series:
    """Without `x`, there is one `y` for each of the page's hours.

    A `guide` is a dotted line for reference, a `limit` a dashed one, and a `cap` a dash over a bar.
    The space between two `edge`s is filled.
    """
    drawn = {"name": text(name), "y": list(map(_point, y)), "style": style}
    return drawn if x is None else drawn | {"x": list(map(_point, x))}


def chart(
    title: str, y_label: str, lines: Sequence[Series], x_label: str = "", remark: str = ""
) -> Html:
    """Nothing, if it has no point to draw."""
    drawn = [line for line in lines if any(y is not None for y in line["y"])]
    if not drawn:
        return Html()
    described = data({"series": drawn, "x_label": text(x_label), "y_label": text(y_label)})
    caption = tag("figcaption", tag("b", title), " ", tag("span", remark))
    return tag("figure", caption, tag("div", class_="plot"), described)


def side_by_side(*charts: Html) -> Html:
    return tag("div", *charts, class_="charts") if any(charts) else Html()


def hour_axis(times: Sequence[str], statuses: Sequence[str] = ()) -> Html:
    """What the page's hourly charts share. Hours that are not `ok` are shaded."""
    shaded = {
        kind: [step for step, status in enumerate(statuses) if status == kind]
        for kind in ("violation", "failed")
    }
    return data({"times": times, **shaded}, id="hours")


def account(story: Mapping[str, Any], file: str) -> Html:
    """The `charts` and `tables` in which a method explains itself; `file` has them in full."""
    try:
        charts = [_told_chart(told) for told in story.get("charts", ())]
        tables = [
            table(told.get("title", ""), told["columns"], told["rows"], rest=file)
            for told in story.get("tables", ())
        ]
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        # A user's optimiser may tell anything, and its run must not fail for that.
        return note(f"The charts and tables in {file} cannot be drawn: {error!r}.")
    return joined(side_by_side(*charts), *tables)


def _told_chart(told: Mapping[str, Any]) -> Html:
    style: Style = "bar" if told.get("kind") == "bar" else "line"
    lines = [series(s.get("name", ""), s["y"], style, s["x"]) for s in told["series"]]
    return chart(told.get("title", ""), told.get("y_label", ""), lines, told.get("x_label", ""))


def single_figures(story: Mapping[str, Any]) -> Html:
    """The numbers and words that a story holds beside its charts and tables."""
    told = [
        f"{str(key).replace('_', ' ')}: {figure_text(value)}"
        for key, value in story.items()
        if isinstance(value, str | int | float) and value != ""
    ]
    return note(" · ".join(told))
