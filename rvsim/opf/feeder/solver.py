"""Solve one hour of a feeder by steps of a linear program, each checked by a power flow."""

from collections import Counter
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.flow.feeder.engine import FeederFlow
from rvsim.flow.margins import Margins, demand_pu
from rvsim.flow.result import Flow
from rvsim.grid.costs import usage, weighted_mw
from rvsim.grid.injections import Injections, scaled
from rvsim.grid.moment import Moment
from rvsim.opf.feeder.linearised import Linearised, linearised
from rvsim.opf.feeder.program import Program, SoftLimits
from rvsim.opf.feeder.response import LIMITS, Response, limited, measured, vm_slopes, widths
from rvsim.opf.problem import OpfStart, Problem, Solution, SolverName

_LOAD_LEVEL, _GENERATION_LEVEL = 0.15, 0.25  # apart, as shares of the file's
_CACHED_BYTES = 400e6
_STEPS = 12
# OpenDSS's loads change their kind at the usual limits, and slopes across that kink mislead.
_INSIDE = Margins(0.005)
_ENOUGH = 5e-4  # of the loss: a step that promises less is not taken
_NOTHING = np.zeros(0)


class _Point(NamedTuple):
    """A setting with its full solution."""

    setting: Floats
    flow: Flow
    values: Floats
    objective_mw: float
    penalty_mw: float
    penalty_slope_mw: Floats

    @property
    def cost_mw(self) -> float:
        return self.objective_mw + self.penalty_mw


class _Optimum(NamedTuple):
    """The best point of a search, with what it was judged by."""

    point: _Point
    slope_mw: Floats  # with the penalties, for the width of each control's range
    limits: SoftLimits
    response: Response


class FeederOpf:
    """The optimal power flow of one network of a feeder, with the interface of `Opf`.

    Sensitivities cost a power flow for each control, so hours of like load and generation share
    them. They are measured at round levels, so the same problem always gives the same solution.
    """

    def __init__(self, engine: FeederFlow) -> None:
        self._engine, self.network, system = engine, engine.network, engine.network.system
        self._system, self._widths, self._program = system, widths(system), Program()
        self._demand_mw = demand_pu(self.network) * system.grid.base_mva
        size = 48 * max(len(system.ids), 1) * self.network.size
        self._response = lru_cache(max(2, int(_CACHED_BYTES / size)))(self._measure)
        self.counts = Counter[str]()

    def using(self, solver: SolverName, counts: Counter[str]) -> "FeederOpf":
        view = copy(self)
        view.counts = counts
        return view

    def solve(self, problem: Problem) -> Solution:
        if (found := self._solved(problem)) is None:
            nothing = np.full(len(problem.low), np.nan)
            return Solution(False, False, nothing, np.nan, np.nan, nothing, None)
        best = found.point
        return Solution(
            solved=True,
            feasible=found.limits.kept(best.values),
            setting=best.setting,
            loss_mw=best.flow.loss_mw,
            penalty_mw=best.penalty_mw,
            slope=found.slope_mw / self._widths,
            start=OpfStart(best.setting, _NOTHING, _NOTHING),
            objective_mw=best.objective_mw if self._system.objective else None,
        )

    def linearised(self, problem: Problem) -> Linearised | None:
        """Return the hour linearised at its optimum, or None if it has no solution."""
        if (found := self._solved(problem)) is None:
            return None
        response, best = found.response, found.point
        slope_mw = self._slope_mw(problem.moment.injections, response, best.flow)
        widths = self._widths[self._system.part["devices"]]
        return linearised(response, best.objective_mw, slope_mw, best.values, found.limits, widths)

    def _solved(self, problem: Problem) -> _Optimum | None:
        self.counts["solves"] += 1
        response = self._nearest_response(problem.moment.injections)
        return None if response is None else self._optimum(problem, response)

    def _nearest_response(self, injections: Injections) -> Response | None:
        grid = self._system.grid
        load = np.abs(injections.load_mva.sum()) / (np.abs(grid.loads.s_mva.sum()) or 1)
        generation = injections.gen_p_mw.sum() / (grid.generators.p_mw.sum() or 1)
        return self._response(round(load / _LOAD_LEVEL), round(generation / _GENERATION_LEVEL))

    def _measure(self, load_level: int, generation_level: int) -> Response | None:
        """Measure at the file's setting, and again at the optimum that this suggests."""
        system, load = self._system, max(load_level, 0.5) * _LOAD_LEVEL
        injections = scaled(system.grid, load, load, generation_level * _GENERATION_LEVEL)
        if (first := measured(self._engine, injections, system.initial)) is None:
            if load_level <= 0 and generation_level == 0:
                return None
            return self._response(load_level * 3 // 4, int(generation_level * 0.75))
        moment = Moment(injections, self.network.outages)
        best = self._optimum(Problem(moment, *system.bounds(system.initial), _INSIDE), first)
        return (best and measured(self._engine, injections, best.point.setting)) or first

    def _optimum(self, problem: Problem, response: Response) -> _Optimum | None:
        injections, limits = problem.moment.injections, self._limits(problem)
        low, high = self._system.bounds_at(injections, problem.low, problem.high)

        def tried(setting: Floats, near: Floats, v_pu: Complexes) -> _Point | None:
            setting = np.minimum(np.maximum(setting, low), high)  # NaN where it must be
            guess_pu = v_pu + np.nan_to_num((setting - near) / self._widths) @ response.by_v_pu
            flow = self._engine.solve_roughly(injections, setting, guess_pu)
            return self._point(problem, limits, setting, flow) if flow.converged else None

        first = response.setting if problem.start is None else problem.start.x
        first = np.where(np.isnan(first), response.setting, first)
        v_pu = response.v_at(injections)
        best = tried(first, response.setting, v_pu)
        # With no solution there, the highest taps and every bank may still have one.
        devices = np.arange(len(high)) < len(self._system.devices)
        if (best := best or tried(np.where(devices, high, first), response.setting, v_pu)) is None:
            return None
        here, reach = best, 1.0
        slope_mw = self._slope_mw(injections, response, best.flow)
        full_slope_mw = slope_mw + response.by_limited @ best.penalty_slope_mw
        unit_mw = max(best.flow.loss_mw, 1e-4 * self._demand_mw)
        for _ in range(_STEPS if (low < high).any() else 0):
            down, up = np.nan_to_num([low - here.setting, high - here.setting]) / self._widths
            moves = np.maximum(down, -reach), np.minimum(up, reach)
            step = self._program.step(response, slope_mw, moves, here.values, limits, unit_mw)
            if step is None:
                break
            full_slope_mw = step.slope_mw
            penalty_mw = limits.penalty(here.values + step.moves @ response.by_limited)[0]
            promised_mw = here.objective_mw + step.change_mw + penalty_mw
            enough_mw = _ENOUGH * (unit_mw + 10 * penalty_mw)
            if promised_mw > best.cost_mw - enough_mw:
                break
            found = tried(here.setting + step.moves * self._widths, here.setting, here.flow.v_pu)
            # Go on even from a worse point: a shorter step then corrects the line's error.
            if found is None or found.cost_mw >= best.cost_mw:
                reach = float(np.abs(step.moves).max()) / 2
            else:
                best = found
                if best.cost_mw < promised_mw + enough_mw and -step.change_mw < 20 * enough_mw:
                    break
            here = found or here
            slope_mw = self._slope_mw(injections, response, here.flow)
        return _Optimum(best, full_slope_mw, limits, response)

    def _point(self, problem: Problem, limits: SoftLimits, setting: Floats, flow: Flow) -> _Point:
        system, moment, values = self._system, problem.moment, limited(self.network, flow)
        objective_mw = flow.loss_mw
        if not system.weights.only_loss:
            used = usage(
                system, moment.injections, setting, flow.vm_pu, flow.loss_mw, moment.outages
            )
            objective_mw = float(weighted_mw(system, used))
        else:
            objective_mw *= system.weights.loss
        return _Point(setting, flow, values, objective_mw, *limits.penalty(values))

    def _slope_mw(self, injections: Injections, response: Response, flow: Flow) -> Floats:
        """Return the objective's derivatives, for the width of each control's range."""
        system, weights = self._system, self._system.weights
        slope_mw = weights.loss * response.loss_slope_mw(self.network, flow)
        if weights.only_loss:
            return slope_mw
        v_pu, (_, current_mw, impedance_mw) = np.nan_to_num(flow.v_pu), injections.load_mva.real
        vm_pu = np.abs(v_pu)
        by_vm_mw = weights.load * (current_mw + 2 * vm_pu * impedance_mw)
        by_vm_mw += (
            2
            * weights.voltage_mw_per_pu2
            * (vm_pu - weights.voltage_target_pu)
            * self.network.watched
        )
        slope_mw += vm_slopes(response.by_v_pu, v_pu) @ by_vm_mw
        slope_mw[system.part["p"]] -= (
            weights.curtailment * system.p_is_cap * self._widths[system.part["p"]]
        )
        return slope_mw

    def _limits(self, problem: Problem) -> SoftLimits:
        columns = []
        for limit in LIMITS:
            row = limit.bands(self.network, problem.margins, None)
            table = np.empty((5, 2, len(row.where)))
            table[0], table[1], table[2] = row.limits, row.aim, row.tolerance
            table[3], table[4] = row.price * self._demand_mw, row.margin_price * self._demand_mw
            columns.append(table)
        table = np.concatenate(columns, axis=2)
        table[:2, 0] *= -1
        return SoftLimits(*table.reshape(5, -1))
