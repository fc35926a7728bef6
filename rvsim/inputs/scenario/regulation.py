"""`[[compensators]]`, and the keys of `[generators]` that say who holds which voltage."""

from dataclasses import fields, replace

import numpy as np

from rvsim.grid.model import Generators, Grid, Regulation
from rvsim.inputs.grids.parts import compensator
from rvsim.inputs.scenario.banks import listed_buses
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.limits import check_band
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.overrides import named_units, static_units
from rvsim.inputs.scenario.tables import CompensatorsTable, GeneratorsTable


def check_compensators(table: CompensatorsTable, key: Key, faults: Faults) -> None:
    faults.require(table, key, buses="a list of bus numbers", mvar="its range, such as [-50, 100]")
    check_band(table.mvar, (*key, "mvar"), "[-50, 100]", faults)
    for k, number in enumerate(buses := table.buses or []):
        if number in buses[:k]:
            cause = f"bus {number} is listed twice; for a second compensator, write another table"
            faults.add((*key, "buses", k), cause)


def with_compensators(grid: Grid, tables: dict[Key, CompensatorsTable], faults: Faults) -> Grid:
    """Add each SVC or STATCOM as a generator of no MW, after the grid's own."""
    for key, table in tables.items():
        for _, number, bus in listed_buses(grid, table.buses or [], (*key, "buses"), faults):
            if table.mvar is not None:
                grid = _with_compensator(grid, table, number, bus)
    return grid


def _with_compensator(grid: Grid, table: CompensatorsTable, number: int, bus: int) -> Grid:
    assert table.mvar is not None
    units, k = grid.generators, len(grid.generators)
    new = compensator(table.kind, "", bus, *table.mvar)
    plant = np.flatnonzero((units.bus == bus) & units.regulates & units.in_service)
    target = int(grid.regulated_bus[plant[-1]]) if len(plant) else bus
    partners = np.flatnonzero((grid.regulated_bus == target) & units.regulates & units.in_service)
    new.vm_pu = table.vm_pu or (units.vm_pu[partners[-1]] if len(partners) else 1.0)
    columns = {
        field.name: np.append(getattr(units, field.name), getattr(new, field.name))
        for field in fields(Generators)
        if field.name != "name"
    }
    return replace(
        grid,
        generators=Generators(name=(*units.name, ""), **columns),
        regulation=grid.regulation | {k: Regulation(target, limit_exponent=new.limit_exponent)},
        unit_kinds=grid.unit_kinds | {k: table.kind},
        sites=replace(grid.sites, generators=grid.sites.generators | {k: str(number)}),
    )


def with_regulation(grid: Grid, table: GeneratorsTable, faults: Faults) -> Grid:
    """Apply `regulated_bus`, `q_share` and `enforce_q_limits`. The first two are by plant."""
    units, regulation = grid.generators, dict(grid.regulation)
    for name, given in (("regulated_bus", table.regulated_bus), ("q_share", table.q_share)):
        for label, value in given.items():
            key = ("generators", name, label)
            named = named_units(grid, label, key, faults)
            plant = np.isin(units.bus, units.bus[named]) & units.regulates & units.in_service
            if named.any() and (not plant.any() or units.slack[plant].any()):
                faults.add(key, f"generator {label} is a slack, holds no voltage, or is off")
            target = _target(grid, int(value), key, faults) if name == "regulated_bus" else None
            for k in np.flatnonzero(plant).tolist():
                now = regulation.get(k, Regulation(int(units.bus[k])))
                if name == "q_share":
                    regulation[k] = replace(now, share=value / int(plant.sum()))
                elif target is not None:
                    regulation[k] = replace(now, bus=target)
    clipped = grid.clipped_units
    if table.enforce_q_limits is not None:
        clipped = tuple(np.flatnonzero(static_units(grid) & table.enforce_q_limits).tolist())
    return replace(grid, regulation=regulation, clipped_units=clipped)


def _target(grid: Grid, number: int, key: Key, faults: Faults) -> int | None:
    units, bus = grid.generators, grid.bus_index.get(number)
    if bus is None or not grid.buses.in_service[bus]:
        faults.add(key, f"there is no bus {number} in service; name the bus that it regulates")
    elif bus in units.bus[units.slack & units.in_service]:
        faults.add(key, f"bus {number} is a slack, which holds its own voltage; name another")
    return bus
