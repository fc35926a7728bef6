"""Solve the model with Ipopt: the reference, and the fallback of the compiled solver.

The strict form, with the limits as plain bounds, is tried first: its linear systems are far
smaller. If it fails, the elastic form gives every limit a penalised slack. The penalties are exact,
so both forms agree wherever a limit is worth its penalty.
"""

from typing import Any

import numpy as np

from rvsim.opf.ipopt_form import Form
from rvsim.opf.model import Instance, Model, Optimum
from rvsim.opf.problem import SMALL_BUSES, OpfStart
from rvsim.opf.signals import signals_held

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


def solve(model: Model, instance: Instance, start: OpfStart, warm: bool) -> Optimum | None:
    """Return a local optimum, or None. Only a `warm` start's duals are used."""
    strict = Form(model, instance, elastic=False)
    if not (warm and strict.excludes(start.x)):
        found = _run(model, strict, start, warm)
        if found is not None and strict.is_worth_its_limits(found):
            return found
        start, warm = (start, False) if found is None else (found.point, True)
    return _run(model, Form(model, instance, elastic=True), start, warm)


def _run(model: Model, form: Form, start: OpfStart, warm: bool) -> Optimum | None:
    buses, has_goal = model.network.size, len(model.layout.reward)
    options = _OPTIONS | (_WARM if warm else {}) | (_INERTIA_FREE if buses > _LARGE_BUSES else {})
    options["max_iter"] = _ELASTIC_ITERATIONS if form.elastic else _STRICT_ITERATIONS
    if has_goal and buses > _LARGE_GOAL_BUSES:
        options |= _LARGE_GOAL
    elif warm and not has_goal and not form.elastic and buses <= SMALL_BUSES:
        options |= _NEAR
    x, duals, bound_duals = form.extended(start)
    with signals_held():
        ipopt = IpoptProblem(len(x), len(duals), form, *form.bounds, *form.row_bounds)
        for name, value in options.items():
            ipopt.add_option(name, value)
        x, found = ipopt.solve(x, duals, np.maximum(bound_duals, 0), np.maximum(-bound_duals, 0))
        ipopt.close()
    if found["status"] not in _SOLVED:
        return None
    return form.optimum(x, found["mult_g"], found["mult_x_L"] - found["mult_x_U"])
