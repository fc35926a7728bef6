"""The planning phase of an hour: gathers what the controller may know, and asks it for a plan."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools
from rvsim.control.controller import Controller, Standing
from rvsim.control.forecaster import HORIZON_HOURS, Forecast, Forecaster
from rvsim.errors import RvsimError
from rvsim.loop.ledger import allowance
from rvsim.loop.records import Planned, State
from rvsim.opf.problem import Problem
from rvsim.plant.observing import observed
from rvsim.plant.truth import Timeline, true_system
from rvsim.scenario.events import stuck_at
from rvsim.scenario.observation import Observation
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.hourly import solve_all
from rvsim.scheduling.pool import LocalPool

_log = logging.getLogger(__name__)


def observation_of(study: Study, state: State) -> Observation | None:
    """Return what the sensors tell of the latest state, or None before the first."""
    if state.frame is None or state.seen is not None:
        return state.seen
    return observed(study, state.frame, state.deviation, (*study.events, *state.events))


class Planning:
    """The calls that make a plan. They change no state, so they may run beside an open hour."""

    def __init__(
        self, study: Study, spec: RunSpec, forecaster: Forecaster, expect: Callable[..., None]
    ) -> None:
        self._study, self._spec, self._forecaster, self._expect = study, spec, forecaster, expect

    def forecast(self, state: State, step: int, planning: bool = False) -> Forecast:
        """Return the forecast of the hours from `step`, and for `planning` its spread too."""
        # While an hour with ticks is open its mean is not yet known, so the forecast starts there.
        study, forecaster = self._study, self._forecaster
        unfinished = int(state.is_open and state.step < step and study.tick_minutes < 60)
        hour = self._spec.first_hour + step - unfinished
        count = study.profile.has(hour, HORIZON_HOURS)
        if planning:
            forecast = forecaster.for_planning(hour, count, study.tick_minutes)
            if step + 1 < self._spec.steps:  # the next one is made while this one is planned on
                later = hour + 1, study.profile.has(hour + 1, HORIZON_HOURS), study.tick_minutes
                self._expect(forecaster, "for_planning", *later)
        else:
            forecast = forecaster.forecast(hour, count)
        if not unfinished:
            return forecast
        spread = forecast.spread and forecast.spread.after_first()
        return replace(forecast, rows=forecast.rows[1:], spread=spread)

    def rolling(
        self, controller: Controller, state: State, held: Bools, last: Planned | None = None
    ) -> Planned:
        """Plan from the next hour to open. A failure is an outcome: the last plan then stays."""
        study, step = self._study, state.step + state.is_open
        forecast, seen = self.forecast(state, step, planning=True), observation_of(study, state)
        held = held | seen.stuck if seen else held
        standing = self._standing(state, step, len(forecast.rows), held)
        before = last.plan if last else None
        memory = before.memory if before else b""
        cuts = before.secured.memory if before and before.secured else b""
        try:
            plan, correction = controller.plan_ahead(
                standing, forecast, seen, memory, last.correction if last else None, cuts
            )
        except Exception as error:
            return Planned(step, None, _failure(error))
        factors = study.profile.load_factors(study.system.grid, forecast.rows)
        return Planned(step, plan, forecast_factors=factors, correction=correction)

    def open_loop(self, controller: Controller, state: State, held: Bools) -> Planned:
        """Plan the whole run, with its load and events known."""
        study, spec = self._study, self._spec
        for step in range(spec.steps):
            held = held | stuck_at(study.system, study.events, step, 0.0)
        standing = self._standing(state, 0, spec.steps, held, study.budget.cyclic)
        hours = (timeline := Timeline(study, spec)).mean_hours(spec.steps)
        try:
            plan = controller.plan_known(standing, hours)
        except Exception as error:
            raise RvsimError(f"{spec.method} found no plan: {_failure(error)}") from error
        if study.model_error:  # the yardstick is the true grid's, which the controller cannot know
            true = true_system(study, spec)
            setting = timeline.effective(standing.setting)
            bounds = np.where(standing.held, setting, [true.low, true.high])
            problems = [Problem(timeline.misplaced(hour), *bounds) for hour in hours]
            solutions = solve_all(CountingPool(LocalPool(true), spec.solver), problems)
            plan = replace(plan, relaxed_mw=np.array([found.loss_mw for found in solutions]))
        return Planned(0, plan)

    def _standing(
        self, state: State, step: int, hours: int, held: Bools, cyclic: bool = False
    ) -> Standing:
        study, first = self._study, self._spec.first_hour + step
        days = np.array([study.profile.day(first + k) for k in range(hours)])
        ledger, held = state.ledger.for_day(days[0]), held | study.system.held
        new_day = np.append(False, days[1:] != days[:-1])
        allowed = allowance(study.system, study.budget, ledger, step, new_day, held, cyclic)
        return Standing(step, ledger.setting, held, allowed)


def _failure(error: Exception) -> str:
    _log.debug("the optimiser failed", exc_info=True)
    return str(error) if isinstance(error, RvsimError) else repr(error)
