"""All of a feeder's devices at once, in a few periods of the day, by a mixed-integer program.

A regulator passes each step on to those behind it, and a bank needs several taps to make room for
it. A search of one device at a time finds no such moves.
"""

import math
from itertools import pairwise

import highspy
import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.opf.highs import optimised
from rvsim.scheduling import staircase
from rvsim.scheduling.feeder.day import LinearDay

_PERIODS, _RELAXED_ROUNDS = 6, 3
_NODES = 1  # the root's heuristics find what thirty nodes do
_NEAR = 0.01  # pu from its aim: such a limit gets a row
_LONGEST_MOVE = 12  # in steps. The shorter it is, the tighter is the program's relaxation.
_SHARES = np.array([0, 0.15, 0.35, 0.6, 1])  # of a margin: the knots of its price
_DEAREST = 300  # a step beyond a limit costs at most this many times the whole margin
_SLIGHT = 0.01  # of a row's largest entry


def in_periods(day: LinearDay) -> Ints | None:
    """Return a schedule within the budgets, or None if the solver finds none."""
    hours = day.request.hours
    net_mw = np.array([hour.demand_mw - hour.injections.gen_p_mw.sum() for hour in hours])
    edges = [0, len(hours)] if day.steady else _edges(net_mw)
    if (positions := _Program(day, edges).solve()) is None:
        return None
    # The program knows no rest between moves, and takes steps as even.
    return staircase.fit(day.system, positions.repeat(np.diff(edges), 0), day.request.allowance)


def _edges(net_mw: Floats) -> list[int]:
    """Return where the periods start, and the end. The neighbours most alike in load are joined."""
    edges = list(range(len(net_mw) + 1))
    while len(edges) > _PERIODS + 1:
        spans = [np.ptp(net_mw[start:end]) for start, end in zip(edges, edges[2:], strict=False)]
        del edges[1 + int(np.argmin(spans))]
    return edges


class _Program:
    """Its first columns are the positions, by period and device. Costs are in whole margins."""

    def __init__(self, day: LinearDay, edges: list[int]) -> None:
        self._day, self._highs, system = day, highspy.Highs(), day.system
        self._highs.silent()
        self._highs.setOptionValue("mip_max_nodes", _NODES)
        self._span = np.maximum(system.last - system.first, 1)
        self._step = (system.values(system.last) - system.values(system.first)) / self._span
        self._edges, self._limits = edges, set[tuple[int, int]]()
        self._positions = np.array([self._add_positions(slice(*ends)) for ends in pairwise(edges)])
        self._charges = self._add_moves(edges[:-1])

    def solve(self) -> Floats | None:
        """Find the limits that matter, then the moves and the banks, and last the taps' steps."""
        taps = len(self._day.system.taps)
        moves_and_banks = np.append(self._charges, self._positions[:, taps:])
        positions = self._day.origin[self._edges[:-1]].astype(float)
        for whole in [np.zeros(0, np.int64)] * _RELAXED_ROUNDS + [moves_and_banks]:
            if (values := self._values(positions, whole)) is None:
                return None
            positions = values[self._positions]
        assert values is not None
        charges = np.rint(values[self._charges]) + (self._day.request.allowance.count == "steps")
        self._highs.changeColsBounds(len(charges), self._charges, 0 * charges, charges)
        stepped = self._values(positions, self._positions.ravel())
        return positions if stepped is None else stepped[self._positions]

    def _values(self, positions: Floats, whole: Ints) -> Floats | None:
        """Solve with the limits that are near at `positions`, and more columns made `whole`."""
        self._add_limits(positions)
        self._highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        optimised(self._highs)  # at the limit on nodes, any feasible point will do
        if self._highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.array(self._highs.getSolution().col_value)

    def _columns(self, cost: Floats, low: Floats | Ints, high: Floats | Ints) -> Ints:
        first, none = self._highs.getNumCol(), np.zeros(0, np.int32)
        lower, upper = np.array([low, high], float)
        self._highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.zeros(0))
        return first + np.arange(len(cost))

    def _row(self, columns: list[int] | Ints, entries: list[float] | Floats, most: float) -> None:
        self._highs.addRow(-np.inf, most, len(columns), np.array(columns), np.array(entries, float))

    def _add_positions(self, period: slice) -> Ints:
        day, system = self._day, self._day.system
        # A bank's slope is that of the chord across its range, since its loss is far from linear.
        banks = np.arange(len(self._step)) >= len(system.taps)
        to_middle = ((system.first + system.last) / 2 - day.origin[period]) * self._step * banks
        bends_mw = np.diagonal(day.hours.curvature_mw[period], axis1=1, axis2=2)
        slope_mwh = (day.hours.slope_mw[period] + bends_mw * to_middle).sum(axis=0) * self._step
        return self._columns(slope_mwh / day.risk_mw, system.first, system.last)

    def _add_moves(self, starts: list[int]) -> Ints:
        """Add and return the budget that each device uses at the start of each period."""
        day, allowance, charges = self._day, self._day.request.allowance, []
        by_steps, present = allowance.count == "steps", allowance.positions
        reach = np.ones(len(present)) if by_steps else np.minimum(self._span, _LONGEST_MOVE)
        standing = self._columns(np.zeros(len(present)), present, present)
        first = self._positions[-1] if allowance.cyclic else standing
        for start, (before, after) in zip(starts, pairwise([first, *self._positions]), strict=True):
            most = (allowance.wait_hours <= start) * (self._span if by_steps else 1)
            charges.append(self._columns(day.move_mwh / day.risk_mw, 0 * most, most))
            for *columns, steps in zip(before, after, charges[-1], reach, strict=True):
                for way in (-1, 1) if columns[0] != columns[1] else ():
                    self._row(columns, [way, -way, -steps], 0)
        days = np.cumsum(allowance.new_day)[starts]
        for number in np.unique(days):
            budgets = allowance.per_day if number else np.maximum(allowance.remaining, 0)
            for columns, budget in zip(np.array(charges)[days == number].T, budgets, strict=True):
                self._row(columns, np.ones(len(columns)), budget)
        return np.ravel(charges)

    def _add_limits(self, positions: Floats) -> None:
        """Add each zone's worst limit in each period, as it is at these positions."""
        day, hours = self._day, self._day.hours
        away = positions.repeat(np.diff(self._edges), 0) - day.origin
        excess = hours.excess + np.einsum("hdr,hd->hr", hours.by_device, away * self._step)
        for period, (start, end) in enumerate(pairwise(self._edges)):
            zones = hours.zone[start:end]
            for zone in np.unique(zones[zones > 0]):
                among = np.where(zones == zone, excess[start:end], -np.inf)
                k, row = divmod(int(among.argmax()) + start * zones.shape[1], zones.shape[1])
                if excess[k, row] > -_NEAR and (k, row) not in self._limits:
                    self._limits.add((k, row))
                    self._add_limit(self._positions[period], k, row, math.sqrt(end - start))

    def _add_limit(self, positions: Ints, k: int, row: int, weight: float) -> None:
        """Add a limit of hour `k`, which stands for `weight` hours. Its row is in steps."""
        day, hours = self._day, self._day.hours
        by_step = hours.by_device[k, :, row] * self._step
        if (size := np.abs(by_step).max()) < 1e-7:
            return
        entries, margin = by_step / size, hours.margin[k, row] / size
        kept = np.abs(entries) > _SLIGHT
        beyond = min(day.price_mw[k, row] / hours.share[k, row] * size / day.risk_mw, _DEAREST)
        prices = np.append((_SHARES[1:] + _SHARES[:-1]) / max(margin, 0.1), beyond)
        slacks = self._columns(
            weight * prices, 0 * prices, np.append(np.diff(_SHARES) * margin, np.inf)
        )
        self._row(
            np.append(positions[kept], slacks),
            np.append(entries[kept], -np.ones(len(slacks))),
            entries[kept] @ day.origin[k, kept] - hours.excess[k, row] / size,
        )
