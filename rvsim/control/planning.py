"""The planning phase of an hour: builds the optimiser's request and checks its plan."""

import logging
import pickle
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.control.renewables import lift_idle_caps, surprise_margin_pu, with_guarding_caps
from rvsim.errors import RvsimError
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT
from rvsim.loop.records import Planned, RunSpec, State
from rvsim.loop.runtime import Components, method_settings
from rvsim.opf.problem import Problem
from rvsim.scenario.events import outages_at, stuck_at, with_load_steps
from rvsim.scenario.study import Study
from rvsim.scheduling.hourly import relaxed, solve_all
from rvsim.scheduling.protocol import Hour, Optimiser, Plan, Request

HORIZON_HOURS = 24
_log = logging.getLogger(__name__)


class Planning:
    """Planning changes no state, so a real-time run can plan in another thread during an hour."""

    def __init__(self, study: Study, spec: RunSpec, components: Components) -> None:
        self._study, self._spec, self._components = study, spec, components
        self._margin_pu: float | None = method_settings(study, spec.method).vm_margin_pu

    def forecast(self, state: State, step: int) -> tuple[tuple[Hour, ...], Floats, float]:
        """Return the forecast hours from `step`, their load factors, and the voltage margin.

        The last frame's outages and its deviation from the profile are assumed to persist.
        """
        hours, factors, margin_pu, surprising = self._forecast(state, step)
        if self._margin_pu is None and surprising is not None:
            task = hours[0], surprising, state.ledger.setting
            margin_pu += self._components.pool.map(surprise_margin_pu, [task])[0]
        return hours, factors, margin_pu

    def _forecast(
        self, state: State, step: int
    ) -> tuple[tuple[Hour, ...], Floats, float, Injections | None]:
        """The last item is the first hour with as much wind and PV as plans must allow for."""
        profile, grid = self._study.profile, self._study.system.grid
        # While an hour with ticks is open its mean is not yet known, so the forecast starts there.
        unfinished = int(state.is_open and state.step < step and self._study.tick_minutes < 60)
        hour = self._spec.first_hour + step - unfinished
        forecast = self._components.forecaster.forecast(hour, profile.has(hour, HORIZON_HOURS))
        rows = forecast.rows[unfinished:]
        outages = state.frame.conditions.outages if state.frame else INTACT
        hours = []
        for k, row in enumerate(rows):
            injections = profile.injections(grid, row)
            if state.deviation is not None:
                injections = injections.plus(state.deviation)
            hours.append(Hour(step + k, injections, outages))
        margin_pu = forecast.vm_margin_pu if self._margin_pu is None else self._margin_pu
        surprising = None
        if forecast.surprise is not None and forecast.surprise.any():
            surprising = profile.injections(grid, rows[0] + forecast.surprise)
            if state.deviation is not None:
                surprising = surprising.plus(state.deviation)
        return tuple(hours), profile.load_factors(grid, rows), margin_pu, surprising

    def _without_collapse(self, state: State) -> State:
        """After a collapse that no setting could prevent, assume that its cause has ended."""
        frame, system = state.frame, self._study.system
        if frame is None or frame.reading.flow.converged:
            return state
        problem = Problem(frame.conditions.injections, *system.bounds(state.ledger.setting))
        (rescue,) = solve_all(self._components.pool, [(frame.conditions.outages, problem)])
        return state if rescue.solved else replace(state, frame=None, deviation=None)

    def _true_hours(self) -> tuple[Hour, ...]:
        """Return an open-loop plan's hours: the true mean load, and the events at half past."""
        study, grid = self._study, self._study.system.grid
        rows = study.profile.actual_rows(self._spec.first_hour, self._spec.steps)
        return tuple(
            Hour(
                step,
                with_load_steps(grid, study.events, step, 30, study.profile.injections(grid, row)),
                outages_at(grid, study.events, step, 30),
            )
            for step, row in enumerate(rows)
        )

    def request(self, state: State, held: Bools, memory: bytes) -> tuple[Request, Floats | None]:
        """Return the request for the next hour to open, and the forecast load factors."""
        study, step, rolling = self._study, state.step + state.is_open, self._spec.kind != "plan"
        hours, factors, margin_pu = (
            self.forecast(self._without_collapse(state), step)
            if rolling
            else (self._true_hours(), None, 0.0)
        )
        held = held | study.system.held
        last_seen = (step - 1, state.frame.minute if state.frame else 0.0)
        for moment in [last_seen] if rolling else [(hour.step, 0.0) for hour in hours]:
            held = held | stuck_at(study.system, (*study.events, *state.events), *moment)
        days = np.array([study.profile.day(self._spec.first_hour + hour.step) for hour in hours])
        new_day = np.append(False, days[1:] != days[:-1])
        cyclic = study.budget.cyclic and not rolling
        allowance = self._components.ledger.allowance(
            state.ledger.for_day(days[0]), step, new_day, held, cyclic
        )
        last = state.frame.reading.flow if state.frame else None
        return Request(
            hours, state.ledger.setting, held, allowance, margin_pu, rolling, last, memory
        ), factors

    def plan(self, optimiser: Optimiser, state: State, held: Bools, memory: bytes = b"") -> Planned:
        request, factors = self.request(state, held, memory)
        step = request.hours[0].step
        try:
            # A copy, as on Ray: the request shares arrays with the ledger's state.
            plan = self._checked(optimiser.plan(pickle.loads(pickle.dumps(request, 4))), request)
        except Exception as error:
            _log.debug("the optimiser failed", exc_info=True)
            failure = str(error) if isinstance(error, RvsimError) else repr(error)
            if not request.rolling:
                raise RvsimError(f"{self._spec.method} found no plan: {failure}") from error
            return Planned(step, None, failure, factors)
        if request.rolling and len(self._study.system.curtailable):
            surprising = self._forecast(self._without_collapse(state), step)[-1]
            if surprising is not None:
                task = request.hours[0], surprising, plan.settings[0], request.held
                plan.settings[0] = self._components.pool.map(with_guarding_caps, [task])[0]
        if not request.rolling and plan.relaxed_mw is None:
            plan = replace(plan, relaxed_mw=self._relaxed_mw(request))
        return Planned(step, plan, forecast_factors=factors)

    def relaxed_plan(self, state: State) -> Planned:
        """Return a baseline's open-loop plan: no commands, only the relaxed loss for comparison."""
        system = self._study.system
        request, _ = self.request(state, np.zeros(len(system.ids), bool), b"")
        relaxed_mw = self._relaxed_mw(request)
        return Planned(0, Plan(np.zeros((0, len(system.ids))), relaxed_mw=relaxed_mw))

    def _relaxed_mw(self, request: Request) -> Floats:
        return np.array(
            [s.loss_mw for s in relaxed(self._components.pool, self._study.system, request)]
        )

    def _checked(self, plan: Plan, request: Request) -> Plan:
        settings, controls = np.atleast_2d(np.array(plan.settings, float)), len(request.setting)
        if settings.ndim != 2 or settings.shape[1] != controls or not len(settings):
            raise RvsimError(f"a plan's settings are (hours, {controls}), not {settings.shape}")
        system = self._study.system
        lift_idle_caps(system, request.hours, settings)
        settings[:, system.held] = request.setting[system.held]  # a user's optimiser may forget
        if request.allowance.cyclic:  # the ledger sees neither its start nor its closing move
            schedule = system.positions(np.nan_to_num(settings))
            if not np.allclose(
                system.relaxed_positions(settings[0]), schedule[0], rtol=0, atol=1e-4
            ):
                raise RvsimError("a cyclic plan must start with every device on one of its steps")
            if over := np.flatnonzero(request.allowance.overspent(schedule)).tolist():
                raise RvsimError(f"with its closing move, {system.ids[over[0]]} breaks its budget")
        return replace(plan, settings=settings)
