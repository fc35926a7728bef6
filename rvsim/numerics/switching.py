"""PV–PQ switching: which plants go on or off a reactive limit, and in what order.

All switch together, then one at a time if that cycles. Where that fails, there are two ways on:

- If some state had every plant within its limits, the iteration *settles* from the first such. It
  tries the releases again, and locks each plant that comes back to its limit.
- If none had, it *retreats* to the last voltages, and frees the plants at their lower limits: they
  may have been absorbing only against a neighbour that has since reached its upper one.
"""

from typing import Any, NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.power_balance import PV, SHARING, Equations, Iterate, limit_pu

ROUNDS_TOGETHER, ROUNDS, RETREATS = 30, 200, 2
Q_TOLERANCE_PU, VM_TOLERANCE_PU = 1e-8, 1e-8
_COUNTS = (
    *("rounds", "steps", "factorisations", "halvings", "seen", "singly", "ever_solved"),
    *("kept", "trials", "retreats"),
)
# Where the iteration stands, so that it can pause while SuperLU solves one step.
PROGRESS = np.dtype([*((name, np.int64) for name in _COUNTS), ("worst", float), ("merit", float)])


class Memory(NamedTuple):
    """The state of PV–PQ switching between Newton's steps."""

    progress: Any  # one `PROGRESS`
    step: Floats  # the last, shaped as z
    kept_z: Floats  # the first state within the limits, once `kept`; until then the last
    kept_limit: Ints  # its `at_limit`
    locked: Ints  # by bus: 1 if its plant is never released, -1 while its release is on trial
    wanted: Ints  # by bus: the next `at_limit`
    holding: Ints  # by group: how many of its plants are not at a limit
    first_back: Ints  # by `tie_root`: the one plant that it releases this round, or -1
    seen: Ints  # hashes of `at_limit`, one for each round


@in_place
@subroutine
def find_switches(eq: Equations, it: Iterate, memory: Memory, releasing: bool) -> bool:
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
        low = limit_pu(eq.q_limit_pu, it.moved_pu, i, -1, vm)
        high = limit_pu(eq.q_limit_pu, it.moved_pu, i, 1, vm)
        if side == 0:
            wanted[i] = 1 if q - high > allowed else -1 if low - q > allowed else 0
        elif high - low <= Q_TOLERANCE_PU:  # it cannot regulate: either limit is the same
            target = eq.target[group] if eq.kind[i] == SHARING else i
            side = 1 if z[size + target] < it.set_point_pu[target] else -1
            wanted[i] = it.at_limit[i] = side
        elif not releasing:
            continue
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
def switch(at_limit: Ints, memory: Memory) -> bool:
    """Switch all plants together, or one at a time once that cycles. False: that cycles too."""
    now, key, again, count = memory.progress[0], 0, False, 0
    for i in range(len(at_limit)):
        count += at_limit[i] != memory.wanted[i]
        key = (key * 1_000_003 + at_limit[i] + 1) % 8_796_093_022_151
    for k in range(now["seen"]):
        again |= memory.seen[k] == key
    too_many = now["kept"] and count > ROUNDS_TOGETHER  # to get through one at a time
    if now["rounds"] == ROUNDS or (again and (now["singly"] or too_many)):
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


@in_place
@subroutine
def only_releases(at_limit: Ints, wanted: Ints) -> bool:
    """Return whether no plant is past a limit."""
    within = True
    for i in range(len(at_limit)):
        within &= at_limit[i] != 0 or wanted[i] == 0
    return within


@in_place
@subroutine
def copy_state(z: Floats, at_limit: Ints, to_z: Floats, to_limit: Ints) -> None:
    for k in range(len(z)):
        to_z[k] = z[k]
    for i in range(len(at_limit)):
        to_limit[i] = at_limit[i]


@in_place
@subroutine
def start_trial(at_limit: Ints, memory: Memory) -> bool:
    """Release the plants that ask for it and are not locked. False: there is none."""
    now, found = memory.progress[0], False
    for i in range(len(at_limit)):
        if now["trials"] == 0:
            memory.locked[i] = 0
        if (
            now["trials"] < ROUNDS_TOGETHER
            and memory.wanted[i] != at_limit[i]
            and not memory.locked[i]
        ):
            memory.locked[i], at_limit[i], found = -1, 0, True
    now["trials"] += 1
    return found


@in_place
@subroutine
def end_trial(at_limit: Ints, memory: Memory, solved: bool) -> bool:
    """Lock the plants whose release has failed, and return whether there is none."""
    passed = True
    for i in range(len(at_limit)):
        if memory.locked[i] < 0:
            memory.locked[i] = not solved or at_limit[i] == memory.kept_limit[i]
            passed &= memory.locked[i] == 0
    return passed


@in_place
@subroutine
def retreat(eq: Equations, it: Iterate, memory: Memory) -> bool:
    """Free the plants at their lower limits, at the last voltages. False: there is none."""
    now, size, found = memory.progress[0], len(it.v_pu), False
    for k in range(len(it.z)):
        it.z[k] = memory.kept_z[k]
    for i in range(size):
        low = limit_pu(eq.q_limit_pu, it.moved_pu, i, -1, it.z[size + i])
        high = limit_pu(eq.q_limit_pu, it.moved_pu, i, 1, it.z[size + i])
        if it.at_limit[i] < 0 and high - low > Q_TOLERANCE_PU:
            it.at_limit[i], found = 0, True
    now["retreats"] += 1
    return found and now["retreats"] <= RETREATS


@in_place
@subroutine
def has_collapsed(eq: Equations, at_limit: Ints, wanted: Ints) -> bool:
    """Return whether a settled state lies beyond a limit-induced collapse (Dobson and Lu, 1992).

    There a plant lacks the Mvar to hold its set point, yet at its upper limit is above it.
    """
    collapsed = False
    for i in range(len(at_limit)):
        collapsed |= at_limit[i] > 0 and wanted[i] == 0 and not eq.may_stay[i]
    return collapsed
