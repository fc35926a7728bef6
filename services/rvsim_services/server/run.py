"""One served run: when its hours open and close, and how it ends.

Once the run has started, only its job thread touches it. Other threads submit jobs to that one.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import cast

import numpy as np

from rvsim.arrays import Bools
from rvsim.errors import RvsimError
from rvsim.loop.plant import Plant
from rvsim.loop.records import Frame, HourRecord, State
from rvsim.loop.runtime import Runtime, host_parts
from rvsim.loop.tick import Loop
from rvsim.report import write_outputs
from rvsim.runs.run import load_loop
from rvsim.runs.store import Store
from rvsim_services.server import monitoring
from rvsim_services.server.authority import Authority, Roster
from rvsim_services.server.clock import Clock, Pacing
from rvsim_services.server.feed import Feed
from rvsim_services.server.jobs import JobThread, Waiting
from rvsim_services.server.planner import Adviser, Planner
from rvsim_services.server.points import Points
from rvsim_services.server.rejections import failed_precondition, unavailable
from rvsim_services.server.sensors import Sensors, unmatched_faults

SERVED = "served"


@dataclass
class ServedState:
    """The state that the server stores with a run, beside the loop's."""

    pacing: Pacing = field(default_factory=Pacing)
    paused: bool = False
    ended: bool = False  # and its results are written
    roster: Roster = field(default_factory=Roster)
    overruns: int = 0
    missed_plans: int = 0


class ServedRun:
    def __init__(self, name: str, store: Store, served: ServedState, runtime: Runtime) -> None:
        self.id, self.store, self.served, self._runtime = name, store, served, runtime
        study, spec = store.study, store.spec
        if served.ended:  # an ended run is only read, so it needs no optimiser
            components = host_parts(runtime, study, replace(spec, method="fixed"))
            self.loop = Loop(study, spec, components, store, store.get("state", State))
        else:
            self.loop = load_loop(store, runtime)
        watched = monitoring.WatchedPlant(name, self.loop.components.plant, runtime)
        self.loop.components = replace(self.loop.components, plant=cast(Plant, watched))
        self.points = Points(study, spec.stability)
        self.notices = (*study.notices, *unmatched_faults(self.points, study.events))
        self.feed = Feed(self.points)
        self._sensors = Sensors(self.points, spec.seed, study.events)
        self._show_first_frame()

        self.error = ""
        self.last_hour: HourRecord | None = None
        self.relays_pending = True  # the relays have not seen the latest change
        self._open_requested = (
            self.loop.state.frame is not None
        )  # whether the next hour should open
        self._written_step = self.loop.state.step if served.ended else -1
        self.clock = Clock(served.pacing.speed)
        self.clock.pause(served.paused)
        self.authority = Authority(study.system.ids, served.roster, self.clock.now())
        self.jobs = JobThread(name, self._poll)
        self._planner = Planner(self.loop, self.jobs.wake)
        self.adviser = Adviser(self.loop, runtime)
        self.helpers = (self._planner.thread, self.adviser.thread)
        if served.ended:
            self._make_read_only()
        self.jobs.start()

    def _show_first_frame(self) -> None:
        """Publish a first frame. Under a method no hour opens yet, so a controller can lease."""
        loop = self.loop
        loop.publish = self._publish
        if loop.state.frame is not None:
            self._publish(loop.state.frame)
        elif loop.spec.method == "fixed":
            loop.open()
        else:
            nowhere = SimpleNamespace(save=lambda *_, **__: None)
            untouched = Loop(loop.study, loop.spec, loop.components, nowhere).open()
            self._publish(replace(untouched, revision=0))

    def _publish(self, frame: Frame) -> None:
        self.frame = frame
        self.feed.publish(self._sensors.sample(frame, self.loop.events, self.loop.state.overrides))

    def log(self, event: str, level: int = logging.INFO, /, **fields: object) -> None:
        monitoring.log(event, level, run=self.id, step=self.loop.state.step, **fields)

    def save(self) -> None:
        self.store.put(SERVED, self.served)

    def check_alive(self) -> None:
        if self.served.ended:
            raise failed_precondition(
                f"{self.id} has {'finished' if self.loop.finished else 'been stopped'}"
            )

    def wait(self, done: Callable[[], bool], controller: str = "") -> Waiting[None]:
        """Wait until `done`, or until the run ends. The controller's lease does not run out."""

        def ready() -> bool:
            self.authority.renew(controller, self.clock.now())
            return done() or self.served.ended or bool(self.error)

        self._open_requested = True
        yield ready
        if self.error and not (done() or self.served.ended):
            raise unavailable(f"{self.id} is paused: {self.error}")

    def open_hour(self, controller: str = "") -> Waiting[None]:
        yield from self.wait(lambda: self.loop.state.is_open, controller)

    def minute(self, asked: float = 0.0) -> float:
        """Return the minute of the open hour at which a change takes effect."""
        minute = self.clock.minute(self.frame.step) if self.clock.ticking else asked
        return max(minute, self.frame.minute)

    def _held(self) -> Bools:
        """Return a mask of the controls that the run's method must leave alone."""
        held = self.authority.leased()
        return held if self.served.pacing.fallback == "method" else held | self.authority.lapsed()

    def _poll(self) -> float:
        """Do what is due, and return the seconds until something else will be."""
        if self.served.ended or self.error:
            return math.inf
        try:
            self._advance()
        except Exception as error:
            if not isinstance(error, RvsimError | OSError):
                monitoring.log_bug(run=self.id)
            self.error = str(error) or repr(error)
            self.clock.pause(True)
            self.log("run paused itself", logging.ERROR, error=self.error)
        if self.served.ended or self.clock.paused:
            return math.inf
        dues = list(self.authority.lease_ends().values())
        if self.loop.state.is_open:
            dues += [self.clock.end_of(self.loop.state.step), *self._step_deadlines().values()]
        return min(dues, default=math.inf) - self.clock.now()

    def _advance(self) -> None:
        now = self.clock.now()
        for name, ends in self.authority.lease_ends().items():
            if ends <= now:
                self._lapse(name)
        if self.loop.state.is_open:
            self._run_relays()
            if not self.clock.paused and self._hour_is_over():
                self.last_hour = self.loop.close()
                monitoring.HOURS.inc()
        if self.loop.finished:
            self.end()
        elif not self.loop.state.is_open:
            self._try_to_open()
        if self.clock.real_time and self.loop.state.is_open:
            self.clock.start(self.loop.state.step, self.frame.minute)
            if self.loop.state.step + 1 < self.loop.spec.steps:
                self._planner.ask(self._held())

    def _lapse(self, name: str) -> None:
        if self.authority.release(name, lapsed=True):
            self.relays_pending = True
            self.save()
            fallback = self.served.pacing.fallback
            self.log("lease lapsed", logging.WARNING, controller=name, fallback=fallback)

    def _run_relays(self) -> None:
        if not self.relays_pending:
            return
        relays = np.zeros(len(self.loop.study.system.ids), bool)
        if self.loop.spec.method == "local":
            relays |= ~self._held()
        if self.served.pacing.fallback == "local":
            relays |= self.authority.lapsed()
        if relays.any():
            self.loop.relay(relays, self.minute())
        self.relays_pending = False

    def _step_deadlines(self) -> dict[str, float]:
        awaited = {} if self.clock.real_time else self.authority.awaited()
        timeout_seconds = self.served.pacing.step_timeout_seconds
        return {name: since + timeout_seconds for name, since in awaited.items()}

    def _hour_is_over(self) -> bool:
        step, now = self.loop.state.step, self.clock.now()
        if self.clock.real_time:
            if over := now >= self.clock.end_of(step):
                self.clock.note_tick(step)
            return over
        silent = [name for name, deadline in self._step_deadlines().items() if deadline <= now]
        for name in silent:
            self.authority.unregister(name)
            self.log("controller timed out", logging.WARNING, controller=name)
            self._lapse(name)
            self.save()
        self._run_relays()
        return bool(silent or self.authority.stepped) and not self.authority.awaited()

    def _try_to_open(self) -> None:
        clock, step = self.clock, self.loop.state.step
        if not clock.ticking:  # once it ticks, it waits for no plan
            if not (self._open_requested or (clock.real_time and not clock.paused)):
                return
            self._planner.ask(self._held())
            if not self._planner.ready:
                return
        planned, late = self._planner.take(step)
        self.loop.open(planned, self._held())
        self._open_requested = self.relays_pending = True
        self._run_relays()
        self.authority.new_hour(clock.now())
        if late:
            self.served.missed_plans += 1
            monitoring.MISSED_PLANS.inc()
        if planned and planned.failure:
            self.log("no new plan", logging.WARNING, cause=planned.failure)
        if clock.now() > clock.end_of(step):
            self.served.overruns += 1
            monitoring.OVERRUNS.inc()
            self.log("overrun", logging.WARNING, seconds=clock.now() - clock.end_of(step))

    def pause(self, paused: bool) -> None:
        self.check_alive()
        self.served.paused = paused
        self.save()
        self.clock.pause(paused)
        self.error = ""
        self.log("run paused" if paused else "run resumed")

    def write_results(self) -> None:
        if self._written_step != self.loop.state.step:
            write_outputs(self.store)
            self._written_step = self.loop.state.step

    def end(self) -> None:
        """End the run for good, after its last hour or on StopRun, and write its results."""
        if self.served.ended:
            return
        self.write_results()
        self.store.put(SERVED, replace(self.served, ended=True))
        self.served.ended, self.error = True, ""
        self._make_read_only()
        self.log("run finished" if self.loop.finished else "run stopped", out=self.store.folder)

    def _make_read_only(self) -> None:
        """Release the actors and the folder's lock, and reopen the store read-only."""
        self._release(finished=True)
        self.store.close()
        self.store = Store.read(self.store.folder)

    def _release(self, finished: bool) -> None:
        for helper in self.helpers:
            helper.close()
        self._runtime.close()
        self.feed.end(finished)

    def close(self) -> None:
        """Shut the run down, from another thread. Unless it has ended, it can be resumed."""
        self.jobs.close()
        self.jobs.join()
        with self.store:
            if not self.served.ended:
                self._release(finished=False)
                self.save()
                self.write_results()
