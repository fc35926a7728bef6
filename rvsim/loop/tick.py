"""The loop that `replay`, `plan` and `serve` share: plan, open an hour, apply changes, close it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools
from rvsim.loop.booking import hour_record
from rvsim.loop.events import Event, outages_at, stuck_at, with_load_steps
from rvsim.loop.ledger import Commands, Refusal, initial_ledger
from rvsim.loop.overrides import merge_overrides, with_overrides
from rvsim.loop.planning import Planning
from rvsim.loop.plant import Conditions
from rvsim.loop.records import Change, Entry, Frame, HourRecord, Planned, Recorder, RunSpec, State
from rvsim.loop.runtime import Components, method_settings
from rvsim.loop.study import Study
from rvsim.methods.baselines.local import Relays


class Loop:
    """Each phase is stored before it takes effect, so one that raises has changed nothing.

    One thread at a time may call it, but `plan` only reads and may run beside the others.
    """

    def __init__(
        self,
        study: Study,
        spec: RunSpec,
        components: Components,
        recorder: Recorder,
        state: State | None = None,
        active_plan: Planned | None = None,
    ) -> None:
        self.study, self.spec, self.components, self._recorder = study, spec, components, recorder
        self.state = state or State(
            0, initial_ledger(study.system, study.profile.day(spec.first_hour))
        )
        self.active_plan = active_plan  # the last good plan
        self.planning = Planning(study, spec, components)
        self.publish: Callable[[Frame], None] = lambda frame: None
        self._nothing = np.zeros(len(study.system.ids), bool)
        self._relays: Relays | None = None

    @property
    def finished(self) -> bool:
        return self.state.step >= self.spec.steps

    @property
    def events(self) -> tuple[Event, ...]:
        return (*self.study.events, *self.state.events)

    def tick(self) -> HourRecord:
        """Play an hour with no outside controller, or the rest of one that a crash left open."""
        if not self.state.is_open:
            self.open(self.plan())
        if self.spec.method == "local":
            self.relay(~self._nothing)
        return self.close()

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

    def open(self, planned: Planned | None = None, held: Bools | None = None) -> Frame:
        """Apply this hour of the last good plan, and solve with the true load and events."""
        system, step = self.study.system, self.state.step
        good = planned if planned and planned.plan else None
        active_plan = good or self.active_plan
        book = self.state.book.for_day(self.study.profile.day(self.spec.first_hour + step))
        commands = None
        if (
            active_plan
            and active_plan.plan
            and 0 <= step - active_plan.step < len(active_plan.plan.settings)
        ):
            wanted = active_plan.plan.settings[step - active_plan.step]
            if step == 0 and self.spec.kind == "plan" and self.study.budget.cyclic:
                book = replace(book, setting=system.placed(book.setting, system.positions(wanted)))
            free = np.flatnonzero(~system.held if held is None else ~(held | system.held))
            commands = Commands(free, wanted[free], whole=False)
        failure = planned.failure if planned else ""
        state = replace(self.state, book=book, is_open=True, actions=0, refusals=0, failure=failure)
        state, entry = self._submitted(state, Change(self.spec.method, commands=commands), 0.0)
        state = self._solved(state, entry)
        self._recorder.save(state, entry=entry if commands else None, planned=good)
        self.active_plan = active_plan
        return self._published(state)

    def hold(self, change: Change, minute: float = 0.0) -> Entry:
        """Apply a change in the open hour, solve the grid and journal the change."""
        state, entry = self._submitted(self.state, change, minute)
        if entry.refusals and change.commands is not None and change.commands.whole:
            return self.refuse(change, entry.refusals, minute)
        state = self._solved(state, entry)
        self._recorder.save(state, entry=entry)
        self._published(state)
        return entry

    def refuse(self, change: Change, refusals: Sequence[Refusal], minute: float = 0.0) -> Entry:
        """Journal a refused batch. The grid does not change."""
        nothing = Change(change.by, change.id, digest=change.digest)
        entry = Entry(self.state.step, minute, self._revision, nothing, 0, tuple(refusals))
        state = replace(self.state, refusals=self.state.refusals + len(refusals))
        self._recorder.save(state, entry=entry)
        self.state = state
        return entry

    def relay(self, controls: Bools, minute: float = 0.0) -> None:
        """Let the local relays of these controls act until each is in its band or has moved."""
        study, devices = self.study, self.study.system.part["devices"]
        if self._relays is None:
            self._relays = Relays(study.system, method_settings(study, "local"))
        controls = controls & ~study.system.held
        while (frame := self.state.frame) is not None:
            book, now = self.state.book, 60 * frame.step + minute
            able = (controls & ~stuck_at(study.system, self.events, frame.step))[devices]
            able &= now - book.moved_minute >= np.maximum(study.budget.min_interval_minutes, 60)
            remaining = frame.remaining * able
            moved, values = self._relays.react(
                frame.reading.flow, book.setting, remaining, study.budget
            )
            if (
                not len(moved)
                or self.hold(Change("local", commands=Commands(moved, values)), minute).refusals
            ):
                return

    def close(self) -> HourRecord:
        """Record the hour from its final state."""
        hour = hour_record(self.study, self.spec, self.state, self.active_plan)
        lasting = tuple(override for override in self.state.overrides if override.lasting)
        state = replace(self.state, step=self.state.step + 1, is_open=False, overrides=lasting)
        self._recorder.save(state, hour=hour)
        self.state = state
        return hour

    def _published(self, state: State) -> Frame:
        assert state.frame is not None
        self.state = state
        self.publish(state.frame)
        return state.frame

    @property
    def _revision(self) -> int:
        return self.state.frame.revision if self.state.frame else 0

    def _submitted(self, state: State, change: Change, minute: float) -> tuple[State, Entry]:
        entry = Entry(state.step, minute, self._revision + 1, change)
        if change.events or change.overrides:
            overrides = merge_overrides(state.overrides, change.overrides)
            state = replace(state, events=(*state.events, *change.events), overrides=overrides)
        if change.commands is None:
            return state, entry
        stuck, now = stuck_at(self.study.system, self.events, state.step), 60 * state.step + minute
        result = self.components.ledger.submit(state.book, change.commands, now, stuck)
        actions, refusals = state.actions + result.charged, state.refusals + len(result.refusals)
        accepted = replace(change, commands=result.accepted)
        return (
            replace(state, book=result.book, actions=actions, refusals=refusals),
            replace(entry, change=accepted, charged=result.charged, refusals=result.refusals),
        )

    def _solved(self, state: State, entry: Entry) -> State:
        study, step, hour = self.study, state.step, self.spec.first_hour + state.step
        grid, events = study.system.grid, (*study.events, *state.events)
        scheduled = study.profile.injections(grid, study.profile.actual_rows(hour, 1)[0])
        conditions = Conditions(
            with_load_steps(grid, events, step, scheduled),
            state.book.setting,
            outages_at(grid, events, step),
        )
        conditions = with_overrides(study.system, conditions, state.overrides)
        reading = self.components.plant.solve(conditions, state.start)
        remaining = study.budget.per_day - state.book.spent
        frame = Frame(
            entry.revision,
            step,
            study.profile.time(hour),
            entry.minute,
            conditions,
            reading,
            remaining,
        )
        true = conditions.injections
        deviation = None if true is scheduled else true.plus(scheduled, -1.0)
        return replace(
            state, frame=frame, start=reading.flow.start or state.start, deviation=deviation
        )
