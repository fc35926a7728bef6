"""Small changes to a held setting, found by a linear program and checked by power flows."""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_matrix

from rvsim.arrays import Bools, Floats
from rvsim.grid.system import System
from rvsim.opf.highs import optimised
from rvsim.scheduling.ramp import Bounds
from rvsim.scheduling.slopes import Slopes, slopes_at, with_outputs
from rvsim.scheduling.stretch import SIDES, Held, Stretch, apart

_UNIT_PU, _UNIT_OF_RANGE = 0.01, 0.2  # a set point's unit of change; a device's is its step
_NEAR = 0.01  # of nominal voltage, of a rating or of the demand: such a limit gets a row
_ROW_BUSES, _LEAST_ROWS, _HOUR_BUSES, _LEAST_HOURS, _MOST_HOURS = 200_000, 120, 3000, 2, 8
_REPAIR_REACH, _GAIN_REACH = 4.0, 0.3  # in units of change
_FRICTION, _FIRST_ORDER = 1e-3, 10.0  # of the objective for a unit; times this if it was still
_SLIGHT_SLOPE = 1e-3  # of a row's largest
_ENOUGH = 5e-5  # of the objective
_GROWTH, _MISSES = 1.5, 2  # of the reach after a gain; steps in a row that may gain nothing


class _Rows(NamedTuple):
    """The limits that are near, each in its worst hour and signed so that more is worse."""

    slopes: Floats  # (rows, controls)
    beyond: Floats  # (aim or limit, rows)
    prices_mwh: Floats  # the same shape


class Tangent:
    """A stretch linearised at a setting, in a few of its hours."""

    def __init__(self, stretch: Stretch, held: Held, movable: Bools) -> None:
        self._stretch, self._held, self._movable = stretch, held, movable
        self._slopes: dict[int, Slopes | None] = {}
        buses = len(stretch.system.grid.buses)
        self._most_hours = int(np.clip(_HOUR_BUSES // buses, _LEAST_HOURS, _MOST_HOURS))
        self._most_rows = max(_ROW_BUSES // buses, _LEAST_ROWS)

    def _near(self, k: int) -> Slopes | None:
        """Return the slopes of hour `k` or, once enough are known, of the most alike hour."""
        hours, limits = self._stretch.hours, self._stretch.limits
        shared = sum(not limits[j].cuts for j in self._slopes)  # an hour with cuts is like no other
        if k not in self._slopes and (shared < self._most_hours or limits[k].cuts):
            self._slopes[k] = slopes_at(self._stretch, self._held, k, self._movable)
        if k in self._slopes:
            return self._slopes[k]
        alike = [j for j in self._slopes if limits[j].layout == limits[k].layout]
        return self._slopes[min(alike, key=lambda j: apart(hours[k], hours[j]))] if alike else None

    def gradient_mwh(self) -> Floats:
        """Return the objective's slopes, by a light, a middle and a heavy hour."""
        order, weights = np.argsort(self._held.objective_mw), self._stretch.weights
        shares = np.cumsum(weights[order]) / weights.sum()
        picked = map(self._near, order[np.searchsorted(shares, [1 / 2, 1 / 6, 5 / 6])].tolist())
        found = [slopes.of_objective() for slopes in picked if slopes]
        return weights.sum() * np.mean(found or [np.zeros(len(self._movable))], axis=0)

    def rows(self, here: Held, tried: Held) -> _Rows:
        """Return the rows at `here`, with those that `tried` broke."""
        stretch, by_layout, chosen = self._stretch, dict[object, list[int]](), []
        for k, limits in enumerate(stretch.limits):
            if here.flows[k].converged:
                by_layout.setdefault(limits.layout, []).append(k)
        for group in by_layout.values():
            now, then = (
                np.array([stretch.limits[k].beyond(one.values[k])[0] for k in group])
                for one in (here, tried)
            )
            nearness, first = np.fmax(now, then), stretch.limits[group[0]]
            worst, share = nearness.argmax(axis=0), nearness.max(axis=0) / first.nominal
            for side, at in np.argwhere((share > -_NEAR) & first.prices_mw.any(axis=0)).tolist():
                chosen.append((-share[side, at], group[worst[side, at]], side, at))
        by_hour: dict[int, list[tuple[int, int]]] = {}
        for _, k, side, at in sorted(chosen)[: self._most_rows]:
            by_hour.setdefault(k, []).append((side, at))
        parts = [_Rows(np.zeros((0, len(self._movable))), np.zeros((2, 0)), np.zeros((2, 0)))]
        for k, places in by_hour.items():
            if slopes := self._near(k):
                limits, (sides, elements) = stretch.limits[k], np.array(places).T
                beyond = limits.beyond(here.values[k])[:, sides, elements]
                prices_mwh = limits.prices_mw[:, elements] * stretch.weights[k]
                parts.append(_Rows(SIDES[sides] * slopes.of_limits(elements), beyond, prices_mwh))
        by_row, *others = zip(*parts, strict=True)
        return _Rows(np.vstack(by_row), *map(np.hstack, others))


def units_of(system: System) -> Floats:
    units = _UNIT_OF_RANGE * np.nan_to_num(system.high - system.low, posinf=system.grid.base_mva)
    units[system.part["vm"]], units[system.part["devices"]] = _UNIT_PU, np.abs(system.step)
    return np.where(units > 0, units, 1.0)


def repaired(
    stretch: Stretch,
    held: Held,
    bounds: Bounds,
    rounds: int,
    least: Floats,
    enough: Callable[[Held], bool] | None = None,
) -> Held:
    """Return the setting after the few changes that its limits need, or after the first `enough`.

    A set point that leaves its standing value moves by its `least` at the least, if it can.
    """
    return _descended(stretch, held, bounds, rounds, least, False, enough)


def improved(stretch: Stretch, held: Held, bounds: Bounds, rounds: int) -> Held:
    """Return the setting after steps down the objective's slope, within the limits."""
    return _descended(stretch, held, bounds, rounds, np.zeros(len(held.setting)), True, None)


def _descended(
    stretch: Stretch,
    best: Held,
    bounds: Bounds,
    rounds: int,
    least: Floats,
    for_gain: bool,
    enough: Callable[[Held], bool] | None,
) -> Held:
    movable, tried, misses = bounds[0] < bounds[1], best, 0
    reach = np.full(len(movable), _GAIN_REACH if for_gain else _REPAIR_REACH)
    tangent, last = Tangent(stretch, best, movable), np.zeros(len(movable))
    # A large grid keeps its first slopes, which cost more than several power flows.
    keeps = len(stretch.system.grid.buses) * _LEAST_HOURS > _HOUR_BUSES
    for _ in range(rounds * bool(movable.any())):
        if not (for_gain or best.penalty_mwh):
            break
        program = _Program(stretch, best, tangent.rows(best, tried), bounds, reach)
        setting = program.setting(tangent.gradient_mwh() if for_gain else None, least)
        if setting is None:
            break
        tried = stretch.at(setting)
        if for_gain and tried.penalty_mwh > best.penalty_mwh:
            tried = repaired(stretch, tried, bounds, 1, least)
        if (gain_mwh := best.cost_mwh - tried.cost_mwh) <= 0:
            if for_gain and (misses := misses + 1) == _MISSES:
                break
            reach = np.minimum(reach, program.longest) / 3
            continue
        if for_gain:  # a control that turns back has passed its best value
            way = np.nan_to_num(tried.setting - best.setting)
            reach, last, misses = reach * np.where(way * last < 0, 0.4, _GROWTH), way, 0
        best, tangent = tried, tangent if keeps else Tangent(stretch, tried, movable)
        if for_gain and gain_mwh < _ENOUGH * abs(best.objective_mwh):
            break
        if enough and enough(best):
            break
    return best


class _Program:
    """One step. Its variables are each control's rise and fall, and each row's two excesses."""

    def __init__(
        self, stretch: Stretch, held: Held, rows: _Rows, bounds: Bounds, reach: Floats
    ) -> None:
        self._system, self._standing = stretch.system, stretch.request.setting
        self._held, self._rows, self._bounds = held, rows, bounds
        self._from, self._units = with_outputs(stretch, held), units_of(self._system)
        self._room = np.nan_to_num((np.array(bounds) - self._from) / self._units)
        self._room *= bounds[0] < bounds[1]
        self._reach, self.longest = np.clip(self._room, -reach, reach), 0.0
        self._scale_mwh = max(abs(held.objective_mwh), 1e-9)

    def setting(self, gradient_mwh: Floats | None, least: Floats) -> Floats | None:
        """Return the next setting, or None if no change helps."""
        system, before, devices = self._system, self._held.setting, self._system.part["devices"]
        still = (before == self._standing) | np.isnan(before)
        slope, friction = np.zeros(len(before)), _FRICTION * np.where(still, _FIRST_ORDER, 1.0)
        friction[devices] = _FRICTION * _FIRST_ORDER**2
        if gradient_mwh is not None:
            slope = gradient_mwh * self._units / self._scale_mwh
            friction = np.full(len(before), 0.1 * np.abs(slope[self._reach.any(axis=0)]).mean())
        if (moves := self._solved(slope, friction, *self._reach)) is None:
            return None
        # Round outwards what is too small an order or no whole step, and let the rest make up.
        rounded = np.where(still, np.maximum(np.abs(moves), least / self._units), np.abs(moves))
        rounded[devices] = np.ceil(rounded[devices] - 0.02)
        rounded = np.clip(np.sign(moves) * rounded, *self._room)
        if (fixed := np.abs(rounded - moves) > 1e-9).any():
            fixed[devices] = True
            ranges = np.where(fixed, rounded, self._reach * (~still | (moves != 0)))
            again = self._solved(slope, friction, *ranges)
            if again is not None and (moves[devices].any() or self._keeps_up(again, moves)):
                moves = again
        self.longest = float(np.abs(moves).max())
        # A hair more, so that rounding leaves no order short of its dead band.
        wanted = np.clip(self._from + moves * self._units * (1 + 1e-9), *self._bounds)
        wanted = system.placed(wanted, system.positions(wanted))
        return np.where(moves != 0, wanted, before) if moves.any() else None

    def _keeps_up(self, moves: Floats, other: Floats) -> bool:
        slopes, beyond, prices_mwh = self._rows
        ours, theirs = (
            np.vdot(prices_mwh, np.maximum(beyond + slopes @ (x * self._units), 0.0))
            for x in (moves, other)
        )
        return bool(ours <= theirs + _ENOUGH * self._scale_mwh)

    def _solved(self, slope: Floats, friction: Floats, low: Floats, high: Floats) -> Floats | None:
        (slopes, (aim, limit), prices_mwh), free = (
            self._rows,
            np.flatnonzero((low != 0) | (high != 0)),
        )
        if not len(free):
            return np.zeros(len(low))
        by_unit = slopes[:, free] * self._units[free]
        size = np.maximum(np.abs(by_unit).max(axis=1), 1e-7)
        by_unit = by_unit / size[:, None]
        by_unit[np.abs(by_unit) < _SLIGHT_SLOPE] = 0.0
        eye, prices = np.eye(len(size)), np.cumsum(prices_mwh, axis=0) * size / self._scale_mwh
        matrix = csc_matrix(np.hstack([by_unit, -by_unit, -eye, -eye]))
        low, high, nothing = low[free], high[free], np.zeros(len(size))
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.hstack([(friction + slope)[free], (friction - slope)[free], *prices])
        lp.col_lower_ = np.hstack([low, -high, nothing, nothing]).clip(0)
        lp.col_upper_ = np.hstack([high, -low, (aim - limit) / size, nothing + np.inf]).clip(0)
        lp.row_lower_, lp.row_upper_ = nothing - np.inf, -aim / size
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("presolve", "off")
        highs.passModel(lp)
        if not optimised(highs):
            return None
        rise, fall = np.reshape(highs.getSolution().col_value[: 2 * len(free)], (2, -1))
        moves = np.zeros(len(self._units))
        moves[free] = np.where(np.abs(rise - fall) > 1e-7, rise - fall, 0.0)
        return moves
