"""PV–PQ switching around pandapower: the kernel's rule, written apart from it as a check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.flow.solved_state import limits_in_file, without_range
from rvsim.grid.network import Network
from rvsim.numerics.switching import RETREATS, ROUNDS, ROUNDS_TOGETHER

_Q_TOLERANCE_PU = _VM_TOLERANCE_PU = 1e-8

# Solves with the given buses at their limits, from a start: voltages, and each plant's MVA.
Solve = Callable[[Ints, Complexes], tuple[Complexes, Complexes] | None]


class State(NamedTuple):
    """A solved power flow, with the plants that are at a reactive limit."""

    v_pu: Complexes
    output_mva: Complexes
    at_limit: Ints


def held_q_mvar(network: Network, at_limit: Ints, vm_pu: Floats, p_mw: Floats) -> Floats:
    lower, upper = network.q_limits_mvar(vm_pu, p_mw)
    return np.where(at_limit > 0, upper, np.where(at_limit < 0, lower, 0))


def due_mvar(network: Network, free: Bools, q_mvar: Floats) -> Floats:
    """Return each plant's share at the level of the `free` plants on its target; NaN if none."""
    given, shares = (
        real_sum_by(network.target, part * free, network.size)[network.target]
        for part in (q_mvar, network.q_share)
    )
    return network.q_share * given / np.where(shares > 0, shares, np.nan)


class Switching:
    """Switches buses between PV and PQ until each holds its set point, or cannot reach it."""

    def __init__(
        self, network: Network, tie_root: Ints, set_point_pu: Floats, p_mw: Floats, solve: Solve
    ) -> None:
        self._network, self._tie_root, self._set_point_pu = network, tie_root, set_point_pu
        self._p_mw, self._solve, self._fixed = p_mw, solve, without_range(network, p_mw)
        self._kept: State | None = None  # the first with every plant within its limits

    def run(self, at_limit: Ints, v_pu: Complexes) -> State | None:
        self._kept, at_limit = None, np.where(self._fixed, -1, at_limit)
        self._last = at_limit, v_pu
        for _ in range(1 + RETREATS):
            if (found := self._switch(at_limit, v_pu, releasing=True)) or self._kept:
                return found or (self._kept and self._settle(self._kept))
            at_limit, v_pu = self._last  # with which it failed
            if not (absorbing := (at_limit < 0) & ~self._fixed).any():
                break
            at_limit = at_limit * ~absorbing
        return None

    def _switch(self, at_limit: Ints, v_pu: Complexes, releasing: bool) -> State | None:
        """All switch together, which is quick but can cycle. If it does, they switch one by one."""
        seen, singly = set[bytes](), False
        for round_ in range(ROUNDS):
            self._last = at_limit, v_pu
            if (solved := self._solve(at_limit, v_pu)) is None:
                return None
            v_pu, output_mva = solved
            below = (np.abs(v_pu) < self._set_point_pu)[self._network.target]
            at_limit = np.where(self._fixed, 2 * below - 1, at_limit)
            wanted = self._wanted(state := State(v_pu, output_mva, at_limit))
            wrong = np.flatnonzero((wanted != at_limit) & (releasing | (at_limit == 0)))
            if not len(wrong):
                return state
            if self._kept is None and at_limit[wrong].all():
                self._kept = state
            if at_limit.tobytes() in seen or round_ == ROUNDS_TOGETHER:
                too_many = self._kept is not None and len(wrong) > ROUNDS_TOGETHER
                if (singly or too_many) and round_ != ROUNDS_TOGETHER:
                    return None
                singly, seen = True, set()
            seen.add(at_limit.tobytes())
            wrong, at_limit = wrong[:1] if singly else wrong, at_limit.copy()
            at_limit[wrong] = wanted[wrong]
        return None

    def _settle(self, state: State) -> State | None:
        """Try the releases again, and lock each plant that comes back to its limit."""
        locked = np.zeros(self._network.size, bool)
        for _ in range(ROUNDS_TOGETHER):
            if not (freed := (self._wanted(state) != state.at_limit) & ~locked).any():
                break
            found = self._switch(state.at_limit * ~freed, state.v_pu, releasing=False)
            back = freed & (found.at_limit == state.at_limit) if found else freed
            locked |= back
            state = found if found and not back.any() else state
        asking = self._wanted(state) != state.at_limit
        if (asking & (state.at_limit > 0) & ~limits_in_file(self._network.grid)[1]).any():
            return None  # a limit has caused a collapse
        return state

    def _wanted(self, state: State) -> Ints:
        """Return `at_limit` with plants past a limit held at it, and those asked for less freed."""
        network, at_limit = self._network, state.at_limit
        vm_pu, q_mvar = np.abs(state.v_pu), state.output_mva.imag
        free, allowed_mvar = network.pv & (at_limit == 0), _Q_TOLERANCE_PU * network.grid.base_mva
        surplus_mvar = q_mvar - due_mvar(network, free, q_mvar)
        past_pu = at_limit * (vm_pu - self._set_point_pu)[network.target]
        past = past_pu > _VM_TOLERANCE_PU
        # Across ties, only the plant that is furthest past its set point returns to it.
        own = np.flatnonzero(past & ~network.sharing)
        own = own[np.argsort(-past_pu[own], kind="stable")]
        past[np.delete(own, np.unique(self._tie_root[own], return_index=True)[1])] = False
        released = np.where(np.isnan(surplus_mvar), past, at_limit * surplus_mvar > allowed_mvar)
        wanted = at_limit * (~released | self._fixed)
        lower, upper = network.q_limits_mvar(vm_pu, self._p_mw)
        wanted[free & (q_mvar > upper + allowed_mvar)] = 1
        wanted[free & (q_mvar < lower - allowed_mvar)] = -1
        return wanted
