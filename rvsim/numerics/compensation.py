"""Solving with a Jacobian that lacks one branch, from the factors of the one that has it.

This is the compensation method (Alsaç, Stott and Tinney, 1983). Let D hold the derivatives of the
branch's two flows by the angles and voltages at its ends, and E pick those four rows. Then

    (J - E D Eᵀ) x = F   gives   x = J⁻¹ F + Z (I - D Eᵀ Z)⁻¹ D Eᵀ J⁻¹ F,   with Z = J⁻¹ E.

An end that the outage cuts off keeps its flow, so the part beyond it stays solvable. It no longer
acts on the rest. Each lane has a branch of its own.
"""

from typing import NamedTuple

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.lanes import clear, substitute_lanes
from rvsim.numerics.power_balance import Iterate


class Compensation(NamedTuple):
    """Work arrays, for the branch that is open in each lane."""

    ends: Ints  # (lanes, 2)
    y_pu: Complexes  # (lanes, 4): ff, ft, tf and tt; zero for an end that is cut off
    slopes: Floats  # (lanes, 4, 4): D
    system: Floats  # (lanes, 4, 12): I - D Eᵀ Z, D and I; then I, its inverse times D, its inverse
    columns: Floats  # (4, rows, lanes): Z
    weights: Floats  # (4, lanes)


@in_place
@subroutine
def open_branch(
    work: Compensation, lane: int, base: Iterate, ends: Ints, y_pu: Complexes, dead: Bools
) -> None:
    """Give a lane its branch. One with no admittance changes nothing."""
    size, slopes = len(base.v_pu), work.slopes[lane]
    for end in range(2):
        near, far = ends[end], ends[1 - end]
        own, mutual = y_pu[3 * end] * (not dead[near]), y_pu[1 + end] * (not dead[near])
        work.ends[lane, end], work.y_pu[lane, 3 * end], work.y_pu[lane, 1 + end] = near, own, mutual
        vm, across = base.z[size + near], base.v_pu[near] * (mutual * base.v_pu[far]).conjugate()
        for column, slope in (
            (2 * end, 1j * across),
            (2 * end + 1, 2 * vm * own.conjugate() + across / vm),
            (2 - 2 * end, -1j * across),
            (3 - 2 * end, across / base.z[size + far]),
        ):
            slopes[2 * end, column], slopes[2 * end + 1, column] = slope.real, slope.imag


@in_place
@subroutine
def prepare(work: Compensation, steps: Elimination, base: Iterate) -> None:
    """Find Z and the inverse, once every lane has its branch."""
    size = len(base.v_pu)
    for k in range(4):
        clear(work.columns[k])
        for lane in range(len(work.ends)):
            work.columns[k, row_of(work, lane, k), lane] = 1.0
        substitute_lanes(steps, base.blocks, work.columns[k])
    for lane in range(len(work.ends)):
        system = work.system[lane]
        for i in range(4):
            for k in range(4):
                system[i, k] = system[i, 8 + k] = i == k
                is_state = base.unknown[row_of(work, lane, k)] < 2 * size  # and not a P or a Q
                system[i, 4 + k] = work.slopes[lane, i, k] * is_state
            for k in range(4):
                for j in range(4):
                    system[i, k] -= system[i, 4 + j] * work.columns[k, row_of(work, lane, j), lane]
        for pivot in range(4):  # Gauss and Jordan
            scale = 1 / system[pivot, pivot]
            for k in range(12):
                system[pivot, k] *= scale
            for i in range(4):
                factor = system[i, pivot] * (i != pivot)
                for k in range(12):
                    system[i, k] -= factor * system[pivot, k]


@in_place
@subroutine
def row_of(work: Compensation, lane: int, k: int) -> int:
    """Return the Jacobian's row for one of the four of a lane's branch."""
    return 2 * work.ends[lane, k // 2] + k % 2


@in_place
@subroutine
def weakening(work: Compensation, lane: int) -> float:
    """Return about how many times the outage raises the impedance between the branch's ends."""
    most = 1.0
    for k in range(4):
        most = max(most, abs(work.system[lane, k, 8 + k]))
    return most


@in_place
@subroutine
def solve_compensated(work: Compensation, steps: Elimination, base: Iterate, x: Floats) -> None:
    """Overwrite each lane of x with the solution of its own Jacobian."""
    substitute_lanes(steps, base.blocks, x)
    for lane in range(len(work.ends)):
        for i in range(4):
            weight = 0.0
            for k in range(4):
                weight += work.system[lane, i, 4 + k] * x[row_of(work, lane, k), lane]
            work.weights[i, lane] = weight
    for k in range(4):
        weights = work.weights[k]
        for row in range(len(x)):
            values, column = x[row], work.columns[k, row]
            for lane in range(len(values)):
                values[lane] += weights[lane] * column[lane]
