"""Continuation power flow: a tangent predictor and a locally parameterised corrector.

An *event* is an unknown reaching a bound: a unit's Mvar its limit, or a limited unit's voltage its
set point. It is located exactly, with that unknown as the continuation parameter. The bus's other
variable can then leave its bound one way only; if the margin falls that way, the collapse is
limit-induced.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.errors import RvsimError
from rvsim.flow.curve import MARGIN, Curve, Linearisation
from rvsim.flow.q_limits import held_q_mvar, switch_pv_pq
from rvsim.flow.result import Flow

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
    margin: float
    bus: int  # its index
    to: int  # as `Flow.at_limit`: 0 is a return to the set point


@dataclass(frozen=True, eq=False)
class Collapse:
    curve: Curve
    cause: Cause
    points: list[Floats]  # from the base case to the critical point
    switches: list[Switch]  # in order, after those at a limit from the start
    at_limit: Ints  # at the critical point
    linear: Linearisation  # at the critical point; its tangent points along the curve

    @property
    def margin(self) -> float:
        return float(self.points[-1][MARGIN])

    @property
    def holding(self) -> Bools:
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
    return _Tracer(curve, flow, q_limits, in_full).run()


def _holding(curve: Curve, at_limit: Ints) -> Bools:
    return curve.fixed | (curve.network.pv & (at_limit == 0))


class _Tracer:
    def __init__(self, curve: Curve, flow: Flow, q_limits: bool, in_full: bool) -> None:
        network = curve.network
        self._curve, self._size, self._in_full = curve, network.size, in_full
        self._no_q_range = network.pv & (network.q_min_mvar >= network.q_max_mvar) & q_limits
        self._switching = network.pv & ~self._no_q_range & q_limits
        self._longest = _FIRST / 2 if in_full else _LONGEST
        self._step, self._skip_step = min(_FIRST, self._longest), np.inf
        self._weight = np.repeat([_PER_RADIAN, 1, 0, 0], [self._size] * 3 + [self._size + 1])
        self._set_limits(flow.at_limit)
        self._points: list[Floats] = []
        limited = np.flatnonzero(self._at_limit).tolist()
        self._switches = [Switch(0.0, bus, int(self._at_limit[bus])) for bus in limited]
        z = self._held(curve.point(flow.v_pu), self._at_limit)
        linear = curve.linear(z, self._holding, MARGIN)
        solved = curve.correct(z, self._holding, MARGIN, linear)
        if linear is None or solved is None:
            raise NoMargin("the base case is at a point of collapse: its Jacobian is singular")
        self._accept(solved, linear)

    def _held(self, z: Floats, at_limit: Ints) -> Floats:
        """Return a copy of `z` with the set points and reactive limits written in."""
        curve, network, z = self._curve, self._curve.network, z.copy()
        holding = _holding(curve, at_limit)
        z[curve.vm] = np.where(holding & network.live, curve.set_point_pu, z[curve.vm])
        held_pu = held_q_mvar(network, at_limit) / network.grid.base_mva
        z[curve.q] = np.where(holding, z[curve.q], held_pu)
        return z

    def _set_limits(self, at_limit: Ints) -> None:
        curve, network, on = self._curve, self._curve.network, self._switching
        at_limit = np.where(self._no_q_range, -1, at_limit)
        self._at_limit, self._holding = at_limit, _holding(curve, at_limit)
        low, high = np.full(len(self._weight), -np.inf), np.full(len(self._weight), np.inf)
        low[curve.vm] = np.where(on & (at_limit < 0), curve.set_point_pu, LOWEST_VM_PU)
        high[curve.vm] = np.where(on & (at_limit > 0), curve.set_point_pu, np.inf)
        low[curve.q] = np.where(on, network.q_min_mvar / network.grid.base_mva, -np.inf)
        high[curve.q] = np.where(on, network.q_max_mvar / network.grid.base_mva, np.inf)
        high[MARGIN] = _LARGEST_MARGIN
        self._low, self._high = low, high

    def _accept(self, z: Floats, linear: Linearisation, sign: float = 1.0) -> None:
        self._points.append(z)
        self._weight[MARGIN] = _PER_GROWTH / (1 + z[MARGIN])
        self._z = z
        self._orient(linear, sign)

    def _orient(self, linear: Linearisation, sign: float) -> None:
        self._linear = replace(
            linear, tangent=linear.tangent * (sign / self._length(linear.tangent))
        )

    def _length(self, move: Floats) -> float:
        return float(np.abs(move * self._weight).max())

    def _fastest(self, move: Floats) -> int:
        return int(np.abs(move * self._weight).argmax())

    def _reach(self, move: Floats) -> Floats:
        """Return the multiple of `move` that takes each variable to its bound."""
        gap = np.where(move > 0, self._high, self._low) - self._z
        reach = np.divide(gap, move, out=np.full(len(gap), np.inf), where=np.abs(move) > 1e-10)
        return np.maximum(reach, 0)

    def run(self) -> Collapse:
        for _ in range(1000 + 20 * int(self._switching.sum())):
            if self._step < _SHORTEST:
                break
            if cause := self._advance():
                record = (self._points, self._switches, self._at_limit, self._linear)
                return Collapse(self._curve, cause, *record)
        raise NoMargin(
            f"the continuation did not converge beyond a margin of {self._z[MARGIN]:.6g}"
        )

    def _advance(self) -> Cause | None:
        tangent = self._linear.tangent
        reach = self._reach(tangent)
        skip_step = min(self._step, self._skip_step)
        if not self._in_full and (reach < skip_step).sum() >= _EVENTS_TO_SKIP:
            if not self._skip_events(skip_step):
                self._skip_step = skip_step / 3
            return None
        first = int(reach.argmin())
        step, event = min(self._step, reach[first]), first if reach[first] <= self._step else None
        if (found := self._predict_correct(step, event)) is None:
            self._step = step / 2
            return None
        z, linear, event = found
        if linear.tangent[MARGIN] <= 0:
            return self._locate_nose(z, linear)
        error = self._length(z - self._z - step * tangent)
        if event is None:
            grown = min(2.0, np.sqrt(_PREDICTOR_ERROR / max(error, 1e-12)))
            self._step = min(step * grown, self._longest)
        self._accept(z, linear)
        return None if event is None else self._switch(event)

    def _predict_correct(
        self, step: float, event: int | None
    ) -> tuple[Floats, Linearisation, int | None] | None:
        """Predict and correct; then go back to the first bound passed, if any."""
        curve, tangent = self._curve, self._linear.tangent
        guess = self._z + step * tangent
        for _ in range(_TRIES):
            parameter = self._fastest(tangent) if event is None else event
            z = curve.correct(guess, self._holding, parameter, self._linear)
            if z is None or self._length(z - guess) > step / 2 + 1e-5:
                return None
            passed = np.flatnonzero(np.maximum(z - self._high, self._low - z) > _PAST_BOUND_PU)
            if not len(passed):
                linear = curve.linear(z, self._holding, parameter)
                if linear is None:
                    return None
                onward = (linear.tangent * self._weight) @ (tangent * self._weight)
                linear = replace(linear, tangent=linear.tangent * np.sign(onward))
                # At an event the unknown must be leaving its range, not coming back into it.
                return (
                    (z, linear, event)
                    if linear.tangent[parameter] * tangent[parameter] > 0
                    else None
                )
            share = self._reach(z - self._z)[passed]
            event = int(passed[share.argmin()])
            if (z - self._z)[event] * tangent[event] <= 0 or share.min() > 1:
                return None
            guess = self._z + share.min() * (z - self._z)
        return None

    def _switch(self, event: int) -> Cause | None:
        kind, bus = divmod(event, self._size)
        if event == len(self._z) - 1:
            raise NoMargin("the load can grow without end: the slack's own bus takes it all")
        rising = self._linear.tangent[event] > 0
        if kind == 1 and not rising and self._low[event] == LOWEST_VM_PU:
            return "voltage"
        at_limit = self._at_limit.copy()
        at_limit[bus] = 0 if kind == 1 else 1 if rising else -1
        self._set_limits(at_limit)
        self._switches.append(Switch(float(self._z[MARGIN]), bus, int(at_limit[bus])))
        freed = bus + self._size * (3 if kind == 1 else 1)
        self._orient(self._curve.swapped(self._linear, freed), -1 if rising else 1)
        return "limit" if self._linear.tangent[MARGIN] < 0 else None

    def _locate_nose(self, beyond: Floats, linear: Linearisation) -> Cause | None:
        """Find the nose by safeguarded secant steps on the slope of the margin."""
        curve, z, parameter = self._curve, beyond, self._fastest(beyond - self._z)
        if self._length(beyond - self._z) < _NOSE_PU:
            self._orient(linear, 1)
            return "nose"
        start, span = self._z[parameter], (beyond - self._z)[parameter]
        if min(span * self._linear.tangent[parameter], span * linear.tangent[parameter]) > 0:
            low, high, at, before = 0.0, 1.0, 1.0, 0.0
            slope_before = span * self._linear.tangent[MARGIN] / self._linear.tangent[parameter]
            for _ in range(_TRIES):
                slope = span * linear.tangent[MARGIN] / linear.tangent[parameter]
                low, high = (at, high) if slope > 0 else (low, at)
                move = slope * (at - before) / ((slope_before - slope) or np.nan)
                if abs(move * span) < _NOSE_PU:
                    self._accept(z, linear, np.sign(span * linear.tangent[parameter]))
                    return "nose"
                before, slope_before = at, slope
                at = at + move if low < at + move < high else (low + high) / 2
                guess = z + linear.tangent * (
                    (start + at * span - z[parameter]) / linear.tangent[parameter]
                )
                found = curve.correct(guess, self._holding, parameter, linear)
                if found is None or not (there := curve.linear(found, self._holding, parameter)):
                    break
                z, linear = found, there
        self._step = self._length(beyond - self._z) / 2
        return None

    def _skip_events(self, step: float) -> bool:
        """Pass many events at once, by a power flow with PV–PQ switching at a larger load."""
        curve, network, tangent = self._curve, self._curve.network, self._linear.tangent
        z, linear = self._z + step * tangent, self._linear

        def solve(at_limit: Ints) -> tuple[Complexes, Complexes] | None:
            nonlocal z
            old = linear if at_limit is self._at_limit else None
            found = curve.correct(self._held(z, at_limit), _holding(curve, at_limit), MARGIN, old)
            if found is None or self._length(found - self._z) > 3 * step:
                return None
            z = found
            return curve.voltages(z), 1j * z[curve.q] * network.grid.base_mva

        switched = switch_pv_pq(network, curve.set_point_pu, self._at_limit, solve)
        if switched is None or z[curve.vm].min() < LOWEST_VM_PU:
            return False
        there = curve.linear(z, _holding(curve, switched[2]), MARGIN)
        if there is None or there.tangent[curve.vm] @ tangent[curve.vm] <= 0:  # the lower half
            return False
        self._set_limits(switched[2])
        self._accept(z, there)
        return True
