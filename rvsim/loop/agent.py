"""A learning agent's view of the loop: its actions as arrays, and its reward."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import refuse
from rvsim.loop.ledger import Commands, LedgerState
from rvsim.loop.scoring import costs_among
from rvsim.plant.interface import Frame
from rvsim.scenario.events import Event, stuck_at
from rvsim.scenario.study import Study
from rvsim.scheduling.allowance import charge

_PENALTY_SHARE = 0.05  # by default, an hour in violation costs as much as losing this of the demand
_FLOAT32 = 2.0**-24  # of a range: the action for a set point as it stands is no order
_MOST_SEVERITY, _COLLAPSE_SEVERITY = 100.0, 200.0


class Actions:
    """A device's action is its position, counted from its first. A set point's is from -1 to 1."""

    def __init__(self, study: Study, moved: Bools) -> None:
        system = self._system = study.system
        self._budget = study.budget
        controls = np.flatnonzero(moved)
        self.devices: Ints = controls[controls < len(system.devices)]
        self.set_points: Ints = controls[len(self.devices) :]
        self._controls, self._first = controls, system.first[self.devices]
        self.counts: Ints = system.last[self.devices] - self._first + 1
        self._low, self._high = system.low[self.set_points], system.high[self.set_points]
        edges = np.cumsum([0, *self.counts])
        self._slices = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._starts = edges[:-1]
        self._values = np.array([v for k in self.devices for v in system.devices[k].steps.values])
        self._owner = self.devices.repeat(self.counts)  # by position of every device
        self._position = np.arange(edges[-1]) + (self._first - edges[:-1]).repeat(self.counts)

    def commands(self, ledger: LedgerState, positions: Any, set_points: Any) -> Commands | None:
        """Return the commands for an action, or None if it changes nothing."""
        wanted = ledger.setting.copy()
        if len(self.devices):
            given = _checked("positions", positions, len(self.devices))
            whole = np.minimum(np.maximum(given, 0), self.counts - 1).astype(np.int64)
            if (whole != given).any():
                cause = "each is a whole number, from 0 to one less than its action_space's nvec"
                raise refuse("", "positions", cause)
            wanted[self.devices] = self._values[self._starts + whole]
        if len(self.set_points):
            share = (_checked("set_points", set_points, len(self.set_points)) + 1) / 2
            width, standing = self._high - self._low, ledger.setting[self.set_points]
            value = np.minimum(np.maximum(self._low + share * width, self._low), self._high)
            same = np.abs(value - standing) <= _FLOAT32 * width
            wanted[self.set_points] = np.where(same, standing, value)
        changed = self._controls[wanted[self._controls] != ledger.setting[self._controls]]
        return Commands(changed, wanted[changed], whole=False) if len(changed) else None

    def encoded(self, setting: Floats) -> tuple[Ints, np.ndarray]:
        """Return the action that asks for a setting, as positions and set points."""
        width = np.where(self._high > self._low, self._high - self._low, 1.0)
        scaled = np.nan_to_num(2 * (setting[self.set_points] - self._low) / width - 1)
        positions = self._system.positions(setting)[self.devices] - self._first
        return positions, scaled.clip(-1, 1).astype(np.float32)

    def allowed(self, ledger: LedgerState, events: Sequence[Event], frame: Frame) -> Bools:
        """Return whether the ledger would accept each position of each device, in one row."""
        system, budget, owner = self._system, self._budget, self._owner
        waited = 60 * frame.step + frame.minute - ledger.moved_minute
        able = waited >= budget.min_interval_minutes - 1e-9
        if events:
            able &= ~stuck_at(system, events, frame.step, frame.minute)[system.part["devices"]]
        cost = charge(budget.count, self._position - system.positions(ledger.setting)[owner])
        return cost <= ((budget.per_day - ledger.spent) * able)[owner]

    def by_device(self, allowed: Bools) -> tuple[np.ndarray, ...]:
        row = allowed.astype(np.int8)
        return tuple(map(row.__getitem__, self._slices))


def _checked(name: str, given: Any, size: int) -> Floats:
    values = np.asarray(given, float)
    if values.shape != (size,) or not np.isfinite(values).all():
        raise refuse("", name, f"the action needs {size} finite numbers here, not {given!r}")
    return values


class Reward:
    """The cost of a stretch of time, in money with an `[objective]` and in MWh of loss without."""

    def __init__(self, study: Study, violation_price: float | None) -> None:
        system = self._system = study.system
        loads, prices = system.grid.loads, system.objective
        self._demand_mw = float(np.abs(loads.s_mva) @ loads.in_service) or system.grid.base_mva
        if violation_price is None:
            per_mwh = prices and prices.loss_per_mwh + prices.load_per_mwh
            violation_price = _PENALTY_SHARE * self._demand_mw * (per_mwh or 1.0)
        if not 0 <= violation_price < math.inf:
            raise refuse("", "violation_price", f"it is 0 or more, not {violation_price}")
        self.violation_price = violation_price

    def figures(
        self, frames: Sequence[Frame], end: float, charged: Ints, orders: int
    ) -> dict[str, float]:
        """Add up the states of `frames` until the minute `end`, and the moves and the orders."""
        system = self._system
        cost = float(system.move_prices @ charged) if system.objective else 0.0
        cost += system.order_price * orders
        loss_mwh = severity_hours = violation_minutes = 0.0
        for frame, until in zip(frames, [*(f.minute for f in frames[1:]), end], strict=True):
            if (minutes := until - frame.minute) <= 0:
                continue
            hours, flow, status = minutes / 60, frame.reading.flow, frame.reading.status
            violation_minutes += minutes * (status != "ok")
            if status == "failed":
                severity_hours += _COLLAPSE_SEVERITY * hours
                continue
            if status == "violation":
                shares = (one.share(self._demand_mw) for one in frame.reading.violations)
                severity = 1 + 100 * sum(shares)
                severity_hours += min(severity, _MOST_SEVERITY) * hours
            loss_mwh += flow.loss_mw * hours
            money = sum(costs_among(frame.reading.rates).values())
            cost += (money if system.objective else flow.loss_mw) * hours
        return {
            "cost": cost,
            "penalty": self.violation_price * severity_hours,
            "loss_mwh": loss_mwh,
            "violation_minutes": violation_minutes,
        }
