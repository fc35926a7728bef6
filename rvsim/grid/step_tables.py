"""Convert between positions and values for all devices at once, whatever their steps."""

from collections.abc import Sequence

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.devices import Steps


class StepTables:
    """The last axis of every array runs over devices.

    Uneven steps are interpolated between positions, and continue their end steps beyond them.
    """

    def __init__(self, steps: Sequence[Steps]) -> None:
        self._zero = np.array([s.zero for s in steps], float)
        self._step = np.array([s.step for s in steps], float)
        self._uneven = np.flatnonzero([bool(s.table) for s in steps])
        uneven = [steps[k] for k in self._uneven.tolist()]
        self._rows = np.arange(len(uneven))
        self._first = np.array([s.first for s in uneven], np.int64)
        self._last_gap = np.array([len(s.table) - 2 for s in uneven], np.int64)
        self._sign = np.sign(self._step[self._uneven])
        self._rising = np.full((len(uneven), self._last_gap.max(initial=0) + 2), np.inf)
        for row, s in enumerate(uneven):
            self._rising[row, : len(s.table)] = self._sign[row] * s.values

    def values(self, positions: Ints | Floats) -> Floats:
        values = self._zero + self._step * positions
        if len(self._uneven):
            offset = np.broadcast_to(positions, values.shape)[..., self._uneven] - self._first
            gap = np.clip(np.floor(np.nan_to_num(offset)), 0, self._last_gap).astype(np.int64)
            below, above = self._rising[self._rows, gap], self._rising[self._rows, gap + 1]
            share = offset - gap
            values[..., self._uneven] = self._sign * ((1 - share) * below + share * above)
        return values

    def positions(self, values: Floats) -> Floats:
        positions = (values - self._zero) / self._step
        if len(self._uneven):
            rising = self._sign * values[..., self._uneven]
            gap = np.minimum(
                (rising[..., None] >= self._rising[:, 1:]).sum(axis=-1), self._last_gap
            )
            below, above = self._rising[self._rows, gap], self._rising[self._rows, gap + 1]
            positions[..., self._uneven] = self._first + gap + (rising - below) / (above - below)
        return positions
