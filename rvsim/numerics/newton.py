"""Newton's method on the power balance (Tinney and Hart, 1967), with PV–PQ switching.

It is also the continuation's corrector. There the margin is an unknown, and another variable, the
*parameter*, is fixed: the step is x + μ t, with J x = -F, J t = -∂F/∂margin, and μ such that the
parameter stays.
"""

from typing import Any, NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.numerics.block_lu import Elimination, substitute
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.power_balance import (
    PV,
    SHARING,
    Equations,
    Iterate,
    evaluate,
    limit_pu,
    mismatch,
    solve_linear,
)

SOLVED, DIVERGED, FAILED_AT_LIMITS, NEEDS_PIVOTING = range(4)
ROUNDS_TOGETHER, ROUNDS = 30, 200  # of switching
Q_TOLERANCE_PU, VM_TOLERANCE_PU = 1e-8, 1e-8
_NEAR_PU = 0.1
_REUSE_BELOW = 0.03  # factors serve again after a step that cut the mismatch to this share
_HALVINGS = 8
_COUNTS = ("rounds", "steps", "factorisations", "halvings", "seen", "singly", "ever_solved")
# Where the iteration stands, so that it can pause while SuperLU solves one step.
PROGRESS = np.dtype([*((name, np.int64) for name in _COUNTS), ("worst", float), ("merit", float)])


class Options(NamedTuple):
    tolerance_pu: float
    lowest_vm_pu: float  # a solution below it is on the lower half of the PV curve
    factorisations: int  # the most between two switches
    parameter: int  # its place in z; the margin's for a power flow
    q_limits: bool  # without, `at_limit` stays as it is given
    early_rounds: int  # for so many rounds, plants switch before Newton has converged
    level_ties: bool
    with_tangent: bool  # leave dz/d(margin) at the solution in `sides[1]`


class Memory(NamedTuple):
    progress: Any  # one `PROGRESS`
    step: Floats  # the last, shaped as z
    wanted: Ints  # by bus: the next `at_limit`
    holding: Ints  # by group: how many of its plants are not at a limit
    first_back: Ints  # by `tie_root`: the one plant that it releases this round, or -1
    seen: Ints  # hashes of `at_limit`, one for each round


@in_place
@subroutine
def iterate(
    eq: Equations, steps: Elimination, it: Iterate, memory: Memory, options: Options, resume: bool
) -> int:
    """Solve from `it.z`. After NEEDS_PIVOTING, solve `it.sides` in place and call with `resume`."""
    now, last = memory.progress[0], len(it.z) - 1
    # Newton's method can circle round a curve's corners, so there a step must lower the mismatch.
    damped = len(eq.curve_bus) > 0
    if not resume:
        now["rounds"] = now["steps"] = now["factorisations"] = now["halvings"] = 0
        now["seen"] = now["singly"] = now["ever_solved"] = 0
    elif now["steps"] < 0:
        return SOLVED
    factors_hold, stepping = False, resume
    while True:
        failure = FAILED_AT_LIMITS if now["ever_solved"] else DIVERGED
        if stepping:
            _take_step(it, memory.step, options.parameter)
            now["steps"] += 1
        stepping = False
        evaluate(eq, it)
        mismatch(eq, it, options.parameter)
        worst, merit, lowest, converged = _measure(eq, it, options.tolerance_pu)
        if damped and not converged and now["steps"] > 1 and not merit < now["merit"]:
            now["halvings"] += 1
            if now["halvings"] <= _HALVINGS:
                for k in range(last + 1):
                    memory.step[k] /= 2
                    it.z[k] -= memory.step[k]
                continue
        now["halvings"] = 0
        if not (merit < 1e24 and lowest > 0) or (converged and lowest <= options.lowest_vm_pu):
            return failure
        early = now["rounds"] < options.early_rounds and now["steps"] > 0 and worst < _NEAR_PU
        if options.q_limits and (converged or early) and _find_switches(eq, it, memory):
            now["ever_solved"] = 1
            if not _switch(it.at_limit, memory):
                return FAILED_AT_LIMITS  # no state is consistent: a limit has caused a collapse
            now["steps"] = now["factorisations"] = 0
            continue
        if converged and not options.with_tangent:
            return SOLVED
        quick = now["steps"] > 0 and worst < min(_REUSE_BELOW * now["worst"], _NEAR_PU)
        now["worst"], now["merit"], stepping = worst, merit, True
        if factors_hold and quick and not converged:
            substitute(steps, it.blocks, it.sides[0])
            continue
        now["factorisations"] += 1
        if converged:
            now["steps"] = -1
        elif now["factorisations"] > options.factorisations * (1 + 2 * damped):
            return failure
        factors_hold = solve_linear(eq, steps, it, converged or options.parameter != last)
        if not factors_hold:
            return NEEDS_PIVOTING
        if converged:
            return SOLVED


@in_place
@subroutine
def _measure(eq: Equations, it: Iterate, tolerance_pu: float) -> tuple[float, float, float, bool]:
    """Return the largest mismatch, the sum of squares, the lowest V, and whether all is solved.

    `max` drops a NaN, but the sum keeps it.
    """
    size, worst, merit, lowest, converged = len(it.v_pu), 0.0, 0.0, np.inf, True
    for node in range(size + len(eq.target)):
        p, q, allowed = it.sides[0, 2 * node], it.sides[0, 2 * node + 1], tolerance_pu
        if node < size:
            vm, allowed = it.z[size + node], max(tolerance_pu, eq.noise_pu[node])
            lowest = min(lowest, vm)
            converged &= it.unknown[2 * node + 1] == size + node or vm == it.set_point_pu[node]
        converged &= abs(p) < allowed and abs(q) < allowed
        worst, merit = max(worst, max(abs(p), abs(q))), merit + p * p + q * q
    return worst, merit, lowest, converged


@in_place
@subroutine
def _take_step(it: Iterate, step: Floats, parameter: int) -> None:
    z, unknown, sides, size, margin_step = it.z, it.unknown, it.sides, len(it.v_pu), 0.0
    for k in range(len(z)):
        step[k] = 0.0
    for row in range(len(unknown)):
        if unknown[row] == parameter:
            margin_step = -sides[0, row] / sides[1, row]
    for row in range(len(unknown)):
        if unknown[row] >= 0:
            step[unknown[row]] = sides[0, row] + (margin_step * sides[1, row] if margin_step else 0)
    step[-1] = margin_step
    step[parameter] = 0.0
    for k in range(len(z)):
        z[k] += step[k]
    for i in range(size):
        if unknown[2 * i + 1] != size + i:
            z[size + i] = it.set_point_pu[i]


@in_place
@subroutine
def _find_switches(eq: Equations, it: Iterate, memory: Memory) -> bool:
    """Fill `memory.wanted`, and return whether it differs from `at_limit`.

    A plant past a limit is held at it. It is released when the level of its group, if that holds
    its bus, asks for less than the limit; otherwise when the voltage passes the set point. Across
    ties, two set points cannot both be held: only the plant furthest past its own is released.
    """
    z, size, wanted, differs = it.z, len(it.v_pu), memory.wanted, False
    for group in range(len(eq.target)):
        memory.holding[group] = 0
    for i in range(size):
        memory.first_back[i] = -1
        if eq.kind[i] == SHARING and it.at_limit[i] == 0:
            memory.holding[eq.group[i]] += 1
    for i in range(size):
        side = wanted[i] = it.at_limit[i]
        if eq.kind[i] != PV and eq.kind[i] != SHARING:
            continue
        vm, q, group = z[size + i], z[3 * size + i], eq.group[i]
        allowed = max(Q_TOLERANCE_PU, eq.noise_pu[i])
        if side == 0:
            for edge in range(-1, 2, 2):
                if edge * (q - limit_pu(eq.q_limit_pu, i, edge, vm, it.raised_pu[i])) > allowed:
                    wanted[i] = edge
        elif eq.kind[i] == SHARING and memory.holding[group] > 0:
            if side * (q - eq.share[i] * z[4 * size + group]) > allowed:
                wanted[i] = 0
        elif eq.kind[i] == SHARING:
            target = eq.target[group]
            if side * (z[size + target] - it.set_point_pu[target]) > VM_TOLERANCE_PU:
                wanted[i] = 0
        else:
            past, rival = side * (vm - it.set_point_pu[i]), memory.first_back[eq.tie_root[i]]
            least = abs(z[size + rival] - it.set_point_pu[rival]) if rival >= 0 else VM_TOLERANCE_PU
            if past > least:
                wanted[i], memory.first_back[eq.tie_root[i]] = 0, i
                if rival >= 0:
                    wanted[rival] = it.at_limit[rival]
        differs |= wanted[i] != side
    return differs


@in_place
@subroutine
def _switch(at_limit: Ints, memory: Memory) -> bool:
    """Switch all plants together, or one at a time once that cycles. False: that cycles too."""
    now, key, again = memory.progress[0], 0, False
    for i in range(len(at_limit)):
        key = (key * 1_000_003 + at_limit[i] + 1) % 8_796_093_022_151
    for k in range(now["seen"]):
        again |= memory.seen[k] == key
    if now["rounds"] == ROUNDS or (again and now["singly"]):
        return False
    if again or now["rounds"] == ROUNDS_TOGETHER:
        now["singly"], now["seen"] = 1, 0
    memory.seen[now["seen"]] = key
    now["seen"] += 1
    now["rounds"] += 1
    for i in range(len(at_limit)):
        if at_limit[i] != memory.wanted[i]:
            at_limit[i] = memory.wanted[i]
            if now["singly"]:
                break
    return True
