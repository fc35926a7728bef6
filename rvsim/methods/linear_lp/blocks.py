"""Cutting the grid's linear program into one for each subsystem, and joining their answers."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix

from rvsim.arrays import Bools, Floats, Ints, real_sum_by
from rvsim.grid.system import System
from rvsim.methods.linear_lp.iterate import control_buses
from rvsim.methods.linear_lp.program import Costs, LpSolution, LpTask, Pattern


@dataclass(frozen=True, eq=False)
class GridProgram:
    """The linear program of the whole grid."""

    entries: Floats  # from `Blocks.entries`
    centre: Floats
    costs: Costs
    shared: Floats
    room: Floats  # what is left under each shared limit at the centre
    price: float
    basic: Bools


class Blocks:
    """The variables and matrix pattern of each subsystem."""

    def __init__(self, system: System, owner: Ints) -> None:
        self.system, self.count, self._size = system, int(owner.max()) + 1, len(owner)
        self._owner = np.append(owner, owner[control_buses(system)])
        self._order = np.argsort(self._owner, kind="stable")
        self._place = np.argsort(self._order)
        edges = np.searchsorted(self._owner[self._order], np.arange(self.count + 1))
        self.variables = np.split(self._order, edges[1:-1])
        rows, columns = _pattern(system)
        inside = owner[rows] == self._owner[columns]
        self._keys = np.unique(self._key(rows[inside], columns[inside]))
        starts = np.searchsorted(self._keys, np.arange(len(self._order) + 1) * self._size)
        self._cuts = starts[edges[1:-1]]
        self.parts = [
            Pattern(
                int((owner == k).sum()),
                self._place[keys % self._size] - edges[k],
                starts[edges[k] : edges[k + 1] + 1] - starts[edges[k]],
            )
            for k, keys in enumerate(np.split(self._keys, self._cuts))
        ]

    @staticmethod
    def uncut(system: System) -> "Blocks":
        return Blocks(system, np.zeros(len(system.grid.buses), np.int64))

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        return self._place[columns] * self._size + rows

    def entries(self, balance: coo_matrix, following: float) -> Floats:
        """Return the subsystems' matrix entries, with tie lines decoupled.

        A tie's far end is taken to follow this share of its near end's change: 1 is the paper's
        (21).
        """
        rows, columns = balance.row, balance.col
        foreign = self._owner[rows] != self._owner[columns]
        values = balance.data * np.where(foreign, following * (columns < self._size), 1.0)
        slots = np.searchsorted(self._keys, self._key(rows, np.where(foreign, rows, columns)))
        return real_sum_by(slots, values, len(self._keys))

    def tasks(self, program: GridProgram) -> list[LpTask]:
        """Return each subsystem's program. A shared limit's room is divided by influence on it."""
        low, high = program.costs.main[:2] + program.costs.extra[:2]
        rows = [program.shared[:, own] for own in self.variables]
        influence = [
            np.abs(a) @ (high - low)[own] for a, own in zip(rows, self.variables, strict=True)
        ]
        room = program.room / np.maximum(np.sum(influence, axis=0), 1e-300)
        return [
            LpTask(
                entries,
                program.centre[own],
                program.costs.of(own),
                rows[k],
                rows[k] @ program.centre[own] + influence[k] * room,
                program.price,
                program.basic[own],
            )
            for k, (own, entries) in enumerate(
                zip(self.variables, np.split(program.entries, self._cuts), strict=True)
            )
        ]

    def joined(self, answers: list[LpSolution]) -> LpSolution:
        return LpSolution(
            np.concatenate([answer.x for answer in answers])[self._place],
            np.concatenate([answer.basic for answer in answers])[self._place],
        )


def _pattern(system: System) -> tuple[Ints, Ints]:
    """Return the rows and columns that can be nonzero in the Q-V equations."""
    f, t, size = system.grid.branches.from_bus, system.grid.branches.to_bus, len(system.grid.buses)
    wound = [(w.branch, size + k) for k, tap in enumerate(system.taps) for w in tap.windings]
    branch, tap = np.array(wound, np.int64).reshape(-1, 2).T
    rows = [f, t, f[branch], t[branch], np.arange(size), control_buses(system)]
    columns = [t, f, tap, tap, np.arange(size + len(system.ids))]
    # A plant's Mvar are the variable of the set point that it holds, which may be at another bus.
    units = np.flatnonzero(np.isin(system.grid.regulated_bus, system.vm_buses))
    set_point = np.searchsorted(system.vm_buses, system.grid.regulated_bus[units])
    rows.append(system.grid.generators.bus[units])
    columns.append(size + system.part["vm"].start + set_point)
    return np.concatenate(rows), np.concatenate(columns)
