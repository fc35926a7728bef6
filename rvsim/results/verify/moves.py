"""Recount the moves from the journal and the hours, without the ledger's code or figures."""

import math
from collections import Counter
from collections.abc import Iterator

from rvsim.grid.objective import Objective
from rvsim.loop.player import first_setting
from rvsim.loop.records import Entry, HourRecord
from rvsim.methods.registry import traits
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study

_ON_A_STEP = 1e-6


class MoveCheck:
    """Checks each device's moves against its steps and budget. Pass it the hours in order."""

    def __init__(self, study: Study, spec: RunSpec, journal: Iterator[Entry]) -> None:
        self._devices, self._budget, self._spec = study.system.devices, study.budget, spec
        self._journal, self._next = journal, next(journal, None)
        self._events = list(study.events)
        self._cyclic = spec.kind == "plan" and study.budget.cyclic and traits(spec.method).plans
        setting = first_setting(study, spec)
        self._first = [self._position(k, setting[k]) for k in range(len(self._devices))]
        self._positions = self._first.copy()
        self._moved_minute = [-math.inf] * len(self._devices)
        self._day, self._spent = "", Counter[int]()
        self._prices = study.system.objective or Objective()
        self.actions, self.cost, self.set_point_orders = 0, 0.0, 0
        kinds = study.system.kinds
        self._set_points = {k: setting[k] for k, kind in enumerate(kinds) if kind in ("vm", "q")}

    def _position(self, k: int, value: float) -> float:
        return self._devices[k].steps.position(value)

    def check(self, hour: HourRecord) -> Iterator[str]:
        closing = [self._position(k, hour.setting[k]) for k in range(len(self._devices))]
        if self._day != hour.time[:10]:
            self._day, self._spent = hour.time[:10], Counter()
        if self._cyclic and hour.step == 0:  # a cyclic plan chooses its starting positions
            self._first = [round(position) for position in closing]
            self._positions = self._first.copy()
            self._moved_minute = [0.0] * len(closing)  # yesterday's closing move
        before, earlier_orders = self.actions, self.set_point_orders
        yield from self._replay_journal(hour.step)
        if hour.set_point_orders not in (None, given := self.set_point_orders - earlier_orders):
            yield f"{hour.set_point_orders} set point orders are booked, but {given} were given"
        for k, position in enumerate(closing):
            if abs(position - self._positions[k]) > _ON_A_STEP:
                yield f"{self._devices[k].id} is at {position:g}, where no command put it"
                yield from self._move(k, position, hour.step, 0.0)
        if self.actions - before != hour.actions:
            yield f"{hour.actions} actions are booked, but {self.actions - before} were made"
        if self._cyclic and hour.step == self._spec.steps - 1:
            for k, position in enumerate(self._first):
                causes = self._move(k, position, hour.step + 1, 0.0)
                yield from (f"back to the start, {cause}" for cause in causes)

    def _replay_journal(self, step: int) -> Iterator[str]:
        """Check the journal's moves up to `step`, including those that undo each other."""
        while (entry := self._next) is not None and entry.step <= step:
            if (commands := entry.change.commands) is not None:
                for k, value in zip(commands.controls.tolist(), commands.values, strict=True):
                    if k < len(self._devices) and not traits(entry.change.by).budgeted:
                        self._book(k, self._position(k, value), 60 * step + entry.minute)
                    elif k < len(self._devices):
                        yield from self._move(k, self._position(k, value), step, entry.minute)
                    elif k in self._set_points and (old := self._set_points[k]) != value:
                        self.set_point_orders += not (math.isnan(old) and math.isnan(value))
                        self._set_points[k] = value
            self._events += entry.change.events
            self._next = next(self._journal, None)

    def _move(self, k: int, position: float, step: int, minute: float) -> Iterator[str]:
        device, whole, now = self._devices[k], round(position), 60 * step + minute
        if (
            abs(position - whole) > _ON_A_STEP
            or not device.steps.first <= whole <= device.steps.last
        ):
            yield f"{device.id} has no position {position:g}"
        if whole == self._nearest(k, self._positions[k]):
            self._positions[k] = whole
            return
        if any(
            e.kind == "stuck_device" and e.target == device.id and e.active(step, minute)
            for e in self._events
        ):
            yield f"{device.id} moved while it was stuck"
        waited, least = now - self._moved_minute[k], self._budget.min_interval_minutes[k]
        if waited < least - 1e-6:
            yield f"{device.id} moved again after {waited:g} minutes; it must wait {least:g}"
        self._book(k, whole, now)
        if self._spent[k] > (budget := self._budget).per_day[k]:
            spent = f"{self._spent[k]} {budget.count} on {self._day}"
            yield f"{device.id} has made {spent}; its budget is {budget.per_day[k]}"

    def _nearest(self, k: int, position: float) -> int:
        steps = self._devices[k].steps
        return min(max(round(position), steps.first), steps.last)

    def _book(self, k: int, position: float, now: float) -> None:
        """Count a move. One from a history may end between two steps."""
        size = abs(self._nearest(k, position) - self._nearest(k, self._positions[k]))
        cost = max(size, 1) if self._budget.count == "steps" else 1
        self._positions[k], self._moved_minute[k] = position, now
        self._spent[k] += cost
        self.actions += cost
        self.cost += cost * self._prices.move_prices.get(self._devices[k].id, self._prices.move)
