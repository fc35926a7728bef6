"""Sparse first derivatives of the power balance, for one network, hour and setting.

Everything is per unit and by bus, at the grid's full length, with zero rows at dead buses:

    S = V conj(Y V) + S_power + S_current |V| + S_impedance |V|² - S_dispatched

is what the regulating units must give beyond their dispatch. A power flow makes Re S zero at every
live bus but the slacks, and Im S zero (or the units' limit) wherever no voltage is held.

With W_ik = V_i conj(Y_ik V_k), so that V conj(Y V) is the row sum N of W:

    dS_i/dVa_k = j (N_i [i = k] - W_ik)
    dS_i/dVm_k = (N_i [i = k] + W_ik) / |V_k| + (S_current + 2 S_impedance |V|)_i [i = k]

A tapped branch's entry is y = y_1 t^n, so its term w = V_i conj(y V_k) has dw/dt = n w / t. A bank
of admittance y per Mvar has dS/dMvar = conj(y) |V|². A unit's MW gives -1/base, its Mvar -j/base.
"""

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix

from rvsim.arrays import Complexes, Floats
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network


class Derivatives:
    """Voltages may be NaN at dead buses, as in `Flow.v_pu`."""

    def __init__(self, network: Network, injections: Injections, setting: Floats) -> None:
        self.network, self._setting = network, setting
        admittances, base_mva = network.admittances(setting), network.grid.base_mva
        self._branch_pu = admittances.branch_pu
        self.ybus = network.ybus(admittances.branch_pu, admittances.shunt_pu * network.live)
        # The place of each of `ybus.data`. The diagonal is always stored.
        self.rows = self.ybus.indices.astype(np.int64)
        self.columns = np.repeat(np.arange(network.size), np.diff(self.ybus.indptr))
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.load_pu: Complexes = injections.load_mva * network.live / base_mva
        p_mw, q_mvar = network.dispatch(injections, setting)
        self.dispatched_pu = (network.by_bus(p_mw) + 1j * network.by_bus(q_mvar)) / base_mva

    def balance_pu(self, v_pu: Complexes) -> Complexes:
        """Return S, by bus."""
        v_pu = self._filled(v_pu)
        vm_pu, (power, current, impedance) = np.abs(v_pu), self.load_pu
        drawn_pu = power + vm_pu * (current + vm_pu * impedance)
        return v_pu * (self.ybus @ v_pu).conj() + drawn_pu - self.dispatched_pu

    def entries(self, v_pu: Complexes) -> tuple[Complexes, Complexes]:
        """Return the values of dS/dVa and dS/dVm at `rows` and `columns`."""
        v_pu = self._filled(v_pu)
        vm_pu, net_pu = np.abs(v_pu), v_pu * (self.ybus @ v_pu).conj()
        terms = v_pu[self.rows] * (self.ybus.data * v_pu[self.columns]).conj()
        by_angle, by_magnitude = -1j * terms, terms / vm_pu[self.columns]
        by_angle[self.diagonal] += 1j * net_pu
        by_magnitude[self.diagonal] += (
            net_pu / vm_pu + self.load_pu[1] + 2 * self.load_pu[2] * vm_pu
        )
        return by_angle, by_magnitude

    def by_voltage(self, v_pu: Complexes) -> tuple[csc_matrix, csc_matrix]:
        """Return dS/dVa (per radian) and dS/dVm: complex, buses by buses."""
        pattern, shape = (self.ybus.indices, self.ybus.indptr), self.ybus.shape
        by_angle, by_magnitude = (
            csc_matrix((values, *pattern), shape, copy=True) for values in self.entries(v_pu)
        )
        return by_angle, by_magnitude

    def by_setting(self, v_pu: Complexes) -> csc_matrix:
        """Return dS/d(setting) at fixed voltages: buses by controls, per ratio, Mvar or MW.

        The `vm` columns are empty: a set point acts through its bus's column of dS/dVm.
        """
        network, system, grid = self.network, self.network.system, self.network.grid
        v_pu, controls = self._filled(v_pu), np.arange(len(system.ids))
        tapped = np.flatnonzero(network.branch_tap >= 0)
        f, t = grid.branches.from_bus[tapped], grid.branches.to_bus[tapped]
        near, far = np.array([f, f, t, t]), np.array([f, t, f, t])
        taps = np.tile(network.branch_tap[tapped], (4, 1))
        terms = v_pu[near] * (self._branch_pu[:, tapped] * v_pu[far]).conj()
        banks, p_units, q_units = network.bank_bus, system.p_units, system.q_units
        squared = np.abs(v_pu[banks]) ** 2 * network.live[banks]
        running = network.live_units / grid.base_mva
        blocks = (
            (terms * network.tap_power[:, tapped] / self._setting[taps], near, taps),
            (network.bank_pu_per_mvar.conj() * squared, banks, controls[system.part["shunt"]]),
            (-running[p_units], grid.generators.bus[p_units], controls[system.part["p"]]),
            (-1j * running[q_units], grid.generators.bus[q_units], controls[system.part["q"]]),
        )
        values, rows, columns = (
            np.concatenate([block[k].ravel() for block in blocks]) for k in range(3)
        )
        return coo_matrix((values, (rows, columns)), (network.size, len(controls))).tocsc()

    def _filled(self, v_pu: Complexes) -> Complexes:
        return np.where(self.network.live, v_pu, 1)
