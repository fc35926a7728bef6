"""Many states of one network side by side, in *lanes*: the last axis of each array.

Every inner loop runs over the lanes, so the compiler turns it into vector instructions.
"""

from math import sqrt
from typing import NamedTuple

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.power_balance import Equations, Iterate


class Ratings(NamedTuple):
    """The rated branches."""

    branch: Ints
    per_rating: Floats  # (branches, ends): one over the rating, in per unit
    by_current: Bools


@in_place
@subroutine
def substitute_lanes(steps: Elimination, blocks: Floats, x: Floats) -> None:
    """Do `block_lu.substitute` in every lane."""
    order, starts, arm_node, _ = steps
    size = len(order)
    for place in range(size):
        for arm in range(starts[place], starts[place + 1]):
            _subtract(x, arm_node[arm], blocks[size + 2 * arm + 1], order[place])
    for place in range(size - 1, -1, -1):
        k = order[place]
        for arm in range(starts[place], starts[place + 1]):
            _subtract(x, k, blocks[size + 2 * arm], arm_node[arm])
        a, b, c, d = blocks[k, 0], blocks[k, 1], blocks[k, 2], blocks[k, 3]
        p, q = x[2 * k], x[2 * k + 1]
        for lane in range(len(p)):
            p[lane], q[lane] = a * p[lane] + b * q[lane], c * p[lane] + d * q[lane]


@in_place
@subroutine
def _subtract(x: Floats, node: int, block: Floats, other: int) -> None:
    block_product(x[2 * node], x[2 * node + 1], block[0], block[1], block[2], block[3], x, other)


@in_place
@subroutine
def block_product(
    p: Floats, q: Floats, a: float, b: float, c: float, d: float, x: Floats, node: int
) -> None:
    """Subtract from p and q the block [[a, b], [c, d]] times a node's two rows of x."""
    first, second = x[2 * node], x[2 * node + 1]
    for lane in range(len(p)):
        u, w = first[lane], second[lane]
        p[lane] -= a * u + b * w
        q[lane] -= c * u + d * w


@in_place
@subroutine
def set_voltages(base: Iterate, z: Floats, v: Floats) -> None:
    """Write each bus's voltage as two rows of v. Its angle is within a radian of the base's."""
    size = len(base.v_pu)
    for i in range(size):
        turn, base_rad = base.v_pu[i] / base.z[size + i], base.z[i]
        angle, vm, real, imag = z[i], z[size + i], v[2 * i], v[2 * i + 1]
        for lane in range(len(vm)):
            d = angle[lane] - base_rad
            e = d * d
            cos = 1 + e * (-1 / 2 + e * (1 / 24 + e * (-1 / 720 + e * (1 / 40320))))
            sin = d * (1 + e * (-1 / 6 + e * (1 / 120 + e * (-1 / 5040 + e * (1 / 362880)))))
            magnitude = vm[lane]
            real[lane] = magnitude * (cos * turn.real - sin * turn.imag)
            imag[lane] = magnitude * (sin * turn.real + cos * turn.imag)


@in_place
@subroutine
def set_surplus(eq: Equations, base: Iterate, z: Floats, v: Floats, x: Floats) -> None:
    """Write -S of `power_balance`, without inverters' curves, as two rows of x for each bus."""
    size = len(base.v_pu)
    clear(x)
    for k in range(size):
        for entry in range(eq.starts[k], eq.starts[k + 1]):
            i, y = eq.rows[entry], base.y_pu[entry]
            block_product(x[2 * i], x[2 * i + 1], y.real, -y.imag, y.imag, y.real, v, k)
    for i in range(size):
        power, current, impedance = base.load_pu[0, i], base.load_pu[1, i], base.load_pu[2, i]
        p, q, real, imag, vm = x[2 * i], x[2 * i + 1], v[2 * i], v[2 * i + 1], z[size + i]
        for lane in range(len(p)):
            a, b, m = p[lane], q[lane], vm[lane]
            e, f = real[lane], imag[lane]
            p[lane] = e * a + f * b - power.real - m * (current.real + m * impedance.real)
            q[lane] = f * a - e * b - power.imag - m * (current.imag + m * impedance.imag)


@in_place
@subroutine
def set_loading(
    ends: Ints, branch_pu: Complexes, ratings: Ratings, v: Floats, loading: Floats
) -> None:
    """Write each rated branch's loading."""
    clear(loading)
    for k in range(len(ratings.branch)):
        branch, most, by_power = ratings.branch[k], loading[k], not ratings.by_current[k]
        for end in range(2):
            near, far, scale = ends[branch, end], ends[branch, 1 - end], ratings.per_rating[k, end]
            own, mutual = branch_pu[branch, 3 * end] * scale, branch_pu[branch, 1 + end] * scale
            e, f, g, h = v[2 * near], v[2 * near + 1], v[2 * far], v[2 * far + 1]
            for lane in range(len(most)):
                current = own * complex(e[lane], f[lane]) + mutual * complex(g[lane], h[lane])
                square = e[lane] * e[lane] + f[lane] * f[lane] if by_power else 1.0
                square *= current.real * current.real + current.imag * current.imag
                most[lane] = max(most[lane], sqrt(square))


@in_place
@subroutine
def clear(x: Floats) -> None:
    for row in range(len(x)):
        values = x[row]
        for lane in range(len(values)):
            values[lane] = 0.0


@in_place
@subroutine
def add(to: Floats, values: Floats) -> None:
    for lane in range(len(to)):
        to[lane] += values[lane]
