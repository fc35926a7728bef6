"""Load SimBench grids, and the year of quarter-hour profiles that comes with each."""

import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rvsim.arrays import Ints
from rvsim.errors import nearest, refuse
from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.pandapower.convert import from_net
from rvsim.scenario.profile import CONSTANT, Profile

_ZONE = "Europe/Berlin"  # the stamps are German clock time, with both of its changes


@lru_cache(maxsize=1)  # a scenario asks for the grid and then for its profiles
def simbench_net(code: str) -> Any:
    source = f"simbench:{code}"
    try:
        import simbench
    except ImportError:
        raise refuse(source, "", "SimBench is an extra: pip install 'rvsim[simbench]'") from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise refuse(source, "", f"there is no such code; {nearest(code, codes)}")
    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)


def simbench_grid(code: str) -> Grid:
    net = simbench_net(code)
    # SimBench's converter leaves the type of its ratio tap changers empty. That deserves the
    # reader's notice only off the neutral position, where pandapower's result differs from ours.
    neutral = net.trafo["tap_pos"] == net.trafo["tap_neutral"]
    typed = net.trafo.assign(tap_changer_type=net.trafo["tap_changer_type"].mask(neutral, "Ratio"))
    return from_net({**net, "trafo": typed}, code, Findings(f"simbench:{code}"))


def simbench_profile(net: Mapping[str, Any], grid: Grid, name: str) -> Profile | None:
    """Return the profiles that SimBench keeps in `net.profiles`, or None if nothing follows one."""
    profiles, series = net.get("profiles"), dict[tuple[str, str], int]()
    if not isinstance(profiles, Mapping):
        return None

    def following(element: str, tables: tuple[str, ...], suffix: str = "") -> list[int]:
        rows, found = net.get(element, pd.DataFrame()), []
        for index, own in rows.reindex(columns=["profile"])["profile"].items():
            if not tables or pd.isna(own) or not own:
                found.append(CONSTANT)
                continue
            column = f"{own}{suffix}"
            if (table := next((t for t in tables if column in profiles.get(t, ())), None)) is None:
                raise refuse(name, f"{element} {index}", f"net.profiles has no column {column!r}")
            found.append(series.setdefault((table, column), len(series)))
        return found

    # In the order of the grid's loads and generators. Those after them have no profile.
    load_p, load_q = (
        _padded(following("load", ("load",), suffix), len(grid.loads))
        for suffix in ("_pload", "_qload")
    )
    plants = ("powerplants", "renewables")
    order = (("ext_grid", ()), ("gen", plants), ("sgen", plants), ("storage", ("storage",)))
    units = [k for element, tables in order for k in following(element, tables)]
    if not series:
        return None
    starts, parts = _hours(profiles[next(iter(series))[0]], name)
    columns = [pd.to_numeric(profiles[t][c], errors="coerce").to_numpy(float) for t, c in series]
    for (table, column), values in zip(series, columns, strict=True):
        if len(values) != len(starts) * parts or not np.isfinite(values).all():
            raise refuse(name, f"profiles[{table!r}]", f"{column!r} needs a number for every time")
    within_hour = np.column_stack(columns).reshape(-1, parts, len(series))
    return Profile(
        tuple(start.isoformat() for start in starts),
        within_hour.mean(axis=1),
        None,
        load_p,
        load_q,
        _padded(units, len(grid.generators)),
        within_hour=within_hour,
    )


def _padded(series: list[int], count: int) -> Ints:
    return np.array(series + [CONSTANT] * (count - len(series)), np.int64)


def _hours(table: pd.DataFrame, name: str) -> tuple[pd.DatetimeIndex, int]:
    """Return the start of each hour of a profile table, and how many rows an hour has."""
    given = table.reindex(columns=["time"])["time"]
    stamps = pd.DatetimeIndex(pd.to_datetime(given, format="%d.%m.%Y %H:%M", errors="coerce"))
    if len(stamps) > 1 and not stamps.hasnans and not stamps[0].minute:
        parts = 60 // (stamps[1].minute or 60)
        first = stamps[0].tz_localize(_ZONE, ambiguous=True, nonexistent="shift_forward")
        even = pd.date_range(first, periods=len(stamps), freq=pd.Timedelta(hours=1) / parts)
        if len(stamps) % parts == 0 and (even.tz_localize(None) == stamps).all():
            return even[::parts], parts
    cause = (
        "its time column must run in even steps through whole hours of the German clock, "
        "as in 01.01.2016 00:15; or give the scenario a [load] table"
    )
    raise refuse(name, "profiles", cause)
