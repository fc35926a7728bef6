"""The power flow equations in polar form, and their Jacobian. New equipment is added here.

A point is z = [θ, V, P, Q, level, margin]. The first four are by bus, where P and Q are what its
*plant*, the regulating units, gives. With W_ik = V_i conj(Y_ik V_k) and its row sum N:

    S = N + Σ_n (load_n + margin · growth_n) V^n - j Σ curve(V) = P + jQ
    ∂S_i/∂θ_k = j (δ_ik N_i - W_ik)
    ∂S_i/∂V_k = (δ_ik N_i + W_ik) / V_k + δ_ik d(load and curves)/dV

Each bus has two equations and two unknowns, so the Jacobian's pattern never changes:

| Bus                                 | Unknowns | Known                                 |
| a reference, or without supply      | P, Q     | θ, V                                  |
| a plant holds it alone (PV)         | θ, Q     | V                                     |
| its plant is at a limit             | θ, V     | Q = limit_0 + limit_1 V + limit_2 V²  |
| its plant shares the hold on a bus  | θ, V     | Q = share · level                     |
| no plant (PQ)                       | θ, V     | Q = 0                                 |

A *group* of sharing plants is one more node. Its unknown is its level, and its equation puts its
target bus at the set point. With every plant at a limit, the level stands still instead.

Away from a reference P is 0, or the bus's part in a shared slack: see `shared_slack`.
"""

from math import cos, sin
from typing import NamedTuple

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination, Indices, factorise, substitute
from rvsim.numerics.compiled import in_place, kernel, subroutine
from rvsim.numerics.shared_slack import BY_IMBALANCE, Sharers, set_slopes, spread

PQ, PV, SHARING, REFERENCE = range(4)  # kinds of bus


class Equations(NamedTuple):
    """What a network fixes. An *entry* is one of the admittance matrix's, by column."""

    starts: Indices  # of each column's entries
    rows: Indices
    block: Indices  # by entry: where the Jacobian keeps it
    kind: Ints
    noise_pu: Floats  # by bus: the rounding error in its mismatch
    q_limit_pu: Floats  # (buses, lower or upper, power of V)
    may_stay: Bools  # by bus: at its upper limit, though its voltage is above its set point
    tie_root: Ints  # by bus: the same for buses that ties join
    group: Ints  # by bus, where its plant shares
    share: Floats
    share_block: Ints
    target: Ints  # by group
    target_block: Ints
    curve_bus: Ints  # by inverter, as `InverterTable`
    curve_first_pu: Floats
    curve_knots_pu: Floats
    curve_slopes: Floats
    sharers: Sharers


class Iterate(NamedTuple):
    """One case's inputs, its current point, and the work arrays."""

    y_pu: Complexes  # by entry
    load_pu: Complexes  # (3, buses): by power of V, less the scheduled generation
    growth_pu: Complexes
    set_point_pu: Floats  # by bus
    moved_pu: Floats  # (buses, lower or upper): an addition to its reactive limits
    capability_pu: Floats  # by inverter: the bound on its curve
    room_pu: Floats  # (sharers, down or up): how far each may move from its schedule
    z: Floats
    at_limit: Ints
    v_pu: Complexes
    net_pu: Complexes  # N
    s_pu: Complexes
    slope_pu: Complexes  # by bus: the derivative by V of all but N
    by_angle: Complexes  # by entry
    by_magnitude: Complexes
    unknown: Ints  # two for each node: their places in z
    blocks: Floats
    sides: Floats  # right-hand sides: the Newton step, dz/d(margin), and one for a shared slack
    islands: Floats  # a shared slack's work array


@in_place
@subroutine
def evaluate(eq: Equations, it: Iterate) -> None:
    """Compute S, and the slope of the loads and curves, at `it.z`."""
    z, v, net, load, growth = it.z, it.v_pu, it.net_pu, it.load_pu, it.growth_pu
    size, margin, starts, rows, y = len(v), z[-1], eq.starts, eq.rows, it.y_pu
    for i in range(size):
        v[i], net[i] = complex(z[size + i] * cos(z[i]), z[size + i] * sin(z[i])), 0
    for k in range(size):
        for entry in range(starts[k], starts[k + 1]):
            net[rows[entry]] += y[entry] * v[k]
    for i in range(size):
        vm, net[i] = z[size + i], v[i] * net[i].conjugate()
        power, current, impedance = load[0, i], load[1, i], load[2, i]
        if margin != 0:
            power += margin * growth[0, i]
            current += margin * growth[1, i]
            impedance += margin * growth[2, i]
        it.s_pu[i] = net[i] + power + vm * (current + vm * impedance)
        it.slope_pu[i] = current + 2 * vm * impedance
    for inverter in range(len(eq.curve_bus)):
        i, q, slope = eq.curve_bus[inverter], eq.curve_first_pu[inverter], 0.0
        vm, most = z[size + i], it.capability_pu[inverter]
        for piece in range(eq.curve_slopes.shape[1]):
            low, high = eq.curve_knots_pu[inverter, piece], eq.curve_knots_pu[inverter, piece + 1]
            if vm > low:
                q += eq.curve_slopes[inverter, piece] * (min(vm, high) - low)
                slope = eq.curve_slopes[inverter, piece] if vm < high else 0.0
        if abs(q) >= most:
            q, slope = most if q > 0 else -most, 0.0
        it.s_pu[i] -= 1j * q
        it.slope_pu[i] -= 1j * slope


@in_place
@subroutine
def limit_pu(q_limit_pu: Floats, moved_pu: Floats, bus: int, side: int, vm: float) -> float:
    """Return a plant's lower (`side` -1) or upper (+1) reactive limit at a voltage."""
    k = (side + 1) // 2
    moving = vm * (q_limit_pu[bus, k, 1] + vm * q_limit_pu[bus, k, 2])
    return q_limit_pu[bus, k, 0] + moving + moved_pu[bus, k]


@in_place
@subroutine
def mismatch(eq: Equations, it: Iterate, parameter: int) -> None:
    """Choose the unknowns, bring P and Q up to date, and put the mismatch in `it.sides[0]`.

    The place `parameter` in z is left as it is.
    """
    z, unknown, sides, size = it.z, it.unknown, it.sides, len(it.v_pu)
    for group in range(len(eq.target)):
        node = size + group
        unknown[2 * node], unknown[2 * node + 1] = -1, 4 * size + group
        sides[0, 2 * node] = sides[0, 2 * node + 1] = 0.0
    for i in range(size):
        kind, side, s, p, q = eq.kind[i], it.at_limit[i], it.s_pu[i], 2 * size + i, 3 * size + i
        unknown[2 * i], unknown[2 * i + 1] = i, size + i
        if kind == REFERENCE:
            unknown[2 * i], unknown[2 * i + 1], z[p], z[q] = p, q, s.real, s.imag
        elif side != 0:
            vm, k = z[size + i], (side + 1) // 2
            z[q] = limit_pu(eq.q_limit_pu, it.moved_pu, i, side, vm)
            it.slope_pu[i] -= 1j * (eq.q_limit_pu[i, k, 1] + 2 * vm * eq.q_limit_pu[i, k, 2])
        elif kind == PV:
            unknown[2 * i + 1] = q
            if q != parameter:
                z[q] = s.imag
        elif kind == SHARING:
            group = eq.group[i]
            target, z[q] = eq.target[group], eq.share[i] * z[4 * size + group]
            sides[0, 2 * (size + group) + 1] = it.set_point_pu[target] - z[size + target]
        else:
            z[q] = 0.0
        sides[0, 2 * i], sides[0, 2 * i + 1] = z[p] - s.real, z[q] - s.imag


@in_place
@subroutine
def differentiate(eq: Equations, it: Iterate) -> None:
    """Compute ∂S/∂θ and ∂S/∂V, by entry."""
    v, size, starts, rows = it.v_pu, len(it.v_pu), eq.starts, eq.rows
    for k in range(size):
        per_vm = 1 / it.z[size + k]
        for entry in range(starts[k], starts[k + 1]):
            i = rows[entry]
            w = v[i] * (it.y_pu[entry] * v[k]).conjugate()
            if i == k:
                it.by_angle[entry] = 1j * (it.net_pu[k] - w)
                it.by_magnitude[entry] = (it.net_pu[k] + w) * per_vm + it.slope_pu[k]
            else:
                it.by_angle[entry], it.by_magnitude[entry] = complex(w.imag, -w.real), w * per_vm


@in_place
@subroutine
def assemble(eq: Equations, it: Iterate) -> None:
    """Fill `it.blocks` with the Jacobian by the unknowns."""
    blocks, size, starts = it.blocks, len(it.v_pu), eq.starts
    for block in range(len(blocks)):
        blocks[block, 0] = blocks[block, 1] = blocks[block, 2] = blocks[block, 3] = 0.0
    for node in range(size, size + len(eq.target)):
        blocks[node, 0] = blocks[node, 3] = 1.0
    for k in range(size):
        turns, moves = it.unknown[2 * k] == k, it.unknown[2 * k + 1] == size + k
        for entry in range(starts[k], starts[k + 1]):
            to = eq.block[entry]
            if turns:
                blocks[to, 0], blocks[to, 2] = it.by_angle[entry].real, it.by_angle[entry].imag
            if moves:
                by_vm = it.by_magnitude[entry]
                blocks[to, 1], blocks[to, 3] = by_vm.real, by_vm.imag
        if not turns:
            blocks[k, 0] = -1.0
        if not moves:
            blocks[k, 3] = -1.0
        if eq.kind[k] == SHARING and it.at_limit[k] == 0:
            blocks[eq.share_block[k], 3] = -eq.share[k]
            blocks[eq.target_block[eq.group[k]], 3], blocks[size + eq.group[k], 3] = 1.0, 0.0


@in_place
@subroutine
def solve_linear(eq: Equations, steps: Elimination, it: Iterate, with_tangent: bool) -> bool:
    """Linearise after `mismatch`, and solve for `it.sides` in place.

    The step also takes each held voltage to its set point. At a poor pivot it returns False, with
    the matrix in `it.blocks` and the right-hand sides in `it.sides`.
    """
    size, sides = len(it.v_pu), it.sides
    differentiate(eq, it)
    for k in range(size):
        gap = it.set_point_pu[k] - it.z[size + k]
        if it.unknown[2 * k + 1] != size + k and gap != 0:
            for entry in range(eq.starts[k], eq.starts[k + 1]):
                sides[0, 2 * eq.rows[entry]] -= it.by_magnitude[entry].real * gap
                sides[0, 2 * eq.rows[entry] + 1] -= it.by_magnitude[entry].imag * gap
    if with_tangent:
        for i in range(size):
            vm = it.z[size + i]
            grown = it.growth_pu[0, i] + vm * (it.growth_pu[1, i] + vm * it.growth_pu[2, i])
            sides[1, 2 * i], sides[1, 2 * i + 1] = -grown.real, -grown.imag
        for row in range(2 * size, sides.shape[1]):
            sides[1, row] = 0.0
    if len(it.islands):
        set_slopes(eq.sharers, it.room_pu, it.islands, sides)
    assemble(eq, it)
    if not factorise(steps, it.blocks):
        assemble(eq, it)
        return False
    for side in range(1 + with_tangent):
        substitute(steps, it.blocks, sides[side])
    if len(it.islands):
        substitute(steps, it.blocks, sides[BY_IMBALANCE])
        for side in range(1 + with_tangent):
            spread(eq.sharers, it.islands, sides, side)
    return True


@in_place
@kernel
def derivatives(eq: Equations, it: Iterate) -> None:
    """Compute S and its derivatives at `it.z`, with plants at the limits in `it.at_limit`."""
    evaluate(eq, it)
    mismatch(eq, it, len(it.z) - 1)
    differentiate(eq, it)
    assemble(eq, it)
