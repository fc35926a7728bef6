"""Estimates of the state after each of many outages: a few steps on the base case's factors.

Each is a Newton step with the base case's Jacobian, less the open branch (`compensation`). The
unknowns stay those of the base case, so a plant does not switch: its *lever* moves instead, until
its Mvar and its voltage fit its limits and its set point. The lever of a plant that holds its
voltage is the set point, and that of a plant at a limit is its Mvar.
"""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination, factorise
from rvsim.numerics.compensation import (
    Compensation,
    open_branch,
    prepare,
    row_of,
    solve_compensated,
    weakening,
)
from rvsim.numerics.compiled import in_place, kernel, subroutine
from rvsim.numerics.lanes import (
    Ratings,
    add,
    clear,
    set_loading,
    set_surplus,
    set_voltages,
    substitute_lanes,
)
from rvsim.numerics.outage_flows import Changes
from rvsim.numerics.power_balance import SHARING, Equations, Iterate, limit_pu
from rvsim.numerics.shared_slack import share_out

_SAFETY = 10.0  # an estimate's error, in multiples of its last step
_ANGLE_WEIGHT = 0.1  # of a step in an angle, against one in a voltage
_LARGEST_STEP_PU = 0.08  # of the first step: beyond it the angles leave the range of `set_voltages`
_CONTRACTION, _SETTLED_PU = 0.35, 1e-6  # the last step is this share of the one before, or so small
_VM_TOLERANCE_PU, _SWEEPS = 2e-7, 40


class Base(NamedTuple):
    """The solved base case. `it.blocks` has its Jacobian's factors."""

    eq: Equations
    steps: Elimination
    it: Iterate
    ends: Ints  # (branches + 1, 2); the last stands for no branch
    branch_pu: Complexes  # (branches + 1, 4)
    ratings: Ratings


class Levers(NamedTuple):
    """The plants that may switch, each of which holds a bus alone; and work arrays for them."""

    bus: Ints
    held: Ints
    of_bus: Ints  # by bus: its plant, or -1
    q_tolerance_pu: Floats
    known: Bools  # whether its row of `response` is filled in
    response: Floats  # (plants, 2 plants): to one lever, of each held voltage and then each Mvar
    state: Floats  # of one lane, as a row of `response`
    limits_pu: Floats  # (plants, 2), of one lane
    moves: Floats  # by plant, of one lane
    z: Floats  # a single lane, for a response
    x: Floats


class Work(NamedTuple):
    """The lanes."""

    case: Ints  # by lane
    z: Floats
    v: Floats
    x: Floats
    step_pu: Floats  # (steps, lanes): the size of each
    loading: Floats  # (before or after the last step, rated branches, lanes)
    compensation: Compensation
    s_pu: Complexes  # these three are of one lane, for `share_out`
    shares: Floats
    room_pu: Floats


class Estimates(NamedTuple):
    """The first axis runs over outages."""

    z: Floats
    error_pu: Floats  # of its voltages, at most; infinite if the steps do not converge
    loading: Floats  # the highest, with its error


@in_place
@kernel
def factorise_base(steps: Elimination, blocks: Floats) -> bool:
    return factorise(steps, blocks)


@in_place
@kernel
def estimate(
    base: Base,
    levers: Levers,
    work: Work,
    changes: Changes,
    cases: Ints,
    branch: Ints,
    found: Estimates,
) -> None:
    """Estimate these outages. `branch` has the one branch that each outage opens, or -1."""
    eq, it, lanes, last = base.eq, base.it, len(work.case), len(work.step_pu) - 1
    for first in range(0, len(cases), lanes):
        for lane in range(lanes):
            case = work.case[lane] = cases[min(first + lane, len(cases) - 1)]
            ends, y_pu = base.ends[branch[case]], base.branch_pu[branch[case]]
            open_branch(work.compensation, lane, it, ends, y_pu, changes.dead[case])
        prepare(work.compensation, base.steps, it)
        for place in range(len(it.z)):
            values, value = work.z[place], it.z[place]
            for lane in range(lanes):
                values[lane] = value
        clear(work.step_pu)
        for step in range(last + 1):
            set_voltages(it, work.z, work.v)
            if step == last:
                set_loading(base.ends, base.branch_pu, base.ratings, work.v, work.loading[0])
            _set_mismatch(base, work, changes)
            solve_compensated(work.compensation, base.steps, it, work.x)
            _take_step(eq, it, work.z, work.x, work.step_pu[step])
            if len(levers.bus):
                _keep_limits(base, levers, work, changes, work.step_pu[step])
        if len(base.ratings.branch):
            set_voltages(it, work.z, work.v)
            set_loading(base.ends, base.branch_pu, base.ratings, work.v, work.loading[1])
        for lane in range(min(lanes, len(cases) - first)):
            _store(base, work, lane, branch[work.case[lane]], found)


@in_place
@subroutine
def _set_mismatch(base: Base, work: Work, changes: Changes) -> None:
    x, v, z, size, opened = work.x, work.v, work.z, len(base.it.v_pu), work.compensation
    set_surplus(base.eq, base.it, z, v, x)
    for lane in range(len(work.case)):
        case = work.case[lane]
        for end in range(2):
            i, k = opened.ends[lane, end], opened.ends[lane, 1 - end]
            near = complex(v[2 * i, lane], v[2 * i + 1, lane])
            far = complex(v[2 * k, lane], v[2 * k + 1, lane])
            current = opened.y_pu[lane, 3 * end] * near + opened.y_pu[lane, 1 + end] * far
            _inject(x, i, lane, near * current.conjugate())
        for row in range(changes.first_row[case], changes.first_row[case + 1]):
            _inject(x, changes.bus[row], lane, -changes.lost_pu[row])
        if len(base.it.islands):
            _share(base, work, changes, lane)
    for i in range(size):
        add(x[2 * i], z[2 * size + i])
        add(x[2 * i + 1], z[3 * size + i])


@in_place
@subroutine
def _inject(x: Floats, bus: int, lane: int, s_pu: complex) -> None:
    x[2 * bus, lane] += s_pu.real
    x[2 * bus + 1, lane] += s_pu.imag


@in_place
@subroutine
def _share(base: Base, work: Work, changes: Changes, lane: int) -> None:
    """Give each unit that shares the slack its part of one lane's imbalance."""
    case, sharers, size = work.case[lane], base.eq.sharers, len(work.s_pu)
    for i in range(size):
        work.s_pu[i] = 0.0 if changes.dead[case, i] else -work.x[2 * i, lane]
    for k in range(len(sharers.bus)):
        for side in range(2):
            lost = changes.sharer_lost[case, k]
            work.room_pu[k, side] = 0.0 if lost else base.it.room_pu[k, side]
    share_out(sharers, work.room_pu, work.s_pu, work.shares, base.it.islands)
    for bus in sharers.bus:
        if base.it.unknown[2 * bus] == bus and not changes.dead[case, bus]:
            work.z[2 * size + bus, lane] = work.shares[2 * size + bus]


@in_place
@subroutine
def _take_step(eq: Equations, it: Iterate, z: Floats, x: Floats, step_pu: Floats) -> None:
    size = len(it.v_pu)
    for row in range(len(x)):
        place, values = it.unknown[row], x[row]
        if place >= 0:
            add(z[place], values)
        if 0 <= place < 2 * size:
            weight = _ANGLE_WEIGHT if place < size else 1.0
            for lane in range(len(values)):
                step_pu[lane] = max(step_pu[lane], weight * abs(values[lane]))
    for i in range(size if len(eq.target) else 0):
        if eq.kind[i] == SHARING and it.at_limit[i] == 0:
            for lane in range(z.shape[1]):
                z[3 * size + i, lane] = eq.share[i] * z[4 * size + eq.group[i], lane]


@in_place
@subroutine
def _keep_limits(base: Base, levers: Levers, work: Work, changes: Changes, step_pu: Floats) -> None:
    """Move the levers in every lane, and take the step that follows from that."""
    opened, moved = work.compensation, False
    clear(work.x)
    for lane in range(len(work.case)):
        if not _find_moves(base, levers, work.z, lane, changes, work.case[lane]):
            step_pu[lane] = np.inf
        for plant in range(len(levers.bus)):
            bus, move = levers.bus[plant], levers.moves[plant]
            if move == 0:
                continue
            moved = True
            if _pull(base.eq, base.it, bus, move, work.z, work.x, lane):
                step_pu[lane] = max(step_pu[lane], abs(move))
                for k in range(4):  # the open branch carries none of what a set point drives
                    for end in range(2):
                        slope = opened.slopes[lane, k, 2 * end + 1] * (
                            opened.ends[lane, end] == bus
                        )
                        work.x[row_of(opened, lane, k), lane] += slope * move
    if moved:
        solve_compensated(opened, base.steps, base.it, work.x)
        _take_step(base.eq, base.it, work.z, work.x, step_pu)


@in_place
@subroutine
def _pull(
    eq: Equations, it: Iterate, bus: int, move: float, z: Floats, x: Floats, lane: int
) -> bool:
    """Move a plant's lever, and add its mismatch to x. Return whether it is its own voltage."""
    size = len(it.v_pu)
    if it.at_limit[bus] != 0:
        z[3 * size + bus, lane] += move
        x[2 * bus + 1, lane] += move
        return False
    if eq.kind[bus] == SHARING:
        x[2 * (size + eq.group[bus]) + 1, lane] += move
        return False
    z[size + bus, lane] += move
    for entry in range(eq.starts[bus], eq.starts[bus + 1]):
        _inject(x, eq.rows[entry], lane, -it.by_magnitude[entry] * move)
    return True


@in_place
@subroutine
def _find_moves(
    base: Base, levers: Levers, z: Floats, lane: int, changes: Changes, case: int
) -> bool:
    """Find one lane's moves by projected Gauss-Seidel. Return whether that converged."""
    it, size, count = base.it, len(base.it.v_pu), len(levers.bus)
    state, limits = levers.state, levers.limits_pu
    for plant in range(count):
        bus, levers.moves[plant] = levers.bus[plant], 0.0
        state[plant], state[count + plant] = (
            z[size + levers.held[plant], lane],
            z[3 * size + bus, lane],
        )
        for side in range(2):
            vm = z[size + bus, lane]
            limits[plant, side] = limit_pu(base.eq.q_limit_pu, it.moved_pu, bus, 2 * side - 1, vm)
    for row in range(changes.first_row[case], changes.first_row[case + 1]):
        bus = changes.bus[row]
        for side in range(2 * (levers.of_bus[bus] >= 0)):
            terms, vm = changes.q_limit_pu[row, side], z[size + bus, lane]
            left = terms[0] + vm * (terms[1] + vm * terms[2]) + it.moved_pu[bus, side]
            limits[levers.of_bus[bus], side] = left
    for _ in range(_SWEEPS):
        settled = True
        for plant in range(count):
            low, high, allowed = limits[plant, 0], limits[plant, 1], levers.q_tolerance_pu[plant]
            q, above = state[count + plant], state[plant] - it.set_point_pu[levers.held[plant]]
            fall = q > high + allowed or (above > _VM_TOLERANCE_PU and q > low + allowed)
            rise = q < low - allowed or (above < -_VM_TOLERANCE_PU and q < high - allowed)
            if not (fall or rise) or changes.dead[case, levers.bus[plant]]:
                continue
            if not levers.known[plant]:
                _find_response(base, levers, plant)
            response, settled = levers.response[plant], False
            stiffness = response[count + plant] / response[plant]
            if not stiffness > 0:
                return False
            move = (min(max(q - above * stiffness, low), high) - q) / response[count + plant]
            levers.moves[plant] += move
            for k in range(len(state)):
                state[k] += move * response[k]
        if settled:
            return True
    return False


@in_place
@subroutine
def _find_response(base: Base, levers: Levers, plant: int) -> None:
    row, size, count = levers.response[plant], len(base.it.v_pu), len(levers.bus)
    clear(levers.z)
    clear(levers.x)
    _pull(base.eq, base.it, levers.bus[plant], 1.0, levers.z, levers.x, 0)
    substitute_lanes(base.steps, base.it.blocks, levers.x)
    _take_step(base.eq, base.it, levers.z, levers.x, levers.z[-1])  # the margin is not in use
    for k in range(count):
        row[k] = levers.z[size + levers.held[k], 0]
        row[count + k] = levers.z[3 * size + levers.bus[k], 0]
    levers.known[plant] = True


@in_place
@subroutine
def _store(base: Base, work: Work, lane: int, branch: int, found: Estimates) -> None:
    case, total = work.case[lane], 0.0
    for place in range(len(work.z)):
        found.z[case, place] = work.z[place, lane]
        total += work.z[place, lane]
    first, before, last = work.step_pu[0, lane], work.step_pu[-2, lane], work.step_pu[-1, lane]
    converges = first < _LARGEST_STEP_PU and last < max(_CONTRACTION * before, _SETTLED_PU)
    # The levers respond as in the base case, so after a weakening they move too little.
    safety = _SAFETY * weakening(work.compensation, lane)
    found.error_pu[case] = safety * last if converges and abs(total + before) < np.inf else np.inf
    found.loading[case] = 0.0
    for k in range(len(base.ratings.branch)):
        earlier, loading = work.loading[0, k, lane], work.loading[1, k, lane]
        if base.ratings.branch[k] != branch:
            found.loading[case] = max(
                found.loading[case], loading + safety * abs(loading - earlier)
            )
