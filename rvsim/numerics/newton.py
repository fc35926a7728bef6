"""Newton's method on the power balance (Tinney and Hart, 1967), with PV–PQ switching.

It is also the continuation's corrector. There the margin is an unknown, and another variable, the
*parameter*, is fixed: the step is x + μ t, with J x = -F, J t = -∂F/∂margin, and μ such that the
parameter stays.
"""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.numerics.block_lu import Elimination, substitute
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.power_balance import Equations, Iterate, evaluate, mismatch, solve_linear
from rvsim.numerics.shared_slack import share_out, spread
from rvsim.numerics.switching import (
    Memory,
    copy_state,
    end_trial,
    find_switches,
    has_collapsed,
    only_releases,
    retreat,
    start_trial,
    switch,
)

SOLVED, DIVERGED, FAILED_AT_LIMITS, NEEDS_PIVOTING = range(4)
_NEAR_PU = 0.1
_REUSE_BELOW = 0.03  # factors serve again after a step that cut the mismatch to this share
_HALVINGS = 8


class Options(NamedTuple):
    """The tolerance and limits of a Newton solve."""

    tolerance_pu: float
    lowest_vm_pu: float  # a solution below it is on the lower half of the PV curve
    factorisations: int  # the most between two switches
    parameter: int  # its place in z; the margin's for a power flow
    q_limits: bool  # without, `at_limit` stays as it is given
    early_rounds: int  # for so many rounds, plants switch before Newton has converged
    level_ties: bool
    with_tangent: bool  # leave dz/d(margin) at the solution in `sides[1]`
    settles: bool = False  # see `rvsim.numerics.switching`


@in_place
@subroutine
def iterate(
    eq: Equations, steps: Elimination, it: Iterate, memory: Memory, options: Options, resume: bool
) -> int:
    """Solve from `it.z`. After NEEDS_PIVOTING, solve `it.sides` in place and call with `resume`."""
    now = memory.progress[0]
    if not resume:
        now["ever_solved"] = now["kept"] = now["trials"] = now["retreats"] = 0
    while True:
        status, resume = _solve(eq, steps, it, memory, options, resume), False
        if status == NEEDS_PIVOTING or not (options.settles and now["ever_solved"]):
            return status
        if status == SOLVED and not now["trials"]:
            return status
        if not now["kept"]:
            if retreat(eq, it, memory):
                continue
            return status
        if now["trials"] and end_trial(it.at_limit, memory, status == SOLVED):
            copy_state(it.z, it.at_limit, memory.kept_z, memory.kept_limit)
        copy_state(memory.kept_z, memory.kept_limit, it.z, it.at_limit)
        evaluate(eq, it)
        mismatch(eq, it, options.parameter)
        find_switches(eq, it, memory, options.settles)
        if not start_trial(it.at_limit, memory):
            return FAILED_AT_LIMITS if has_collapsed(eq, it.at_limit, memory.wanted) else SOLVED


@in_place
@subroutine
def _solve(
    eq: Equations, steps: Elimination, it: Iterate, memory: Memory, options: Options, resume: bool
) -> int:
    """Take Newton steps and switch plants. During a trial, none is released."""
    now, last = memory.progress[0], len(it.z) - 1
    releasing = now["trials"] == 0
    # Newton's method can circle round a curve's corners, so there a step must lower the mismatch.
    damped = len(eq.curve_bus) > 0
    if not resume:
        now["rounds"] = now["steps"] = now["factorisations"] = now["halvings"] = 0
        now["seen"] = now["singly"] = 0
    else:
        for side in range(2):
            spread(eq.sharers, it.islands, it.sides, side)
        if now["steps"] < 0:
            return SOLVED
    factors_hold, stepping = False, resume
    while True:
        failure = FAILED_AT_LIMITS if now["ever_solved"] else DIVERGED
        if stepping:
            _take_step(it, memory.step, options.parameter)
            now["steps"] += 1
        stepping = False
        evaluate(eq, it)
        if len(it.islands):  # inside `mismatch`, even this test slows a single slack
            share_out(eq.sharers, it.room_pu, it.s_pu, it.z, it.islands)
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
        due = options.q_limits and (converged or (early and releasing))
        if due and find_switches(eq, it, memory, releasing):
            now["ever_solved"] = 1
            if options.settles and not now["kept"]:
                now["kept"] = converged and only_releases(it.at_limit, memory.wanted)
                copy_state(it.z, it.at_limit, memory.kept_z, memory.kept_limit)
            if not switch(it.at_limit, memory):
                return FAILED_AT_LIMITS
            now["steps"] = now["factorisations"] = 0
            continue
        if converged and not options.with_tangent:
            return SOLVED
        quick = now["steps"] > 0 and worst < min(_REUSE_BELOW * now["worst"], _NEAR_PU)
        now["worst"], now["merit"], stepping = worst, merit, True
        if factors_hold and quick and not converged:
            substitute(steps, it.blocks, it.sides[0])
            if len(it.islands):
                spread(eq.sharers, it.islands, it.sides, 0)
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
