"""The whole grid's first-order behaviour at a point: what the subsystems cannot see alone.

With the power balance g(y, u) = 0, where the flow works out y and is given u, a function f has the
gradient f_u - g_uᵀ g_y⁻ᵀ f_y. One factorisation of g_y serves every gradient and every response.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Complexes, Floats, Ints, real_sum_by
from rvsim.flow.derivatives import Derivatives
from rvsim.grid.network import Network
from rvsim.methods.linear_lp.iterate import (
    Case,
    SlpIterate,
    objective_slopes,
    per_unit,
    plants,
    shared_weights,
)

_NEAR = -0.1  # a shared limit this close is watched: for a branch, from 80 % of its rating
_MOST_SHARED = 100


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives at an iterate, all by variable."""

    balance: coo_matrix  # the paper's Q-V equations (10), a row for each bus
    direct: Floats  # of the objective at fixed angles: the paper's (16)
    reduced: Floats  # of the objective with the power flow solved again
    watched: Ints  # of `SlpIterate.shared`
    shared: Floats  # their reduced gradients, one in each row


class Tangent:
    """The linearised power flow. Its own vectors hold the angles first, and then the variables."""

    def __init__(self, network: Network, case: Case, point: SlpIterate) -> None:
        self._network, self._case, self._point = network, case, point
        system, size = network.system, network.size
        self._v_pu = np.where(network.live, point.start.v_pu, 1)
        derivatives = Derivatives(network, case.injections, point.setting)
        by_setting, vm = derivatives.by_setting(self._v_pu).tocoo(), system.part["vm"]
        plant_buses, set_point, share = plants(network, point.start.at_limit)
        rows = np.concatenate([*[derivatives.rows] * 2, by_setting.row, plant_buses])
        controls = np.append(by_setting.col, vm.start + set_point) + 2 * size
        columns = np.concatenate([derivatives.columns, derivatives.columns + size, controls])
        values = np.concatenate(
            [
                *derivatives.entries(self._v_pu),
                by_setting.data / per_unit(system)[by_setting.col],
                -1j * share,
            ]
        )
        self._matrix = coo_matrix((values, (rows, columns)), (size, size + len(point.free)))
        self._turning = network.live.copy()
        self._turning[network.slack] = False
        self._factorise()

    def _factorise(self) -> None:
        """Row and column k are bus k's P and angle; k + size are its Q, and its V or its output."""
        matrix, size, system = self._matrix, self._network.size, self._network.system
        unknown, vm = np.arange(2 * size), system.part["vm"]
        holding = ~self._point.free[size:][vm]
        unknown[size + system.vm_buses[holding]] = 2 * size + vm.start + np.flatnonzero(holding)
        self._solved = np.append(self._turning, self._network.live)
        self._unknown = unknown[self._solved]
        column, row = np.full(matrix.shape[1], -1), np.full(2 * size, -1)
        column[self._unknown] = row[self._solved] = np.arange(len(self._unknown))
        rows, columns = (
            row[np.append(matrix.row, matrix.row + size)],
            np.tile(column[matrix.col], 2),
        )
        values = np.append(matrix.data.real, matrix.data.imag)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        jacobian = csc_matrix(
            (values[kept], (rows[kept], columns[kept])), (len(self._unknown),) * 2
        )
        # Grids have no dense blocks to speak of, so SuperLU's supernodes only cost time.
        self._factor = splu(jacobian, "MMD_AT_PLUS_A", 1e-3, relax=1, panel_size=1)

    def response(self, proposal: Floats) -> tuple[Floats, Floats]:
        """Return the change in the angles and all variables for a move of the free ones."""
        size = self._network.size
        change = np.append(np.zeros(size), proposal * self._point.free)
        mismatch = self._matrix @ change
        change[self._unknown] = -self._factor.solve(
            np.append(mismatch.real, mismatch.imag)[self._solved]
        )
        return change[:size], change[size:]

    def slopes(self) -> Slopes:
        network, size, matrix = self._network, self._network.size, self._matrix
        live = np.flatnonzero(network.live_branches)
        columns, values, _ = self._ends(np.tile(live, 2), np.repeat([0, 1], len(live)))
        loss = real_sum_by(columns.ravel(), values.real.ravel(), matrix.shape[1])
        loss *= network.system.weights.loss
        if not network.system.weights.only_loss:
            loss[size:] += objective_slopes(network, self._case, self._point.value[:size])
        nearest = np.argsort(-self._point.shared, kind="stable")[:_MOST_SHARED]
        watched = np.sort(nearest[self._point.shared[nearest] > _NEAR])
        reduced = self._reduced(np.vstack([loss, self._shared_rows(watched)]))
        kept = matrix.col >= size
        # A dead bus keeps its row, which then says that its voltage stays.
        dead = (matrix.col - size == matrix.row) & ~network.live[matrix.row]
        balance = coo_matrix(
            ((matrix.data.imag + dead)[kept], (matrix.row[kept], matrix.col[kept] - size)),
            (size, matrix.shape[1] - size),
        )
        return Slopes(balance, loss[size:], reduced[0], watched, reduced[1:])

    def _reduced(self, rows: Floats) -> Floats:
        size = self._network.size
        duals = np.zeros((2 * size, len(rows)))
        duals[self._solved] = self._factor.solve(rows[:, self._unknown].T, "T")
        through = (self._matrix.T @ (duals[:size] - 1j * duals[size:])).real.T
        return (rows - through)[:, size:] * self._point.free

    def _ends(self, branch: Ints, side: Ints) -> tuple[Ints, Complexes, Complexes]:
        """Return the columns and values of the derivatives of S at these branch ends, and S itself.

        They are by the near angle, the far angle, the near voltage, the far voltage and the tap.
        """
        network, size, v_pu = self._network, self._network.size, self._v_pu
        buses = np.array([network.grid.branches.from_bus, network.grid.branches.to_bus])
        near, far, own, mutual = buses[side, branch], buses[1 - side, branch], 3 * side, 1 + side
        y_pu, power = network.admittances(self._point.setting).branch_pu, network.tap_power
        vm_near, vm_far = np.abs(v_pu[near]), np.abs(v_pu[far])
        alone = y_pu[own, branch].conj() * vm_near**2
        across = v_pu[near] * (y_pu[mutual, branch] * v_pu[far]).conj()
        tap = network.branch_tap[branch]
        ratio = np.append(self._point.setting, 1.0)[tap]
        by_tap = (power[own, branch] * alone + power[mutual, branch] * across) / ratio
        alone += network.outer_pu[side, branch].conj() * vm_near**2
        return (
            np.array([near, far, size + near, size + far, 2 * size + np.maximum(tap, 0)]),
            np.array(
                [1j * across, -1j * across, (2 * alone + across) / vm_near, across / vm_far, by_tap]
            ),
            alone + across,
        )

    def _shared_rows(self, watched: Ints) -> Floats:
        network, count = self._network, len(self._network.grid.branches)
        rows, branch = np.zeros((len(watched), self._matrix.shape[1])), watched[watched < count]
        if not len(watched):
            return rows
        branch_weight, slack_weight = shared_weights(network)
        by_current, ends = network.grid.branches.rated_by_current[branch], []
        for side in (0, 1):
            columns, values, s_pu = self._ends(branch, np.full(len(branch), side))
            vm_pu, size_pu = np.abs(self._v_pu[columns[0]]), np.maximum(np.abs(s_pu), 1e-12)
            slope = (values * s_pu.conj()).real / size_pu
            slope[2] -= by_current * size_pu / vm_pu
            weight = branch_weight[side, branch] / np.where(by_current, vm_pu, 1)
            ends.append((size_pu * weight, columns, slope * weight))
        columns, slope = (
            np.where(ends[0][0] >= ends[1][0], ends[0][k], ends[1][k]) for k in (1, 2)
        )
        np.add.at(rows, (np.arange(len(branch)), columns), slope)
        for k in range(len(branch), len(watched)):
            if (bus := watched[k] - count - 2 * len(network.slack)) >= 0:
                rows[k, network.size + bus] = 1.0
                continue
            least, slack = divmod(watched[k] - count, len(network.slack))
            given = self._matrix.getrow(network.slack[slack]).real.toarray()[0]
            rows[k] = slack_weight * (-given if least else given)
        return rows
