"""Charts, as plain descriptions that `charts.js` hands to Plotly."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from rvsim.report.markup import Html, data, figure_text, joined, note, table, tag, text

Style = Literal["line", "bar", "guide", "limit", "edge", "cap"]
Series = dict[str, Any]


def _point(value: Any) -> float | str | None:
    """Return a value for a chart. One that does not exist is a gap, never a zero."""
    if isinstance(value, str):
        return text(value)
    if value is None or not math.isfinite(value):
        return None
    return int(value) if value == int(value) else float(f"{value:.8g}")


def series(
    name: object, y: Iterable[Any], style: Style = "line", x: Iterable[Any] | None = None
) -> Series:
    """Return a chart's series. Without `x`, there is one `y` for each of the page's hours.

    A `guide` is a dotted line for reference, a `limit` a dashed one, and a `cap` a dash over a bar.
    The space between two `edge`s is filled.
    """
    drawn = {"name": text(name), "y": list(map(_point, y)), "style": style}
    return drawn if x is None else drawn | {"x": list(map(_point, x))}


def chart(
    title: str, y_label: str, lines: Sequence[Series], x_label: str = "", remark: str = ""
) -> Html:
    """Return a chart, or nothing if it has only limits or no point to draw."""
    drawn = [line for line in lines if any(y is not None for y in line["y"])]
    if all(line["style"] == "limit" for line in drawn):
        return Html()
    return figure(
        title, remark, {"series": drawn, "x_label": text(x_label), "y_label": text(y_label)}
    )


def figure(title: str, remark: str, described: Mapping[str, Any], kind: str | None = None) -> Html:
    caption = tag("figcaption", tag("b", title), " ", tag("span", remark))
    return tag("figure", caption, tag("div", class_="plot"), data(described), class_=kind)


def side_by_side(*charts: Html) -> Html:
    return tag("div", *charts, class_="charts") if any(charts) else Html()


def hour_axis(times: Sequence[str], statuses: Sequence[str] = ()) -> Html:
    """Return the time axis of the page's hourly charts. Hours that are not `ok` are shaded."""
    shaded = {
        kind: [step for step, status in enumerate(statuses) if status == kind]
        for kind in ("violation", "failed")
    }
    return data({"times": times, **shaded}, id="hours")


def diagnostics(story: Mapping[str, Any], file: str) -> Html:
    """Return a method's diagnostic `charts` and `tables`; `file` has them in full."""
    try:
        charts = [_method_chart(described) for described in story.get("charts", ())]
        tables = [
            table(described.get("title", ""), described["columns"], described["rows"], rest=file)
            for described in story.get("tables", ())
        ]
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        # A user's optimiser may return anything, and its run must not fail for that.
        return note(f"The charts and tables in {file} cannot be drawn: {error!r}.")
    return joined(side_by_side(*charts), *tables)


def _method_chart(described: Mapping[str, Any]) -> Html:
    style: Style = "bar" if described.get("kind") == "bar" else "line"
    lines = [series(s.get("name", ""), s["y"], style, s["x"]) for s in described["series"]]
    return chart(
        described.get("title", ""),
        described.get("y_label", ""),
        lines,
        described.get("x_label", ""),
    )


def single_figures(story: Mapping[str, Any]) -> Html:
    """Return the single numbers and words among a method's diagnostics."""
    described = [
        f"{str(key).replace('_', ' ')}: {figure_text(value)}"
        for key, value in story.items()
        if isinstance(value, str | int | float) and value != ""
    ]
    return note(" · ".join(described))
