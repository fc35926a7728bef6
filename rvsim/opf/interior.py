"""Solve the model with the compiled interior point of `rvsim.numerics`.

A warm start is tried with a small barrier, then with larger ones, and then with its broken limits
on their slacks. All but the first are then tried from a power flow.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rvsim.arrays import Floats
from rvsim.numerics import ldl
from rvsim.numerics.barrier import HARD, HIGH, LOW, PRICE
from rvsim.numerics.interior_point import OPTIMAL, OUT_OF_ITERATIONS, Point, Start, minimise
from rvsim.numerics.kkt import Program
from rvsim.opf.bounds import LIMIT
from rvsim.opf.layout import OBJECTIVE_ROWS
from rvsim.opf.model import Instance, Model, Optimum
from rvsim.opf.problem import OpfStart
from rvsim.opf.starts import tap_impedance_pu
from rvsim.opf.terms import NONE

# A start that is far from the solution needs a larger barrier, and one that must break limits
# needs them on their slacks.
_FAR = Start(
    from_duals=True,
    push=1e-2,
    mu=0.1,
    per_infeasibility=0.0,
    per_error=1e-4,
    iterations=200,
    patience=8,
)
# Where many limits stay broken, multipliers must grow to their penalties: a small barrier stalls.
_STRAINED = _FAR._replace(mu=100.0, patience=20)
_ELASTIC = _FAR._replace(from_duals=False, mu=10.0, iterations=300, patience=15)
_NEAR = _FAR._replace(push=3e-4, mu=1e-7, per_error=1e-5, iterations=80, patience=6)
_ROUGH = 100.0  # times the tolerances
_IMPATIENT_ITERATIONS = 25, 50  # from near, and from far
# In the test for a solution, a mismatch weighs this many times as much as loss, and counts from
# this share of the demand.
_MISMATCH_PRICE, _LEAST_MISMATCH = 100.0, 1e-4
_USUAL_TRANSFORMER_PU = 0.02  # across less, the same change of ratio drives a larger flow
_SLOW_QUANTITIES = 20_000  # from here a solve may take seconds, and Ctrl-C must not wait for it


class InteriorPoint:
    """The compiled interior point solver, set up for one model."""

    def __init__(self, model: Model) -> None:
        functions, layout = model.functions, model.layout
        own = functions.jacobian_rows >= OBJECTIVE_ROWS
        rows = np.append(functions.hessian_rows, layout.quantity(functions.jacobian_rows[own]))
        columns = np.append(functions.hessian_columns, functions.jacobian_columns[own])
        # Shifts should restrain the controls. Angles and outputs must follow the load.
        metric = np.zeros(layout.variables)
        metric[layout.control] = (model.scale / 100) ** 2
        metric[layout.va], metric[layout.vm] = 1e-3, 1.0
        metric[layout.tap] = np.maximum(
            1.0, _USUAL_TRANSFORMER_PU / tap_impedance_pu(model.network)
        )
        self._program = Program(
            functions.table,
            functions.jacobian_rows.astype(np.uint32),
            functions.jacobian_columns.astype(np.uint32),
            ldl.analyse(rows, columns, layout.quantities, layout.pivots()),
            metric,
        )
        self._near = _NEAR._replace(per_infeasibility=1e-6 * model.scale)
        self._model = model
        self.iterations = 0  # in all solves so far

    def solve(
        self,
        instance: Instance,
        start: OpfStart,
        warm: bool,
        rough: bool = False,
        hopeless: Callable[[Floats], bool] | None = None,
    ) -> Optimum | None:
        """Return a local minimum, or None if no attempt proves one.

        A slow attempt ends early, unproven, if `hopeless` says so of its rows' values.
        """
        for how in (self._near, _FAR, _STRAINED, _ELASTIC)[not warm :]:
            hurried, far = hopeless is not None and how.from_duals, how is not self._near
            most = _IMPATIENT_ITERATIONS[far] if hurried else how.iterations
            attempt = how._replace(looseness=_ROUGH if rough else 1.0, iterations=most)
            status, found = self._attempt(instance, attempt, start)
            if hopeless and hurried and far and status == OUT_OF_ITERATIONS:
                if hopeless(found.values):
                    return found
                attempt = attempt._replace(iterations=how.iterations)
                status, found = self._attempt(instance, attempt, start)
            if status == OPTIMAL:
                return found
        return None

    def has_no_solution(self, instance: Instance, start: OpfStart) -> bool:
        """Return whether the least mismatch of the power balance is proven to be above zero.

        Only the units' reactive limits and highest set points are kept. The proof is a local one.
        """
        model, layout, limits = self._model, self._model.layout, instance.limits.copy()
        rows = np.append(layout.p_row, layout.q_row)
        balance = layout.quantity(rows[rows != NONE])
        plants, system = model.plants, model.network.system
        set_points = layout.vm[system.vm_buses[plants.can_switch]]
        kept = np.union1d(np.append(balance, set_points), plants.output[:, plants.can_switch])
        limits[:2, LIMIT, balance], limits[LOW, LIMIT, set_points] = (
            limits[:2, HARD, balance],
            -np.inf,
        )
        bounds = limits[:2, LIMIT, kept]
        limits[LOW, LIMIT:], limits[HIGH, LIMIT:] = -np.inf, np.inf
        limits[LOW, HARD, balance], limits[HIGH, HARD, balance] = -np.inf, np.inf
        limits[:2, LIMIT, kept], limits[PRICE, LIMIT, kept] = bounds, _MISMATCH_PRICE * model.scale
        found = self.solve(instance._replace(limits=limits), start, warm=False, rough=True)
        if found is None:
            return False
        value = np.append(found.point.x, found.values[OBJECTIVE_ROWS:])[kept]
        mismatch_pu = np.abs(value - np.clip(value, *bounds)).sum()
        return bool(mismatch_pu * model.scale > 100 * _LEAST_MISMATCH)

    def _attempt(self, instance: Instance, how: Start, start: OpfStart) -> tuple[int, Optimum]:
        x, y = start.x.copy(), np.concatenate([instance.weights, start.row_duals])
        point = Point(x, y, start.bound_duals.copy(), np.empty(len(y)), np.empty(len(x)))
        status, iterations = self._minimise(instance, how, point)
        self.iterations += iterations
        found = OpfStart(x, y[OBJECTIVE_ROWS:], point.bound_duals)
        return status, Optimum(found, point.values, point.gradient)

    def _minimise(self, instance: Instance, how: Start, point: Point) -> tuple[int, int]:
        stop = np.zeros(1, bool)
        if instance.limits.shape[2] < _SLOW_QUANTITIES:
            return minimise(self._program, instance.limits, how, point, stop)
        with ThreadPoolExecutor(1) as other:
            try:
                return other.submit(
                    minimise, self._program, instance.limits, how, point, stop
                ).result()
            finally:
                stop[0] = True
