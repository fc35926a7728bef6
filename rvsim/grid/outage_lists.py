"""The single outages of a grid, by label."""

import numpy as np

from rvsim.arrays import Bools
from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System


def unit_terminals(grid: Grid) -> Bools:
    """By branch: whether it is only the tie to a generator's own bus, and so no outage."""
    table = grid.branches
    return grid.buses.auxiliary[table.to_bus] & (table.z_pu == 0) & ~table.transformer


def loses_the_slack(system: System, out: Outages) -> bool:
    """Return whether an outage trips a slack unit that no other can replace."""
    units = system.grid.generators
    slacks = [k for k in out.generators if units.slack[k] and units.in_service[k]]
    tripped = Outages(generators=out.generators)
    return bool(slacks) and not Network(system, tripped).live[units.bus[slacks]].all()


def branch_outages(grid: Grid) -> dict[str, Outages]:
    """Return the outage of each branch in service. A three-winding transformer goes out whole."""
    buses, table = grid.buses, grid.branches
    closed = table.in_service & buses.in_service[table.from_bus] & buses.in_service[table.to_bus]
    labels = (grid.outage_labels[k] for k in np.flatnonzero(closed & ~unit_terminals(grid)))
    return {f"branch:{label}": grid.outages([label], []) for label in labels}


def generator_outages(system: System) -> dict[str, Outages]:
    """Return the outage of each unit in service, but for a slack unit that none can replace."""
    grid, units = system.grid, system.grid.generators
    found = {}
    for k in np.flatnonzero(units.in_service & grid.buses.in_service[units.bus]).tolist():
        out = Outages(generators=frozenset([k]))
        if not loses_the_slack(system, out):
            found[f"generator:{grid.generator_labels[k]}"] = out
    return found
