"""`[generators] q_reserve_percent`: the share of each unit's Mvar range that methods keep free."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.overrides import named_units
from rvsim.inputs.scenario.tables import GeneratorsTable


def reserve_share(grid: Grid, table: GeneratorsTable, faults: Faults) -> Floats | None:
    """Return it by bus. A bus's units stand at one fraction of their ranges, so the most counts."""
    given, units = table.q_reserve_percent or {}, grid.generators
    percent = np.zeros(len(units))
    if not isinstance(given, dict):
        percent[:], given = given, {}
    for label in sorted(given, key=lambda label: ":" in label):  # a unit overrides its bus
        key = ("generators", "q_reserve_percent", label)
        chosen = named_units(grid, label, key, faults)
        if chosen.any() and not units.regulates[chosen].any():
            faults.add(key, f"generator {label} holds no voltage, so it has no reserve to give")
        percent[chosen] = given[label]
    share = np.zeros(len(grid.buses))
    np.maximum.at(share, units.bus, percent / 100 * units.regulates * units.in_service)
    return share if share.any() else None
