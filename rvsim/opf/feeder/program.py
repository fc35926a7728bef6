"""The linear program of one step: a convex objective in straight pieces, and limits with prices."""

from typing import NamedTuple

import highspy
import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.opf.feeder.response import Response
from rvsim.opf.highs import optimised

_KNOTS = np.array([0, 0.01, 0.03, 0.09, 0.25, 0.6, 1.5])  # of a direction, in ranges' widths
_INSIDE = 3e-5  # room for the error of the straight line
_ROUNDS, _EVERY = 12, 8


class SoftLimits(NamedTuple):
    """Both sides of every limit, each as an upper bound: first on minus the quantities."""

    limit: Floats
    aim: Floats
    tolerance: Floats
    price_mw: Floats  # for each unit beyond the limit
    margin_price_mw: Floats  # and between the aim and the limit

    def penalty(self, values: Floats) -> tuple[float, Floats]:
        """Return the price of what is broken or missed, and its derivative by each quantity."""
        sides = np.append(-values, values)
        broken, missed = (
            np.where(sides - bound > self.tolerance / 2, sides - bound, 0.0)
            for bound in (self.limit, self.aim)
        )
        penalty_mw = broken @ self.price_mw + (missed - broken) @ self.margin_price_mw
        slope_mw = np.where(broken > 0, self.price_mw, self.margin_price_mw * (missed > 0))
        return float(penalty_mw), slope_mw[len(values) :] - slope_mw[: len(values)]

    def kept(self, values: Floats) -> bool:
        return bool((np.append(-values, values) - self.limit <= self.tolerance).all())


class Step(NamedTuple):
    """A program's answer. Moves and slopes are for the width of each control's range."""

    moves: Floats
    change_mw: float  # in the objective, without penalties
    slope_mw: Floats


class Program:
    """Solves steps in one HiGHS instance. Each starts afresh, so none depends on an earlier one."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")

    def step(
        self,
        response: Response,
        slope_mw: Floats,
        moves: tuple[Floats, Floats],
        values: Floats,
        limits: SoftLimits,
        unit_mw: float,
    ) -> Step | None:
        """Return the best moves within the ranges `moves`, or None if the solver fails.

        Of thousands of limits few matter, so each zone's nearest come first, and others as broken.
        """
        highs, count = self._highs, len(slope_mw)
        highs.clearModel()
        self._add_columns(slope_mw / unit_mw, *moves)
        sizes = np.linalg.norm(response.bends, axis=1)
        piece_cost = np.outer(sizes**2, np.tile(_KNOTS[1:] + _KNOTS[:-1], 2) / 2) / unit_mw
        lengths = np.append(np.diff(_KNOTS)[:-1], np.inf)
        signs = np.repeat([-1.0, 1.0], len(lengths))
        self._add_rows(
            response.bends / sizes[:, None],
            0 * sizes,
            0 * sizes,
            signs,
            piece_cost,
            np.tile(lengths, (len(sizes), 2)),
        )

        zones = np.append(response.zones, response.zones + len(values))
        left, shift = np.isfinite(limits.limit), 0 * values
        for turn in range(_ROUNDS):
            excess = np.append(-values - shift, values + shift) - limits.aim
            rows = _worst(excess, zones, left & (excess > 0) if turn else left)
            if turn and not len(rows):
                break
            left[rows], sign = False, np.where(rows < len(values), -1.0, 1.0)
            self._add_rows(
                response.by_limited[:, rows % len(values)].T * sign[:, None],
                np.full(len(rows), -np.inf),
                limits.aim[rows] - _INSIDE - sign * values[rows % len(values)],
                np.array([-1.0, -1.0]),
                np.column_stack([limits.margin_price_mw[rows], limits.price_mw[rows]]) / unit_mw,
                np.column_stack(
                    [limits.limit[rows] - limits.aim[rows], np.full(len(rows), np.inf)]
                ),
            )
            if not optimised(highs):
                return None
            solution = highs.getSolution()
            found = np.array(solution.col_value[:count])
            shift = found @ response.by_limited
        change_mw = float(slope_mw @ found + np.square(response.bends @ found).sum() / 2)
        return Step(found, change_mw, np.array(solution.col_dual[:count]) * unit_mw)

    def _add_columns(self, cost: Floats, low: Floats, high: Floats) -> None:
        none = np.zeros(0, np.int32)
        self._highs.addCols(len(cost), cost, low, high, 0, none, none, np.zeros(0))

    def _add_rows(
        self, dense: Floats, low: Floats, high: Floats, signs: Floats, cost: Floats, most: Floats
    ) -> None:
        """Add rows in the moves, each with columns of its own of these signs, costs and sizes."""
        (rows, count), first = dense.shape, self._highs.getNumCol()
        self._add_columns(cost.ravel(), np.zeros(cost.size), most.ravel())
        entries, columns = (
            np.empty((rows, count + len(signs))),
            np.empty((rows, count + len(signs)), np.int32),
        )
        entries[:, :count], entries[:, count:] = dense, signs
        columns[:, :count], columns[:, count:] = (
            np.arange(count),
            first + np.arange(cost.size).reshape(cost.shape),
        )
        starts = np.arange(rows, dtype=np.int32) * entries.shape[1]
        self._highs.addRows(rows, low, high, entries.size, starts, columns.ravel(), entries.ravel())


def _worst(excess: Floats, zones: Ints, among: np.ndarray) -> Ints:
    """Return each zone's worst row, and a spread of the other broken ones."""
    rows = np.flatnonzero(among)
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    firsts = rows[np.unique(zones[rows], return_index=True)[1]]
    broken = rows[excess[rows] > 0]
    return np.union1d(
        firsts, broken[:: max(min(_EVERY, len(broken) // _EVERY), len(broken) // 40, 1)]
    )
