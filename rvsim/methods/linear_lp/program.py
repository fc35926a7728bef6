"""One subsystem's linear program in HiGHS. It knows nothing of the rest of the grid."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_matrix, hstack, identity, vstack

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import RvsimError
from rvsim.opf.highs import optimised

_STATUS = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], object)
_PENALTY = 1e3  # prices are scaled to this, so that HiGHS's tolerances suit a grid of any size
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "simplex_strategy": 1,  # dual
    "presolve": "off",
    # Devex: steepest-edge weights cost one solve for each row of a starting basis.
    "simplex_dual_edge_weight_strategy": 1,
}
# Where prices span many orders of magnitude, the dual simplex can stop short of the optimum with
# the status "Unknown". The primal simplex and then the interior point take over.
_RESCUES: tuple[dict[str, Any], ...] = ({}, {"simplex_strategy": 4}, {"solver": "ipm"})


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pattern of a subsystem's Q-V equations, by column: one row for each of its buses."""

    buses: int
    rows: Ints
    starts: Ints


@dataclass(frozen=True, eq=False)
class Costs:
    """Bounds and piecewise linear costs with one breakpoint: each variable is `main + extra`.

    Both are (3, variables): the lower bound, the upper bound and the price.
    """

    main: Floats
    extra: Floats

    def of(self, variables: Ints) -> "Costs":
        return Costs(self.main[:, variables], self.extra[:, variables])


@dataclass(frozen=True, eq=False)
class LpTask:
    """Minimise the cost with `A x = A centre` and `shared x <= room`, which is soft at `price`."""

    entries: Floats  # of A
    centre: Floats
    costs: Costs
    shared: Floats
    room: Floats
    price: float
    basic: Bools  # by variable: the starting basis


@dataclass(frozen=True, eq=False)
class LpSolution:
    """A linear program's optimum, and which of its variables are basic."""

    x: Floats
    basic: Bools


class LinearProgram:
    """Solves tasks. Each passes its own numbers and basis, so none depends on an earlier one."""

    def __init__(self, part: Pattern) -> None:
        self._part = part
        self._highs: Any = highspy.Highs()  # its stubs lack the calls that take arrays
        self._set(_OPTIONS)

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set its option {name}")

    def __call__(self, tasks: list[LpTask]) -> list[LpSolution]:
        return [self._solve(task) for task in tasks]

    def _solve(self, task: LpTask) -> LpSolution:
        highs, count = self._highs, len(task.centre)
        bent = np.flatnonzero(task.costs.extra[0] < task.costs.extra[1])
        variable = np.concatenate([np.arange(count), bent])  # of each column
        self._load(task, bent)
        self._start_from(task.basic)
        # The centre is feasible and the cost bounded, so an optimum exists.
        if not optimised(highs) and not any(map(self._run_afresh, _RESCUES)):
            status = highs.modelStatusToString(highs.getModelStatus())
            raise RvsimError(f"HiGHS failed to solve a linear program (status: {status})")
        x = np.bincount(variable, np.array(highs.getSolution().col_value)[: len(variable)])
        (status, columns), basic = highs.getBasicVariables(), np.zeros(count, bool)
        _check(status, "return its basis")
        basic[variable[columns[(columns >= 0) & (columns < len(variable))]]] = True
        return LpSolution(x.astype(float, copy=False), basic)

    def _run_afresh(self, options: dict[str, Any]) -> bool:
        """Run HiGHS with no basis and these options, and return whether it found an optimum."""
        _check(self._highs.clearSolver(), "drop its basis")
        self._set(options)
        solved = optimised(self._highs)
        self._set(_OPTIONS)
        return solved

    def _load(self, task: LpTask, bent: Ints) -> None:
        part, shared = self._part, len(task.room)
        matrix = csc_matrix((task.entries, part.rows, part.starts), (part.buses, len(task.centre)))
        balance = matrix @ task.centre
        if shared:
            matrix = vstack([matrix, csc_matrix(task.shared)], "csc")
        blocks = [matrix, matrix[:, bent]]
        if shared:
            blocks.append(-identity(matrix.shape[0], format="csc")[:, part.buses :])
        matrix = hstack(blocks, "csc")
        overrun = np.repeat([[0.0], [np.inf], [task.price]], shared, axis=1)
        low, high, price = np.hstack([task.costs.main, task.costs.extra[:, bent], overrun])
        status = self._highs.passModel(
            *matrix.shape[::-1],
            matrix.nnz,
            highspy.MatrixFormat.kColwise,
            highspy.ObjSense.kMinimize,
            0.0,
            price * (_PENALTY / task.price),
            low,
            high,
            np.append(balance, np.full(shared, -np.inf)),
            np.append(balance, task.room),
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.zeros(len(price), np.int32),  # none is an integer
        )
        _check(status, "load a linear program")

    def _start_from(self, basic: Bools) -> None:
        """Set the starting basis. Every variable is boxed, so any basis suits the dual simplex."""
        columns, rows = (
            np.zeros(self._highs.getNumCol(), int),
            np.ones(self._highs.getNumRow(), int),
        )
        columns[: len(basic)], rows[: self._part.buses] = basic, 0
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = _STATUS[columns].tolist(), _STATUS[rows].tolist()
        basis.valid, basis.alien = True, bool(basic.sum() != self._part.buses)
        _check(self._highs.setBasis(basis), "take a starting basis")


def _check(status: highspy.HighsStatus, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise RvsimError(f"HiGHS failed to {action}")
