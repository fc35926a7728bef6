"""PV–PQ switching around pandapower: the kernel's rule, written apart from it as a check."""

from collections.abc import Callable

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.grid.network import Network
from rvsim.numerics.newton import ROUNDS, ROUNDS_TOGETHER

_Q_TOLERANCE_PU = _VM_TOLERANCE_PU = 1e-8

# Solves with the given buses at their limits: voltages, and the regulating units' MVA by bus.
Solve = Callable[[Ints], tuple[Complexes, Complexes] | None]


def held_q_mvar(network: Network, at_limit: Ints, vm_pu: Floats) -> Floats:
    lower, upper = network.q_limits_mvar(vm_pu)
    return np.where(at_limit > 0, upper, np.where(at_limit < 0, lower, 0))


def due_mvar(network: Network, free: Bools, q_mvar: Floats) -> Floats:
    """Return each plant's share at the level of the `free` plants on its target; NaN if none."""
    given, shares = (
        real_sum_by(network.target, part * free, network.size)[network.target]
        for part in (q_mvar, network.q_share)
    )
    return network.q_share * given / np.where(shares > 0, shares, np.nan)


def _switched(
    network: Network,
    tie_root: Ints,
    set_point_pu: Floats,
    at_limit: Ints,
    vm_pu: Floats,
    q_mvar: Floats,
) -> Ints:
    """Return `at_limit` with plants past a limit held at it, and those asked for less released."""
    free, allowed_mvar = network.pv & (at_limit == 0), _Q_TOLERANCE_PU * network.grid.base_mva
    surplus_mvar = q_mvar - due_mvar(network, free, q_mvar)
    past_pu = at_limit * (vm_pu - set_point_pu)[network.target]
    past_set_point = past_pu > _VM_TOLERANCE_PU
    # Across ties, only the plant that is furthest past its set point returns to it.
    own = np.flatnonzero(past_set_point & ~network.sharing)
    own = own[np.argsort(-past_pu[own], kind="stable")]
    past_set_point[np.delete(own, np.unique(tie_root[own], return_index=True)[1])] = False
    released = np.where(
        np.isnan(surplus_mvar), past_set_point, at_limit * surplus_mvar > allowed_mvar
    )
    wanted, (lower, upper) = at_limit * ~released, network.q_limits_mvar(vm_pu)
    wanted[free & (q_mvar > upper + allowed_mvar)] = 1
    wanted[free & (q_mvar < lower - allowed_mvar)] = -1
    return wanted


def switch_pv_pq(
    network: Network, tie_root: Ints, set_point_pu: Floats, at_limit: Ints, solve: Solve
) -> tuple[Complexes, Complexes, Ints] | None:
    """Switch buses between PV and PQ until each holds its set point, or cannot reach it.

    All switch together, which is quick but can cycle. If it does, they switch one at a time.
    """
    seen: set[bytes] = set()
    singly = False
    for round_ in range(ROUNDS):
        if (solved := solve(at_limit)) is None:
            return None
        v_pu, output_mva = solved
        wanted = _switched(network, tie_root, set_point_pu, at_limit, np.abs(v_pu), output_mva.imag)
        wrong = np.flatnonzero(wanted != at_limit)
        if not len(wrong):
            return v_pu, output_mva, at_limit
        if at_limit.tobytes() in seen or round_ == ROUNDS_TOGETHER:
            if singly and round_ != ROUNDS_TOGETHER:
                return None  # no state is consistent: a limit has caused a collapse
            singly, seen = True, set()
        seen.add(at_limit.tobytes())
        if singly:
            wrong = wrong[:1]
        at_limit = at_limit.copy()
        at_limit[wrong] = wanted[wrong]
    return None
