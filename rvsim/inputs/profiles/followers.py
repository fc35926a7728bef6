"""The parts of a grid that a `[[load.series]]` table names, and the series that each follows."""

import re
from functools import cached_property

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import nearest
from rvsim.grid.model import Grid, numbered
from rvsim.inputs.profiles.settings import FOLLOWER_KEYS, SeriesTable

# A series that names a part overrides that of its bus, and that one those of its zone and area.
_RANKS = {"areas": 1, "zones": 2, "buses": 3}
_BY_NAME = 4
_NUMBERED = r"(?i)(?:[a-z]+[ _-]?)?(\d+{})(:\d+)?[ _]*(?:[\[(]?(?:[kmg](?:wh?|var)|pu|kv)[\])]?)?"


class Followers:
    """Finds a grid's parts by name. They are counted as its loads, generators and branches."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.first_unit = len(grid.loads)
        self.first_branch = self.first_unit + len(grid.generators)
        # By quantity: each part's series, and the rank of the name that gave it that.
        self._claims: dict[str, Ints] = {}

    def series(self, quantity: str) -> Ints:
        """Return each part's series of this quantity, or 0."""
        return self._claimed(quantity)[0]

    def _claimed(self, quantity: str) -> Ints:
        size = self.first_branch + len(self.grid.branches)
        return self._claims.setdefault(quantity, np.zeros((2, size), np.int64))

    def claim(self, table: SeriesTable, series: int) -> tuple[Ints, list[tuple[str, str]]]:
        """Assign `series` to what `table` names. Return those parts, and faults as (key, cause)."""
        (own, ranks), named, faults = self._claimed(table.quantity), [], []
        for key in (key for key in FOLLOWER_KEYS.values() if key != "devices"):
            rank = _RANKS.get(key, _BY_NAME)
            for name in dict.fromkeys(getattr(table, key)):
                found = self._find(key, name, table.quantity)
                if isinstance(found, str):
                    faults.append((key, found))
                elif ((ranks[found] == rank) & (own[found] != series)).any():
                    faults.append((key, f"{name!r} follows an earlier series already"))
                else:
                    named += found.tolist()
                    found = found[ranks[found] < rank]
                    own[found], ranks[found] = series, rank
        return np.unique(np.array(named, np.int64)), faults

    @cached_property
    def in_file_mva(self) -> Floats:
        """(MW or Mvar, loads and generators): the grid file's values."""
        s_mva, units = self.grid.loads.s_mva, self.grid.generators
        return np.array([np.append(s_mva.real, units.p_mw), np.append(s_mva.imag, units.q_mvar)])

    def in_column(self, each: str, column: str) -> int | str | None:
        """Return the name of the part of this kind that a column is named after, if it is."""
        key = FOLLOWER_KEYS[each]
        if each == "device" or column in self._names.get(key, ()):
            return column
        found = re.fullmatch(_NUMBERED.format(r"(?:-\d+)+" * (each == "branch")), column)
        if not found or (found[2] and key in _RANKS):
            return None
        return int(found[1]) if key in _RANKS else found[1] + (found[2] or "")

    @cached_property
    def _names(self) -> dict[str, dict[str, list[int]]]:
        grid, seen = self.grid, dict[str, int]()
        load_labels = [numbered(site, seen) for site in grid.load_sites]
        known: dict[str, dict[str, list[int]]] = {}
        for key, first, kinds in (
            ("loads", 0, (grid.loads.name, load_labels)),
            ("generators", self.first_unit, (grid.generators.name, grid.generator_labels)),
            (
                "branches",
                self.first_branch,
                (grid.branches.name, grid.outage_labels, grid.branch_labels),
            ),
        ):
            for names in kinds:  # a label goes before a name
                own: dict[str, list[int]] = {}
                for k, name in enumerate(names, first):
                    own.setdefault(name, []).append(k)
                own.pop("", None)
                known[key] = own | {k: v for k, v in known.get(key, {}).items() if k not in own}
        return known

    def _find(self, key: str, name: int | str, quantity: str) -> Ints | str:
        grid, units = self.grid, self.grid.generators
        noun = next(noun for noun, plural in FOLLOWER_KEYS.items() if plural == key)
        if key in self._names:
            if found := self._names[key].get(str(name).removesuffix(":1")):
                return np.array(found)
            return f"the grid has no {noun} {name!r}; {nearest(str(name), self._names[key])}"
        if key == "buses":
            return self._at_bus(name, quantity)
        regions = grid.buses.area if key == "areas" else grid.bus_zones
        regions = regions[
            np.append(grid.loads.bus, units.bus if quantity == "p" else units.bus[:0])
        ]
        if name not in regions:
            known = ", ".join(map(str, np.unique(regions)[:20]))
            return f"no load or generator is in {noun} {name}; the {key} are {known}"
        return np.flatnonzero(regions == name)

    def _at_bus(self, bus: int | str, quantity: str) -> Ints | str:
        grid = self.grid
        if not (named := grid.buses_named(bus)):
            return f"the grid has no bus {bus}"
        if quantity == "vm":
            holds = grid.generators.regulates & (grid.regulated_bus == named[0])
            found = self.first_unit + np.flatnonzero(holds)
            return found if len(found) else f"no generator holds the voltage of bus {bus}"
        if grid.feeder:  # a load has one factor for all its phases
            elements = grid.feeder.load_index
            found = np.flatnonzero(np.isin(elements, elements[np.isin(grid.loads.bus, named)]))
        else:
            found = np.flatnonzero(grid.on_bus(int(bus), grid.load_sites, grid.loads.bus))
        return found if len(found) else f"bus {bus} has no load in the grid file to be scaled"
