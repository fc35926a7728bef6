"""The equations of a PV curve, and their factorised Jacobian.

A point `z` is [Va, Vm, P, Q, margin], the first four by bus and per unit, where P and Q are what
the regulating units give. It solves S(V) + margin * growth(Vm) - P - jQ = 0. Each bus has two
unknowns: Va (P at a slack) and Vm (Q while a voltage is held). With the margin that is one too
many, so one of them, the *continuation parameter*, is fixed. The matrix keeps one pattern and one
ordering whichever units are at their limits.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csc_matrix, identity
from scipy.sparse.linalg import SuperLU, splu

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.flow.derivatives import Derivatives
from rvsim.flow.growth import Growth
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

MARGIN = -1  # its place in a point
_TOLERANCE_PU = 1e-8
_ITERATIONS, _FACTORISATIONS = 25, 5
_QUICK_ENOUGH = 0.2  # an old Jacobian serves while each iteration cuts the mismatch to this share


class _Pattern:
    """Buses in a fill-reducing order, two rows each, with a dense last row and column."""

    def __init__(self, network: Network) -> None:
        size = network.size
        graph = network.ybus(network.unit_branch_pu, network.fixed_shunt_pu)
        graph = csc_matrix((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
        self.place: Ints = factorised(graph + size * identity(size), "MMD_AT_PLUS_A").perm_c
        self.order: Ints = np.argsort(self.place)
        row = (2 * self.place[graph.indices][:, None] + [0, 1]).ravel()
        column = np.repeat(2 * self.place, 2 * np.diff(graph.indptr))
        every, last = np.arange(2 * size + 1), np.full(2 * size + 1, 2 * size)
        rows = np.concatenate([row, row, every[:-1], last])
        columns = np.concatenate([column, column + 1, last[:-1], every])
        self.gather = np.lexsort((rows, columns))
        self.matrix = csc_matrix((np.ones(len(rows)), (rows, columns)))


_pattern = lru_cache(8)(_Pattern)


def factorised(matrix: csc_matrix, ordering: str) -> SuperLU:
    """SuperLU as it suits a grid: diagonal pivots and no supernodes. RuntimeError if singular."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, ordering, 1e-3, relax=1, panel_size=1, options=options)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The factorised Jacobian and the tangent at a point."""

    lu: SuperLU
    unknown: Ints  # by column: its place in a point
    by_magnitude: Complexes  # dS/dVm, as `Derivatives.entries`
    tangent: Floats  # like a point; of any length


class Curve:
    def __init__(
        self, network: Network, injections: Injections, setting: Floats, growth: Growth
    ) -> None:
        self.network, self.growth, size = network, growth, network.size
        self._p_mw = network.dispatch(injections, setting)[0]
        self.model, self._pattern = Derivatives(network, injections, setting), _pattern(network)
        self.va, self.vm, self.p, self.q = (slice(k * size, (k + 1) * size) for k in range(4))
        base_mva = network.grid.base_mva
        power_pu, self._current_pu, self._impedance_pu = growth.load_mva / base_mva
        self._power_pu = power_pu - growth.generated_mva(network, injections, setting) / base_mva
        self._follows_voltage = bool(growth.load_mva[1:].any())
        self.fixed: Bools = ~network.live
        self.fixed[network.slack] = True
        self._turning = ~self.fixed[self.model.columns]
        self._matrix = self._pattern.matrix.copy()
        # Tighter where loads are small, but near-zero impedances leave noise in the mismatch.
        small = np.clip(10 * np.abs(growth.load_mva).sum() / base_mva / size, 1e-4, 1)
        self._tolerance_pu = max(_TOLERANCE_PU * small, 4e-15 * np.abs(self.model.ybus.data).max())
        self.set_point_pu = np.ones(size)
        self.set_point_pu[network.system.vm_buses] = setting[network.system.part["vm"]]

    def voltages(self, z: Floats) -> Complexes:
        return z[self.vm] * np.exp(1j * z[self.va])

    def point(self, v_pu: Complexes) -> Floats:
        """Return the point of a solved power flow."""
        v_pu = np.where(self.network.live, v_pu, 1)
        s_pu = self.model.balance_pu(v_pu)
        return np.concatenate(
            [np.angle(v_pu), np.abs(v_pu), s_pu.real * self.fixed, s_pu.imag, [0]]
        )

    def output_mw(self, z: Floats) -> Floats:
        """Return each unit's MW, without what the slack makes up."""
        return self._p_mw + z[MARGIN] * (
            self.growth.output_share * self._p_mw + self.growth.added_mw
        )

    def _growth_pu(self, z: Floats) -> Complexes:
        if not self._follows_voltage:
            return self._power_pu
        return self._power_pu + z[self.vm] * (self._current_pu + z[self.vm] * self._impedance_pu)

    def mismatch_pu(self, z: Floats) -> Complexes:
        needed_pu = self.model.balance_pu(self.voltages(z)) + z[MARGIN] * self._growth_pu(z)
        return needed_pu - z[self.p] - 1j * z[self.q]

    def entries(self, z: Floats) -> tuple[Complexes, Complexes]:
        """`Derivatives.entries` with the grown load."""
        by_angle, by_magnitude = self.model.entries(self.voltages(z))
        if self._follows_voltage:
            slope_pu = self._current_pu + 2 * z[self.vm] * self._impedance_pu
            by_magnitude[self.model.diagonal] += z[MARGIN] * slope_pu
        return by_angle, by_magnitude

    def linear(self, z: Floats, holding: Bools, parameter: int) -> Linearisation | None:
        """Linearise at `z`, with Vm fixed at `holding`. The tangent is 1 at the parameter."""
        model, order, size = self.model, self._pattern.order, self.network.size
        by_angle, by_magnitude = self.entries(z)
        first, second = by_angle * self._turning, by_magnitude * ~holding[model.columns]
        first[model.diagonal[self.fixed]], second[model.diagonal[holding]] = -1, -1j
        unknown = np.full(2 * size + 1, 4 * size)
        unknown[0:-1:2] = order + 2 * size * self.fixed[order]
        unknown[1::2] = order + size + 2 * size * holding[order]
        columns = (first, second, self._growth_pu(z)[order])
        values = np.concatenate([*(c.view(float) for c in columns), unknown == parameter % len(z)])
        self._matrix.data = values[self._pattern.gather]
        try:
            lu = factorised(self._matrix, "NATURAL")
        except RuntimeError:
            return None
        tangent, last = np.zeros(len(z)), np.zeros(len(unknown))
        last[-1] = 1
        tangent[unknown] = lu.solve(last)
        if not np.isfinite(tangent).all():
            return None
        return Linearisation(lu, unknown, by_magnitude, tangent)

    def _newton_step(self, linear: Linearisation, mismatch_pu: Complexes) -> Floats:
        """Return the Newton step that cancels a mismatch at the parameter of `linear`."""
        move, rows = np.zeros(len(linear.tangent)), np.zeros(len(linear.unknown))
        rows[:-1] = mismatch_pu[self._pattern.order].view(float)
        move[linear.unknown] = -linear.lu.solve(rows)
        return move

    def swapped(self, linear: Linearisation, freed: int) -> Linearisation:
        """Return the tangent after a PV–PQ switch that fixes the parameter and frees `freed`.

        The factors stay valid, and the tangent is 1 at `freed`.
        """
        kind, bus = divmod(freed, self.network.size)
        column = np.zeros(self.network.size, complex)
        if kind == 1:
            stored = slice(*self.model.ybus.indptr[bus : bus + 2])
            column[self.model.rows[stored]] = linear.by_magnitude[stored]
        else:
            column[bus] = -1j
        tangent = self._newton_step(linear, column)
        tangent[freed] = 1
        return replace(linear, tangent=tangent)

    def correct(
        self, z: Floats, holding: Bools, parameter: int, linear: Linearisation | None
    ) -> Floats | None:
        """Correct `z` by Newton's method at a fixed parameter, reusing factors where it can."""
        before_pu, factorisations = np.inf, 0
        for _ in range(_ITERATIONS):
            mismatch_pu = self.mismatch_pu(z)
            worst_pu = np.abs(mismatch_pu.view(float)).max()
            if worst_pu < self._tolerance_pu:
                return z
            if (
                linear is None
                or not linear.tangent[parameter]
                or worst_pu > _QUICK_ENOUGH * before_pu
            ):
                factorisations += 1
                if factorisations > _FACTORISATIONS or not (
                    linear := self.linear(z, holding, parameter)
                ):
                    return None
            move = self._newton_step(linear, mismatch_pu)
            z = z + move - linear.tangent * (move[parameter] / linear.tangent[parameter])
            if not 0 < z[self.vm].min() <= z[self.vm].max() < 1e3:
                return None
            before_pu = worst_pu
        return None

    def margin_prices(self, linear: Linearisation) -> Complexes:
        """Return the margin's derivative by the P (real) and Q (imag) drawn at each bus."""
        last = np.zeros(len(linear.unknown))
        last[-1] = 1
        return -linear.lu.solve(last, "T")[:-1].view(complex)[self._pattern.place]

    def by_held_voltage(self, linear: Linearisation, prices: Complexes) -> Floats:
        """Return the margin's derivative by each bus's Vm, were that held."""
        worth = (prices[self.model.rows].conj() * linear.by_magnitude).real
        return real_sum_by(self.model.columns, worth, self.network.size)
