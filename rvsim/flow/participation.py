"""Generators' participation in the collapse, from J_G = dQ_G/dV_G at the critical point.

With P held everywhere and Q at the load buses, J_G is the Schur complement of the power flow's
Jacobian in the full one. A unit at its upper limit is a voltage E behind synchronous reactance X.
At fixed P its inner angle drops out: with D = sqrt((E V / X)² - P²), it gives D - V²/X at its bus
and E²/X - D at E, which is its variable in J_G. A unit at its lower limit takes no part.

The critical mode is the one whose eigenvalue grows without bound as the Jacobian turns singular.
The model behind X is not singular exactly where the curve ends, so that eigenvalue may have
either sign and need not be the largest. We take the mode that overlaps most with the collapse:
on the right, the Mvar that each unit is adding, and on the left, the margin's slope by its voltage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix, csc_matrix, diags

from rvsim.arrays import Floats, Ints
from rvsim.flow.continuation import Collapse
from rvsim.numerics.block_lu import factorised

_MOST_DENSE = 60  # generator buses
_KRYLOV, _ITERATIONS = 60, 30
_NUDGE = 1 + 1e-9  # keeps the shift off the eigenvalue itself


@dataclass(frozen=True, eq=False)
class GeneratorJacobian:
    """Rows are P, then Q at buses that hold no voltage, then Q_G; columns Va, Vm, then V_G."""

    buses: Ints  # of the last rows and columns
    full: csc_matrix
    right: Floats  # the collapse, in the terms of Q_G
    left: Floats  # and of V_G

    def dense(self) -> Floats:
        """Return J_G, per unit."""
        inner, full = self.full.shape[0] - len(self.buses), self.full
        own = full[inner:, inner:].toarray()
        if not inner:
            return own
        lu = factorised(full[:inner, :inner])
        return own - full[inner:, :inner] @ lu.solve(full[:inner, inner:].toarray())

    def factors_by_all_modes(self) -> Floats:
        right = np.linalg.eig(self.dense())[1]
        left = np.linalg.inv(right)
        mode = np.abs((left @ self.right) * (self.left @ right)).argmax()
        return (right[:, mode] * left[mode]).real

    def _estimate(self) -> tuple[float, Floats]:
        """Estimate the critical eigenvalue and right eigenvector by Arnoldi's method."""
        inner, full = self.full.shape[0] - len(self.buses), self.full
        lu = factorised(full[:inner, :inner])
        by_v, q_rows = full[:inner, inner:], full[inner:].tocsr()
        basis, images = [self.right / np.linalg.norm(self.right)], []
        while True:
            images.append(q_rows @ np.append(-lu.solve(by_v @ basis[-1]), basis[-1]))
            known, new = np.array(basis), images[-1]
            for _ in range(2):  # once loses orthogonality beside so large an eigenvalue
                new = new - (known @ new) @ known
            if len(basis) == min(_KRYLOV, len(self.buses)) or not new.any():
                break
            basis.append(new / np.linalg.norm(new))
        values, vectors = np.linalg.eig(known @ np.array(images).T)
        mode = np.abs(np.linalg.inv(vectors)[:, 0] * (known @ self.left @ vectors)).argmax()
        return float(values[mode].real), vectors[:, mode].real @ known

    def factors_by_one_mode(self) -> Floats:
        """Two-sided Rayleigh quotient iteration on the sparse matrix, which never forms J_G."""
        size, inner = self.full.shape[0], self.full.shape[0] - len(self.buses)
        last = diags((np.arange(size) >= inner).astype(float), format="csc")
        (value, right), left = self._estimate(), self.left
        factors = right * left / (right @ left)
        for _ in range(_ITERATIONS):
            try:
                lu = factorised(self.full - value * _NUDGE * last)
            except RuntimeError:  # beside a huge eigenvalue, rounding swallows the nudge
                value *= 1.001
                continue
            nearer = lu.solve(np.append(np.zeros(inner), right))[inner:]
            left = lu.solve(np.append(np.zeros(inner), left), "T")[inner:]
            value = value * _NUDGE + float(left @ right / (left @ nearer))
            right, left = nearer / np.abs(nearer).max(), left / np.abs(left).max()
            before, factors = factors, right * left / (right @ left)
            if np.abs(factors - before).max() < 1e-7:
                break
        return factors


def reactance_pu(collapse: Collapse, p_mw: Floats) -> Floats:
    """Return the reactance of each bus's regulating machines in parallel; inf if it has none.

    Files often give 100 MVA for every machine, so none is taken as smaller than its output.
    """
    network = collapse.curve.network
    units = network.grid.generators
    machine = network.regulating & (network.grid.limit_exponent == 0)
    most_mvar = np.where(np.isfinite(units.q_max_mvar), units.q_max_mvar, 0)
    rating_mva = np.maximum(units.rating_mva, np.hypot(p_mw, most_mvar))
    strength = network.by_bus(np.where(machine, rating_mva / units.xs_pu, 0))
    unset = np.full(network.size, np.inf)
    return np.divide(network.grid.base_mva, strength, out=unset, where=strength > 0)


def generator_jacobian(collapse: Collapse) -> GeneratorJacobian:
    curve, z = collapse.curve, collapse.critical.z
    network, model, size = curve.network, curve.model, curve.network.size
    holding = curve.fixed | (network.pv & (collapse.at_limit == 0))  # the plants' own buses
    p_mw = curve.output_mw(z) * network.regulating
    x_pu = reactance_pu(collapse, p_mw)
    behind = np.flatnonzero(
        (collapse.at_limit > 0) & np.isfinite(x_pu) & (z[curve.q] + z[curve.vm] ** 2 / x_pu > 0)
    )
    x, v, p = (
        x_pu[behind],
        z[curve.vm][behind],
        network.by_bus(p_mw)[behind] / network.grid.base_mva,
    )
    d = z[curve.q][behind] + v**2 / x
    e = x * np.hypot(d, p) / v
    d_by_v, d_by_e = (d + p**2 / d) / v, (d + p**2 / d) / e

    angles = np.setdiff1d(np.flatnonzero(network.live), network.reference)
    free = np.flatnonzero(~holding)
    buses = np.union1d(np.flatnonzero(holding & network.live), behind)
    inner = len(angles) + len(free)
    p_at, q_at, g_at = np.full((3, size), -1)
    p_at[angles], g_at[buses] = np.arange(len(angles)), inner + np.arange(len(buses))
    q_at[buses], q_at[free] = g_at[buses], np.arange(len(angles), inner)
    by_angle, by_magnitude = curve.entries(collapse.critical)
    blocks = (
        (by_angle.real, p_at[model.rows], p_at[model.columns]),
        (by_angle.imag, q_at[model.rows], p_at[model.columns]),
        (by_magnitude.real, p_at[model.rows], q_at[model.columns]),
        (by_magnitude.imag, q_at[model.rows], q_at[model.columns]),
        (2 * v / x - d_by_v, q_at[behind], q_at[behind]),
        (-d_by_e, q_at[behind], g_at[behind]),
        (-d_by_v, g_at[behind], q_at[behind]),
        (2 * e / x - d_by_e, g_at[behind], g_at[behind]),
    )
    values, rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
    kept, shape = (rows >= 0) & (columns >= 0), (inner + len(buses),) * 2
    full = coo_matrix((values[kept], (rows[kept], columns[kept])), shape).tocsc()

    tangent, prices = collapse.critical.tangent, curve.margin_prices(collapse.critical)
    right = tangent[curve.q].copy()
    right[behind] = -d_by_v * tangent[curve.vm][behind]
    left = curve.by_held_voltage(collapse.critical, prices)
    left = left[network.target] * network.q_share
    left[behind] = -d_by_e * prices.imag[behind]
    return GeneratorJacobian(buses, full, right[buses], left[buses])


def participation(collapse: Collapse) -> Floats:
    """Return each bus's participation factor in the critical mode. The factors sum to 1."""
    jacobian, factors = generator_jacobian(collapse), np.zeros(collapse.curve.network.size)
    count = len(jacobian.buses)
    try:
        with np.errstate(all="raise", under="ignore"):
            many = count > _MOST_DENSE and jacobian.full.shape[0] > count
            found = jacobian.factors_by_one_mode() if many else jacobian.factors_by_all_modes()
    except (RuntimeError, FloatingPointError, np.linalg.LinAlgError):
        # Singular to the last bit: the eigenvalue is infinite, and its vectors are the collapse's.
        found = jacobian.right * jacobian.left + 1e-300
    factors[jacobian.buses] = found / found.sum()
    return factors
