"""Continuation power flow: a tangent predictor and a locally parameterised corrector.

An *event* is an unknown reaching a bound: a unit's Mvar its limit, or a limited unit's voltage its
set point. It is located exactly, with that unknown as the continuation parameter. The bus's other
variable can then leave its bound one way only; if the margin falls that way, the collapse is
limit-induced.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import RvsimError
from rvsim.flow.curve import MARGIN, Curve, CurvePoint
from rvsim.flow.result import Flow
from rvsim.flow.solved_state import without_range
from rvsim.text import listed

# Loads that shrink with their voltage may give no nose at all.
LOWEST_VM_PU = 0.1
_LARGEST_MARGIN = 1e6
# A step's length is its largest change in Vm, a third of Va, or a fiftieth of the load's growth.
_PER_RADIAN, _PER_GROWTH = 1 / 3, 1 / 50
_SHORTEST, _FIRST, _LONGEST = 1e-9, 0.04, 0.12
_PREDICTOR_ERROR = 0.008
_PAST_BOUND_PU, _NOSE_PU = 1e-7, 1e-6
_TRIES = 30
_EVENTS_TO_SKIP = 8  # events

Cause = Literal["nose", "limit", "voltage"]


class NoMargin(RvsimError):
    """There is no load margin to give. The message says why."""


@dataclass(frozen=True)
class Switch:
    """A plant's reaching or leaving a reactive limit on the PV curve."""

    margin: float
    bus: int  # its index
    to: int  # as `Flow.at_limit`: 0 is a return to the set point


@dataclass(frozen=True, eq=False)
class Collapse:
    """A PV curve traced to its critical point, and what ends it there."""

    curve: Curve
    cause: Cause
    points: list[Floats]  # from the base case to the critical point
    switches: list[Switch]  # in order, after those at a limit from the start
    critical: CurvePoint  # its tangent points along the curve

    @property
    def margin(self) -> float:
        return float(self.critical.z[MARGIN])

    @property
    def at_limit(self) -> Ints:
        return self.critical.at_limit

    @property
    def holding(self) -> Bools:
        """By bus: whether its voltage is held at the critical point."""
        return _holding(self.curve, self.at_limit)


def trace(curve: Curve, flow: Flow, q_limits: bool = True, in_full: bool = False) -> Collapse:
    """Follow the curve from a solved base case to its critical point.

    `in_full` takes steps short enough to draw and locates every event. Otherwise one step may
    pass many events, which are then not recorded. The critical point is the same.
    """
    if not flow.converged:
        raise NoMargin(f"the base case has no solution: {flow.reason}")
    if not curve.growth.load_mva.any():
        raise NoMargin("the growth direction is zero: no supplied bus in it has any load")
    network = curve.network
    curve.start_from(flow.gen_p_mw)
    past = flow.at_limit * (flow.vm_pu - curve.set_point_pu)[network.target] > _NOSE_PU
    if q_limits and (past := past & ~without_range(network, curve.base_mw)).any():
        raise NoMargin(
            "the base case is beyond a limit-induced bifurcation: the generators at bus "
            f"{listed(network.grid.buses.number[past])} can neither hold their set points "
            "nor rest at a limit"
        )
    return _Tracer(curve, flow, q_limits, in_full).run()


def _holding(curve: Curve, at_limit: Ints) -> Bools:
    holding = curve.fixed.copy()
    holding[curve.network.target[curve.network.pv & (at_limit == 0)]] = True
    return holding


class _Tracer:
    def __init__(self, curve: Curve, flow: Flow, q_limits: bool, in_full: bool) -> None:
        network = curve.network
        self._curve, self._size, self._in_full = curve, network.size, in_full
        self._no_q_range = without_range(network, curve.base_mw) & q_limits
        self._plants = np.flatnonzero(network.pv & ~self._no_q_range & q_limits)
        # An SVC that holds another bus has limits that move along the curve.
        self._moving_limits = bool(network.q_limit_terms_mvar[..., network.sharing].any())
        self._longest = _FIRST / 2 if in_full else _LONGEST
        self._step, self._skip_step = min(_FIRST, self._longest), np.inf
        z, at_limit = curve.point(flow.v_pu), np.where(self._no_q_range, -1, flow.at_limit)
        self._weight = np.zeros(len(z))
        self._weight[curve.va], self._weight[curve.vm] = _PER_RADIAN, 1
        self._points: list[Floats] = []
        limited = np.flatnonzero(at_limit).tolist()
        self._switches = [Switch(0.0, bus, int(at_limit[bus])) for bus in limited]
        if (base := curve.correct(z, at_limit, MARGIN)) is None:
            raise NoMargin("the base case is at a point of collapse: its Jacobian is singular")
        self._accept(base)
        self._set_bounds(base)

    def _set_bounds(self, point: CurvePoint) -> None:
        """Bound the variable that each plant watches: its level while its target is held, and
        otherwise the target's voltage."""
        curve, network, plants = self._curve, self._curve.network, self._plants
        side, target = point.at_limit[plants], network.target[plants]
        held, set_pu = _holding(curve, point.at_limit)[target], curve.set_point_pu[target]
        limits_mvar = network.q_limits_mvar(point.z[curve.vm], curve.base_mw)[:, plants]
        lower, upper = self._levels = limits_mvar / (
            network.grid.base_mva * network.q_share[plants]
        )
        self._watched = np.where(held, curve.level[plants], self._size + target)
        by_level = (
            np.choose(side + 1, [-np.inf, lower, upper]),
            np.choose(side + 1, [lower, upper, np.inf]),
        )
        by_voltage = np.where(side < 0, set_pu, -np.inf), np.where(side > 0, set_pu, np.inf)
        self._ranges = np.where(held, by_level, by_voltage)
        low, high = np.full(len(self._weight), -np.inf), np.full(len(self._weight), np.inf)
        low[curve.vm], high[MARGIN] = LOWEST_VM_PU, _LARGEST_MARGIN
        np.maximum.at(low, self._watched, self._ranges[0])
        np.minimum.at(high, self._watched, self._ranges[1])
        self._low, self._high = low, high

    def _accept(self, point: CurvePoint, sign: float = 1.0) -> None:
        self._points.append(point.z)
        self._weight[MARGIN] = _PER_GROWTH / (1 + point.z[MARGIN])
        self._orient(point, sign)

    def _orient(self, point: CurvePoint, sign: float) -> None:
        self._at = replace(point, tangent=point.tangent * (sign / self._length(point.tangent)))

    def _length(self, move: Floats) -> float:
        return float(np.abs(move * self._weight).max())

    def _fastest(self, move: Floats) -> int:
        return int(np.abs(move * self._weight).argmax())

    def _reach(self, move: Floats) -> Floats:
        """Return the multiple of `move` that takes each variable to its bound."""
        gap = np.where(move > 0, self._high, self._low) - self._at.z
        reach = np.divide(gap, move, out=np.full(len(gap), np.inf), where=np.abs(move) > 1e-10)
        return np.maximum(reach, 0)

    def run(self) -> Collapse:
        for _ in range(1000 + 20 * len(self._plants)):
            if self._step < _SHORTEST:
                break
            if cause := self._advance():
                return Collapse(self._curve, cause, self._points, self._switches, self._at)
        margin = self._at.z[MARGIN]
        raise NoMargin(f"the continuation did not converge beyond a margin of {margin:.6g}")

    def _advance(self) -> Cause | None:
        if self._moving_limits:
            self._set_bounds(self._at)
        reach, skip_step = self._reach(self._at.tangent), min(self._step, self._skip_step)
        if not self._in_full and (reach < skip_step).sum() >= _EVENTS_TO_SKIP:
            if not self._skip_events(skip_step):
                self._skip_step = skip_step / 3
            return None
        first = int(reach.argmin())
        step, event = min(self._step, reach[first]), first if reach[first] <= self._step else None
        if (found := self._predict_correct(step, event)) is None:
            self._step = step / 2
            return None
        point, event = found
        if point.tangent[MARGIN] <= 0:
            return self._locate_nose(point)
        if event is None:
            error = self._length(point.z - self._at.z - step * self._at.tangent)
            grown = min(2.0, np.sqrt(_PREDICTOR_ERROR / max(error, 1e-12)))
            self._step = min(step * grown, self._longest)
        self._accept(point)
        return None if event is None else self._switch(event)

    def _predict_correct(
        self, step: float, event: int | None
    ) -> tuple[CurvePoint, int | None] | None:
        """Predict and correct; then go back to the first bound passed, if any."""
        start, tangent = self._at.z, self._at.tangent
        guess = start + step * tangent
        for _ in range(_TRIES):
            parameter = self._fastest(tangent) if event is None else event
            point = self._curve.correct(guess, self._at.at_limit, parameter)
            if point is None or self._length(point.z - guess) > step / 2 + 1e-5:
                return None
            z = point.z
            if self._moving_limits:
                self._set_bounds(point)
                if event is not None:
                    gap = (self._high if tangent[event] > 0 else self._low)[event] - z[event]
                    if abs(gap) > _PAST_BOUND_PU:
                        guess = z + gap * point.tangent
                        continue
            passed = np.flatnonzero(np.maximum(z - self._high, self._low - z) > _PAST_BOUND_PU)
            if not len(passed):
                onward = np.sign((point.tangent * self._weight) @ (tangent * self._weight))
                # At an event the unknown must be leaving its range, not coming back into it.
                if onward * tangent[parameter] <= 0:
                    return None
                return replace(point, tangent=onward * point.tangent), event
            share = self._reach(z - start)[passed]
            event = int(passed[share.argmin()])
            if (z - start)[event] * tangent[event] <= 0 or share.min() > 1:
                return None
            guess = start + share.min() * (z - start)
        return None

    def _switch(self, event: int) -> Cause | None:
        """Put a plant on or off its limit, and turn the way that its new state allows."""
        curve, z, at_limit = self._curve, self._at.z.copy(), self._at.at_limit.copy()
        if event == len(z) - 1:
            raise NoMargin("the load can grow without end: the slack's own bus takes it all")
        rising, at_voltage = int(self._at.tangent[event] > 0), event < 2 * self._size
        if at_voltage and not rising and self._low[event] == LOWEST_VM_PU:
            return "voltage"
        way, bound = 2 * rising - 1, (self._low, self._high)[rising][event]
        due = np.flatnonzero((self._watched == event) & (self._ranges[rising] == bound))
        k = due[np.argmax(way * self._levels[rising, due])]
        bus = int(self._plants[k])
        at_limit[bus] = 0 if at_limit[bus] else way
        target = curve.network.target[bus]
        if at_voltage:
            freed, way, z[curve.level[bus]] = curve.level[bus], -way, self._levels[rising, k]
        elif _holding(curve, at_limit)[target]:
            freed = event
        else:
            freed, way = self._size + target, -way
        if (point := curve.correct(z, at_limit, freed)) is None:
            self._step = 0.0
            return None
        self._switches.append(Switch(float(z[MARGIN]), bus, int(at_limit[bus])))
        self._set_bounds(point)
        self._orient(point, way)
        return "limit" if self._at.tangent[MARGIN] < 0 else None

    def _locate_nose(self, beyond: CurvePoint) -> Cause | None:
        """Find the nose by safeguarded secant steps on the slope of the margin."""
        here, point, move = self._at, beyond, beyond.z - self._at.z
        if self._length(move) < _NOSE_PU:
            self._orient(beyond, 1)
            return "nose"
        parameter = self._fastest(move)
        start, span = here.z[parameter], move[parameter]
        if min(span * here.tangent[parameter], span * beyond.tangent[parameter]) > 0:
            low, high, at, before = 0.0, 1.0, 1.0, 0.0
            slope_before = span * here.tangent[MARGIN] / here.tangent[parameter]
            for _ in range(_TRIES):
                along = point.tangent / point.tangent[parameter]
                slope = span * along[MARGIN]
                low, high = (at, high) if slope > 0 else (low, at)
                secant = slope * (at - before) / ((slope_before - slope) or np.nan)
                if abs(secant * span) < _NOSE_PU:
                    self._accept(point, np.sign(span * point.tangent[parameter]))
                    return "nose"
                before, slope_before = at, slope
                at = at + secant if low < at + secant < high else (low + high) / 2
                guess = point.z + along * (start + at * span - point.z[parameter])
                if (found := self._curve.correct(guess, here.at_limit, parameter)) is None:
                    break
                point = found
        self._step = self._length(move) / 2
        return None

    def _skip_events(self, step: float) -> bool:
        """Pass many events at once, by a power flow with PV–PQ switching at a larger load."""
        curve, here = self._curve, self._at
        there = curve.correct(here.z + step * here.tangent, here.at_limit, MARGIN, switching=True)
        if there is not None and (there.at_limit[self._no_q_range] != -1).any():
            there = curve.correct(there.z, np.where(self._no_q_range, -1, there.at_limit), MARGIN)
        if (
            there is None
            or self._length(there.z - here.z) > 3 * step
            or there.z[curve.vm].min() < LOWEST_VM_PU
            or there.tangent[curve.vm] @ here.tangent[curve.vm] <= 0  # the lower half
        ):
            return False
        self._set_bounds(there)
        self._accept(there)
        return True
