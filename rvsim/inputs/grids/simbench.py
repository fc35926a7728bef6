"""Load SimBench grids, and the year of quarter-hour profiles that comes with each."""

import warnings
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
_ROWS_PER_HOUR = 4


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


def simbench_profile(code: str, grid: Grid) -> Profile:
    net = simbench_net(code)
    series: dict[tuple[str, str], int] = {}

    def following(element: str, tables: tuple[str, ...], suffix: str = "") -> Ints:
        found = []
        for name in net[element].get("profile", [None] * len(net[element])):
            column = f"{name}{suffix}"
            table = next((t for t in tables if column in net.profiles[t]), None)
            found.append(series.setdefault((table, column), len(series)) if table else CONSTANT)
        return np.array(found, np.int64)

    load_p, load_q = (following("load", ("load",), suffix) for suffix in ("_pload", "_qload"))
    plants = ("powerplants", "renewables")
    # In the order of the grid's generators; those after them are the ends of DC lines.
    order = (("ext_grid", ()), ("gen", plants), ("sgen", plants), ("storage", ("storage",)))
    units = np.concatenate([following(element, tables) for element, tables in order])
    units = np.pad(units, (0, len(grid.generators) - len(units)), constant_values=CONSTANT)
    quarters = np.column_stack([net.profiles[table][column] for table, column in series])
    within_hour = quarters.reshape(-1, _ROWS_PER_HOUR, len(series))
    hourly = within_hour.mean(axis=1)
    first = pd.to_datetime(net.profiles["load"]["time"].iloc[0], dayfirst=True)
    starts = pd.date_range(first, periods=len(hourly), freq="h", tz=_ZONE)
    times = tuple(start.isoformat() for start in starts)
    return Profile(times, hourly, None, load_p, load_q, units, within_hour=within_hour)
