"""Sparse first derivatives of the power balance, for one network, hour and setting.

Everything is per unit and by bus, at the grid's full length, with zero rows at dead buses:

    S = V conj(Y V) + S_power + S_current |V| + S_impedance |V|² - S_dispatched(|V|)

is what the regulating units must give beyond their dispatch. A power flow makes Re S zero (or
its part in a shared slack) at every live bus but the references, and Im S zero (or the units'
limit) wherever no voltage is held.

`rvsim.numerics.power_balance` gives dS/dVa and dS/dVm, with the slope of inverters' Q(U) curves.

A tapped branch's entry is y = y_1 t^n, so its term w = V_i conj(y V_k) has dw/dt = n w / t. A bank
of admittance y per Mvar has dS/dMvar = conj(y) |V|². A unit's MW gives -1/base, its Mvar -j/base.
"""

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.newton import Newton
from rvsim.grid.balance import Shares
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network, ybus_pattern
from rvsim.numerics.power_balance import Iterate, derivatives

_STEP_MW = 1e-6


class Derivatives:
    """Voltages may be NaN at dead buses, as in `Flow.v_pu`."""

    def __init__(
        self, network: Network, injections: Injections, setting: Floats, q_limits: bool = True
    ) -> None:
        self.network, self._injections, self._setting = network, injections, setting
        self.newton, self._pattern = Newton(network), ybus_pattern(network.grid)
        # The place of each entry. The diagonal is always stored.
        self.rows, self.columns = self._pattern.rows, self._pattern.columns
        self.p_mw, q_mvar = network.dispatch(injections, setting, q_limits=q_limits)
        self.inputs, it = (
            self.newton.inputs(injections, setting, self.p_mw, q_mvar),
            self.newton.iterate,
        )
        it.y_pu[:], it.load_pu[:] = network.ybus_entries(setting), self.inputs.load_pu
        it.capability_pu[:], it.moved_pu[:] = self.inputs.capability_pu, self.inputs.narrowing_pu
        it.room_pu[:] = self.inputs.room_pu

    @property
    def ybus(self) -> csc_matrix:
        return self._matrix(self.newton.iterate.y_pu)

    def move_to(self, z: Floats, at_limit: Ints | int = 0) -> Iterate:
        """Return the solver's arrays at a point. The next call overwrites them."""
        it = self.newton.iterate
        it.z[:], it.at_limit[:] = z, at_limit
        derivatives(self.newton.equations, it)
        return it

    def _at(self, v_pu: Complexes) -> Iterate:
        z = self.newton.point(v_pu)
        z[self.network.reference] = np.angle(v_pu[self.network.reference])
        return self.move_to(z)

    def balance_pu(self, v_pu: Complexes) -> Complexes:
        """Return S, by bus."""
        return self._at(v_pu).s_pu.copy()

    def shares(self, s_pu: Complexes) -> Shares:
        """Return how a shared slack makes up the MW, given S."""
        balance, needed_pu = self.network.balance, s_pu.real
        assert balance
        return balance.shares(
            self.p_mw, balance.imbalance_mw(needed_pu * self.network.grid.base_mva)
        )

    def by_imbalance(self, s_pu: Complexes) -> coo_matrix:
        """Return what 1 pu of each island's imbalance adds to each bus's P, (buses, islands)."""
        balance, size = self.network.balance, self.network.size
        assert balance
        slope = self.network.by_bus(self.shares(s_pu).slope)
        buses = np.flatnonzero(slope)
        return coo_matrix((slope[buses], (buses, balance.island[buses])), (size, balance.islands))

    def entries(self, v_pu: Complexes) -> tuple[Complexes, Complexes]:
        """Return the values of dS/dVa and dS/dVm at `rows` and `columns`."""
        it = self._at(v_pu)
        return it.by_angle.copy(), it.by_magnitude.copy()

    def _matrix(self, values: Complexes) -> csc_matrix:
        return csc_matrix(
            (values, self.rows, self._pattern.starts), (self.network.size,) * 2, copy=True
        )

    def by_voltage(self, v_pu: Complexes) -> tuple[csc_matrix, csc_matrix]:
        """Return dS/dVa (per radian) and dS/dVm: complex, buses by buses."""
        it = self._at(v_pu)
        return self._matrix(it.by_angle), self._matrix(it.by_magnitude)

    def by_setting(self, v_pu: Complexes) -> csc_matrix:
        """Return dS/d(setting) at fixed voltages: buses by controls, per ratio, Mvar or MW.

        The `vm` columns are empty: a set point acts through its bus's column of dS/dVm.
        """
        network, system, grid = self.network, self.network.system, self.network.grid
        v_pu, controls = np.where(network.live, v_pu, 1), np.arange(len(system.ids))
        tapped = np.flatnonzero(network.branch_tap >= 0)
        f, t = grid.branches.from_bus[tapped], grid.branches.to_bus[tapped]
        near, far = np.array([f, f, t, t]), np.array([f, t, f, t])
        taps = np.tile(network.branch_tap[tapped], (4, 1))
        terms = (
            v_pu[near]
            * (network.admittances(self._setting).branch_pu[:, tapped] * v_pu[far]).conj()
        )
        banks, p_units, q_units = network.bank_bus, system.p_units, system.q_units
        squared = np.abs(v_pu[banks]) ** 2 * network.live[banks]
        running = network.live_units / grid.base_mva
        if network.balance and len(p_units):  # a unit that its share holds at a limit stays there
            shares = self.shares(self.balance_pu(v_pu))
            stopped = ((shares.slope == 0) & (shares.mw != 0))[p_units]
        else:
            stopped = np.zeros(len(p_units), bool)
        blocks = (
            (terms * network.tap_power[:, tapped] / self._setting[taps], near, taps),
            (network.bank_pu_per_mvar.conj() * squared, banks, controls[system.part["shunt"]]),
            (
                -running[p_units] * ~stopped * self._mva_per_mw(np.abs(v_pu)),
                grid.generators.bus[p_units],
                controls[system.part["p"]],
            ),
            (-1j * running[q_units], grid.generators.bus[q_units], controls[system.part["q"]]),
        )
        values, rows, columns = (
            np.concatenate([block[k].ravel() for block in blocks]) for k in range(3)
        )
        return coo_matrix((values, (rows, columns)), (network.size, len(controls))).tocsc()

    def _mva_per_mw(self, vm_pu: Floats) -> Complexes | float:
        """Return dS/dP for each `p` control, as an inverter's Mvar can follow its MW."""
        network, system = self.network, self.network.system
        if not (system.inverters and len(system.p_units)):
            return 1.0
        lower = self._setting.copy()
        lower[system.part["p"]] = self.p_mw[system.p_units] - _STEP_MW
        q_mvar, lower_mvar = (
            network.dispatch(self._injections, setting, vm_pu)[1]
            for setting in (self._setting, lower)
        )
        return 1 + 1j * (q_mvar - lower_mvar)[system.p_units] / _STEP_MW
