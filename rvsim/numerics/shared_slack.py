"""A shared slack in Newton's method. `rvsim.grid.balance` gives the rule.

An island's imbalance is D = Σ Re S, and each bus but the reference must give its share of it. The
Jacobian J stays that of a single slack, and so sparse. With a = d(share)/dD and J t = a, a step
x becomes x + t dD, where dD makes the reference's P the rest of the imbalance (Sherman-Morrison).
"""

from typing import NamedTuple

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.numerics.compiled import in_place, subroutine

# The columns of the work array, which has a row for each island.
LEVEL, WEIGHT, MISMATCH, SLOPE = range(COLUMNS := 4)
BY_IMBALANCE = 2  # the right-hand side that holds a, and then t


class Sharers(NamedTuple):
    """The units that share the imbalance. With a single slack every array is empty."""

    island: Ints  # by node of the Jacobian; -1 where it is dead
    reference: Ints  # by island: its bus
    bus: Ints  # by unit
    weight: Floats


@in_place
@subroutine
def share_out(sharers: Sharers, room_pu: Floats, s_pu: Complexes, z: Floats, work: Floats) -> None:
    """Set each bus's P in `z` to its share of the imbalance at `s_pu`."""
    size, island_of, bus = len(s_pu), sharers.island, sharers.bus
    for i in range(size):
        z[2 * size + i] = 0.0
    for island in range(len(work)):
        imbalance, level, weight = 0.0, 0.0, -1.0
        for i in range(size):
            imbalance += s_pu[i].real if island_of[i] == island else 0.0
        side = int(imbalance >= 0)
        for _ in range(len(bus) + 1):  # each round stops more units at their limits
            before, weight, left = weight, 0.0, imbalance
            for k in range(len(bus)):
                if island_of[bus[k]] == island:
                    if abs(sharers.weight[k] * level) < abs(room_pu[k, side]):
                        weight += sharers.weight[k]
                    else:
                        left -= room_pu[k, side]
            if weight == 0 or weight == before:
                break
            level = left / weight
        work[island, LEVEL], work[island, WEIGHT] = level, weight
        reference = sharers.reference[island]
        mismatch = s_pu[reference].real - imbalance
        for k in range(len(bus)):
            if island_of[bus[k]] == island and bus[k] != reference:
                share = min(max(sharers.weight[k] * level, room_pu[k, 0]), room_pu[k, 1])
                z[2 * size + bus[k]] += share
                mismatch += share
        work[island, MISMATCH] = mismatch


@in_place
@subroutine
def set_slopes(sharers: Sharers, room_pu: Floats, work: Floats, sides: Floats) -> None:
    """Write a into its right-hand side, after `share_out`."""
    for row in range(sides.shape[1]):
        sides[BY_IMBALANCE, row] = 0.0
    for island in range(len(work)):
        work[island, SLOPE] = 0.0
    for k in range(len(sharers.bus)):
        bus = sharers.bus[k]
        island = sharers.island[bus]
        share, weight = sharers.weight[k] * work[island, LEVEL], work[island, WEIGHT]
        free = weight > 0 and abs(share) < abs(room_pu[k, int(share >= 0)])
        if free and bus != sharers.reference[island]:
            sides[BY_IMBALANCE, 2 * bus] += sharers.weight[k] / weight
            work[island, SLOPE] += sharers.weight[k] / weight


@in_place
@subroutine
def spread(sharers: Sharers, work: Floats, sides: Floats, side: int) -> None:
    """Turn a single slack's Newton step (`side` 0) or tangent (1) into the shared slack's."""
    for island in range(len(work)):
        row = 2 * sharers.reference[island]
        needed = sides[side, row] + (work[island, MISMATCH] if side == 0 else 0.0)
        change = needed / (1 - work[island, SLOPE] - sides[BY_IMBALANCE, row])
        for i in range(sides.shape[1]):
            if sharers.island[i // 2] == island:
                sides[side, i] += change * sides[BY_IMBALANCE, i]
