"""The equations of a PV curve: their corrector, tangent and adjoint.

A point `z` is [Va, Vm, P, Q, level, margin], as in `rvsim.numerics.power_balance`. It solves
S(V) + margin * growth(Vm) - P - jQ = 0. With the margin there is one unknown too many, so one of
them, the *continuation parameter*, is fixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import bmat, coo_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.flow.derivatives import Derivatives
from rvsim.flow.growth import Growth
from rvsim.flow.newton import EARLY_ROUNDS
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.numerics.newton import SOLVED, Options

MARGIN = -1  # its place in a point
_TOLERANCE_PU = 1e-8
_FACTORISATIONS = 8


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A solution on a PV curve, with the curve's tangent there."""

    z: Floats
    at_limit: Ints
    parameter: int  # its place in `z`
    tangent: Floats  # shaped as `z`; of any length


class Curve:
    """The power flow equations with the load margin as one more unknown."""

    def __init__(
        self,
        network: Network,
        injections: Injections,
        setting: Floats,
        growth: Growth,
        q_limits: bool = True,
    ) -> None:
        """`q_limits` is for static generators; `trace` has the same argument for the others."""
        self.network, self.growth, self._setting, size = network, growth, setting, network.size
        self.model = Derivatives(network, injections, setting, q_limits)
        self._newton, self.set_point_pu = self.model.newton, self.model.inputs.set_point_pu
        self.va, self.vm, self.p, self.q = (slice(k * size, (k + 1) * size) for k in range(4))
        base_mva, growth_pu = network.grid.base_mva, self._newton.iterate.growth_pu
        growth_pu[:] = growth.load_mva / base_mva
        growth_pu[0] -= growth.generated_mva(network, injections, setting, q_limits) / base_mva
        self.fixed: Bools = ~network.live  # by bus: its voltage never moves
        self.fixed[network.infeed] = True
        self.base_mw: Floats = self.model.p_mw  # by unit: where its capability curve is read
        # By plant: the place in a point of what sets its Mvar, its own Q or its group's level.
        self.level: Ints = np.where(
            network.sharing, 4 * size + self._newton.equations.group, 3 * size + np.arange(size)
        )
        small = np.clip(10 * np.abs(growth.load_mva).sum() / base_mva / size, 1e-4, 1)
        self._tolerance_pu = float(_TOLERANCE_PU * small)  # tighter where the loads are small

    def voltages(self, z: Floats) -> Complexes:
        return z[self.vm] * np.exp(1j * z[self.va])

    def point(self, v_pu: Complexes) -> Floats:
        """Return the point with a power flow's voltages, for `correct` to complete."""
        return self._newton.point(v_pu)

    def start_from(self, p_mw: Floats) -> None:
        """Keep the reactive limits that the units have with their part in a shared slack."""
        if self.network.balance:
            self.base_mw = p_mw
            narrowing_pu = self._newton.narrowing_pu(p_mw)
            self.model.inputs = self.model.inputs._replace(narrowing_pu=narrowing_pu)

    def output_mw(self, z: Floats) -> Floats:
        """Return each unit's MW, without what a single slack makes up or the loss grows by."""
        p_mw = self.model.p_mw
        return self.base_mw + z[MARGIN] * (self.growth.output_share * p_mw + self.growth.added_mw)

    def entries(self, point: CurvePoint) -> tuple[Complexes, Complexes]:
        """Return `Derivatives.entries` with the grown load, and limits that move with Vm."""
        it = self.model.move_to(point.z, point.at_limit)
        return it.by_angle.copy(), it.by_magnitude.copy()

    def correct(
        self, z: Floats, at_limit: Ints, parameter: int, switching: bool = False
    ) -> CurvePoint | None:
        """Return the point on the curve that has the parameter of `z`, with a tangent of 1 there.

        With `switching`, plants go on and off their limits as in a power flow.
        """
        newton, network, parameter = self._newton, self.network, int(parameter) % len(z)
        options = Options(
            self._tolerance_pu,
            0.0,
            _FACTORISATIONS,
            parameter,
            switching,
            EARLY_ROUNDS,
            False,
            True,
        )
        results = newton.solve_one(self.model.inputs, self._setting, z, at_limit, options)
        if results.status[0] != SOLVED:
            return None
        z, at_limit, tangent = newton.iterate.z.copy(), results.at_limit[0], np.zeros(len(z))
        tangent[newton.iterate.unknown] = newton.iterate.sides[1]
        tangent[MARGIN] = 1
        if network.grid.regulation:
            linear, square = np.where(at_limit > 0, *network.q_limit_terms_mvar[::-1])
            by_vm = (linear + 2 * square * z[self.vm]) / network.grid.base_mva
            shared = network.q_share * tangent[self.level]
            on_limit = by_vm * tangent[self.vm]
            tangent[self.q] = np.where(
                at_limit, on_limit, np.where(network.sharing, shared, tangent[self.q])
            )
        if not tangent[parameter] or not np.isfinite(tangent).all():
            return None
        return CurvePoint(z, at_limit, parameter, tangent / tangent[parameter])

    def margin_prices(self, point: CurvePoint) -> Complexes:
        """Return the margin's derivative by the P (real) and Q (imag) drawn at each bus.

        It solves with the transpose of the Jacobian, bordered by the growth and the parameter.
        """
        it, size = self.model.move_to(point.z, point.at_limit), self.network.size
        column, last = np.zeros(len(it.unknown)), np.zeros(len(it.unknown) + 1)
        powers = point.z[self.vm] ** np.arange(3)[:, None]
        column[: 2 * size], last[-1] = (it.growth_pu * powers).sum(axis=0).view(float), 1
        row = (it.unknown == point.parameter)[None].astype(float)
        jacobian = self._newton.pattern.matrix(it.blocks)
        if self.network.balance:
            # The unknown at each reference is then its island's imbalance, and no longer its P.
            own, shape = 2 * self.network.reference, jacobian.shape
            shares = self.model.by_imbalance(it.s_pu)
            jacobian = jacobian + coo_matrix((np.ones(len(own)), (own, own)), shape)
            jacobian -= coo_matrix((shares.data, (2 * shares.row, own[shares.col])), shape)
        bordered = bmat([[jacobian, column[:, None]], [row, 1 - row.sum(keepdims=True)]], "csc")
        return (
            -splu(bordered, "MMD_AT_PLUS_A", 1e-3, relax=1, panel_size=1)
            .solve(last, "T")[: 2 * size]
            .view(complex)
        )

    def by_held_voltage(self, point: CurvePoint, prices: Complexes) -> Floats:
        """Return the margin's derivative by each bus's Vm, were that held."""
        worth = (prices[self.model.rows].conj() * self.entries(point)[1]).real
        return real_sum_by(self.model.columns, worth, self.network.size)
