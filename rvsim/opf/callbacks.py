"""The model's functions and derivatives, as the callbacks that cyipopt expects."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.opf.bounds import Bounds
from rvsim.opf.signals import stop_wanted
from rvsim.opf.terms import Functions


class Callbacks:
    """Row 0 of the functions is the objective."""

    def __init__(self, functions: Functions, bounds: Bounds, weight: float, elastic: bool) -> None:
        self._functions, self._price, self._weight = functions, bounds.price, weight
        self._fixed_loss_pu, self._elastic = bounds.fixed_loss_pu, elastic
        self._split = int(np.searchsorted(functions.jacobian_rows, 1))
        self._at = b""

    def _move(self, x: Floats) -> None:
        if (key := x.tobytes()) != self._at:
            self._functions.move_to(x)
            self._at, self._values = key, self._functions.values()
            self._entries: Floats | None = None

    def _derivatives(self, x: Floats) -> Floats:
        self._move(x)
        if self._entries is None:
            self._entries = self._functions.jacobian()
        return self._entries

    def loss_pu(self, x: Floats) -> float:
        self._move(x)
        return float(self._values[0]) + self._fixed_loss_pu

    def objective(self, x: Floats) -> float:
        return self._weight * (self.loss_pu(x) + float(self._price @ x))

    def gradient(self, x: Floats) -> Floats:
        gradient = self._price.copy()
        columns = self._functions.jacobian_columns[: self._split]
        gradient[columns] += self._derivatives(x)[: self._split]
        return self._weight * gradient

    def constraints(self, x: Floats) -> Floats:
        self._move(x)
        return self._values[1:]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        functions = self._functions
        return functions.jacobian_rows[self._split :] - 1, functions.jacobian_columns[self._split :]

    def jacobian(self, x: Floats) -> Floats:
        return self._derivatives(x)[self._split :]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._functions.hessian_rows, self._functions.hessian_columns

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        self._move(x)
        return self._functions.hessian(np.append(factor * self._weight, duals))

    def intermediate(self, restoring: int, *_: float) -> bool:
        """Stop on Ctrl-C, or when the strict form enters restoration: the elastic is quicker."""
        return (self._elastic or not restoring) and not stop_wanted()

    def lagrangian_gradient(self, x: Floats, duals: Floats) -> Floats:
        rows, columns = self.jacobianstructure()
        return self.gradient(x) + np.bincount(columns, self.jacobian(x) * duals[rows], len(x))
