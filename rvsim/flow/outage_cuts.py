"""Linear estimates of voltages after outages, which optimisers keep within limits."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints

LOWER, UPPER = range(2)


@dataclass(frozen=True, eq=False)
class OutageCuts:
    """Cuts, each of which keeps one bus's voltage within one limit after one outage.

    The voltage is `vm_pu + Σ slopes · (z[columns] - anchors)`, where z is the intact grid's bus
    voltages and then its setting. Arrays are by cut, and a slope of zero fills a short row.
    """

    outage: Ints  # its place in the scenario's list
    bus: Ints
    side: Ints  # LOWER or UPPER
    limits_pu: Floats  # (cuts, 2): the bus's limits after an outage
    added_pu: Floats  # what the outage adds to the bus's margin
    vm_pu: Floats
    columns: Ints  # (cuts, terms), as are the next two
    slopes: Floats
    anchors: Floats
    weight: float = 1.0  # on their price; lower where they would break a limit of the intact grid

    def __len__(self) -> int:
        return len(self.bus)

    def _arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    def only(self, kept: Bools | Ints) -> "OutageCuts":
        return replace(self, **{name: one[kept] for name, one in self._arrays().items()})

    def plus(self, other: "OutageCuts") -> "OutageCuts":
        both, theirs = self._arrays(), other._arrays()
        both |= {name: np.concatenate([one, theirs[name]]) for name, one in both.items()}
        return replace(self, **both)

    def key(self) -> bytes:
        return b"".join(one.tobytes() for one in (*self._arrays().values(), np.array(self.weight)))

    @property
    def pairs(self) -> Ints:
        """A number that cuts share if they bound the same voltage on the same side."""
        return pair_numbers(self.outage, self.bus, self.side)

    @property
    def outward(self) -> Floats:
        """By cut: 1 if it is an upper limit, and -1 if a lower one."""
        return 2.0 * self.side - 1

    def at(self, vm_pu: Floats, setting: Floats) -> Floats:
        """Return the estimates for states of the intact grid. The last axis runs over elements.

        A control that is NaN counts as unmoved.
        """
        z = np.concatenate([vm_pu, setting], axis=-1)
        moved = np.nan_to_num(z[..., self.columns] - self.anchors)
        return self.vm_pu + (self.slopes * moved).sum(axis=-1)


def pair_numbers(outage: Ints, bus: Ints, side: Ints) -> Ints:
    return (outage << 24) + 2 * bus + side


def pair_parts(pairs: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the outage, the bus and the side that `pair_numbers` made these of."""
    return pairs >> 24, (pairs & 0xFFFFFF) >> 1, pairs & 1
