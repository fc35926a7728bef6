"""The model in the form that Ipopt takes, with the callbacks that cyipopt expects."""

import numpy as np

from rvsim.arrays import Floats, Ints, real_sum_by
from rvsim.numerics.barrier import HARD, HIGH, LOW, PRICE
from rvsim.opf.layout import OBJECTIVE_ROWS
from rvsim.opf.model import Instance, Model, Optimum
from rvsim.opf.problem import OpfStart
from rvsim.opf.signals import stop_wanted

_OUTSIDE_PU = 1e-3


class Form:
    """In the elastic form, each tier of a variable's limits is a new row, and each finite side of
    an elastic row has a slack. These come after the model's own rows and variables."""

    def __init__(self, model: Model, instance: Instance, elastic: bool) -> None:
        self.elastic, self._functions, self._weights = elastic, model.functions, instance.weights
        self._limits = limits = instance.limits
        self._variables = n = model.layout.variables
        self._constraints = m = limits.shape[2] - n
        bounds = limits[:2, HARD].copy()
        tier, quantity = np.nonzero(np.isfinite(limits[:2, 1:]).any(axis=0))
        if not elastic:
            bounds[:] = np.clip([limits[LOW].max(axis=0), limits[HIGH].min(axis=0)], *bounds)
            tier, quantity = tier[:0], quantity[:0]
        soft, is_new = limits[:, tier + 1, quantity], quantity < n
        self._copied: Ints = quantity[is_new]  # by new row: its variable
        row = np.where(is_new, m + np.cumsum(is_new) - 1, quantity - n)
        self.row_bounds = np.hstack([bounds[:, n:], soft[:2, is_new]])
        self.row_bounds[:, row] = soft[:2]
        side, owner = np.nonzero(np.isfinite(soft[:2]))
        self._slack_row, self._sign, self._price = row[owner], 1.0 - 2 * side, soft[PRICE, owner]
        self._slack_bound = soft[side, owner]
        self.bounds = np.hstack([bounds[:, :n], np.repeat([[0], [np.inf]], len(side), axis=1)])
        # A constraint with two tiers has the inner bound. Its slack ends at the outer bound, and
        # the outer slack pays both prices.
        outer = np.flatnonzero(self._slack_bound != self.row_bounds[side, self._slack_row])
        for k in outer:
            inner = np.flatnonzero((self._slack_row == self._slack_row[k]) & (side == side[k]))[-1]
            self.bounds[HIGH, n + inner] = abs(self._slack_bound[k] - self._slack_bound[inner])
            self._price[k] += self._price[inner]
        self._split = int(np.searchsorted(model.functions.jacobian_rows, OBJECTIVE_ROWS))
        self._at = b""

    def excludes(self, x: Floats) -> bool:
        """Return whether a start is well outside its limits, or the bounds leave no room."""
        low, high = self.bounds
        inside = np.clip(x, *self._limits[:2, HARD, : len(x)])
        return bool(((inside < low - _OUTSIDE_PU) | (inside > high + _OUTSIDE_PU)).any())

    def is_worth_its_limits(self, found: Optimum) -> bool:
        """Return whether no limit's dual exceeds the penalty for breaking it."""
        (low, high, price), point = self._limits, found.point
        duals = np.append(point.bound_duals, -point.row_duals)
        tightest = np.where(duals > 0, low.argmax(axis=0), high.argmin(axis=0))
        penalty = np.where(tightest == HARD, np.inf, price[tightest, np.arange(len(duals))])
        return bool((np.abs(duals) <= penalty).all())

    def extended(self, start: OpfStart) -> tuple[Floats, Floats, Floats]:
        """Return a start's variables, row duals and bound duals, with the elastic form's own."""
        x = np.clip(start.x, *self.bounds[:, : self._variables])
        rows = self.constraints(np.append(x, np.zeros(len(self._sign))))
        slack = np.maximum(self._sign * (self._slack_bound - rows[self._slack_row]), 0)
        duals = np.append(start.row_duals, np.zeros(len(self._copied)))
        bound_duals = start.bound_duals.copy()
        if self.elastic:
            # A variable's dual goes to the rows that bind, each of which takes up to its penalty.
            gap = self._sign * (rows[self._slack_row] - self._slack_bound)
            binding = np.flatnonzero((self._slack_row >= self._constraints) & (gap < 1e-6))
            for k in binding[np.argsort(gap[binding], kind="stable")]:
                row = self._slack_row[k]
                variable = self._copied[row - self._constraints]
                share = self._sign[k] * min(
                    max(self._sign[k] * bound_duals[variable], 0), self._price[k]
                )
                duals[row], bound_duals[variable] = (
                    duals[row] - share,
                    bound_duals[variable] - share,
                )
        slack_duals = np.maximum(self._price + self._sign * duals[self._slack_row], 0)
        return np.append(x, slack), duals, np.append(bound_duals, slack_duals)

    def optimum(self, x: Floats, duals: Floats, bound_duals: Floats) -> Optimum:
        """Return Ipopt's answer in the model's own variables and rows."""
        n, m, functions = self._variables, self._constraints, self._functions
        bound_duals = bound_duals[:n] - real_sum_by(self._copied, duals[m:], n)
        weighted = self._first(x) * np.append(self._weights, duals[:m])[functions.jacobian_rows]
        gradient = real_sum_by(functions.jacobian_columns, weighted, n)
        return Optimum(OpfStart(x[:n], duals[:m], bound_duals), self._values, gradient)

    def _move(self, x: Floats) -> None:
        if (key := x.tobytes()) != self._at:
            self._at, self._values = key, self._functions.values(np.array(x[: self._variables]))
            self._entries: Floats | None = None

    def _first(self, x: Floats) -> Floats:
        self._move(x)
        if self._entries is None:
            self._entries = self._functions.jacobian()
        return self._entries

    def objective(self, x: Floats) -> float:
        self._move(x)
        own = self._weights @ self._values[:OBJECTIVE_ROWS]
        return float(own + self._price @ x[self._variables :])

    def gradient(self, x: Floats) -> Floats:
        functions, own = self._functions, slice(self._split)
        weighted = self._first(x)[own] * self._weights[functions.jacobian_rows[own]]
        return np.append(
            real_sum_by(functions.jacobian_columns[own], weighted, self._variables), self._price
        )

    def constraints(self, x: Floats) -> Floats:
        self._move(x)
        rows = np.append(self._values[OBJECTIVE_ROWS:], x[self._copied])
        return rows + real_sum_by(self._slack_row, self._sign * x[self._variables :], len(rows))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        functions, own = self._functions, slice(self._split, None)
        new_rows = self._constraints + np.arange(len(self._copied))
        slacks = self._variables + np.arange(len(self._sign))
        rows = [functions.jacobian_rows[own] - OBJECTIVE_ROWS, new_rows, self._slack_row]
        columns = [functions.jacobian_columns[own], self._copied, slacks]
        return np.concatenate(rows), np.concatenate(columns)

    def jacobian(self, x: Floats) -> Floats:
        own = self._first(x)[self._split :]
        return np.concatenate([own, np.ones(len(self._copied)), self._sign])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._functions.hessian_rows, self._functions.hessian_columns

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        self._move(x)
        return self._functions.hessian(
            np.append(factor * self._weights, duals[: self._constraints])
        )

    def intermediate(self, restoring: int, *_: float) -> bool:
        """Stop on Ctrl-C, or when the strict form enters restoration: the elastic is quicker."""
        return (self.elastic or not restoring) and not stop_wanted()
