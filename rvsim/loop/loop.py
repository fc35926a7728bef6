"""The loop that `replay`, `plan` and `serve` share: plan, open an hour, pass its time, close it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rvsim.arrays import Bools
from rvsim.control.planning import Planning
from rvsim.loop.booking import hour_record, tallied
from rvsim.loop.ledger import Commands, LedgerResult, Refusal, initial_ledger
from rvsim.loop.records import (
    Change,
    Entry,
    Frame,
    HourRecord,
    Planned,
    Recorder,
    RunSpec,
    State,
    Tally,
)
from rvsim.loop.runtime import Components
from rvsim.plant.balanced import Conditions
from rvsim.plant.overrides import merge_overrides, with_overrides
from rvsim.plant.relays import TimedRelays, next_expiry
from rvsim.plant.true_load import TrueLoad
from rvsim.scenario.events import Event, next_edge, outages_at, stuck_at, with_load_steps
from rvsim.scenario.study import Study


def _closed(state: State) -> State:
    lasting = tuple(override for override in state.overrides if override.lasting)
    return state.updated(
        step=state.step + 1, is_open=False, overrides=lasting, minute=0.0, tally=None
    )


class Loop:
    """Each phase is stored before it takes effect, so one that raises has changed nothing.

    One thread at a time may call it, but `plan` only reads and may run beside the others.
    """

    def __init__(
        self,
        study: Study,
        spec: RunSpec,
        components: Components,
        recorder: Recorder | None = None,
        state: State | None = None,
        active_plan: Planned | None = None,
        true_load: TrueLoad | None = None,
    ) -> None:
        self.study, self.spec, self.components = study, spec, components
        self._recorder = recorder
        first_day = study.profile.day(spec.first_hour)
        self.state = state or State(0, initial_ledger(study.system, first_day))
        self.active_plan = active_plan  # the last good plan
        self.planning = Planning(study, spec, components)
        self.publish: Callable[[Frame], None] = lambda frame: None
        self._nothing = np.zeros(len(study.system.ids), bool)
        # The controls that local relays move, or None.
        self.relayed: Bools | None = ~self._nothing if spec.method == "local" else None
        self._relays: TimedRelays | None = None
        self._true_load = true_load or TrueLoad(study)

    @property
    def finished(self) -> bool:
        return self.state.step >= self.spec.steps

    @property
    def events(self) -> tuple[Event, ...]:
        return (*self.study.events, *self.state.events)

    @property
    def minute(self) -> float:
        """The present minute of the open hour."""
        state = self.state
        return max(state.minute, state.frame.minute) if state.is_open and state.frame else 0.0

    def play_hour(self) -> HourRecord:
        """Play an hour with no outside controller, or the rest of one that a crash left open."""
        if not self.state.is_open:
            self.open_hour(self.plan())
        self.run_relays()
        return self.close_hour()

    def plan(self, held: Bools | None = None) -> Planned | None:
        """Ask the optimiser to plan from the next hour to open, leaving `held` controls alone."""
        state, active_plan, open_loop = self.state, self.active_plan, self.spec.kind == "plan"
        if open_loop and state.step > 0:
            return None
        if self.components.optimiser is None:
            return self.planning.relaxed_plan(state) if open_loop else None
        memory = active_plan.plan.memory if active_plan and active_plan.plan else b""
        held = self._nothing if held is None else held
        return self.planning.plan(self.components.optimiser, state, held, memory)

    def open_hour(self, planned: Planned | None = None, held: Bools | None = None) -> Frame:
        """Apply this hour of the last good plan, and solve with the true load and events."""
        system, step = self.study.system, self.state.step
        good = planned if planned and planned.plan else None
        active = good or self.active_plan
        ledger = self.state.ledger.for_day(self.study.profile.day(self.spec.first_hour + step))
        commands = None
        if active and active.plan and 0 <= step - active.step < len(active.plan.settings):
            wanted = active.plan.settings[step - active.step]
            if step == 0 and self.spec.kind == "plan" and self.study.budget.cyclic:
                placed = system.placed(ledger.setting, system.positions(wanted))
                ledger = replace(ledger, setting=placed)
            free = np.flatnonzero(~system.held if held is None else ~(held | system.held))
            commands = Commands(free, wanted[free], whole=False)
        state = self.state.updated(
            book=ledger,
            is_open=True,
            actions=0,
            refusals=0,
            failure=planned.failure if planned else "",
            tally=Tally(),
        )
        state, entry = self._submitted(state, Change(self.spec.method, commands=commands), 0.0)
        state = self._solved(state, 0.0)
        self._save(state, entry=entry if commands else None, planned=good)
        self.active_plan = active
        return self._published(state)

    def next_minute(self) -> float:
        """Return when a tick, an event or a relay is next due in the open hour, or else 60."""
        return min(
            self._next_change(), next_expiry(self.state.timers, self.state.step, self.minute)
        )

    def _next_change(self) -> float:
        minute, tick_minutes = self.minute, self.study.tick_minutes
        next_tick = (minute // tick_minutes + 1) * tick_minutes
        events = self.events
        return min(next_tick, next_edge(events, self.state.step, minute)) if events else next_tick

    def advance(self, minute: float) -> None:
        """Let time pass to this minute, playing all that is due up to and at it."""
        while (due := self.next_minute()) <= minute and due < 60:
            if due < self._next_change():
                self.state = self.state.updated(minute=due)
            else:
                state = self._solved(self.state, due)
                if self.spec.kind == "serve":  # any other run would play the same tick again
                    self._save(state)
                self._published(state)
            self.run_relays()
        if self.minute < minute < 60:
            self.state = self.state.updated(minute=minute)

    def show(self, minute: float) -> None:
        """Advance to this minute, and publish a frame of it even if the grid has not changed."""
        self.advance(minute)
        if (frame := self.state.frame) is not None and frame.minute < minute:
            frame = replace(frame, revision=frame.revision + 1, minute=minute)
            state = self.state.updated(frame=frame)
            self._save(state)
            self._published(state)

    def check(self, commands: Commands, minute: float) -> LedgerResult:
        """Return the ledger's answer to commands at this minute, without applying them."""
        return self._ledger_result(self.state, commands, minute)

    def apply(self, change: Change, minute: float = 0.0) -> Entry:
        """Apply a change at this minute, or now if that has passed. Then solve and journal it."""
        minute, whole = max(minute, self.minute), change.commands and change.commands.whole
        if self.next_minute() <= minute:
            # Time must not pass for a batch that is refused.
            if change.commands and whole and (no := self.check(change.commands, minute).refusals):
                return self.refuse(change, no, minute)
            self.advance(minute)
        state, entry = self._submitted(self.state, change, minute)
        if entry.refusals and whole:
            return self.refuse(change, entry.refusals, minute)
        state = self._solved(state, minute)
        self._save(state, entry=entry)
        self._published(state)
        return entry

    def refuse(self, change: Change, refusals: Sequence[Refusal], minute: float = 0.0) -> Entry:
        """Journal a refused batch. The grid does not change."""
        nothing = Change(change.by, change.id, digest=change.digest)
        entry = Entry(self.state.step, minute, self._revision, nothing, 0, tuple(refusals))
        state = self.state.updated(refusals=self.state.refusals + len(refusals))
        self._save(state, entry=entry)
        self.state = state
        return entry

    def run_relays(self) -> None:
        """Let the relays act on the present state, until none has anything left to do now."""
        if self.relayed is None:
            if self.state.timers is not None:
                self.state = self.state.updated(timers=None)
            return
        self._relays = self._relays or TimedRelays(self.study)
        while (frame := (state := self.state).frame) is not None:
            commands, timers = self._relays.react(
                frame, state.ledger, state.timers, self.relayed, self.events, self.minute
            )
            if timers is not state.timers:
                self.state = state.updated(timers=timers)
            if commands is None or self.apply(Change("local", commands=commands)).refusals:
                return

    def close_hour(self) -> HourRecord:
        """Play the rest of the hour, and record it."""
        self.advance(60)
        tally = self._tallied(self.state, self.state.tally or Tally(), 60)
        hour = hour_record(self.study, self.spec, self.state, tally, self.active_plan)
        state = _closed(self.state)
        self._save(state, hour=hour)
        self.state = state
        return hour

    def discard_hour(self) -> None:
        """Play the rest of the hour and close it without a record, for a loop that has no store."""
        self.advance(60)
        self.state = _closed(self.state)

    def _save(self, state: State, **records: Any) -> None:
        if self._recorder is not None:
            self._recorder.save(state, **records)

    def _published(self, state: State) -> Frame:
        assert state.frame is not None
        self.state = state
        self.publish(state.frame)
        return state.frame

    @property
    def _revision(self) -> int:
        return self.state.frame.revision if self.state.frame else 0

    def _ledger_result(self, state: State, commands: Commands, minute: float) -> LedgerResult:
        stuck = stuck_at(self.study.system, self.events, state.step, minute)
        return self.components.ledger.submit(
            state.ledger, commands, 60 * state.step + minute, stuck
        )

    def _submitted(self, state: State, change: Change, minute: float) -> tuple[State, Entry]:
        revision = self._revision + 1
        if change.events or change.overrides:
            overrides = merge_overrides(state.overrides, change.overrides)
            state = state.updated(events=(*state.events, *change.events), overrides=overrides)
        if change.commands is None:
            return state, Entry(state.step, minute, revision, change)
        result = self._ledger_result(state, change.commands, minute)
        actions, refusals = state.actions + result.charged, state.refusals + len(result.refusals)
        accepted = replace(change, commands=result.accepted)
        return (
            state.updated(book=result.state, actions=actions, refusals=refusals),
            Entry(state.step, minute, revision, accepted, result.charged, result.refusals),
        )

    def _tallied(self, state: State, tally: Tally, until: float) -> Tally:
        """Add the state of the latest frame, which ends at the minute `until`, to the tally."""
        if until <= tally.minute or (frame := state.frame) is None:
            return tally
        loads = self.study.system.grid.loads
        _, factor = self._true_load.at(self.spec.first_hour + state.step, frame.minute)
        if state.deviation is not None and (base_mw := loads.s_mva.real @ loads.in_service):
            factor += float(state.deviation.load_mva.real.sum() / base_mw)
        return tallied(self.study, tally, frame, factor, until)

    def _solved(self, state: State, minute: float) -> State:
        """End the standing state at this minute, and solve the one that follows it."""
        study, step, hour = self.study, state.step, self.spec.first_hour + state.step
        grid, events = study.system.grid, (*study.events, *state.events)
        scheduled, _ = self._true_load.at(hour, minute)
        conditions = Conditions(
            with_load_steps(grid, events, step, minute, scheduled),
            state.ledger.setting,
            outages_at(grid, events, step, minute),
        )
        conditions = with_overrides(study.system, conditions, state.overrides)
        reading = self.components.plant.solve(conditions, state.start)
        remaining, time = study.budget.per_day - state.ledger.spent, study.profile.time(hour)
        true = conditions.injections
        return state.updated(
            frame=Frame(self._revision + 1, step, time, minute, conditions, reading, remaining),
            start=reading.flow.start or state.start,
            deviation=None if true is scheduled else true.plus(scheduled, -1.0),
            minute=minute,
            tally=state.tally and self._tallied(state, state.tally, minute),
        )
