"""`[[limits]]` and `[boundary]`: voltage limits by level or bus, and the infeed's Mvar band."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import LimitsTable

_SAME_LEVEL = 1e-3  # relative


def check_band(band: tuple[float, float] | None, key: Key, example: str, faults: Faults) -> None:
    if band is not None and band[0] >= band[1]:
        faults.add(key, f"write [low, high] with low below high, as in {example}")


def check_limits(table: LimitsTable, key: Key, faults: Faults) -> None:
    """The checks that need no grid."""
    if table.base_kv is not None and table.buses is not None:
        faults.add(key, "give base_kv or buses, not both; write two tables")
    elif table.buses is None and not faults.within(*key):
        faults.require(table, key, base_kv="a voltage level in kV, or else give buses")
    faults.require(table, key, vm_pu="[low, high], as in [0.95, 1.05]")
    check_band(table.vm_pu, (*key, "vm_pu"), "[0.95, 1.05]", faults)


def with_bus_limits(grid: Grid, tables: dict[Key, LimitsTable], faults: Faults) -> Grid:
    """Apply the tables in order, so that a later one wins."""
    low_pu, high_pu = grid.buses.vm_min_pu.astype(float), grid.buses.vm_max_pu.astype(float)
    for key, table in tables.items():
        chosen = _chosen_buses(grid, table, key, faults)
        if table.vm_pu is not None:
            low_pu[chosen], high_pu[chosen] = table.vm_pu
    return replace(grid, buses=replace(grid.buses, vm_min_pu=low_pu, vm_max_pu=high_pu))


def _chosen_buses(grid: Grid, table: LimitsTable, key: Key, faults: Faults) -> Bools:
    buses, chosen = grid.buses, np.zeros(len(grid.buses), bool)
    if table.base_kv is not None:
        chosen = ~buses.auxiliary & np.isclose(buses.base_kv, table.base_kv, _SAME_LEVEL, 0)
        if not chosen.any():
            levels = np.unique(buses.base_kv[~buses.auxiliary & (buses.base_kv > 0)])
            known = ", ".join(f"{level:g}" for level in levels)
            hint = f"the grid has {known} kV" if known else "the file gives none, so list buses"
            faults.add((*key, "base_kv"), f"no bus has a base voltage of {table.base_kv:g}; {hint}")
    for k, number in enumerate(table.buses or ()):
        if named := grid.buses_named(number):
            chosen[named] = True
        else:
            faults.add((*key, "buses", k), grid.unknown_bus_message(number))
    return chosen
