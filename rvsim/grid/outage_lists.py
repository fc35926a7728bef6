"""The single outages of a grid, by label."""

import numpy as np

from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System


def branch_outages(grid: Grid) -> dict[str, Outages]:
    """Return the outage of each branch in service. A three-winding transformer goes out whole."""
    buses, table = grid.buses, grid.branches
    closed = table.in_service & buses.in_service[table.from_bus] & buses.in_service[table.to_bus]
    terminal = buses.auxiliary[table.to_bus] & (table.z_pu == 0) & ~table.transformer  # a unit's
    labels = (grid.outage_labels[k] for k in np.flatnonzero(closed & ~terminal))
    return {f"branch:{label}": grid.outages([label], []) for label in labels}


def generator_outages(system: System) -> dict[str, Outages]:
    """Return the outage of each unit in service, but for a slack unit that none can replace."""
    grid, units = system.grid, system.grid.generators
    found = {}
    for k in np.flatnonzero(units.in_service & grid.buses.in_service[units.bus]).tolist():
        out = Outages(generators=frozenset([k]))
        if not units.slack[k] or Network(system, out).live[units.bus[k]]:
            found[f"generator:{grid.generator_labels[k]}"] = out
    return found
