"""Power flows for a list of cases on one network: admittances, Newton's method and branch flows."""

from math import atan2
from typing import NamedTuple

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.numerics.block_lu import Elimination, Indices
from rvsim.numerics.compiled import in_place, kernel, subroutine
from rvsim.numerics.newton import NEEDS_PIVOTING, Memory, Options, iterate
from rvsim.numerics.power_balance import PQ, REFERENCE, Equations, Iterate


class Circuit(NamedTuple):
    """A network's branches and shunts, as `Network` describes them."""

    ends: Indices  # (branches, 2)
    unit_branch_pu: Complexes  # (branches, 4)
    outer_pu: Complexes  # (branches, 2)
    branch_tap: Ints
    tap_power: Floats  # (branches, 4)
    branch_entry: Indices  # (branches, 4)
    charging_share: Complexes  # (branches, 2): of y_ff and y_tt
    shunt_pu: Complexes
    shunt_entry: Indices
    bank_bus: Ints
    bank_pu_per_mvar: Complexes
    tie_links: Ints  # rows of (bus, its parent, the tie between them), parents first
    branch_pu: Complexes  # (branches, 4): work space for one case, without `outer_pu`


class Cases(NamedTuple):
    """The first axis runs over operating points down to `at_limit`, and then over cases."""

    load_pu: Complexes  # as in `Iterate`
    set_point_pu: Floats
    capability_pu: Floats
    narrowing_pu: Floats  # `Iterate.moved_pu`, from capability curves
    room_pu: Floats
    z: Floats  # the start
    at_limit: Ints
    point: Ints  # each case's operating point
    values: Floats  # of its taps, then its banks
    opened: Ints  # a branch that is out, or -1
    added_pu: Floats  # by bus, or empty: a susceptance, or at a plant a rise in its upper limit


class Results(NamedTuple):
    """The first axis runs over cases. Where `status` is not SOLVED, the rest means nothing."""

    status: Ints
    v_pu: Complexes
    output_pu: Complexes  # by bus: P + jQ
    at_limit: Ints
    s_pu: Complexes  # (cases, 2, branches): into each end
    series_pu: Complexes  # the loss, and I²X


@in_place
@kernel
def solve_cases(
    circuit: Circuit,
    eq: Equations,
    steps: Elimination,
    it: Iterate,
    memory: Memory,
    options: Options,
    cases: Cases,
    results: Results,
    first: int,
    stop: int,
    resume: bool,
) -> int:
    """Solve the cases from `first` to before `stop`. Return `stop`, or one that needs pivoting."""
    for case in range(first, stop):
        if not resume:
            _set_admittances(circuit, it.y_pu, cases.values[case], cases.opened[case])
            _load(circuit, eq, it, cases, case)
            if options.level_ties:
                _level_ties(circuit, eq.kind, it.z)
        status = results.status[case] = iterate(eq, steps, it, memory, options, resume)
        if status == NEEDS_PIVOTING:
            return case
        _store(circuit, it, results, case, cases.opened[case])
        resume = False
    return stop


@in_place
@subroutine
def _set_admittances(circuit: Circuit, y_pu: Complexes, values: Floats, opened: int) -> None:
    for entry in range(len(y_pu)):
        y_pu[entry] = 0
    for bus in range(len(circuit.shunt_pu)):
        y_pu[circuit.shunt_entry[bus]] = circuit.shunt_pu[bus]
    first_bank = len(values) - len(circuit.bank_bus)
    for bank in range(len(circuit.bank_bus)):
        entry = circuit.shunt_entry[circuit.bank_bus[bank]]
        y_pu[entry] += circuit.bank_pu_per_mvar[bank] * values[first_bank + bank]
    for branch in range(len(circuit.ends)):
        tap = circuit.branch_tap[branch]
        for corner in range(4):
            y = circuit.unit_branch_pu[branch, corner] if branch != opened else 0j
            if tap >= 0:
                y *= values[tap] ** circuit.tap_power[branch, corner]
            circuit.branch_pu[branch, corner] = y
            if corner % 3 == 0 and branch != opened:
                y += circuit.outer_pu[branch, corner // 3]
            y_pu[circuit.branch_entry[branch, corner]] += y


@in_place
@subroutine
def _load(circuit: Circuit, eq: Equations, it: Iterate, cases: Cases, case: int) -> None:
    point = cases.point[case]
    for k in range(len(it.z)):
        it.z[k] = cases.z[point, k]
    for k in range(len(it.capability_pu)):
        it.capability_pu[k] = cases.capability_pu[point, k]
    for k in range(len(it.room_pu)):
        it.room_pu[k, 0], it.room_pu[k, 1] = cases.room_pu[point, k, 0], cases.room_pu[point, k, 1]
    for i in range(len(it.v_pu)):
        for power in range(3):
            it.load_pu[power, i] = cases.load_pu[point, power, i]
        it.set_point_pu[i], it.at_limit[i] = cases.set_point_pu[point, i], cases.at_limit[point, i]
        added = cases.added_pu[case, i] if len(cases.added_pu) else 0.0
        it.moved_pu[i, 0] = cases.narrowing_pu[point, i, 0]
        it.moved_pu[i, 1] = cases.narrowing_pu[point, i, 1] + added
        if eq.kind[i] == PQ:
            it.y_pu[circuit.shunt_entry[i]] += 1j * added


@in_place
@subroutine
def _level_ties(circuit: Circuit, kind: Ints, z: Floats) -> None:
    """Start each tie with no current in it. From any other start, Newton's method diverges."""
    size, y = len(kind), circuit.branch_pu
    for link in range(len(circuit.tie_links)):
        bus, parent, tie = (
            circuit.tie_links[link, 0],
            circuit.tie_links[link, 1],
            circuit.tie_links[link, 2],
        )
        own, mutual = (
            (y[tie, 0], y[tie, 1]) if circuit.ends[tie, 0] == bus else (y[tie, 3], y[tie, 2])
        )
        if own != 0:
            turn = -mutual * own.conjugate()
            z[size + bus] = z[size + parent] * abs(mutual) / abs(own)
            if kind[bus] != REFERENCE:
                z[bus] = z[parent] + atan2(turn.imag, turn.real)


@in_place
@subroutine
def _store(circuit: Circuit, it: Iterate, results: Results, case: int, opened: int) -> None:
    size, v, y, total, charging = len(it.v_pu), it.v_pu, circuit.branch_pu, 0j, 0.0
    for i in range(size):
        results.v_pu[case, i], results.at_limit[case, i] = v[i], it.at_limit[i]
        results.output_pu[case, i] = complex(it.z[2 * size + i], it.z[3 * size + i])
    for branch in range(len(y)):
        for end in range(2):
            near, far = circuit.ends[branch, end], circuit.ends[branch, 1 - end]
            own = y[branch, 3 * end]
            outer = circuit.outer_pu[branch, end] if branch != opened else 0j
            s = v[near] * ((own + outer) * v[near] + y[branch, 1 + end] * v[far]).conjugate()
            results.s_pu[case, end, branch] = s
            total += s
            shunt = own * circuit.charging_share[branch, end] + outer
            charging += shunt.imag * it.z[size + near] ** 2
    results.series_pu[case] = total + 1j * charging
