"""Plays the plant through the open hour: its ticks, events and relays. On Ray, the grid actor."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

from rvsim.arrays import Bools, Floats
from rvsim.grid.moment import Moment
from rvsim.loop.booking import hour_record, tallied
from rvsim.loop.ledger import Commands, Ledger
from rvsim.loop.planning import observation_of
from rvsim.loop.records import Change, Entry, HourRecord, State, Tally
from rvsim.methods.registry import RELAYS, traits
from rvsim.plant.interface import Frame, Reading
from rvsim.plant.observing import as_measured, observed
from rvsim.plant.overrides import with_overrides
from rvsim.plant.points import Points
from rvsim.plant.relays import TimedRelays, next_expiry
from rvsim.plant.security import SecurityCount, counted
from rvsim.plant.sensors import Sensors
from rvsim.plant.true_load import TrueLoad
from rvsim.plant.truth import Timeline, next_change, true_plant, true_system
from rvsim.scenario.events import TELEMETRY_KINDS, stuck_at
from rvsim.scenario.history import Record
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.scheduling.pool import LocalPool, Pool


@dataclass(eq=False)
class Turn:
    """One call's work: the state goes in, and comes back with all that happened to it."""

    state: State
    relayed: Bools | None  # the controls that local relays or the history move
    frames: list[Frame] | None = None  # a list, if somebody watches them
    entries: list[Entry] = field(default_factory=list)
    hour: HourRecord | None = None


def first_setting(study: Study, spec: RunSpec) -> Floats:
    """Return the setting before a run's first hour: the history's, if it has one."""
    if study.record is None:
        return study.system.initial
    return study.record.start(study.system, spec.first_hour, traits(spec.method).budgeted)


def next_minute(study: Study, state: State) -> float:
    """Return when a tick, an event or a relay is next due in the open hour, or else 60."""
    step, minute = state.step, state.now
    change = next_change(study, (*study.events, *state.events), step, minute)
    return min(change, next_expiry(state.timers, step, minute))


class Player:
    """The plant with its clock. It keeps no state, so a call that is made again does no harm.

    With a `pool` of the study's system, it tries the outages of `[security]` on every state.
    """

    def __init__(
        self, study: Study, spec: RunSpec, cache_bytes: int = 0, pool: Pool | None = None
    ) -> None:
        self._study, self._spec, self._pool = study, spec, pool
        self._build_plant()
        self._timeline = Timeline(study, spec, TrueLoad(study, cache_bytes))
        self._ledger = Ledger(study.system, study.budget)  # relays too move only through it
        self._record = study.record if traits(spec.method).replays else None

    def for_span(self, spec: RunSpec) -> "Player":
        """Return a player of other hours of the profile, which shares this one's caches."""
        other = copy(self)
        other._spec, other._timeline = spec, Timeline(self._study, spec, self._timeline.load)
        if self._study.model_error:  # each seed has its own true grid
            other._build_plant()
        return other

    def _build_plant(self) -> None:
        self._plant = true_plant(self._study, self._spec)
        if self._pool and self._study.model_error:  # the workers have only the grid of the file
            self._pool = LocalPool(true_system(self._study, self._spec))

    @cached_property
    def _relays(self) -> TimedRelays:
        return TimedRelays(self._study)

    @cached_property
    def _points(self) -> Points:
        return Points(self._study, self._spec.stability)

    def play_hour(self, turn: Turn) -> Turn:
        """Play an hour that has just been opened to its end, and close it."""
        return self.close(self.run_relays(self.solve(turn, 0.0)))

    def solve(self, turn: Turn, minute: float) -> Turn:
        """End the standing state at this minute, and solve the one that follows it."""
        if self._record is not None and turn.relayed is not None:
            self._follow(self._record, turn, turn.relayed, minute)
        study, state = self._study, turn.state
        hour = self._spec.first_hour + state.step
        moment = self._timeline.at((*study.events, *state.events), state.step, minute)
        moment, orders = with_overrides(study.system, moment, state.ledger.setting, state.overrides)
        setting = self._timeline.effective(orders)
        reading = self._plant.solve(moment, setting, state.start)
        if self._pool and turn.frames is not None and self._spec.kind == "serve":  # for its point
            reading = replace(reading, security=self._counted(moment, setting, reading))
        remaining, time = study.budget.per_day - state.ledger.spent, study.profile.time(hour)
        frame = Frame(
            state.revision + 1,
            state.step,
            time,
            minute,
            moment,
            setting,
            reading,
            remaining,
            None if setting is orders else orders,
        )
        true, (scheduled, _) = moment.injections, self._timeline.load.at(hour, minute)
        turn.state = state.updated(
            start=reading.flow.start or state.start,
            deviation=None if true is scheduled else true.plus(scheduled, -1.0),
            minute=minute,
            tally=self._tallied(state, minute),
        )
        return self._showing(turn, frame)

    def _follow(self, record: Record, turn: Turn, free: Bools, minute: float) -> None:
        """Make the recorded moves of a tick that begins now. A stuck device moves once it can."""
        study, state = self._study, turn.state
        if minute % study.tick_minutes or (
            state.frame and (state.frame.step, state.frame.minute) == (state.step, minute)
        ):
            return
        values = record.at(self._spec.first_hour + state.step, minute)
        moved = values != state.ledger.setting[record.controls]
        if not moved.any():
            return
        stuck = stuck_at(study.system, (*study.events, *state.events), state.step, minute)
        if (moved := moved & (free & ~stuck)[record.controls]).any():
            commands = Commands(record.controls[moved], values[moved])
            result = self._ledger.book(state.ledger, commands, 60 * state.step + minute)
            change = Change(self._spec.method, commands=commands)
            turn.state, entry = state.changed(change, result, minute)
            turn.entries.append(entry)

    def advance(self, turn: Turn, minute: float) -> Turn:
        """Let time pass to this minute, playing all that is due up to and at it."""
        study = self._study
        while (due := next_minute(study, state := turn.state)) <= minute and due < 60:
            if due < next_change(study, (*study.events, *state.events), state.step, state.now):
                turn.state = state.updated(minute=due)
            else:
                self.solve(turn, due)
            self.run_relays(turn)
        if turn.state.now < minute < 60:
            turn.state = turn.state.updated(minute=minute)
        return turn

    def show(self, turn: Turn, minute: float) -> Turn:
        """Advance to this minute, and make a frame of it even if the grid has not changed."""
        frame = self.advance(turn, minute).state.frame
        if frame is not None and frame.minute < minute:
            self._showing(turn, replace(frame, revision=frame.revision + 1, minute=minute))
        return turn

    def run_relays(self, turn: Turn) -> Turn:
        """Let the relays act on the present state, until none has anything left to do now."""
        if turn.relayed is None or self._record is not None:
            if turn.state.timers is not None:
                turn.state = turn.state.updated(timers=None)
            return turn
        while seen := observation_of(self._study, state := turn.state):
            ledger, minute = state.ledger, state.now
            now = 60 * state.step + minute
            moved, values, timers = self._relays.react(
                seen,
                ledger.setting,
                ledger.spent,
                ledger.moved_minute,
                state.timers,
                turn.relayed,
                now,
            )
            turn.state = state if timers is state.timers else state.updated(timers=timers)
            if not len(moved):
                break
            change = Change(RELAYS, commands=(commands := Commands(moved, values)))
            result = self._ledger.submit(ledger, commands, now, seen.stuck)
            turn.state, entry = turn.state.changed(change, result, minute)
            turn.entries.append(entry)
            if entry.refusals:
                break
            self.solve(turn, minute)
        return turn

    def close(self, turn: Turn, recorded: bool = True) -> Turn:
        """Play the rest of the hour, and close it."""
        state = self.advance(turn, 60).state
        if recorded:
            turn.hour = hour_record(self._study, state, self._tallied(state, 60))
        turn.state = state.closed()
        return turn

    def _tallied(self, state: State, until: float) -> Tally:
        """Return the tally with the state of the latest frame, which ends at the minute `until`."""
        tally, frame = state.tally, state.frame
        if frame is None or until <= tally.minute or not self._spec.counts(state.step, until):
            return tally
        loads = self._study.system.grid.loads
        _, factor = self._timeline.load.at(self._spec.first_hour + state.step, frame.minute)
        if state.deviation is not None and (base_mw := loads.s_mva.real @ loads.in_service):
            factor += float(state.deviation.load_mva.real.sum() / base_mw)
        security = frame.reading.security or self._counted(
            frame.moment, frame.setting, frame.reading
        )
        return tallied(self._study, tally, frame, factor, until, security)

    def _counted(self, moment: Moment, setting: Floats, reading: Reading) -> SecurityCount | None:
        if self._pool is None or self._study.security is None:
            return None
        return counted(self._pool, self._study.security, moment, setting, reading.flow.start)

    def _showing(self, turn: Turn, frame: Frame) -> Turn:
        """Make a frame the present one. Faulty sensors read it, as for outside controllers."""
        state = turn.state = turn.state.updated(frame=frame)
        if turn.frames is not None:
            turn.frames.append(frame)
        events = (*self._study.events, *state.events)
        if events and any(event.kind in TELEMETRY_KINDS for event in events):
            points, sensors = self._points, Sensors(self._study, self._points, self._spec.seed)
            sensors.memory = (state.sensors or sensors.memory).needed_for(events, frame)
            sample = sensors.sample(frame, events, state.overrides)
            sound = observed(self._study, frame, state.deviation, events)
            seen = as_measured(sound, frame, points, sample)
            turn.state = state.updated(seen=seen, sensors=sensors.memory)
        return turn
