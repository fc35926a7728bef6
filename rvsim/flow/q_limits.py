"""Generators' reactive limits: PV–PQ switching, and sharing a bus's output among its units."""

from collections.abc import Callable

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.network import Network

_Q_TOLERANCE_MVAR = 1e-6
_VM_TOLERANCE_PU = 1e-8
_ROUNDS_TOGETHER = 30
_ROUNDS = 200

# Solves with the given buses at their limits: voltages, and the regulating units' MVA by bus.
Solve = Callable[[Ints], tuple[Complexes, Complexes] | None]


def held_q_mvar(network: Network, at_limit: Ints) -> Floats:
    return np.where(at_limit > 0, network.q_max_mvar, np.where(at_limit < 0, network.q_min_mvar, 0))


def switched_limits(
    network: Network, set_point_pu: Floats, at_limit: Ints, v_pu: Complexes, q_mvar: Floats
) -> Ints:
    """Return `at_limit` with PV buses past a limit made PQ, and those past their set point PV."""
    free = network.pv & (at_limit == 0)
    due = at_limit * (at_limit * (np.abs(v_pu) - set_point_pu) <= _VM_TOLERANCE_PU)
    due[free & (q_mvar > network.q_max_mvar + _Q_TOLERANCE_MVAR)] = 1
    due[free & (q_mvar < network.q_min_mvar - _Q_TOLERANCE_MVAR)] = -1
    return due


def switch_pv_pq(
    network: Network, set_point_pu: Floats, at_limit: Ints, solve: Solve
) -> tuple[Complexes, Complexes, Ints] | None:
    """Switch buses between PV and PQ until each holds its set point, or cannot reach it.

    All switch together, which is quick but can cycle. If it does, they switch one at a time.
    """
    seen: set[bytes] = set()
    singly = False
    for round_ in range(_ROUNDS):
        solved = solve(at_limit)
        if solved is None:
            return None
        v_pu, output_mva = solved
        wanted = switched_limits(network, set_point_pu, at_limit, v_pu, output_mva.imag)
        wrong = np.flatnonzero(wanted != at_limit)
        if not len(wrong):
            return v_pu, output_mva, at_limit
        if at_limit.tobytes() in seen or round_ == _ROUNDS_TOGETHER:
            if singly and round_ != _ROUNDS_TOGETHER:
                return None  # no state is consistent: a limit has caused a collapse
            singly, seen = True, set()
        seen.add(at_limit.tobytes())
        if singly:
            wrong = wrong[:1]
        at_limit = at_limit.copy()
        at_limit[wrong] = wanted[wrong]
    return None


class Sharing:
    """Splits a bus's output among its regulating units.

    Each gives the same fraction of its Mvar range, as in MATPOWER. Where a range is unbounded,
    the bounded units stay nearest to zero and the others share the rest. Slacks share MW evenly.
    """

    def __init__(self, network: Network) -> None:
        units, on = network.grid.generators, network.regulating
        self._bus, self._network = units.bus, network
        unbounded = on & ~(np.isfinite(units.q_min_mvar) & np.isfinite(units.q_max_mvar))
        beside_unbounded = network.by_bus(unbounded)[units.bus] > 0
        floor = np.where(
            beside_unbounded, np.clip(0, units.q_min_mvar, units.q_max_mvar), units.q_min_mvar
        )
        self._floor_mvar = np.where(on, floor, 0.0)
        self._bus_floor_mvar = network.by_bus(self._floor_mvar)
        span = np.where(on & ~beside_unbounded, units.q_max_mvar - self._floor_mvar, unbounded)
        self._q_share = self._shares(np.where(network.by_bus(span)[units.bus] > 0, span, on))
        self._p_share = self._shares((on & units.slack).astype(float))

    def _shares(self, weight: Floats) -> Floats:
        total = self._network.by_bus(weight)[self._bus]
        return weight / np.where(total > 0, total, 1)

    def by_unit(self, p_mw: Floats, q_mvar: Floats, output_mva: Complexes) -> tuple[Floats, Floats]:
        """Add `output_mva`, what each bus gave beyond its dispatch, to the units' dispatch."""
        rest_mvar = (output_mva.imag - self._bus_floor_mvar)[self._bus]
        return (
            p_mw + self._p_share * output_mva.real[self._bus],
            q_mvar + self._floor_mvar + self._q_share * rest_mvar,
        )
