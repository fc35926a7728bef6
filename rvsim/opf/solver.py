"""Solve one hour's optimal power flow with Ipopt.

The strict form, with the limits as plain bounds, is tried first: its linear systems are half the
size. If it fails, the elastic form gives every limit a penalised slack. The penalties are exact, so
both forms agree where both solve.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import FlowStart
from rvsim.opf.bounds import Bounds, bounds_of
from rvsim.opf.callbacks import Callbacks
from rvsim.opf.equations import Equations
from rvsim.opf.goal import WithGoal
from rvsim.opf.layout import Layout
from rvsim.opf.problem import SMALL_BUSES, OpfStart, Problem, Solution
from rvsim.opf.signals import signals_held
from rvsim.opf.ties import tie_variables
from rvsim.opf.voltage_bands import demand_pu

try:
    from cyipopt import Problem as IpoptProblem
except ImportError:
    from rvsim.opf.casadi_ipopt import Problem as IpoptProblem

_OPTIONS: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",
    "tol": 1e-7,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,  # AMD: quickest here, and it draws no random numbers
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "fast_step_computation": "yes",
}
# A start is pushed well off its bounds: the limits that bind differ from hour to hour.
_WARM: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-2,
    "warm_start_bound_frac": 3e-2,
    "warm_start_slack_bound_push": 1e-2,
    "warm_start_slack_bound_frac": 3e-2,
    "warm_start_mult_bound_push": 1e-4,
}
# On a small grid the barrier can start at its end.
_NEAR = {"mu_init": 1e-8}
# On 9,241 buses the inertia test regularises every step and Ipopt never finishes. Testing the
# step's own curvature instead, it needs about 50.
_INERTIA_FREE, _LARGE_BUSES = {"neg_curv_test_tol": 1e-12}, 5000
# On a large grid a linear goal moves hundreds of controls to other bounds, and a small barrier
# crawls there. Its cuts are only estimates, so a loose optimum does; the limits hold as tightly.
_LARGE_GOAL_BUSES = 500
_LARGE_GOAL: dict[str, Any] = _INERTIA_FREE | {"mu_init": 1e-2, "tol": 1e-3, "max_iter": 250}
_STRICT_ITERATIONS, _ELASTIC_ITERATIONS = 80, 400
_SOLVED = (0, 1)  # Ipopt's statuses: optimal, acceptable
_NO_SLACK_PU = 1e-6


def _run(
    model: Callbacks | WithGoal, bounds: Bounds, start: OpfStart, options: dict[str, Any]
) -> OpfStart | None:
    """Ipopt reads the start's duals only where the options ask for a warm start."""
    sizes = len(bounds.low), len(bounds.row_low)
    with signals_held():
        ipopt = IpoptProblem(
            *sizes, model, bounds.low, bounds.high, bounds.row_low, bounds.row_high
        )
        for name, value in options.items():
            ipopt.add_option(name, value)
        lower, upper = np.maximum(start.bound_duals, 0), np.maximum(-start.bound_duals, 0)
        x, found = ipopt.solve(
            np.clip(start.x, bounds.low, bounds.high), start.row_duals, lower, upper
        )
        ipopt.close()
    if found["status"] not in _SOLVED:
        return None
    return OpfStart(x, found["mult_g"], found["mult_x_L"] - found["mult_x_U"])


class Opf:
    """The model of one network. The same problem always gives the same solution."""

    def __init__(self, flow: PowerFlow) -> None:
        self._flow, self.network = flow, flow.network
        self.layout = Layout(self.network)
        self._equations: dict[tuple[bool, bytes], Equations] = {}
        # Loss in per cent of demand, so that one tolerance and one barrier suit every grid.
        self._weight = 100 / demand_pu(self.network)

    def solve(self, problem: Problem) -> Solution:
        if len(self.network.slack):
            for elastic, start in self._attempts(problem.start):
                if solution := self._attempt(problem, elastic, start):
                    if solution.feasible or self._has_power_flow(problem, solution):
                        return solution
                    break
        nothing = np.full(len(problem.low), np.nan)
        return Solution(False, False, nothing, np.nan, np.nan, nothing, None)

    def _has_power_flow(self, problem: Problem, solution: Solution) -> bool:
        """Check that a setting has a power flow: reactive slacks can hide a voltage collapse."""
        assert solution.start is not None
        x, layout = solution.start.x, self.layout
        if max(x[layout.q_over].max(), x[layout.q_under].max()) <= _NO_SLACK_PU:
            return True
        start = FlowStart(x[layout.vm] * np.exp(1j * x[layout.va]), np.zeros(len(layout.vm), int))
        return self._flow.solve(problem.injections, solution.setting, start).converged

    def _attempts(self, start: OpfStart | None) -> list[tuple[bool, OpfStart | None]]:
        # A start stored before ties had variables does not fit.
        sizes = self.layout.strict_variables, self.layout.variables
        if start is None or len(start.x) not in sizes:
            return [(False, None), (True, None)]
        if len(start.x) == self.layout.variables:  # it needed its slacks
            return [(True, start), (True, None)]
        return [(False, start), (True, start), (True, None)]

    def callbacks(self, problem: Problem, elastic: bool) -> tuple[Callbacks, Bounds]:
        network = self.network
        zip_buses = np.flatnonzero(problem.injections.load_mva[1:].any(axis=0) & network.live)
        key = (elastic, zip_buses.tobytes())
        if key not in self._equations:
            self._equations = {k: kept for k, kept in self._equations.items() if k[1] == key[1]}
            self._equations[key] = Equations(network, self.layout, elastic, zip_buses)
        self._equations[key].set_loads(problem.injections)
        bounds = bounds_of(network, self.layout, problem, elastic)
        functions, share = self._equations[key].functions, 1.0
        if problem.goal is not None:
            share = problem.goal.loss_weight
        priced = replace(bounds, price=bounds.price / share)
        return Callbacks(functions, priced, self._weight * share, elastic), bounds

    def _attempt(self, problem: Problem, elastic: bool, start: OpfStart | None) -> Solution | None:
        callbacks, bounds = self.callbacks(problem, elastic)
        warm = start is not None and len(start.x) == len(bounds.low)
        if start is None or not warm:
            known = self._first_guess(problem) if start is None else start.x
            x = np.append(known, np.zeros(len(bounds.low) - len(known)))
            start = OpfStart(x, np.zeros(len(bounds.row_low)), np.zeros(len(x)))
        options = _OPTIONS | (_WARM if warm else {})
        options |= _INERTIA_FREE if self.network.size > _LARGE_BUSES else {}
        options["max_iter"] = _ELASTIC_ITERATIONS if elastic else _STRICT_ITERATIONS
        if problem.goal is None:
            options |= _NEAR if warm and not elastic and self.network.size <= SMALL_BUSES else {}
            point = _run(callbacks, bounds, start, options)
        else:
            model = WithGoal(callbacks, bounds, self.network, self.layout, problem.goal)
            options |= _LARGE_GOAL if self.network.size > _LARGE_GOAL_BUSES else {}
            point = _run(model, model.bounds, model.widened(start), options)
            point = point and model.narrowed(point)
        return self._solution(problem, callbacks, bounds, point) if point else None

    def _first_guess(self, problem: Problem) -> Floats:
        """Return the power flow at the allowed setting nearest to the file's, or a flat start."""
        network, layout, grid = self.network, self.layout, self.network.grid
        setting = np.clip(network.system.initial, problem.low, problem.high)
        flow = self._flow.solve(problem.injections, setting, q_limits=False)
        x = np.zeros(layout.strict_variables)
        x[layout.control] = np.nan_to_num(setting) * layout.scale + layout.shift
        x[layout.tie_current] = tie_variables(network, layout, flow)
        if not flow.converged:
            x[layout.va], x[layout.vm] = np.deg2rad(grid.buses.va_start_deg), 1.0
            return x
        v_pu, units = np.nan_to_num(flow.v_pu, nan=1.0), grid.generators
        x[layout.va], x[layout.vm] = np.angle(v_pu), np.abs(v_pu)
        x[layout.p_unit] = flow.gen_p_mw[network.system.p_units] / grid.base_mva
        x[layout.p_slack] = (
            network.by_bus(flow.gen_p_mw * units.slack)[network.slack] / grid.base_mva
        )
        q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)
        x[layout.q_bus] = q_mvar[layout.regulated] / grid.base_mva
        return x

    def _solution(
        self, problem: Problem, callbacks: Callbacks, bounds: Bounds, point: OpfStart
    ) -> Solution:
        layout, base_mva, x = self.layout, self.network.grid.base_mva, point.x
        setting = np.clip(
            (x[layout.control] - layout.shift) / layout.scale, problem.low, problem.high
        )
        # Rounding errors in the barrier's last digits must not be priced as violations.
        slack = np.where(x > _NO_SLACK_PU, x, 0.0) * (bounds.price > 0)
        broken = slack[layout.strict_variables + len(layout.into_margin) :]
        gradient = callbacks.lagrangian_gradient(x, point.row_duals)
        if problem.goal is not None:
            gradient[:] = np.nan
        if not slack.any() and len(x) == layout.variables:
            kept, rows = layout.strict_variables, layout.strict_rows - 1
            duals = point.bound_duals[:kept].copy()
            duals[layout.vm[layout.watched]] -= point.row_duals[rows:].reshape(2, -1).sum(axis=0)
            point = OpfStart(x[:kept], point.row_duals[:rows], duals)
        return Solution(
            solved=True,
            feasible=not broken.any(),
            setting=setting,
            loss_mw=callbacks.loss_pu(x) * base_mva,
            penalty_mw=float(bounds.price @ slack) * base_mva,
            slope=gradient[layout.control] * layout.scale * base_mva / self._weight,
            start=point,
        )
