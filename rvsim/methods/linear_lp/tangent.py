"""The whole grid's sensitivities in the terms of the linear programs: what no subsystem can see."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix

from rvsim.arrays import Floats, Ints
from rvsim.flow.sensitivities import Sensitivities
from rvsim.grid.network import Network
from rvsim.methods.linear_lp.iterate import Case, SlpIterate, objective_slopes, shared_weights

_NEAR = -0.1  # a shared limit this close is watched: for a branch, from 80 % of its rating
_NEAR_CUT = -0.02
_MOST_SHARED = 100


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives at an iterate, all by variable."""

    balance: coo_matrix  # the paper's Q-V equations (10), a row for each bus
    direct: Floats  # of the objective at fixed angles: the paper's (16)
    reduced: Floats  # of the objective with the power flow solved again
    watched: Ints  # of `SlpIterate.shared`
    shared: Floats  # their reduced gradients, one in each row


def _nearest(excess: Floats, near: float) -> Ints:
    nearest = np.argsort(-excess, kind="stable")[:_MOST_SHARED]
    return np.sort(nearest[excess[nearest] > near])


class Tangent:
    """The power flow linearised at an iterate."""

    def __init__(self, network: Network, case: Case, point: SlpIterate) -> None:
        self._network, self._case, self._point = network, case, point
        # The programs move a plant's Mvar themselves, within the limits at this voltage.
        self._linear = Sensitivities(
            network, case.moment.injections, point.setting, point.start, moving_limits=False
        )
        self._matrix = self._linear.balance

    def response(self, proposal: Floats) -> tuple[Floats, Floats]:
        """Return the change in the angles and all variables for a move of the free ones."""
        size = self._network.size
        change = self._linear.solved(np.append(np.zeros(size), proposal * self._point.free))
        return change[:size], change[size:]

    def slopes(self) -> Slopes:
        network, size, matrix = self._network, self._network.size, self._matrix
        loss = self._linear.loss_row * network.system.weights.loss
        if not network.system.weights.only_loss:
            loss[size:] += objective_slopes(network, self._case, self._point.value[:size])
        shared = self._point.shared
        first_cut = len(shared) - len(self._case.margins.cuts or ())
        others, cuts = _nearest(shared[:first_cut], _NEAR), _nearest(shared[first_cut:], _NEAR_CUT)
        watched = np.append(others, first_cut + cuts)
        rows = np.vstack([loss, self._shared_rows(others), self._cut_rows(cuts)])
        reduced = self._linear.reduced(rows)[:, size:] * self._point.free
        kept = matrix.col >= size
        # A dead bus keeps its row, which then says that its voltage stays.
        dead = (matrix.col - size == matrix.row) & ~network.live[matrix.row]
        balance = coo_matrix(
            ((matrix.data.imag + dead)[kept], (matrix.row[kept], matrix.col[kept] - size)),
            (size, matrix.shape[1] - size),
        )
        return Slopes(balance, loss[size:], reduced[0], watched, reduced[1:])

    def _cut_rows(self, watched: Ints) -> Floats:
        if not (cuts := self._case.margins.cuts):
            return np.zeros((0, self._matrix.shape[1]))
        return cuts.outward[watched, None] * self._linear.cut_rows(cuts.only(watched))

    def _shared_rows(self, watched: Ints) -> Floats:
        network, count = self._network, len(self._network.grid.branches)
        rows, branch = np.zeros((len(watched), self._matrix.shape[1])), watched[watched < count]
        if not len(watched):
            return rows
        branch_weight, slack_weight = shared_weights(network)
        by_current, ends = network.grid.branches.rated_by_current[branch], []
        for side in (0, 1):
            columns, values, s_pu = self._linear.branch_ends(branch, np.full(len(branch), side))
            vm_pu, size_pu = np.abs(self._linear.v_pu[columns[0]]), np.maximum(np.abs(s_pu), 1e-12)
            slope = (values * s_pu.conj()).real / size_pu
            slope[2] -= by_current * size_pu / vm_pu
            weight = branch_weight[side, branch] / np.where(by_current, vm_pu, 1)
            ends.append((size_pu * weight, columns, slope * weight))
        columns, slope = (
            np.where(ends[0][0] >= ends[1][0], ends[0][k], ends[1][k]) for k in (1, 2)
        )
        np.add.at(rows, (np.arange(len(branch)), columns), slope)
        for k in range(len(branch), len(watched)):
            if (bus := watched[k] - count - 2 * len(network.infeed)) >= 0:
                rows[k, network.size + bus] = 1.0
                continue
            least, slack = divmod(watched[k] - count, len(network.infeed))
            given = self._matrix.getrow(network.infeed[slack]).real.toarray()[0]
            rows[k] = slack_weight * (-given if least else given)
        return rows
