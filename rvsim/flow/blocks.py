"""Many sparse linear systems with one pattern of 2 × 2 blocks, solved side by side.

The order of elimination is found once. Nodes that share no edge are eliminated together, so a
solve is a few dozen array operations whose last axis runs over the systems. There is no pivoting
between blocks: a power flow's Jacobian needs none, and a bad pivot shows as NaN in its own system.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from rvsim.arrays import Floats, Ints

# Taking nodes of nearly the least degree adds a little fill, and halves the number of levels.
_DEGREE_SLACK = 2


class Adder:
    """Sums the rows of an array that have the same target."""

    def __init__(self, targets: Iterable[int]) -> None:
        self.targets, group = np.unique(np.fromiter(targets, np.int64), return_inverse=True)
        entries = (np.ones(len(group)), (group, np.arange(len(group))))
        self._matrix = csr_matrix(entries, shape=(len(self.targets), len(group)))

    def sums(self, terms: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(terms).reshape(len(terms), -1).view(float)
        return (self._matrix @ flat).view(terms.dtype).reshape(-1, *terms.shape[1:])


@dataclass(frozen=True, eq=False)
class _Level:
    """An arm joins a pivot to a node that is still there. A pair is two arms of one pivot."""

    pivots: Ints  # nodes, which are also the slots of their diagonal blocks
    arm_pivot: Ints  # into `pivots`
    arm_node: Ints
    upper: Ints  # by arm: the slot of (pivot, node)
    lower: Ints  # by arm: the slot of (node, pivot)
    pair_lower: Ints  # by pair: a slot
    pair_arm: Ints
    to_slots: Adder  # by pair
    to_nodes: Adder  # by arm
    to_pivots: Adder  # by arm


def _rounds(near: dict[int, set[int]]) -> Iterator[dict[int, list[int]]]:
    """Multiple minimum degree: each round's pivots, with their neighbours at that time."""
    while near:
        most = min(map(len, near.values())) + _DEGREE_SLACK
        chosen, barred = dict[int, list[int]](), set[int]()
        for node in sorted(near, key=lambda node: len(near[node])):
            if node not in barred and len(near[node]) <= most:
                chosen[node] = sorted(near[node])
                barred |= near[node]
        for node, others in chosen.items():
            del near[node]
            for other in others:
                near[other] = (near[other] | set(others)) - {node, other}
        yield chosen


class BlockSolver:
    """`slot[i, j]` says where a block is kept: the diagonal first, then `edges`, then the fill."""

    def __init__(self, size: int, edges: Iterable[tuple[int, int]]) -> None:
        self.slot = {(node, node): node for node in range(size)}
        near: dict[int, set[int]] = {node: set() for node in range(size)}
        for i, j in edges:
            if i != j:
                near[i].add(j)
                near[j].add(i)
                self._slots([(i, j), (j, i)])
        self.rows, self.columns = np.array(list(self.slot)).T  # of the blocks that are no fill
        self._levels = [self._level(chosen) for chosen in _rounds(near)]

    def _slots(self, places: Iterable[tuple[int, int]]) -> Ints:
        return np.array([self.slot.setdefault(at, len(self.slot)) for at in places], np.int64)

    def _level(self, chosen: dict[int, list[int]]) -> _Level:
        pivots = np.array(list(chosen))
        arms = [(pivot, node) for pivot, others in chosen.items() for node in others]
        pairs = [(i, pivot, j, arm) for arm, (pivot, j) in enumerate(arms) for i in chosen[pivot]]
        return _Level(
            pivots=pivots,
            arm_pivot=np.repeat(np.arange(len(pivots)), [len(o) for o in chosen.values()]),
            arm_node=np.array([node for _, node in arms], np.int64),
            upper=self._slots(arms),
            lower=self._slots((node, pivot) for pivot, node in arms),
            pair_lower=self._slots((i, pivot) for i, pivot, _, _ in pairs),
            pair_arm=np.array([arm for *_, arm in pairs], np.int64),
            to_slots=Adder(self._slots((i, j) for i, _, j, _ in pairs)),
            to_nodes=Adder(node for _, node in arms),
            to_pivots=Adder(pivot for pivot, _ in arms),
        )

    def solve(self, blocks: Floats, x: Floats) -> None:
        """Turn `x`, (nodes, 2, systems), into the answer. It spoils `blocks`, (slots, 2, 2, ·)."""
        kept = []
        for level in self._levels:
            inverse = _inverse(blocks[level.pivots])
            x[level.pivots] = solved = _times_vector(inverse, x[level.pivots])
            if len(level.upper):
                upper = _times(inverse[level.arm_pivot], blocks[level.upper])
                products = _times(blocks[level.pair_lower], upper[level.pair_arm])
                blocks[level.to_slots.targets] -= level.to_slots.sums(products)
                pushed = _times_vector(blocks[level.lower], solved[level.arm_pivot])
                x[level.to_nodes.targets] -= level.to_nodes.sums(pushed)
                kept.append((level, upper))
        for level, upper in reversed(kept):
            known = _times_vector(upper, x[level.arm_node])
            x[level.to_pivots.targets] -= level.to_pivots.sums(known)


def _inverse(blocks: Floats) -> Floats:
    a, b, c, d = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 0], blocks[:, 1, 1]
    adjugate = np.stack([d, -b, -c, a], axis=1)
    adjugate /= (a * d - b * c)[:, None]
    return adjugate.reshape(blocks.shape)


def _times(left: Floats, right: Floats) -> Floats:
    return np.einsum("eijs,ejks->eiks", left, right)


def _times_vector(blocks: Floats, x: Floats) -> Floats:
    return np.einsum("eijs,ejs->eis", blocks, x)
