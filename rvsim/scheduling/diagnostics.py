"""Tables and charts as plain JSON, in the form that `story.json` stores and reports draw."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Json = dict[str, Any]


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> Json:
    return {"title": title, "columns": list(columns), "rows": [list(row) for row in rows]}


def chart(title: str, axes: tuple[str, str], kind: str, series: Mapping[str, Any]) -> Json:
    """Return a "line" or "bar" chart. `series` maps each name to its x and y values."""
    lines = [
        {"name": name, "x": np.asarray(x).tolist(), "y": np.asarray(y).tolist()}
        for name, (x, y) in series.items()
    ]
    return {"title": title, "x_label": axes[0], "y_label": axes[1], "kind": kind, "series": lines}


def cut_short(method: str, what: str, key: str) -> str:
    """Return the note that a search stopped early, with the setting that lets it go on."""
    return f"the search was cut short: {what}; for more, set `{key}` in [method.{method}]"
