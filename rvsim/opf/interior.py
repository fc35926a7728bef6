"""Solve the model with the compiled interior point of `rvsim.numerics`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rvsim.numerics import ldl
from rvsim.numerics.interior_point import OPTIMAL, Point, Start, minimise
from rvsim.numerics.kkt import Program
from rvsim.opf.layout import OBJECTIVE_ROWS
from rvsim.opf.model import Instance, Model, Optimum
from rvsim.opf.problem import OpfStart
from rvsim.opf.starts import tap_impedance_pu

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
_ELASTIC = _FAR._replace(from_duals=False, mu=10.0, iterations=300, patience=15)
_NEAR = _FAR._replace(push=3e-4, mu=1e-7, per_error=1e-5, iterations=80, patience=6)
_USUAL_TRANSFORMER_PU = 0.02  # across less, the same change of ratio drives a larger flow
_SLOW_QUANTITIES = 20_000  # from here a solve may take seconds, and Ctrl-C must not wait for it


class InteriorPoint:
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
        self.iterations = 0  # in all solves so far

    def solve(self, instance: Instance, start: OpfStart, warm: bool) -> Optimum | None:
        """Return a local minimum, or None if no attempt proves one."""
        for how in (self._near, _FAR, _ELASTIC) if warm else (_FAR, _ELASTIC):
            x, y = start.x.copy(), np.concatenate([instance.weights, start.row_duals])
            point = Point(x, y, start.bound_duals.copy(), np.empty(len(y)), np.empty(len(x)))
            status, iterations = self._minimise(instance, how, point)
            self.iterations += iterations
            if status == OPTIMAL:
                found = OpfStart(x, y[OBJECTIVE_ROWS:], point.bound_duals)
                return Optimum(found, point.values, point.gradient)
        return None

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
