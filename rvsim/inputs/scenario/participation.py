"""`[grid] slack` and `[generators] participation`: the units that share the imbalance of MW."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.overrides import named_units, of_kind
from rvsim.inputs.scenario.tables import GeneratorsTable, GridTable
from rvsim.text import listed

_KEY = ("generators", "participation")


def with_participation(
    system: System, table: GridTable, generators: GeneratorsTable, faults: Faults
) -> System:
    """Give the units their weights: the scenario's, or else the grid file's, or their sizes."""
    grid, given = system.grid, generators.participation
    if (table.slack or ("shared" if grid.shares_slack else "single")) == "single":
        if given is not None and not faults.within("grid", "slack"):
            faults.add(_KEY, 'only a shared slack has shares; add slack = "shared" under [grid]')
        return system
    weight = np.zeros(len(grid.generators))
    if given is not None:
        for label in sorted(given, key=lambda label: ":" in label):  # a unit overrides its bus
            weight[named_units(grid, label, (*_KEY, label), faults)] = given[label]
    elif grid.slack_weights:
        weight[list(grid.slack_weights)] = list(grid.slack_weights.values())
    else:
        weight = _sizes_mw(grid, faults)
    system = replace(system, participation={k: w for k, w in enumerate(weight.tolist()) if w > 0})
    if given is not None and (unable := (weight > 0) & (system.balancing_weight == 0)).any():
        cause = "is an inverter, or a static generator with a capability curve; leave it out"
        faults.add(_KEY, f"generator {_labels(grid, unable)} {cause}")
    elif not system.balancing_weight.any() and not faults.within(*_KEY):
        cause = "no generator shares the slack; give some a participation above 0"
        faults.add(("grid", "slack") if given is None else _KEY, cause)
    return system


def _sizes_mw(grid: Grid, faults: Faults) -> Floats:
    """Return each unit's `p_max_mw`, or 0 if it cannot follow the load."""
    units = grid.generators
    able = ~of_kind(grid, "pv", "wind", "storage", "dc_link") & (grid.limit_exponent == 0)
    unlimited = np.isinf(units.p_max_mw)
    if (rated := able & unlimited & units.regulates).any():
        faults.notices.append(
            f"generator {_labels(grid, rated)} has no p_max_mw, so it shares the slack by its "
            "rating_mva; [generators] participation sets the shares"
        )
    return np.where(unlimited, np.where(rated, units.rating_mva, 0.0), units.p_max_mw) * able


def _labels(grid: Grid, chosen: Bools) -> str:
    return listed(np.array(grid.generator_labels)[chosen])
