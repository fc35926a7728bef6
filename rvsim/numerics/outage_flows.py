"""Power flows after outages, each solved by changing the tables of the network before it."""

from typing import NamedTuple

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination
from rvsim.numerics.compiled import in_place, kernel, subroutine
from rvsim.numerics.newton import Memory, Options
from rvsim.numerics.power_balance import PQ, REFERENCE, Equations, Iterate
from rvsim.numerics.power_flow import Cases, Circuit, Results, solve_cases


class Changes(NamedTuple):
    """What each of some outages changes. A *plant row* describes a bus that loses a unit."""

    opened: Bools  # (outages, branches)
    dead: Bools  # (outages, buses): cut off by it
    sharer_lost: Bools  # (outages, units that share the slack)
    curve_lost: Bools  # (outages, inverters with a Q(U) curve)
    first_row: Ints  # by outage, and one more
    bus: Ints  # by plant row, as are the rest
    lost_pu: Complexes  # the scheduled output that is gone
    kind: Ints
    q_limit_pu: Floats  # as in `Equations`
    share: Floats


class Tables(NamedTuple):
    """A network at one operating point. Its taps and banks are part of its admittances."""

    circuit: Circuit
    eq: Equations
    cases: Cases


@in_place
@kernel
def find_dead(arm_starts: Ints, arms: Ints, opened: Bools, dead: Bools, queue: Ints) -> None:
    """Clear `dead` wherever closed branches lead from a bus where it is clear already.

    `arms` has a row (far bus, branch) for each end of each branch, by bus.
    """
    for case in range(len(dead)):
        head = tail = 0
        for bus in range(dead.shape[1]):
            if not dead[case, bus]:
                queue[tail], tail = bus, tail + 1
        while head < tail:
            bus, head = queue[head], head + 1
            for arm in range(arm_starts[bus], arm_starts[bus + 1]):
                far = arms[arm, 0]
                if dead[case, far] and not opened[case, arms[arm, 1]]:
                    dead[case, far], queue[tail], tail = False, far, tail + 1


@in_place
@kernel
def solve_outages(
    before: Tables,
    after: Tables,
    steps: Elimination,
    it: Iterate,
    memory: Memory,
    options: Options,
    changes: Changes,
    chosen: Ints,
    z: Floats,
    at_limit: Ints,
    results: Results,
) -> None:
    """Solve the `chosen` outages in the work space `after`, each from its row of the starts."""
    for k in range(len(chosen)):
        case = chosen[k]
        for place in range(z.shape[1]):
            after.cases.z[0, place] = z[case, place]
        for bus in range(at_limit.shape[1]):
            after.cases.at_limit[0, bus] = at_limit[case, bus]
        _change_circuit(before.circuit, after.circuit, changes, case)
        _change_buses(before, after, changes, case)
        circuit, eq, cases = after
        solve_cases(circuit, eq, steps, it, memory, options, cases, results, k, k + 1, False)


@in_place
@subroutine
def _change_circuit(before: Circuit, after: Circuit, changes: Changes, case: int) -> None:
    for branch in range(len(before.ends)):
        closed = not (changes.opened[case, branch] or changes.dead[case, before.ends[branch, 0]])
        for corner in range(4):
            after.unit_branch_pu[branch, corner] = before.unit_branch_pu[branch, corner] * closed
        for end in range(2):
            after.outer_pu[branch, end] = before.outer_pu[branch, end] * closed
    for bus in range(len(before.shunt_pu)):
        after.shunt_pu[bus] = 0j if changes.dead[case, bus] else before.shunt_pu[bus]


@in_place
@subroutine
def _change_buses(before: Tables, after: Tables, changes: Changes, case: int) -> None:
    eq, old, new, size = after.eq, before.cases, after.cases, len(before.eq.kind)
    for bus in range(size):
        _set_plant(eq, bus, before.eq.kind, before.eq.q_limit_pu, before.eq.share, bus)
        new.set_point_pu[0, bus] = old.set_point_pu[0, bus]
        for power in range(3):
            new.load_pu[0, power, bus] = old.load_pu[0, power, bus]
    for row in range(changes.first_row[case], changes.first_row[case + 1]):
        bus = changes.bus[row]
        _set_plant(eq, bus, changes.kind, changes.q_limit_pu, changes.share, row)
        new.load_pu[0, 0, bus] += changes.lost_pu[row]
        new.at_limit[0, bus] *= eq.kind[bus] != PQ
    for bus in range(size):
        if changes.dead[case, bus]:
            eq.kind[bus], new.at_limit[0, bus], new.set_point_pu[0, bus] = REFERENCE, 0, 1.0
            new.z[0, bus], new.z[0, size + bus] = 0.0, 1.0
            new.load_pu[0, 0, bus] = new.load_pu[0, 1, bus] = new.load_pu[0, 2, bus] = 0j
    for k in range(changes.sharer_lost.shape[1]):
        for side in range(2):
            new.room_pu[0, k, side] = (
                0.0 if changes.sharer_lost[case, k] else old.room_pu[0, k, side]
            )
    for k in range(changes.curve_lost.shape[1]):
        new.capability_pu[0, k] = 0.0 if changes.curve_lost[case, k] else old.capability_pu[0, k]


@in_place
@subroutine
def _set_plant(
    eq: Equations, bus: int, kind: Ints, q_limit_pu: Floats, share: Floats, row: int
) -> None:
    eq.kind[bus], eq.share[bus] = kind[row], share[row]
    for side in range(2):
        for power in range(3):
            eq.q_limit_pu[bus, side, power] = q_limit_pu[row, side, power]
