"""Sensitivities: how a solved power flow changes, to first order, with its controls and loads.

With the power balance g(y, u) = 0, where the flow works out y and is given u, a change du gives
dy = -g_y⁻¹ g_u du, and a function f has the gradient f_u - g_uᵀ g_y⁻ᵀ f_y (Peschon et al.,
"Sensitivity in power systems", 1968). One factorisation of g_y serves them all.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.flow.derivatives import Derivatives
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.flow.result import FlowStart
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.system import System


class Response(NamedTuple):
    """The slopes of a power flow's results. The last axis runs over the causes."""

    vm_pu: Floats  # by bus
    q_mvar: Floats  # by bus, of its regulating units
    loss_mw: Floats


def per_unit(system: System) -> Floats:
    """Return the factor from each control's value to its per-unit variable."""
    scale = np.full(len(system.ids), 1 / system.grid.base_mva)
    scale[system.part["tap"]] = 1.0
    return scale


def by_set_point(network: Network, by_plant: Floats | Bools) -> Floats:
    """Sum values by plant bus over the plants that hold each set point."""
    values = np.where(network.regulated, by_plant, 0.0)
    return real_sum_by(network.target, values, network.size)[network.system.vm_buses]


class Sensitivities:
    """The power flow linearised at a solution. Plants at a reactive limit stay there.

    Its *variables* are per unit: each bus's angle, each bus's voltage, and one for each control. A
    `vm` control's is the Mvar of the plants that hold it, since its voltage has a place already.
    Without `moving_limits`, an SVC or a STATCOM at its limit keeps its Mvar at any voltage.
    Raises RuntimeError if the Jacobian is singular.
    """

    def __init__(
        self,
        network: Network,
        injections: Injections,
        setting: Floats,
        solution: FlowStart,
        moving_limits: bool = True,
    ) -> None:
        self._network, self._setting, at_limit = network, setting, solution.at_limit
        system, size, vm = network.system, network.size, network.system.part["vm"]
        self.v_pu = np.where(network.live, solution.v_pu, 1)
        self._holding = by_set_point(network, at_limit == 0) > 0

        # A plant at a limit takes no share of a change, unless all of its set point's are at one.
        plants = np.flatnonzero(network.regulated)
        set_point = np.searchsorted(system.vm_buses, network.target[plants])
        weight = network.q_share[plants] * ((at_limit[plants] == 0) | ~self._holding[set_point])
        share = weight / np.bincount(set_point, weight)[set_point]
        limited = np.flatnonzero(at_limit * moving_limits)
        linear, square = network.q_limit_terms_mvar[1 * (at_limit[limited] > 0), :, limited].T
        slope = (linear + 2 * square * np.abs(self.v_pu[limited])) / network.grid.base_mva
        shape = size, 2 * size + len(system.ids)
        at = np.append(plants, limited), np.append(2 * size + vm.start + set_point, size + limited)
        self._outputs = outputs = coo_matrix((np.append(share, slope), at), shape)

        derivatives = Derivatives(network, injections, setting)
        by_setting = derivatives.by_setting(self.v_pu).tocoo()
        rows = [derivatives.rows, derivatives.rows, by_setting.row, outputs.row]
        columns = [derivatives.columns, derivatives.columns + size, by_setting.col + 2 * size]
        values = [
            *derivatives.entries(self.v_pu),
            by_setting.data / per_unit(system)[by_setting.col],
            -1j * outputs.data,
        ]
        at = np.concatenate(rows), np.concatenate([*columns, outputs.col])
        self.balance = coo_matrix((np.concatenate(values), at), shape)  # dS by bus and variable
        s_pu = derivatives.newton.iterate.s_pu
        self._factorise(derivatives.by_imbalance(s_pu) if network.balance else None)

    def _factorise(self, by_imbalance: coo_matrix | None) -> None:
        """Row and column k are bus k's P and angle; k + size are its Q, and its V or its output.

        A shared slack adds a last row and column for each island: its reference's P, and its
        imbalance.
        """
        matrix, network, system = self.balance, self._network, self._network.system
        size, holding, turning = network.size, np.flatnonzero(self._holding), network.live.copy()
        turning[network.reference] = False
        unknown = np.arange(2 * size)
        unknown[size + system.vm_buses[holding]] = 2 * size + system.part["vm"].start + holding
        self._solved = np.flatnonzero(np.append(turning, network.live))
        self._unknown = unknown[self._solved]
        column, row = np.full(matrix.shape[1], -1), np.full(2 * size, -1)
        if by_imbalance is not None:
            self._solved = np.append(self._solved, network.reference)
        column[self._unknown] = np.arange(len(self._unknown))
        row[self._solved] = np.arange(len(self._solved))
        rows = row[np.append(matrix.row, matrix.row + size)]
        columns = np.tile(column[matrix.col], 2)
        values = np.append(matrix.data.real, matrix.data.imag)
        if by_imbalance is not None:
            rows = np.append(rows, row[by_imbalance.row])
            columns = np.append(columns, len(self._unknown) + by_imbalance.col)
            values = np.append(values, -by_imbalance.data)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        shape = (len(self._solved),) * 2
        jacobian = csc_matrix((values[kept], (rows[kept], columns[kept])), shape)
        # Grids have no dense blocks to speak of, so SuperLU's supernodes only cost time.
        self._factor = splu(jacobian, "MMD_AT_PLUS_A", 1e-3, relax=1, panel_size=1)

    def by_controls(self, controls: Ints) -> Response:
        """Return the response to one unit of each of these controls. It takes a solve for each."""
        variable, scale = self._inputs
        change = np.zeros((self.balance.shape[1], len(controls)))
        change[variable[controls], np.arange(len(controls))] = scale[controls]
        return self._response(self.solved(change))

    def by_demand(self, added_mva: Complexes) -> Response:
        """Return the response to each column of added demand, which is (buses, causes)."""
        change = np.zeros((self.balance.shape[1], added_mva.shape[1]))
        return self._response(self.solved(change, added_mva / self._network.grid.base_mva))

    def vm_gradients(self, buses: Ints) -> Floats:
        """Return these buses' slopes of voltage, (buses, controls). It takes a solve for each."""
        rows = np.zeros((len(buses), self.balance.shape[1]))
        rows[np.arange(len(buses)), self._network.size + buses] = 1.0
        variable, scale = self._inputs
        return self.reduced(rows)[:, variable] * scale

    def loss_gradient(self) -> Floats:
        """Return the slope of the loss in MW by every control. It takes one solve."""
        variable, scale = self._inputs
        return self.reduced(self.loss_row[None])[0, variable] * scale * self._network.grid.base_mva

    @cached_property
    def _inputs(self) -> tuple[Ints, Floats]:
        """Each control's variable, and its change for one unit of the control."""
        system, size = self._network.system, self._network.size
        variable, scale = 2 * size + np.arange(len(system.ids)), per_unit(system)
        variable[system.part["vm"]] = size + system.vm_buses
        scale[system.part["vm"]] = self._holding
        return variable, scale

    def _response(self, change: Floats) -> Response:
        size, base_mva = self._network.size, self._network.grid.base_mva
        q_pu, loss_pu = self._outputs @ change, self.loss_row @ change
        return Response(change[size : 2 * size], base_mva * q_pu, base_mva * loss_pu)

    def solved(self, change: Floats, added_pu: Complexes | float = 0.0) -> Floats:
        """Complete a change of the variables that the flow is given with those it works out."""
        mismatch, change = self.balance @ change + added_pu, change.copy()
        sides = np.concatenate([mismatch.real, mismatch.imag])[self._solved]
        change[self._unknown] = -self._factor.solve(sides)[: len(self._unknown)]
        return change

    def reduced(self, rows: Floats) -> Floats:
        """Turn rows of partial derivatives by variable into gradients with the flow solved."""
        size = self._network.size
        duals = np.zeros((2 * size, len(rows)))
        sides = np.zeros((len(self._solved), len(rows)))
        sides[: len(self._unknown)] = rows[:, self._unknown].T
        duals[self._solved] = self._factor.solve(sides, "T")
        return rows - (self.balance.T @ (duals[:size] - 1j * duals[size:])).real.T

    @cached_property
    def loss_row(self) -> Floats:
        """The partial derivatives of the loss by variable."""
        live = np.flatnonzero(self._network.live_branches)
        columns, values, _ = self.branch_ends(np.tile(live, 2), np.repeat([0, 1], len(live)))
        return real_sum_by(columns.ravel(), values.real.ravel(), self.balance.shape[1])

    def cut_rows(self, cuts: OutageCuts) -> Floats:
        """Return the partial derivatives of the cuts' estimates by variable."""
        size, rows = self._network.size, np.zeros((len(cuts), self.balance.shape[1]))
        scale = np.append(np.ones(size), per_unit(self._network.system))
        at = np.arange(len(cuts))[:, None], size + cuts.columns
        np.add.at(rows, at, cuts.slopes / scale[cuts.columns])
        return rows

    def branch_ends(self, branch: Ints, side: Ints) -> tuple[Ints, Complexes, Complexes]:
        """Return the columns and values of the derivatives of S at these branch ends, and S itself.

        They are by the near angle, the far angle, the near voltage, the far voltage and the tap.
        """
        network, size, v_pu = self._network, self._network.size, self.v_pu
        buses = np.array([network.grid.branches.from_bus, network.grid.branches.to_bus])
        near, far, own, mutual = buses[side, branch], buses[1 - side, branch], 3 * side, 1 + side
        y_pu, power = network.admittances(self._setting).branch_pu, network.tap_power
        vm_near, vm_far = np.abs(v_pu[near]), np.abs(v_pu[far])
        alone = y_pu[own, branch].conj() * vm_near**2
        across = v_pu[near] * (y_pu[mutual, branch] * v_pu[far]).conj()
        tap = network.branch_tap[branch]
        ratio = np.append(self._setting, 1.0)[tap]
        by_tap = (power[own, branch] * alone + power[mutual, branch] * across) / ratio
        alone += network.outer_pu[side, branch].conj() * vm_near**2
        return (
            np.array([near, far, size + near, size + far, 2 * size + np.maximum(tap, 0)]),
            np.array(
                [1j * across, -1j * across, (2 * alone + across) / vm_near, across / vm_far, by_tap]
            ),
            alone + across,
        )
