"""The model with a `Goal`: one more variable, the gain Z, and a row Z <= cut for each cut."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.network import Network
from rvsim.opf.bounds import Bounds, demand_pu
from rvsim.opf.callbacks import Callbacks
from rvsim.opf.layout import Layout
from rvsim.opf.problem import Goal, OpfStart

_PER_CENT = 100.0  # Z is a share of the demand, and the objective is in per cent of it


class WithGoal:
    """Callbacks for cyipopt. Z is the last variable, and the cuts are the last rows."""

    def __init__(
        self, inner: Callbacks, bounds: Bounds, network: Network, layout: Layout, goal: Goal
    ) -> None:
        base_mva, cuts = network.grid.base_mva, len(goal.constant_mw)
        demand_mw = demand_pu(network) * base_mva
        self._inner, self._variables, self._rows = inner, len(bounds.low), len(bounds.row_low)
        by_control = goal.by_setting / layout.scale / demand_mw
        self._cuts = np.zeros((cuts, self._variables + 1))
        self._cuts[:, layout.control] = -by_control
        self._cuts[:, layout.q_bus] = -goal.by_q_mvar[:, layout.regulated] * base_mva / demand_mw
        self._cuts[:, layout.vm] -= goal.by_vm_pu / demand_mw
        self._cuts[:, -1] = 1.0
        self._stored = np.nonzero(self._cuts)
        ceilings = goal.constant_mw / demand_mw - by_control @ layout.shift
        self.bounds = replace(
            bounds,
            low=np.append(bounds.low, -np.inf),
            high=np.append(bounds.high, goal.enough_mw / demand_mw),
            row_low=np.append(bounds.row_low, np.full(cuts, -np.inf)),
            row_high=np.append(bounds.row_high, ceilings),
        )

    def widened(self, start: OpfStart) -> OpfStart:
        shared = np.full(len(self._cuts), _PER_CENT / len(self._cuts))
        return OpfStart(
            np.append(start.x, 0),
            np.append(start.row_duals, shared),
            np.append(start.bound_duals, 0),
        )

    def narrowed(self, point: OpfStart) -> OpfStart:
        """Drop Z and the cuts, so that the point can warm-start any other problem."""
        return OpfStart(point.x[:-1], point.row_duals[: self._rows], point.bound_duals[:-1])

    def objective(self, x: Floats) -> float:
        return self._inner.objective(x[:-1]) - _PER_CENT * x[-1]

    def gradient(self, x: Floats) -> Floats:
        return np.append(self._inner.gradient(x[:-1]), -_PER_CENT)

    def constraints(self, x: Floats) -> Floats:
        return np.append(self._inner.constraints(x[:-1]), self._cuts @ x)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._inner.jacobianstructure()
        return np.append(rows, self._rows + self._stored[0]), np.append(columns, self._stored[1])

    def jacobian(self, x: Floats) -> Floats:
        return np.append(self._inner.jacobian(x[:-1]), self._cuts[self._stored])

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.hessianstructure()

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        return self._inner.hessian(x[:-1], duals[: self._rows], factor)

    def intermediate(self, *progress: int) -> bool:
        return self._inner.intermediate(*progress)
