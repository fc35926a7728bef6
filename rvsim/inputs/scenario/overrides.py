"""`[grid]` and `[generators]`: overrides of the grid file's limits, and generator controls."""

from collections.abc import Container
from dataclasses import fields, replace

import numpy as np

from rvsim.arrays import Bools, Ints
from rvsim.errors import nearest
from rvsim.grid.capability import QCurve
from rvsim.grid.model import Generators, Grid
from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import GeneratorsTable, GridTable
from rvsim.scenario.profile import CONSTANT, Profile

_COLUMNS = {field.name for field in fields(Generators)}
_FAR_MVAR = 1e6  # a curve's points are finite


def with_limits(grid: Grid, table: GridTable) -> Grid:
    buses, branches = grid.buses, grid.branches
    if table.vm_pu is not None:
        low, high = table.vm_pu
        buses = replace(
            buses,
            vm_min_pu=np.where(grid.limited, low, buses.vm_min_pu),
            vm_max_pu=np.where(grid.limited, high, buses.vm_max_pu),
        )
    if table.branch_rating is not None:
        by_current = np.full(len(branches), table.branch_rating == "current")
        branches = replace(branches, rated_by_current=by_current)
    return replace(grid, buses=buses, branches=branches)


def with_generators(grid: Grid, table: GeneratorsTable, faults: Faults) -> Grid:
    columns, curves = {}, dict[int, QCurve]()
    if table.power_factor is not None:
        grid = _with_power_factor(grid, table.power_factor)
        grid = without_curves(grid, np.flatnonzero(~grid.generators.regulates).tolist())
    overridden = table.model_dump(exclude_none=True, include=_COLUMNS)
    for name, given in overridden.items():
        columns[name] = column = getattr(grid.generators, name).astype(float)
        named = np.zeros(len(column), bool)
        if not isinstance(given, dict):
            named = ~grid.buses.auxiliary[grid.generators.bus]
            named |= grid.generators.slack & bool(grid.feeder) & (name == "vm_pu")
            named[list(grid.regulation)] = True  # some have a terminal of their own
            column[named], given = given, {}
        for label in sorted(given, key=lambda label: ":" in label):  # a unit overrides its bus
            chosen = named_units(grid, label, ("generators", name, label), faults)
            if name == "vm_pu":  # a bus has one voltage, whichever of its units is named
                chosen = np.isin(grid.regulated_bus, grid.regulated_bus[chosen])
            column[chosen], named = given[label], named | chosen
        if side := {"q_min_mvar": 1, "q_max_mvar": 2}.get(name):  # it replaces that side of a curve
            for unit in filter(named.__getitem__, grid.q_curves):
                points = np.array(curves.get(unit, grid.q_curves[unit]))
                points[:, side] = np.clip(column[unit], -_FAR_MVAR, _FAR_MVAR)
                curves[unit] = tuple(map(tuple, points.tolist()))
    units = replace(grid.generators, **columns)
    for low, high in (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")):
        crossed = np.flatnonzero((getattr(units, low) > getattr(units, high)) & units.in_service)
        if len(crossed) and (low in columns or high in columns):
            k = crossed[0]
            faults.add(
                ("generators", high if high in columns else low),
                f"generator {grid.generator_labels[k]} would have {low} = "
                f"{getattr(units, low)[k]:g} above {high} = {getattr(units, high)[k]:g}",
            )
    return replace(grid, generators=units, q_curves=grid.q_curves | curves)


def without_curves(grid: Grid, units: Container[int]) -> Grid:
    """Drop the capability curves of units whose reactive range the scenario replaces."""
    return replace(grid, q_curves={k: c for k, c in grid.q_curves.items() if k not in units})


def _with_power_factor(grid: Grid, power_factor: float) -> Grid:
    """Give each static generator the reactive range ±P·tan φ, with its P in the grid file."""
    units = grid.generators
    reach_mvar = np.abs(units.p_mw) * np.tan(np.arccos(power_factor))
    units = replace(
        units,
        q_min_mvar=np.where(units.regulates, units.q_min_mvar, -reach_mvar),
        q_max_mvar=np.where(units.regulates, units.q_max_mvar, reach_mvar),
    )
    return replace(grid, generators=units)


def named_units(grid: Grid, label: str, key: Key, faults: Faults) -> Bools:
    """The generators that a label names: `30` is every unit on bus 30, and `30:2` the second."""
    if label.isdecimal() and len(label) < 19 and not grid.feeder:
        chosen = grid.on_bus(int(label), grid.generator_sites, grid.generators.bus)
    else:
        chosen = np.array(grid.generator_labels) == label.removesuffix(":1")
    if not chosen.any():
        faults.add(
            key, f"there is no generator at {label!r}; {nearest(label, grid.generator_labels)}"
        )
    return chosen


def in_service(grid: Grid) -> Bools:
    return grid.generators.in_service & grid.buses.in_service[grid.generators.bus]


def static_units(grid: Grid) -> Bools:
    """The generators in service that hold no voltage, without the ends of DC links."""
    static = in_service(grid) & ~grid.generators.regulates
    return static & ~of_kind(grid, "dc_link")


def of_kind(grid: Grid, *kinds: str) -> Bools:
    """Select the generators that the grid file marks as one of these kinds, such as "pv"."""
    marked = [unit for unit, kind in grid.unit_kinds.items() if kind in kinds]
    return np.isin(np.arange(len(grid.generators)), marked)


def dispatchable(system: System, profile: Profile, faults: Faults) -> Ints:
    """The generators whose MW can be a control. Those with their own profile are wind or PV.

    A slack unit has a schedule to choose only where the slack is shared.
    """
    grid, units = system.grid, system.grid.generators
    others = in_service(grid) & (~units.slack | bool(system.participation))
    free = np.isfinite(units.p_min_mw) & np.isfinite(units.p_max_mw)
    free &= units.p_max_mw > units.p_min_mw
    if profile.actual.shape[1] > 1:
        free &= np.isin(profile.generator_series, [CONSTANT, 0, *profile.load_p_series])
    if left := int((others & ~free).sum()):
        faults.notices.append(
            f"active power is free, but {left} of {others.sum()} generators keep their schedule: "
            "they have a profile of their own, or no finite range from p_min_mw to p_max_mw"
        )
    return np.flatnonzero(others & free)


def reactive_controls(grid: Grid, table: GeneratorsTable, faults: Faults) -> Ints:
    """The static generators whose Mvar is a control."""
    units, key = grid.generators, ("generators", "q_control")
    static = static_units(grid)
    capable = np.isfinite(units.q_min_mvar) & np.isfinite(units.q_max_mvar)
    capable &= units.q_max_mvar > units.q_min_mvar
    advice = "set power_factor, or q_min_mvar and q_max_mvar, in [generators], or add [[inverters]]"
    if faults.within("inverters"):  # their ranges may be missing: do not report that again
        capable[:] = True
    if table.q_control == "all":
        if not static.any():
            faults.add(key, "the grid has no static generator in service; leave this key out")
        elif not (static & capable).any():
            faults.add(key, f"no static generator has a finite reactive range; {advice}")
        elif left := int((static & ~capable).sum()):
            faults.notices.append(
                f"{left} static generators have no finite reactive range and are not controls"
            )
        return np.flatnonzero(static & capable)
    chosen = np.zeros(len(units), bool)
    for k, label in enumerate(table.q_control or ()):
        if label in ("pv", "wind"):
            named = static & capable & of_kind(grid, str(label))
            if not named.any():
                cause = (
                    f"no static generator that the grid file marks as {label} has a reactive range"
                )
                faults.add((*key, k), f"{cause}; {advice}")
        else:
            named = named_units(grid, str(label), (*key, k), faults)
        if named.any() and not (named & static).any():
            cause = f"generator {label} holds a voltage or is out of service; name a static one"
            faults.add((*key, k), cause)
        elif (named & static & ~capable).any():
            faults.add((*key, k), f"generator {label} has no finite reactive range; {advice}")
        elif (named & chosen).any():
            faults.add((*key, k), f"generator {label} is already in this list; name it once")
        chosen |= named & static
    return np.flatnonzero(chosen)
