"""The controller: turns what is known into an optimiser's request, and checks the plan."""

import pickle
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.control.feedback import FIRST_MARGIN_PU, Correction, learned, uncorrected
from rvsim.control.forecaster import Forecast
from rvsim.control.outlook import expected_hours
from rvsim.control.renewables import lift_idle_caps, with_curtailment_limits
from rvsim.control.security import SecurePlanner
from rvsim.control.sizing import Sizing
from rvsim.errors import RvsimError
from rvsim.flow.margins import Margins
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.methods import registry
from rvsim.opf.problem import Problem
from rvsim.scenario.observation import Observation
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import ForecastSettings, Study
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.hourly import relaxed, solve_all
from rvsim.scheduling.pool import Pool
from rvsim.scheduling.protocol import Context, Optimiser, Plan, Request
from rvsim.scheduling.sparing import Rules, spared

OptimiserClass = Callable[[Context], Optimiser]
_MENDINGS = 2


@dataclass(frozen=True, eq=False)
class Standing:
    """Where the controls stand before the hour `step`, and how far they may move."""

    step: int
    setting: Floats
    held: Bools
    allowance: Allowance


class Controller:
    """A method with its own model of the grid. It keeps no state: `memory` comes with each call.

    `known` is `Study.known`, so nothing here can reach the true future.
    """

    def __init__(
        self, known: Study, spec: RunSpec, pool: Pool, own: OptimiserClass | None = None
    ) -> None:
        self._known, self._system, self._first_hour = known, known.system, spec.first_hour
        self._pool = CountingPool(pool, spec.solver)
        settings = registry.settings_of(known, spec.method)
        self._margin_pu: float | None = settings.vm_margin_pu
        self._least, self._is_own = Margins(reserve_share=known.q_reserve_share), own is not None
        context = Context(known.system, self._pool, settings, spec.variant, spec.seed)
        self._optimiser: Optimiser | None = None
        self._once = own is None and registry.traits(spec.method).once
        # A user's optimiser weighs its own orders.
        priced, least_cost = known.system.order_price > 0, registry.traits(spec.method).least_cost
        self._rules = Rules(priced and own is None, least_cost and own is None)
        self._secure: SecurePlanner | None = None
        if known.security and known.security.enforce:
            given = CountingPool(pool, spec.solver), known.system, known.security
            self._secure = SecurePlanner(
                *given, corrects=not (self._is_own or self._once), once=self._once
            )
        if own is not None:
            self._optimiser = own(replace(context, system=deepcopy(known.system)))
        elif registry.traits(spec.method).plans:
            self._optimiser = registry.build(spec.method, context)

    def plan_ahead(
        self,
        standing: Standing,
        forecast: Forecast,
        seen: Observation | None,
        memory: bytes,
        correction: Correction | None,
        cuts: bytes = b"",
    ) -> tuple[Plan, Correction | None]:
        """Plan the forecast hours in closed loop, where only the first will be applied.

        `memory` and `cuts` are the last plan's `memory` and `secured.memory`.
        """
        correction, ordered = self._corrected(correction, seen), standing.setting
        if correction is not None:
            standing = replace(standing, setting=correction.effective(self._system, ordered))
        assumed = seen if seen is None or self._may_last(seen, standing.setting) else None
        hours = expected_hours(self._known, self._first_hour, standing.step, forecast, assumed)
        request = replace(
            self._request(standing, hours, rolling=True),
            last=seen.flow if seen else None,
            memory=memory,
        )
        plan, upper = self._with_margins(request, forecast, assumed, correction, cuts)
        if upper is not None and len(self._system.curtailable) and not self._once:
            first = hours[0], upper, plan.settings[0], standing.held
            plan.settings[0] = self._pool.map(with_curtailment_limits, [first])[0]
        if correction is not None and correction.offset_pu.any():
            plan = replace(plan, settings=correction.orders(self._system, plan.settings, ordered))
        return plan, correction

    def _corrected(self, old: Correction | None, seen: Observation | None) -> Correction | None:
        """Return what is now known of the model's errors, or None if nothing can be wrong."""
        error = self._known.model_error
        if old is None and error is None and (seen is None or seen.stale is None):
            return None
        old = old or uncorrected(self._system, FIRST_MARGIN_PU if error else 0.0)
        if seen is None or not seen.flow.converged or (error and not error.feedback):
            return old
        # A user's optimiser gives orders as they are, so it gets the shifted limits alone.
        return self._pool.map(learned, [(old, seen, not self._is_own)])[0]

    def _with_margins(
        self,
        request: Request,
        forecast: Forecast,
        seen: Observation | None,
        correction: Correction | None,
        cuts: bytes,
    ) -> tuple[Plan, Injections | None]:
        """Return a plan that allows for the forecast's errors, and its hour at its sunniest."""
        flat_pu = forecast.vm_margin_pu if self._margin_pu is None else self._margin_pu
        by_bus = self._margin_pu is None and self._known.forecast.margin_deviations is not None
        if forecast.spread is None or not (flat_pu or by_bus or correction):
            return self._secured(request, cuts), None
        sizing, hour = Sizing(self._known, self._pool, forecast.spread, by_bus), request.hours[0]
        margins = sizing.margins(self._least.widened(flat_pu), hour, request.setting, seen)
        if correction is not None:
            margins = tuple(correction.applied(self._system, one, by_bus) for one in margins)
        if by_bus:
            flat_pu = max(margins[0].widest_vm_pu, ForecastSettings.vm_margin_pu)
        request = replace(request, vm_margin_pu=flat_pu, margins=margins)
        plan = self._secured(request, cuts, sizing.extremes)
        if not (self._is_own or self._once):
            plan = self._mended(request, plan, sizing, seen)
        return plan, sizing.sunniest(hour) if by_bus else None

    def _mended(
        self, request: Request, plan: Plan, sizing: Sizing, seen: Observation | None
    ) -> Plan:
        """Plan again with wider margins while the first hour fails at the forecast's extremes."""
        hour, solves = request.hours[0], np.array(plan.solves)
        faults, wider = sizing.tested(request.margins[0], hour, plan.settings[0], seen)
        for _ in range(_MENDINGS):
            if wider is None:
                break
            margins = wider, *request.margins[1:]
            again = replace(request, margins=margins, memory=plan.memory)
            other = self._secured(
                again, plan.secured.memory if plan.secured else b"", sizing.extremes
            )
            found, wider = sizing.tested(wider, hour, other.settings[0], seen)
            solves += other.solves
            if found < faults:
                plan, faults = other, found
            elif not faults[0]:
                break
        return replace(plan, solves=(int(solves[0]), int(solves[1])))

    def plan_known(self, standing: Standing, hours: tuple[Moment, ...]) -> Plan:
        """Plan known hours in open loop. A baseline's plan has only the relaxed loss."""
        request = self._request(standing, hours, rolling=False)
        nothing = Plan(np.zeros((0, len(self._system.ids))))
        plan = self._secured(request) if self._optimiser else nothing
        if plan.relaxed_mw is not None:
            return plan
        solutions = relaxed(self._pool, self._system, request)
        return replace(plan, relaxed_mw=np.array([solution.loss_mw for solution in solutions]))

    def _request(self, standing: Standing, hours: tuple[Moment, ...], rolling: bool) -> Request:
        given = hours, standing.setting, standing.held, standing.allowance, 0.0, rolling
        return Request(*given, margins=(self._least,) * len(hours))

    def _may_last(self, seen: Observation, setting: Floats) -> bool:
        """Return False after a collapse that no setting could prevent: its cause must end."""
        if seen.flow.converged:
            return True
        problem = Problem(seen.moment, *self._system.bounds(setting))
        return solve_all(self._pool, [problem])[0].solved

    def _secured(
        self, request: Request, cuts: bytes = b"", extremes: Sequence[Injections] = ()
    ) -> Plan:
        """Return the method's plan, made to survive the scenario's outages if it lists any."""
        if self._secure is None:
            return self._plan(request)
        return self._secure.plan(self._plan, request, cuts, extremes)

    def _plan(self, request: Request) -> Plan:
        counts, system = self._pool.counts, self._system
        counts.clear()
        if not self._once and (self._rules.priced or system.dead_bands.any()):
            plan = spared(self._pool, self._method_plan, request, self._rules)
        else:
            plan = self._method_plan(request)
        return replace(plan, solves=(counts["solves"], counts["fallbacks"]))

    def _method_plan(self, request: Request) -> Plan:
        assert self._optimiser is not None
        # A copy, since the request shares arrays with the ledger's state.
        plan = self._optimiser.plan(pickle.loads(pickle.dumps(request, 4)))
        return replace(plan, settings=self._checked(plan, request))

    def _checked(self, plan: Plan, request: Request) -> Floats:
        settings, controls = np.atleast_2d(np.array(plan.settings, float)), len(request.setting)
        if settings.ndim != 2 or settings.shape[1] != controls or not len(settings):
            raise RvsimError(f"a plan's settings are (hours, {controls}), not {settings.shape}")
        system = self._system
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
        return settings
