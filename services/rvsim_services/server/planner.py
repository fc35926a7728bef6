"""Plans and advice, made in threads of their own so that a run goes on answering."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.control.controller import Controller
from rvsim.errors import RvsimError
from rvsim.loop.loop import Loop
from rvsim.loop.records import Planned, State
from rvsim.loop.runtime import Runtime, host_controller
from rvsim.methods.baselines.feeder_relays import FeederRelays
from rvsim.methods.baselines.local import Relays
from rvsim.methods.registry import RELAYS, settings_of, traits
from rvsim.plant.observing import observed
from rvsim.scenario.events import stuck_at
from rvsim_services.server.jobs import JobThread
from rvsim_services.server.monitoring import SOLVE
from rvsim_services.server.rejections import exhausted, failed_precondition, invalid

_MOST_WAITING_ADVICE = 8


class Planner:
    """Makes one plan at a time for the run's own method."""

    def __init__(self, loop: Loop, on_ready: Callable[[], None]) -> None:
        self._loop, self._on_ready = loop, on_ready
        self._pending: Future[Planned] | None = None
        self.thread = JobThread("planner").start()

    @property
    def ready(self) -> bool:
        return self._loop.components.controller is None or bool(
            self._pending and self._pending.done()
        )

    def ask(self, held: Bools) -> None:
        """Start planning the next hour to open, unless a plan is under way or not yet taken."""
        if self._loop.components.controller is not None and self._pending is None:
            self._pending = self.thread.submit(lambda: self._plan(held))
            self._pending.add_done_callback(lambda _: self._on_ready())

    def _plan(self, held: Bools) -> Planned | None:
        with SOLVE.labels("plan").time():
            try:
                return self._loop.plan(held)
            except RvsimError as error:  # an actor that the request needs was lost
                return Planned(self._loop.state.step, None, str(error))

    def take(self, step: int) -> tuple[Planned | None, bool]:
        """Return the plan to open `step` with, and whether the plan for that step is late."""
        if self._loop.components.controller is None:
            return None, False
        planned = Planned(-1, None)
        if self._pending is not None and self._pending.done():
            done, self._pending = self._pending, None
            planned = done.result()
        if planned.step == step:
            return planned, False
        return replace(planned, failure="this hour's plan was not ready in time"), True


class Adviser:
    """Computes advice with optimisers of its own, so that advice never changes a run's plans."""

    def __init__(self, loop: Loop, runtime: Runtime) -> None:
        self._loop, self._runtime = loop, runtime
        self._controllers: dict[str, Controller] = {}
        self._asked: list[Future[Floats]] = []
        self.thread = JobThread("adviser").start()

    def ask(self, method: str, state: State, held: Bools) -> Future[Floats]:
        """Start computing the method's settings for the hours from the open one."""
        if self._loop.study.system.grid.feeder and not traits(method).feeders:
            raise invalid(f"{method} needs rvsim's balanced model, and this is a feeder")
        self._asked = [future for future in self._asked if not future.done()]
        if len(self._asked) >= _MOST_WAITING_ADVICE:
            raise exhausted(f"{_MOST_WAITING_ADVICE} requests for advice are waiting already")
        self._asked.append(self.thread.submit(lambda: self._advice(method, state, held)))
        return self._asked[-1]

    def _advice(self, method: str, state: State, held: Bools) -> Floats:
        study, spec = self._loop.study, replace(self._loop.spec, method=method)
        held = held | stuck_at(
            study.system, (*study.events, *state.events), state.step, state.minute
        )
        if traits(method).replays and study.record:
            recorded = state.ledger.setting.copy()
            hour = spec.first_hour + min(state.step, spec.steps - 1)
            recorded[study.record.controls] = study.record.at(hour, state.now)
            return np.array([np.where(held, state.ledger.setting, recorded)])
        if not traits(method).plans:
            reacts = traits(method).reacts
            return np.array([self._relays(state, held) if reacts else state.ledger.setting])
        if method not in self._controllers:
            self._controllers[method] = host_controller(self._runtime, study, spec)
            if self.thread.closed:  # the run ended meanwhile, and this actor must not outlive it
                self._runtime.close()
        with SOLVE.labels("advice").time():
            closed = replace(state, is_open=False)
            active = self._loop.active_plan  # its feedback serves any method, but not its memory
            last = active and replace(active, plan=None)
            planned = self._loop.planning.rolling(self._controllers[method], closed, held, last)
        if planned.plan is None:
            raise failed_precondition(f"{method} found no plan: {planned.failure}")
        return planned.plan.settings

    def _relays(self, state: State, held: Bools) -> Floats:
        study, frame, setting = self._loop.study, state.frame, state.ledger.setting.copy()
        assert frame is not None
        since_minutes = (
            60 * frame.step + max(frame.minute, state.minute) - state.ledger.moved_minute
        )
        able = ~(held | study.system.held)[study.system.part["devices"]]
        able &= since_minutes >= study.budget.min_interval_minutes
        standing = setting, frame.remaining * able, study.budget
        if study.system.grid.feeder:
            seen, now = observed(study, frame, state.deviation, ()), 60 * frame.step + state.now
            moved, values = FeederRelays(study.system).react(seen, *standing, now)
        else:
            relays = Relays(study.system, settings_of(study, RELAYS))
            moved, values = relays.react(frame.reading.flow, *standing)
        setting[moved] = values
        return setting
