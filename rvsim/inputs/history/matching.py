"""Match the parts of snapshots to those of a grid, which grows by the parts that it lacks.

A bus goes by its number, or by its name in formats that have no numbers. A branch or a generator
goes by its buses, and among several there by its name, its data and its place in the file.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.errors import refuse
from rvsim.grid.model import Branches, Buses, Generators, Grid, numbered
from rvsim.text import listed

Parts = TypeVar("Parts", Buses, Branches, Generators)
_NUMBERED_FORMATS = (".m", ".mat", ".raw", ".json", ".xlsx")
_FEW, _MOST_UNMATCHED = 2, 0.2  # more parts than both, and this share, make it another grid
_SAME_IMPEDANCE, _ROUNDING_PU = 2e-3, 2e-5
_TAP_DEPENDENT = 0.3  # the share by which a tap may change a transformer's impedance
_SAME_SHIFT_DEG, _MOST_VARIANTS, _NO_MATCH = 2e-3, 65, 1e6


@dataclass(frozen=True, eq=False)
class Match:
    """The grid's index of each of a snapshot's buses, branches and generators."""

    buses: Ints
    branches: Ints
    units: Ints


class GrowingGrid:
    """A grid that gains, out of service, each part of a snapshot that matches none of its own.

    A branch with another impedance or phase shift is such a part: it takes the first one's place.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = self._file = grid
        self.added: dict[str, str] = {}  # the snapshot that first had each part
        self.lacking: dict[str, str] = {}  # and that first lacked one of the file's
        self.inexact: dict[str, None] = {}  # branches that are played with other data
        self._last: tuple[Hashable, Match] | None = None

    def match(self, snapshot: Grid, path: Path) -> Match:
        if self._last is None or self._last[0] != _structure(snapshot):
            buses = self._buses(snapshot, path)
            match = Match(
                buses, self._branches(snapshot, buses, path), self._units(snapshot, buses, path)
            )
            self._last, file = (_structure(snapshot), match), self._file
            for noun, labels, parts, found in (
                ("branch", file.branch_labels, file.branches, match.branches),
                ("generator", file.generator_labels, file.generators, match.units),
            ):
                for k in np.setdiff1d(np.flatnonzero(parts.in_service), found).tolist():
                    self.lacking.setdefault(f"{noun} {labels[k]}", path.name)
        return self._last[1]

    def _check_alike(self, path: Path, noun: str, unmatched: Sequence[object], count: int) -> None:
        if len(unmatched) > max(_FEW, _MOST_UNMATCHED * count):
            cause = f"this is another grid than {self._file.name}: {len(unmatched)} {noun} match"
            raise refuse(path, "", f"{cause} nothing ({listed(unmatched)})")

    def _buses(self, snapshot: Grid, path: Path) -> Ints:
        own, theirs = self.grid.buses, snapshot.buses
        real = np.flatnonzero(~theirs.auxiliary)
        by_number = _found(own.number.tolist(), theirs.number.tolist())
        by_name = _found(_unique(own.name), _unique(theirs.name))
        named = (by_name[real] >= 0).sum()
        has_numbers = path.suffix.lower() in _NUMBERED_FORMATS
        use_names = (
            named > (by_number[real] >= 0).sum()
            if has_numbers
            else all(theirs.name[k] for k in real)
        )
        index = np.where(theirs.auxiliary, -1, by_name if use_names else by_number)
        # The number of a star point is the reader's own, and a new bus may have it too.
        index[own.auxiliary[index] & theirs.auxiliary.any()] = -1
        labels = np.array(theirs.name if use_names else theirs.number, object)
        file = self._file.buses
        lacking = file.in_service & ~file.auxiliary & ~np.isin(np.arange(len(file)), index)
        unmatched = [*labels[real[index[real] < 0]], *file.number[lacking]]
        self._check_alike(path, "buses", unmatched, len(real))
        self._add_buses(snapshot, index, real[index[real] < 0], path)
        if len(hidden := np.flatnonzero(theirs.auxiliary)):
            keys = _auxiliary_keys(self.grid, np.arange(len(self.grid.buses)))
            index[hidden] = _found(keys, _auxiliary_keys(snapshot, index))[hidden]
            self._add_buses(snapshot, index, hidden[index[hidden] < 0], path)
        return index

    def _add_buses(self, snapshot: Grid, index: Ints, new: Ints, path: Path) -> None:
        if not len(new):
            return
        grid, count = self.grid, len(self.grid.buses)
        index[new] = count + np.arange(len(new))
        number = snapshot.buses.number[new].copy()
        taken = np.isin(number, grid.buses.number) | snapshot.buses.auxiliary[new]
        highest = max([grid.buses.number.max(), number.max(), *grid.aliases])
        number[taken] = highest + 1 + np.arange(taken.sum())
        buses = _appended(grid.buses, snapshot.buses, new, number=number, in_service=False)
        aliases = {alias: bus for alias, bus in grid.aliases.items() if alias not in number}
        self.grid = replace(grid, buses=buses, aliases=aliases)
        for own in number[~snapshot.buses.auxiliary[new]].tolist():
            self.added[f"bus {own}"] = path.name

    def _branches(self, snapshot: Grid, buses: Ints, path: Path) -> Ints:
        grid, own, theirs = self.grid, self.grid.branches, snapshot.branches
        near, far = buses[theirs.from_bus], buses[theirs.to_bus]

        def difference(new: Ints, old: Ints) -> tuple[Floats, Floats]:
            """Return how far the impedances and the phase shifts differ, in tolerances."""
            turned = near[new] != own.from_bus[old]
            shift_deg = np.where(turned, -1, 1) * theirs.shift_deg[new] - own.shift_deg[old]
            # MATPOWER has no ratio at the to end, and refers the impedance through it.
            z_pu, known_pu = theirs.z_pu[new], own.z_pu[old]
            ratio_to = np.where(turned, theirs.ratio[new], theirs.ratio_to[new])
            referred_pu = z_pu * (ratio_to / own.ratio_to[old]) ** 2
            gap_pu = np.minimum(np.abs(z_pu - known_pu), np.abs(referred_pu - known_pu))
            tolerance_pu = _SAME_IMPEDANCE * np.abs(known_pu) + _ROUNDING_PU
            return gap_pu / tolerance_pu, np.abs(shift_deg) / _SAME_SHIFT_DEG

        def cost(new: Ints, old: Ints) -> Floats:
            gap, shift = difference(new, old)
            tapped = theirs.transformer[new] | own.transformer[old]
            unlike = (gap > np.where(tapped, _TAP_DEPENDENT / _SAME_IMPEDANCE, 1)) | (shift > 1)
            full = old.size >= _MOST_VARIANTS
            return np.asarray(np.log1p(gap + shift) + _NO_MATCH * (unlike & (not full)))

        def places(one: Ints, other: Ints) -> list[tuple[int, int]]:
            return list(
                zip(np.minimum(one, other).tolist(), np.maximum(one, other).tolist(), strict=True)
            )

        index = _paired(
            places(own.from_bus, own.to_bus), places(near, far), own.name, theirs.name, cost
        )
        new, old = np.flatnonzero(index < 0), np.flatnonzero(index >= 0)
        labels = np.array(snapshot.branch_labels, object)
        changed = new[theirs.in_service[new] & (theirs.shift_deg[new] == 0)]
        self._check_alike(path, "branches", labels[changed].tolist(), len(theirs))
        lacking = self._file.branches.in_service.copy()
        lacking[index[old][index[old] < len(lacking)]] = False
        if lacking.sum() - len(new) > _FEW:
            lost = np.array(self._file.branch_labels, object)[lacking].tolist()
            self._check_alike(path, "of its branches", lost, len(lacking))
        inexact = np.maximum(*difference(old, index[old])) > 1
        for k in index[old[inexact & theirs.in_service[old]]].tolist():
            self.inexact[grid.branch_labels[k]] = None
        if len(new):
            index[new] = len(own) + np.arange(len(new))
            branches = _appended(
                replace(own, rating_to_mva=own.ratings_mva[1], y_outer_pu=own.outer_pu),
                replace(theirs, rating_to_mva=theirs.ratings_mva[1], y_outer_pu=theirs.outer_pu),
                new,
                from_bus=near[new],
                to_bus=far[new],
                in_service=False,
            )
            self.grid = replace(grid, branches=branches)
            for k in index[new].tolist():
                self.added[f"branch {self.grid.branch_labels[k]}"] = path.name
        return index

    def _units(self, snapshot: Grid, buses: Ints, path: Path) -> Ints:
        grid, own, theirs = self.grid, self.grid.generators, snapshot.generators
        known, data = (
            np.arcsinh(np.clip([u.p_max_mw, u.q_max_mvar, u.q_min_mvar, u.rating_mva], -1e9, 1e9))
            for u in (own, theirs)
        )

        def cost(new: Ints, old: Ints) -> Floats:
            unlike = np.nan_to_num(np.abs(data[:, new] - known[:, old])).sum(axis=0)
            return np.asarray(np.log1p(unlike) + (theirs.regulates[new] != own.regulates[old]))

        bus = buses[theirs.bus]
        index = _paired(own.bus.tolist(), bus.tolist(), own.name, theirs.name, cost)
        if len(new := np.flatnonzero(index < 0)):
            index[new] = len(own) + np.arange(len(new))
            units = _appended(own, theirs, new, bus=bus[new], in_service=False, slack=False)
            moved = dict(zip(new.tolist(), index[new].tolist(), strict=True))

            def carried(table: dict[int, Any]) -> dict[int, Any]:
                return {moved[k]: value for k, value in table.items() if k in moved}

            regulation = carried(snapshot.regulation).items()
            self.grid = replace(
                grid,
                generators=units,
                unit_kinds=grid.unit_kinds | carried(snapshot.unit_kinds),
                q_curves=grid.q_curves | carried(snapshot.q_curves),
                regulation=grid.regulation
                | {k: replace(one, bus=int(buses[one.bus])) for k, one in regulation},
            )
            for k in moved.values():
                self.added[f"generator {self.grid.generator_labels[k]}"] = path.name
        return index


def _structure(grid: Grid) -> Hashable:
    """Return all that a match depends on."""
    buses, branches, units = grid.buses, grid.branches, grid.generators
    arrays = (
        *(buses.number, buses.auxiliary, branches.from_bus, branches.to_bus, branches.z_pu),
        *(branches.shift_deg, branches.transformer, units.bus, units.regulates, units.p_max_mw),
        *(units.q_min_mvar, units.q_max_mvar, units.rating_mva),
    )
    return buses.name, branches.name, units.name, *(array.tobytes() for array in arrays)


def _unique(names: Sequence[str]) -> list[Hashable]:
    seen: dict[str, int] = {}
    return [numbered(name, seen) if name else None for name in names]


def _found(known: Sequence[Hashable], wanted: Sequence[Hashable]) -> Ints:
    index = {key: k for k, key in enumerate(known) if key is not None}
    return np.array([index.get(key, -1) for key in wanted], np.int64)


def _auxiliary_keys(grid: Grid, index: Ints) -> list[Hashable]:
    """Return an id for each star point or open end: its branches' names and their other buses."""
    branches, hidden = grid.branches, grid.buses.auxiliary
    around = defaultdict[int, set[tuple[int, str]]](set)
    for here, there in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
        for k in np.flatnonzero(hidden[here]).tolist():
            other = -1 if hidden[there[k]] else int(index[there[k]])
            around[int(here[k])].add((other, branches.name[k]))
    return _unique([str(sorted(around[k])) if hidden[k] else "" for k in range(len(hidden))])


def _paired(
    known: Sequence[Hashable],
    wanted: Sequence[Hashable],
    known_names: Sequence[str],
    names: Sequence[str],
    cost: Callable[[Ints, Ints], Floats],
) -> Ints:
    """Return the index of each wanted part among the known ones at its place, or else -1."""
    from scipy.optimize import linear_sum_assignment

    olds, news = defaultdict[Hashable, list[int]](list), defaultdict[Hashable, list[int]](list)
    for groups, places in ((olds, known), (news, wanted)):
        for k, place in enumerate(places):
            groups[place].append(k)
    index = np.full(len(wanted), -1)
    for place, new in news.items():
        if old := olds.get(place):
            costs = cost(np.array(new)[:, None], np.array(old)[None])
            costs += [[100 * (names[a] != known_names[b]) for b in old] for a in new]
            costs += 1e-9 * np.subtract.outer(range(len(new)), range(len(old))) ** 2
            for a, b in zip(*linear_sum_assignment(costs), strict=True):
                index[new[a]] = old[b] if costs[a, b] < _NO_MATCH else -1
    return index


def _appended(table: Parts, other: Parts, rows: Ints, **given: Any) -> Parts:
    """Return the table with these rows of another, and `given` in place of some of their values."""
    columns: dict[str, Any] = {}
    for name in (column.name for column in fields(table)):
        own: Any = getattr(table, name)
        theirs: Any = getattr(other, name)
        if isinstance(own, tuple):
            columns[name] = (*own, *(theirs[k] for k in rows))
        elif own is not None:
            more = given.get(name, 0 if theirs is None else theirs[..., rows])
            more = np.broadcast_to(more, (*own.shape[:-1], len(rows))).astype(own.dtype)
            columns[name] = np.concatenate([own, more], axis=-1)
    return replace(table, **columns)
