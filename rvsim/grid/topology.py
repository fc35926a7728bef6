"""The network as it is drawn: its buses, branches, generators and devices, and how they join."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.grid.coordinates import bus_coordinates
from rvsim.grid.system import System
from rvsim.text import visible

Kind = Literal["bus", "junction", "line", "transformer", "generator", "tap", "shunt"]
Table = Literal["bus", "branch", "generator", "device"]


@dataclass(frozen=True)
class Element:
    """One thing in the diagram. A junction is a star point or an open end, and has no values."""

    kind: Kind
    label: str  # as an event names it
    name: str
    at: tuple[int, ...] = ()  # indices of the elements that it hangs on: buses, or a tap's branches
    in_service: bool = True  # in the grid file
    x: float = 0.0  # of a bus or a junction, in typical branch lengths
    y: float = 0.0
    base_kv: float = 0.0


def topology(system: System) -> dict[tuple[Table, int], Element]:
    """Return the elements in order, each under its table and its row there.

    Buses that are out of service are left out, with whatever ends at them.
    """
    grid, found = system.grid, dict[tuple[Table, int], Element]()
    buses, branches, units = grid.buses, grid.branches, grid.generators
    index: dict[tuple[Table, int], int] = {}

    def add(key: tuple[Table, int], element: Element) -> None:
        if -1 not in element.at:
            index[key], found[key] = len(found), element

    def at(table: Table, *rows: int) -> tuple[int, ...]:
        return tuple(index.get((table, row), -1) for row in rows)

    places, base_kv = bus_coordinates(grid).round(3).tolist(), buses.base_kv.tolist()
    for k in np.flatnonzero(buses.in_service).tolist():
        kind: Kind = "junction" if buses.auxiliary[k] else "bus"
        place = places[k].real, places[k].imag, base_kv[k] if math.isfinite(base_kv[k]) else 0.0
        label, name = str(buses.number[k]), visible(buses.name[k])
        add(("bus", k), Element(kind, label, name, (), True, *place))
    for k, ends in enumerate(np.column_stack([branches.from_bus, branches.to_bus]).tolist()):
        kind, name = "transformer" if branches.transformer[k] else "line", visible(branches.name[k])
        on = bool(branches.in_service[k]) and k not in grid.idle.branches
        add(("branch", k), Element(kind, grid.branch_labels[k], name, at("bus", *ends), on))
    for k, bus in enumerate(units.bus.tolist()):
        label, name = grid.generator_labels[k], visible(units.name[k])
        on = bool(units.in_service[k]) and k not in grid.idle.generators
        add(("generator", k), Element("generator", label, name, at("bus", bus), on))
    for k, tap in enumerate(system.taps):
        wound = at("branch", *(winding.branch for winding in tap.windings))
        add(("device", k), Element("tap", tap.id, visible(tap.name), wound))
    for k, bank in enumerate(system.banks, len(system.taps)):
        add(("device", k), Element("shunt", bank.id, visible(bank.name), at("bus", bank.bus)))
    return found
