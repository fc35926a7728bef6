"""The loop that `replay`, `plan` and `serve` share: plan, open an hour, pass its time, close it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools
from rvsim.loop.booking import with_plan
from rvsim.loop.ledger import Commands, LedgerResult, Refusal, initial_ledger
from rvsim.loop.planning import Planning
from rvsim.loop.player import Turn, first_setting, next_minute
from rvsim.loop.records import Change, Entry, HourRecord, Planned, Recorder, State
from rvsim.loop.runtime import Components
from rvsim.methods.registry import traits
from rvsim.plant.interface import Frame
from rvsim.scenario.events import Event, stuck_at
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study


class Loop:
    """A run's state, and the calls to its components that carry it forward.

    What a call did is stored before it takes effect, so one that raises has changed nothing.
    One thread at a time may use it, but `plan` only reads and may run beside the others.
    """

    def __init__(
        self,
        study: Study,
        spec: RunSpec,
        components: Components,
        recorder: Recorder | None = None,
        state: State | None = None,
        active_plan: Planned | None = None,
    ) -> None:
        self.study, self.spec, self.components = study, spec, components
        self._recorder = recorder
        first_day = study.profile.day(spec.first_hour)
        self.state = state or State(
            0, initial_ledger(study.system, first_day, first_setting(study, spec))
        )
        self.active_plan = active_plan  # the last good plan
        self.planning = Planning(study, spec, components.forecaster, components.expect)
        self.publish: Callable[[Frame], None] | None = None  # is given every frame
        self._nothing = np.zeros(len(study.system.ids), bool)
        method = traits(spec.method)
        self._once = method.once
        # The controls that local relays or the history move within the hour, or None.
        self.relayed: Bools | None = ~self._nothing if method.reacts or method.replays else None

    @property
    def finished(self) -> bool:
        return self.state.step >= self.spec.steps

    @property
    def events(self) -> tuple[Event, ...]:
        return (*self.study.events, *self.state.events)

    @property
    def minute(self) -> float:
        """The present minute of the open hour."""
        return self.state.now

    def play_hour(self) -> HourRecord:
        """Play an hour with no outside controller, or the rest of one that was left open.

        It takes one call to each component, however many ticks it has.
        """
        if self.state.is_open:
            self.run_relays()
            return self.close_hour()
        turn, good = self._opening(self.plan(), None)
        return self._record(self.components.grid.play_hour(turn), good)

    def plan(self, held: Bools | None = None) -> Planned | None:
        """Ask the controller to plan from the next hour to open, leaving `held` controls alone."""
        state, active, controller = self.state, self.active_plan, self.components.controller
        held = self._nothing if held is None else held
        if controller is None or (self._once and state.step + state.is_open):
            return None
        if self.spec.kind == "plan":
            return None if state.step else self.planning.open_loop(controller, state, held)
        return self.planning.rolling(controller, state, held, active)

    def open_hour(self, planned: Planned | None = None, held: Bools | None = None) -> Frame:
        """Apply this hour of the last good plan, and solve with the true load and events."""
        turn, good = self._opening(planned, held)
        self._commit(self.components.grid.solve(turn, 0.0), good)
        assert self.state.frame is not None
        return self.state.frame

    def _opening(self, planned: Planned | None, held: Bools | None) -> tuple[Turn, Planned | None]:
        """Return the next hour with its planned commands accepted, and `planned` if it is good."""
        system, step = self.study.system, self.state.step
        good = planned if planned and planned.plan else None
        active = good or self.active_plan
        ledger = self.state.ledger.for_day(self.study.profile.day(self.spec.first_hour + step))
        turn = self._turn(self.state.opened(ledger, planned.failure if planned else ""))
        if active and active.plan and 0 <= step - active.step < len(active.plan.settings):
            wanted = active.plan.settings[step - active.step]
            if step == 0 and self.spec.kind == "plan" and self.study.budget.cyclic:
                placed = system.placed(ledger.setting, system.positions(wanted))
                turn.state = turn.state.updated(ledger=replace(ledger, setting=placed))
            free = np.flatnonzero(~system.held if held is None else ~(held | system.held))
            commands = Commands(free, wanted[free], whole=False)
            self._submit(turn, Change(self.spec.method, commands=commands), 0.0)
        return turn, good

    def next_minute(self) -> float:
        """Return when a tick, an event or a relay is next due in the open hour, or else 60."""
        return next_minute(self.study, self.state)

    def advance(self, minute: float) -> None:
        """Let time pass to this minute, playing all that is due up to and at it."""
        if (due := self.next_minute()) <= minute and due < 60:
            self._commit(self.components.grid.advance(self._turn(), minute))
        elif self.minute < minute < 60:
            self.state = self.state.updated(minute=minute)

    def show(self, minute: float) -> None:
        """Advance to this minute, and publish a frame of it even if the grid has not changed."""
        self._commit(self.components.grid.show(self._turn(), minute))

    def check(self, commands: Commands, minute: float) -> LedgerResult:
        """Return the ledger's answer to commands at this minute, without applying them."""
        return self._ledger_result(self.state, commands, minute)

    def apply(self, change: Change, minute: float = 0.0) -> Entry:
        """Apply a change at this minute, or now if that has passed. Then solve and journal it."""
        minute, whole = max(minute, self.minute), change.commands and change.commands.whole
        whole = whole and traits(change.by).budgeted
        if self.next_minute() <= minute:
            # Time must not pass for a batch that is refused.
            if change.commands and whole and (no := self.check(change.commands, minute).refusals):
                return self.refuse(change, no, minute)
            self.advance(minute)
        entry = self._submit(turn := self._turn(), change, minute)
        self._commit(turn if entry.refusals and whole else self.components.grid.solve(turn, minute))
        return entry

    def refuse(self, change: Change, refusals: Sequence[Refusal], minute: float = 0.0) -> Entry:
        """Journal a refused batch. The grid does not change."""
        state, entry = self.state.refused(change, refusals, minute)
        self._commit(Turn(state, self.relayed, entries=[entry]))
        return entry

    def run_relays(self) -> None:
        """Let the relays act on the present state, until none has anything left to do now."""
        if self.relayed is not None or self.state.timers is not None:
            self._commit(self.components.grid.run_relays(self._turn()))

    def close_hour(self) -> HourRecord:
        """Play the rest of the hour, and record it."""
        return self._record(self.components.grid.close(self._turn()), None)

    def discard_hour(self) -> None:
        """Play the rest of the hour and close it without a record, for a loop that has no store."""
        self._commit(self.components.grid.close(self._turn(), False))

    def _turn(self, state: State | None = None) -> Turn:
        return Turn(state or self.state, self.relayed, [] if self.publish else None)

    def _ledger_result(self, state: State, commands: Commands, minute: float) -> LedgerResult:
        stuck = stuck_at(self.study.system, self.events, state.step, minute)
        return self.components.ledger.submit(
            state.ledger, commands, 60 * state.step + minute, stuck
        )

    def _submit(self, turn: Turn, change: Change, minute: float) -> Entry:
        commands = change.commands
        if commands and not traits(change.by).budgeted:
            now = 60 * turn.state.step + minute
            result: LedgerResult | None = self.components.ledger.book(
                turn.state.ledger, commands, now
            )
        else:
            result = self._ledger_result(turn.state, commands, minute) if commands else None
        turn.state, entry = turn.state.changed(change, result, minute)
        turn.entries.append(entry)
        return entry

    def _record(self, turn: Turn, good: Planned | None) -> HourRecord:
        assert turn.hour is not None
        turn.hour = with_plan(self.study, self.spec, turn.hour, good or self.active_plan)
        self._commit(turn, good)
        return turn.hour

    def _commit(self, turn: Turn, good: Planned | None = None) -> None:
        """Store what a call did in one transaction, and then make it the present."""
        if self._recorder is not None and (turn.entries or turn.frames or turn.hour or good):
            self._recorder.save(turn.state, entries=turn.entries, planned=good, hour=turn.hour)
        self.active_plan = good or self.active_plan
        if turn.state.is_open:  # a closed hour's frames are published with its overrides standing
            self.state = turn.state
        for frame in turn.frames or ():
            assert self.publish is not None
            self.publish(frame)
        self.state = turn.state
