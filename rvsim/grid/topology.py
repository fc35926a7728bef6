"""The network as it is drawn: its buses, branches, generators and devices, and how they join."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from rvsim.grid.coordinates import bus_coordinates, bus_sites
from rvsim.grid.model import Grid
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


class Topology:
    """The one-line diagram of a system. On a feeder, one element stands for all its phases.

    `index` has each table's rows, with the place of their element in `elements`. Buses that are
    out of service are left out, with whatever ends at them.
    """

    def __init__(self, system: System) -> None:
        self.elements = list[Element]()
        self.index: dict[Table, dict[int, int]] = {table: {} for table in get_args(Table)}
        self._known: dict[tuple[Table, object], int] = {}
        self._add_buses(grid := system.grid)
        self._add_branches(grid)
        for k, bus in enumerate(grid.generators.bus.tolist()):
            label, name = visible(grid.generator_labels[k]), visible(grid.generators.name[k])
            on = bool(grid.generators.in_service[k]) and k not in grid.idle.generators
            self._add(
                "generator", k, k, Element("generator", label, name, self._at("bus", bus), on)
            )
        for k, tap in enumerate(system.taps):
            at = tuple(dict.fromkeys(self._at("branch", *(w.branch for w in tap.windings))))
            self._add("device", k, k, Element("tap", visible(tap.id), visible(tap.name), at))
        for k, bank in enumerate(system.banks, len(system.taps)):
            at = self._at("bus", bank.bus)
            self._add("device", k, k, Element("shunt", visible(bank.id), visible(bank.name), at))

    def _at(self, table: Table, *rows: int) -> tuple[int, ...]:
        return tuple(self.index[table].get(row, -1) for row in rows)

    def _add(self, table: Table, row: int, whole: object, element: Element) -> None:
        """Add a row's element, unless another row of the same `whole` has done so."""
        if -1 not in element.at:
            self.index[table][row] = self._known.setdefault((table, whole), len(self.elements))
            if self.index[table][row] == len(self.elements):
                self.elements.append(element)

    def _add_buses(self, grid: Grid) -> None:
        buses, sites, places = grid.buses, bus_sites(grid).tolist(), bus_coordinates(grid).round(3)
        drawn = np.column_stack([places.real, places.imag, np.nan_to_num(buses.base_kv)]).tolist()
        labels = buses.name if grid.feeder else list(map(str, buses.number.tolist()))
        for k in np.argsort(buses.auxiliary, kind="stable").tolist():
            if buses.in_service[k]:
                kind: Kind = "junction" if buses.auxiliary[k] else "bus"
                name = "" if grid.feeder else visible(buses.name[k])
                element = Element(kind, visible(labels[k]), name, (), True, *drawn[k])
                self._add("bus", k, sites[k], element)

    def _add_branches(self, grid: Grid) -> None:
        branches, labels = grid.branches, grid.outage_labels if grid.feeder else grid.branch_labels
        for k, ends in enumerate(np.column_stack([branches.from_bus, branches.to_bus]).tolist()):
            kind: Kind = "transformer" if branches.transformer[k] else "line"
            on = bool(branches.in_service[k]) and k not in grid.idle.branches
            at, name = self._at("bus", *ends), visible(branches.name[k])
            self._add("branch", k, (labels[k], at), Element(kind, visible(labels[k]), name, at, on))
