"""One served run: when its hours open and close, and how it ends.

Once the run has started, only its job thread touches it. Other threads submit jobs to that one.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from rvsim.arrays import Bools
from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError
from rvsim.loop.loop import Loop
from rvsim.loop.player import Player
from rvsim.loop.records import HourRecord, State
from rvsim.loop.runtime import Runtime, host_components
from rvsim.methods.registry import traits
from rvsim.plant.interface import Frame
from rvsim.plant.sensors import Sample, Sensors, unmatched_faults
from rvsim.report import write_outputs
from rvsim.runs.run import check_class, load_loop
from rvsim.store.store import Store
from rvsim_services.server import monitoring
from rvsim_services.server.authority import Authority, Roster
from rvsim_services.server.barrier import Barrier
from rvsim_services.server.clock import Clock, Pacing
from rvsim_services.server.feed import Feed
from rvsim_services.server.jobs import JobThread, Waiting
from rvsim_services.server.planner import Adviser, Planner
from rvsim_services.server.points import ServedPoints
from rvsim_services.server.rejections import failed_precondition, invalid, unavailable

SERVED = "served"
_SAME_MINUTE = 1e-5  # a minute that went through single precision is still that minute


@dataclass
class ServedState:
    """The state that the server stores with a run, beside the loop's."""

    pacing: Pacing = field(default_factory=Pacing)
    paused: bool = False
    ended: bool = False  # and its results are written
    roster: Roster = field(default_factory=Roster)
    overruns: int = 0
    missed_plans: int = 0
    hours_timed_out: int = 0


class ServedRun:
    """A run under the server: its loop, its clock, its controllers and its telemetry."""

    def __init__(
        self,
        name: str,
        store: Store,
        served: ServedState,
        runtime: Runtime,
        own: OptimiserClass | None = None,
    ) -> None:
        self.id, self.store, self.served, self._runtime = name, store, served, runtime
        study, spec = store.study, store.spec
        if served.ended:  # an ended run is only read, so it needs no optimiser
            components = host_components(runtime, study, spec, planning=False)
            self.loop = Loop(study, spec, components, store, store.get("state", State))
        else:
            check_class(store, own)
            self.loop = load_loop(store, runtime, own)
        grid = cast(Player, monitoring.WatchedGrid(name, self.loop.components.grid, runtime))
        self.loop.components = replace(self.loop.components, grid=grid)
        self._method = traits(spec.method)
        self.points = ServedPoints(study, spec.stability)
        self.notices = (*study.notices, *unmatched_faults(self.points, study.events))
        self.feed = Feed(self.points, lambda k: study.profile.is_summer_time(spec.first_hour + k))
        self._sensors = Sensors(study, self.points, spec.seed)
        self._show_first_frame()

        self.error = ""
        self.last_hour: HourRecord | None = None
        self.relays_pending = True  # the relays have not seen the latest change
        self._open_requested = self.loop.state.frame is not None
        self._written_step = self.loop.state.step if served.ended else -1
        self.clock = Clock(served.pacing.speed)
        self.clock.pause(served.paused)
        self.authority = Authority(study.system.ids, served.roster, self.clock.now)
        self.barrier = Barrier(self.authority, served.pacing, self.clock.now())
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
        elif not (self._method.plans or self._method.reacts or self._method.replays):
            loop.open_hour()
        else:
            untouched = Loop(loop.study, loop.spec, loop.components).open_hour()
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

    def wait(self, done: Callable[[], bool]) -> Waiting[None]:
        """Wait until `done`, or until the run ends."""
        self._open_requested = True
        yield lambda: done() or self.served.ended or bool(self.error)
        if self.error and not (done() or self.served.ended):
            raise unavailable(f"{self.id} is paused: {self.error}")

    def wait_for_open_hour(self) -> Waiting[None]:
        yield from self.wait(lambda: self.loop.state.is_open)

    def minute(self, asked: float = 0.0) -> float:
        """Return the minute of the open hour at which a change takes effect."""
        minute = self.clock.minute(self.frame.step) if self.clock.ticking else asked
        return max(minute, self.loop.minute)

    def latest(self) -> Sample:
        """Return the latest frame's telemetry. In real time it carries the present minute."""
        running = self.clock.ticking and self.loop.state.is_open and not self.served.ended
        return replace(self.feed.latest, minute=self.minute()) if running else self.feed.latest

    def named_step(self, request: Any) -> int:
        """Return the hour that a request names, or else the open one."""
        now = self.loop.state.step
        if request.step > now:
            self.check_alive()
            raise invalid(f"step {request.step} has not opened yet; the open one is {now}")
        return request.step if request.HasField("step") else now

    def passed(self, step: int, minute: float) -> str:
        """Return why this time is in the past, or nothing if it is not."""
        now = f"it is minute {self.loop.minute:.9g} of step {self.loop.state.step}"
        if step < self.loop.state.step:
            return f"step {step} has passed; {now}"
        late = minute + _SAME_MINUTE < self.loop.minute
        return f"minute {minute:.9g} has passed; {now}" if late else ""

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
        dues, loop = list(self.authority.lease_ends().values()), self.loop
        if loop.state.is_open and self.clock.real_time:
            dues.append(self.clock.time_of(loop.state.step, self._next_minute()))
        elif loop.state.is_open:
            dues += self.barrier.step_deadlines(loop.minute).values()
            dues.append(self.barrier.hour_deadline(self.clock.now()))
        return min(dues, default=math.inf) - self.clock.now()

    def _advance(self) -> None:
        loop, now = self.loop, self.clock.now()
        if loop.state.is_open:
            self._run_relays()
        for name, ends in self.authority.lease_ends().items():
            if ends <= now:
                self._lapse(name)
        if loop.state.is_open and not self.clock.paused:
            minute = self._minute_by_clock() if self.clock.real_time else self._minute_by_barrier()
            if minute == 60:
                self.last_hour = loop.close_hour()
                monitoring.HOURS.inc()
            elif minute > self.frame.minute:
                loop.show(minute)
                loop.run_relays()
                self.barrier.moved(self.clock.now())
        if loop.finished:
            self.end()
        elif not loop.state.is_open:
            self._try_to_open()
        if self.clock.real_time and loop.state.is_open:
            self.clock.start(loop.state.step, loop.minute)
            if loop.state.step + 1 < loop.spec.steps:
                self._planner.ask(self._held())

    def _lapse(self, name: str) -> None:
        if self.authority.lapse(name):
            self.save()
            fallback = self.served.pacing.fallback
            self.log("lease lapsed", logging.WARNING, controller=name, fallback=fallback)
            self.relays_pending = True
            if self.loop.state.is_open:
                self.loop.advance(self.minute())
                self._run_relays()

    def _run_relays(self) -> None:
        if not self.relays_pending:
            return
        relayed = np.zeros(len(self.loop.study.system.ids), bool)
        if self._method.reacts or self._method.replays:
            relayed |= ~self._held()
        if self.served.pacing.fallback == "local":
            relayed |= self.authority.lapsed()
        self.loop.relayed = relayed if relayed.any() else None
        self.loop.run_relays()
        self.relays_pending = False

    def _next_minute(self) -> float:
        """Return the next minute that needs a frame in real time, or 60 for the hour's end."""
        loop, shown = self.loop, self.frame.minute
        arrival = self._sensors.next_arrival(loop.events, loop.state.step, shown)
        return min(loop.next_minute(), arrival, self.barrier.next_awaited(shown))

    def _minute_by_clock(self) -> float:
        """Return the next minute to play if the clock has reached it, and otherwise 0."""
        step, minute = self.loop.state.step, self._next_minute()
        if self.clock.now() < self.clock.time_of(step, minute):
            return 0.0
        self.clock.note_tick(step, minute)
        return minute

    def _minute_by_barrier(self) -> float:
        """Apply the time-outs, and return the minute that the controllers let the hour reach."""
        barrier, now = self.barrier, self.clock.now()
        silent = [
            name for name, at in barrier.step_deadlines(self.loop.minute).items() if at <= now
        ]
        for name in silent:
            self.authority.unregister(name)
            barrier.withdraw(name)
            self.log("controller timed out", logging.WARNING, controller=name)
            self._lapse(name)
            self.save()
        if silent and not self.served.roster.registered:
            return 60
        if (minute := barrier.agreed_minute()) < 60 and barrier.hour_deadline(now) <= now:
            busy = sorted(barrier.step_deadlines(self.loop.minute))
            self.served.hours_timed_out += 1
            self.save()
            self.log("hour timed out", logging.WARNING, controllers=busy)
            return 60
        return minute

    def _try_to_open(self) -> None:
        clock, step = self.clock, self.loop.state.step
        if not clock.ticking:  # once it ticks, it waits for no plan
            if not (self._open_requested or (clock.real_time and not clock.paused)):
                return
            self._planner.ask(self._held())
            if not self._planner.ready:
                return
        planned, late = self._planner.take(step)
        self.loop.open_hour(planned, self._held())
        self._open_requested = self.relays_pending = True
        self._run_relays()
        self.barrier.new_hour(clock.now())
        if late:
            self.served.missed_plans += 1
            monitoring.MISSED_PLANS.inc()
        if planned and planned.failure:
            self.log("no new plan", logging.WARNING, cause=planned.failure)
        if clock.now() > clock.time_of(step):
            self.served.overruns += 1
            monitoring.OVERRUNS.inc()
            self.log("overrun", logging.WARNING, seconds=clock.now() - clock.time_of(step))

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
