"""`flow`, `margin`, `contingencies` and `profile`. A table's `attrs` has the rest of `--json`."""

from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from rvsim.api.arguments import PathText, grid_of
from rvsim.errors import Fault, InputError
from rvsim.grid.system import System
from rvsim.inputs.profiles import LoadTable, describe
from rvsim.scheduling.pool import LocalPool
from rvsim.studies.contingencies import ContingencyOptions, contingency_figures
from rvsim.studies.margin import collapse_of_grid, margin_figures
from rvsim.studies.power_flow import flow_figures


def flow(grid: Any, *, q_limits: bool = True) -> pd.DataFrame:
    """`vm_pu` by bus, NaN where there is none."""
    read = grid_of(grid)
    figures = flow_figures(read, q_limits)
    figures["notices"] = read.notices
    vm_pu = {int(bus): value for bus, value in figures.pop("vm").items()}
    table = pd.DataFrame({"vm_pu": vm_pu}, dtype=float).rename_axis("bus")
    table.attrs = figures
    return table


def margin(grid: Any, *, q_limits: bool = True) -> pd.DataFrame:
    """The weakest buses, weakest first; `attrs["load_margin"]` is the margin."""
    read = grid_of(grid)
    figures = margin_figures(collapse_of_grid(read, q_limits, "proportional", None))
    figures["notices"] = read.notices
    table = pd.DataFrame(figures.pop("weakest_buses")).set_index("bus")
    table.attrs = figures
    return table


def contingencies(grid: Any, *, q_limits: bool = True) -> pd.DataFrame:
    """A row for each branch outage, by betweenness."""
    system = System(grid_of(grid))
    figures = contingency_figures(system, LocalPool(system), ContingencyOptions(q_limits))
    table = pd.DataFrame(figures.pop("outages"))
    table.attrs = figures | {"notices": system.grid.notices}
    return table


def profile(file: PathText, **options: Any) -> pd.DataFrame:
    """Each hour's `time`, `factor` and `forecast`. The options are the keys of `[load]`."""
    try:
        read = describe(Path(file), LoadTable(file=str(file), **options))
    except ValidationError as error:
        faults = (Fault("", ".".join(map(str, e["loc"])), e["msg"]) for e in error.errors())
        raise InputError(*faults) from None
    forecast = float("nan") if read.forecast is None else read.forecast / read.peak
    table = pd.DataFrame(
        {"time": read.times, "factor": read.actual / read.peak, "forecast": forecast}
    )
    table.attrs = {"peak": read.peak, "column": read.column, "notices": read.notices}
    return table
