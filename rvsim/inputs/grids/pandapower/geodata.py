"""The coordinates of a net's buses. They are only drawn, so an unreadable one is passed over."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

_UNREADABLE = (ValueError, TypeError, LookupError, OverflowError, RecursionError)


def coordinates(tables: Mapping[str, Any]) -> dict[int, tuple[float, float]]:
    """Return x and y by bus number, from the column `geo` or the older table `bus_geodata`."""
    found = {}
    if isinstance(older := tables.get("bus_geodata"), pd.DataFrame):
        for number, x, y in older.reindex(columns=["x", "y"]).itertuples():
            with suppress(*_UNREADABLE):
                found[int(number)] = float(x), float(y)
    for number, geo in tables["bus"].get("geo", {}).items():
        with suppress(*_UNREADABLE):
            x, y, *_ = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
            found[int(number)] = float(x), float(y)
    return found
