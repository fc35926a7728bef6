import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

from rvsim.flow.participation import generator_jacobian, participation
from rvsim.studies.margin import collapse_of_grid
from tests.benders_reserve.curves import case


def q_of_generators(collapse):
    """Q_G(V_G) by a dense power flow, with a real bus behind each limited unit; and V_G."""
    curve, z = collapse.curve, collapse.points[-1]
    network, grid, size = curve.network, curve.network.grid, curve.network.size
    units, v_pu = grid.generators, curve.voltages(z)
    behind = np.flatnonzero(collapse.at_limit > 0)
    inner, unit = size + np.arange(len(behind)), [units.bus.tolist().index(b) for b in behind]
    output_mva = units.p_mw[unit] * (1 + collapse.margin) + 1j * units.q_max_mvar[unit]
    z_pu = 1j * units.xs_pu[unit] * 100 / np.maximum(units.rating_mva[unit], abs(output_mva))
    v_pu = np.append(v_pu, v_pu[behind] + z_pu * (output_mva / 100 / v_pu[behind]).conj())
    ybus = np.pad(curve.model.ybus.toarray(), (0, len(behind)))
    for a, b, sign in (
        (behind, behind, 1),
        (inner, inner, 1),
        (behind, inner, -1),
        (inner, behind, -1),
    ):
        ybus[a, b] += sign / z_pu
    held = np.flatnonzero(network.regulated)
    held[np.isin(held, behind)] = inner
    turning, free = (np.setdiff1d(np.arange(len(v_pu)), x) for x in (network.infeed, held))
    given_pu = v_pu * (ybus @ v_pu).conj()

    def q_pu(held_pu):
        va, vm = np.angle(v_pu), np.abs(v_pu)
        vm[held] = held_pu

        def gap(x):
            va[turning], vm[free] = x[: len(turning)], x[len(turning) :]
            v = vm * np.exp(1j * va)
            return v * (ybus @ v).conj() - given_pu

        def rows(x):
            return np.append(gap(x).real[turning], gap(x).imag[free])

        return gap(
            fsolve(rows, np.append(va[turning], vm[free]), xtol=1e-12, full_output=True)[0]
        ).imag[held]

    return q_pu, np.abs(v_pu[held])


@pytest.mark.parametrize("name", ["case9", "case39"])
def test_j_g_and_the_factors_against_differences(name):
    collapse = collapse_of_grid(case(name))
    q_pu, at_pu = q_of_generators(collapse)
    steps = 1e-5 * np.eye(len(at_pu))
    expected = np.array([(q_pu(at_pu + step) - q_pu(at_pu - step)) / 2e-5 for step in steps]).T
    assert (collapse.at_limit > 0).any()
    assert_allclose(generator_jacobian(collapse).dense(), expected, atol=1e-4, rtol=1e-5)

    values, right = np.linalg.eig(expected)
    mode = values.real.argmax()  # on these two, the critical eigenvalue is also the largest
    factors = (right[:, mode] * np.linalg.inv(right)[mode]).real
    assert_allclose(participation(collapse)[collapse.curve.network.regulated], factors, atol=1e-5)


def test_without_limits_the_critical_eigenvalue_blows_up():
    collapse = collapse_of_grid(case("case39"), q_limits=False)
    values, right = np.linalg.eig(generator_jacobian(collapse).dense())
    second, mode = np.argsort(abs(values))[-2:]
    assert abs(values[mode]) > 1e3 * abs(values[second])
    factors = (right[:, mode] * np.linalg.inv(right)[mode]).real
    assert_allclose(participation(collapse)[29:], factors, atol=1e-9)


@pytest.mark.parametrize("q_limits", [True, False])
@pytest.mark.parametrize("name", ["case39", "case300", "case1354pegase"])
def test_the_sparse_solver_finds_the_same_mode(name, q_limits):
    jacobian = generator_jacobian(collapse_of_grid(case(name), q_limits, in_full=False))
    sparse, dense = jacobian.factors_by_one_mode(), jacobian.factors_by_all_modes()
    assert_allclose(sparse, dense, atol=1e-7)
    assert dense.sum() == pytest.approx(1, abs=1e-9)
