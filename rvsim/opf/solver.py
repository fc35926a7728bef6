"""Solve one hour's optimal power flow: by the compiled interior point, or else by Ipopt."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvsim import feedback
from rvsim.arrays import Floats, Ints
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow
from rvsim.grid.balance import Shares
from rvsim.numerics.barrier import HIGH, LOW, PRICE
from rvsim.opf.bounds import LIMIT, MARGIN, REGULATOR
from rvsim.opf.dispatch import Dispatch, curves_moved, dispatch_of, modes_moved
from rvsim.opf.interior import InteriorPoint
from rvsim.opf.layout import COST_ROW, LOSS_ROW, OBJECTIVE_ROWS, Layout
from rvsim.opf.model import Instance, Model, Optimum, Shape
from rvsim.opf.problem import SMALL_BUSES, LastingOverloads, OpfStart, Problem, Solution, SolverName
from rvsim.opf.ratings import NearRatings, left_overloaded
from rvsim.opf.starts import cold_start, flow_start

_NO_EXCESS_PU = 1e-6  # less is the barrier's rounding, and must not be priced
_ON_A_BOUND_PU = 1e-4
_SWITCHING_ROUNDS, _MODE_ROUNDS, _EASING_ROUNDS, _SHARING_ROUNDS = 8, 10, 3, 6


class _Round(NamedTuple):
    """One solve of the model."""

    solution: Solution
    quantities: Floats
    excess: Floats  # how far each quantity is outside each tier of its limits


class Opf:
    """The optimal power flow of one network. The same problem always gives the same solution."""

    def __init__(self, flow: PowerFlow, solver: SolverName = "auto") -> None:
        self._flow, self.network, self._solver = flow, flow.network, solver
        self.layout = Layout(self.network)
        self._ratings = NearRatings(flow, self.layout)
        kept = 32 if self.network.size <= SMALL_BUSES else 8  # each hour may have its own cuts
        self._model = lru_cache(kept)(lambda shape: Model(flow.network, shape))
        self._interior_point = lru_cache(kept)(InteriorPoint)
        self.counts = Counter[str]()  # "solves", and the "fallbacks" to Ipopt among them

    def using(self, solver: SolverName, counts: Counter[str]) -> "Opf":
        """Return a view of the same models with another solver, which counts in `counts`."""
        view = copy(self)
        view._solver, view.counts = solver, counts
        return view

    def solve(self, problem: Problem) -> Solution:
        if len(self.network.infeed):
            if problem.start is not None and len(problem.start.x) != self.layout.variables:
                problem = replace(problem, start=None)  # it is of an hour with other outages
            held = self._ratings.held_by(problem.start)
            if problem.lasting is not None:
                held = held | np.isin(self.layout.rated, problem.lasting.branches)
            while True:
                model = self._model(Shape.of(problem)._replace(ratings=held.tobytes()))
                if (found := self._with_switching(problem, model)) is None:
                    break
                solution = found.solution
                more = self._ratings.widened(
                    held, found.quantities, solution.setting, problem.margins
                )
                if more is None:
                    if self._has_power_flow(problem, model, found):
                        return solution
                    break
                held, problem = more, _from(problem, solution)
        nothing = np.full(len(problem.low), np.nan)
        return Solution(False, False, nothing, np.nan, np.nan, nothing, None)

    def _with_switching(self, problem: Problem, model: Model) -> _Round | None:
        """Let plants leave a held set point at a reactive limit, as they do in the power flow.

        A power flow says which have left. Each round then switches those that the optimum presses
        against the switching point, which can only lower the cost.
        """
        system, vm = self.network.system, self.network.system.part["vm"]
        low, high = problem.low[vm], problem.high[vm]
        held = model.plants.can_switch & (low == high)
        if system.vm_ramp_pu is not None:
            held |= model.plants.can_switch & ((low > system.low[vm]) | (high < system.high[vm]))
        if not held.any():
            return self._with_modes(problem, model, None)
        at_limit = before = model.plants.at_limit(self._first_flow(problem).at_limit) * held
        best = self._with_modes(problem, model, at_limit)
        for _ in range(_SWITCHING_ROUNDS):
            if best is None:
                break
            # A plant that has just switched and presses back is best where it is.
            switched = _switched(model, problem, best, at_limit)
            switched = np.where(held & (switched != before), switched, at_limit)
            if (switched == at_limit).all():
                break
            found = self._with_modes(_from(problem, best.solution), model, switched)
            if found is None or (
                problem.goal is None and found.solution.cost_mw >= best.solution.cost_mw
            ):
                break
            best, before, at_limit = found, at_limit, switched
        return best

    def _first_flow(self, problem: Problem) -> Flow:
        """Return the power flow at the allowed setting nearest to the start."""
        layout, start = self.layout, problem.start
        near = self.network.system.initial if start is None else self._values(start.x)
        return self._flow.solve(
            problem.moment.injections,
            np.clip(near, problem.low, problem.high),
            flow_start(layout, start.x) if start else None,
        )

    def _with_modes(self, problem: Problem, model: Model, at_limit: Ints | None) -> _Round | None:
        """Solve again while curtailment moves an inverter whose mode depends on its MW, or
        dispatch moves a capability curve that is no row of the model.

        The MW may rise less in each round, and not at all in the last, so that they cannot hunt.
        """
        network, p = self.network, self.network.system.part["p"]
        hour, rise_mw = dispatch_of(network, problem), np.zeros(p.stop - p.start)
        found = self._with_shares(problem, model, hour, at_limit)
        depends = network.system.inverters or network.grid.q_curves
        for left in reversed(range(_MODE_ROUNDS if depends and len(rise_mw) else 0)):
            if found is None:
                break
            solution, high = found.solution, problem.high.copy()
            change_mw = np.abs(solution.setting[p] - hour.setting[p])
            moved = modes_moved(
                network, problem, hour, solution.setting, found.quantities[self.layout.vm]
            )
            if network.grid.q_curves:
                moved |= curves_moved(network, problem, hour, solution.setting)
            moved |= (rise_mw > 0) & (solution.setting[p] < high[p]) & (change_mw > 0.99 * rise_mw)
            if not moved.any():
                break
            rise_mw = np.where(moved, change_mw / 2, rise_mw) * (left > 0)
            limited = moved | (rise_mw > 0)
            high[p] = np.where(limited, np.minimum(high[p], solution.setting[p] + rise_mw), high[p])
            narrowed = replace(_from(problem, solution), high=high)
            hour = dispatch_of(network, narrowed, solution.setting[p])
            found = self._with_shares(narrowed, model, hour, at_limit)
        return found

    def _with_shares(
        self, problem: Problem, model: Model, hour: Dispatch, at_limit: Ints | None
    ) -> _Round | None:
        """Solve again while other units of a shared slack are at their limits than were taken."""
        if (slack := model.shared_slack) is None:
            return self._round(problem, model, hour, at_limit)
        network, injections = self.network, problem.moment.injections
        needed_mw = injections.load_mva.real.sum(axis=0) - network.by_bus(hour.p_mw)
        if (flow := self._first_flow(problem)).converged:
            needed_mw = network.by_bus(flow.gen_p_mw - hour.p_mw * network.live_units)
        shares: Shares | None = slack.first_shares(hour, needed_mw)
        for _ in range(_SHARING_ROUNDS):
            hour = hour._replace(shares=shares)
            if (found := self._round(problem, model, hour, at_limit)) is None:
                break
            p_mw = network.dispatch(injections, found.solution.setting)[0]
            if (shares := slack.next_shares(hour, p_mw, found.quantities)) is None:
                break
            problem = _from(problem, found.solution)
        return found

    def _round(
        self, problem: Problem, model: Model, hour: Dispatch, at_limit: Ints | None
    ) -> _Round | None:
        """Solve the model, and again with a low price on any overload that this does not remove."""
        system, instance = self.network.system, model.load(problem, hour, at_limit)
        base_mva, (loss_pu, cost_pu) = system.grid.base_mva, instance.constants_pu
        # Curtailing or moving MW relieves an overload at its root, even if it cannot remove it.
        chase = problem.chase or np.diff(hour.ranges[:, system.part["p"]], axis=0).any()
        lasting, eased, limits = problem.lasting, np.zeros(0, np.int64), instance.limits

        def overloaded(values: Floats) -> LastingOverloads | None:
            loss_cost_mw = system.weights.loss * float(values[LOSS_ROW] + loss_pu) * base_mva
            return left_overloaded(model.layout, values, lasting, loss_cost_mw)

        for left in reversed(range(1 if chase or not len(model.layout.rated) else _EASING_ROUNDS)):
            if lasting is not None:
                eased = model.eased(instance, lasting)
            impatient = left and self.network.size > SMALL_BUSES
            hopeless = (lambda values: overloaded(values) is not None) if impatient else None
            if (found := self._minimise(problem, model, instance, hopeless)) is None:
                return None
            if not left or (more := overloaded(found.values)) is None:
                break
            lasting = more
            if impatient:  # on a large grid, the way back to this point can be long
                problem = replace(problem, start=model.shared_start(found.point, problem))
        assert found is not None
        quantities = np.concatenate([found.point.x, found.values[OBJECTIVE_ROWS:]])
        excess = np.maximum(limits[LOW] - quantities, quantities - limits[HIGH])
        excess[excess <= _NO_EXCESS_PU] = 0.0
        broken = excess[:MARGIN].any(axis=0)
        loss_mw = float(found.values[LOSS_ROW] + loss_pu) * base_mva
        other_mw = float(found.values[COST_ROW] + cost_pu) * base_mva
        slope = found.gradient[self.layout.control] * self.layout.scale * (base_mva / model.scale)
        solution = Solution(
            solved=True,
            feasible=not broken.any(),
            setting=np.minimum(np.maximum(self._values(found.point.x), problem.low), problem.high),
            loss_mw=loss_mw,
            penalty_mw=float(np.vdot(limits[PRICE], excess)) * base_mva / model.scale,
            slope=slope * np.nan if problem.goal else slope,
            start=model.shared_start(found.point, problem),
            objective_mw=system.weights.loss * loss_mw + other_mw if system.objective else None,
            lasting=lasting,
            only_lasting=bool(broken.sum() == broken[eased].sum() > 0),
        )
        return _Round(solution, quantities, excess)

    def _minimise(
        self,
        problem: Problem,
        model: Model,
        instance: Instance,
        hopeless: Callable[[Floats], bool] | None,
    ) -> Optimum | None:
        def start(warm: bool) -> OpfStart:
            point = (warm and problem.start) or cold_start(
                self._flow, self.layout, model.plants, problem, instance.weights[LOSS_ROW]
            )
            return model.own_start(point, problem)

        self.counts["solves"] += 1
        tries = (False,) if problem.start is None else (True, False)
        if self._solver == "auto":
            interior = self._interior_point(model)
            for warm in tries:
                point = start(warm)
                if found := interior.solve(instance, point, warm, problem.rough, hopeless):
                    return found
            if problem.optional:
                return None
            if not self._flows_at_first(problem) and interior.has_no_solution(instance, point):
                return None
            self.counts["fallbacks"] += 1
            feedback.falling_back()
        from rvsim.opf import ipopt

        for warm in tries:
            if found := ipopt.solve(model, instance, start(warm), warm):
                return found
        return None

    def _flows_at_first(self, problem: Problem) -> bool:
        """Return whether the allowed setting nearest to the file's has a power flow."""
        setting = np.clip(self.network.system.initial, problem.low, problem.high)
        return self._flow.solve(problem.moment.injections, setting).converged

    def _values(self, x: Floats) -> Floats:
        return (x[self.layout.control] - self.layout.shift) / self.layout.scale

    def _has_power_flow(self, problem: Problem, model: Model, found: _Round) -> bool:
        """Check that a setting has a power flow: Mvar beyond the limits can hide a collapse."""
        solution, layout = found.solution, model.layout
        if solution.feasible or not (
            found.excess[LIMIT, model.plants.output[:, model.plants.can_switch]].any()
            or found.excess[LIMIT, layout.q_bus].any()
            or found.excess[REGULATOR, layout.vm].any()
        ):
            return True
        start = flow_start(layout, found.quantities)
        return self._flow.solve(problem.moment.injections, solution.setting, start).converged


def _from(problem: Problem, solution: Solution) -> Problem:
    """Return the problem with what a solution of it has found out."""
    return replace(problem, start=solution.start, lasting=solution.lasting)


def _switched(model: Model, problem: Problem, found: _Round, at_limit: Ints) -> Ints:
    """Return `at_limit`, switched for the plants that are on a limit and on their set point."""
    system, plants = model.network.system, model.plants
    vm_pu, vm = found.quantities[model.layout.vm[system.vm_buses]], system.part["vm"]
    output_pu = found.quantities[plants.output]
    least = output_pu[LOW] < plants.output_pu[LOW] + _ON_A_BOUND_PU
    most = output_pu[HIGH] > plants.output_pu[HIGH] - _ON_A_BOUND_PU
    # How far the voltage is inside the set point's range, from its lower and its upper end.
    above, below = vm_pu - problem.low[vm], problem.high[vm] - vm_pu
    near = _ON_A_BOUND_PU / 10
    leaving = 1 * (most & (above < near)) - (least & (below < near))
    returning = np.where(at_limit > 0, above, below) > -near
    return np.where(at_limit == 0, leaving, np.where(returning, 0, at_limit))
