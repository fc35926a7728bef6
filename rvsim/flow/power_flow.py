"""The power flow: its starts, Newton's method within reactive limits, and the result."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.newton import Newton
from rvsim.flow.q_limits import Sharing, held_q_mvar, switch_pv_pq, switched_limits
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.flow.ties import TieGroups, overdriven_tie
from rvsim.grid.injections import Injections
from rvsim.grid.network import Admittances, Network

_TOLERANCE_PU = 1e-9
# From a warm start, units switch before Newton has converged, for this many rounds.
_EARLY_ROUNDS = 6
# Newton can land on the lower half of the PV curve. Such a result is no operating point.
_LOWEST_VM_PU = 0.3


class PowerFlow:
    """Solves one network for any injections and setting. Not for use by two threads at once."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._sharing, self._tied = Sharing(network), TieGroups(network)
        self._ybus = network.ybus(network.unit_branch_pu, network.fixed_shunt_pu)
        self._movable = network.live.copy()
        self._movable[network.slack] = False
        self._newton = Newton(self._ybus, self._movable)
        self._slack_turn = np.exp(1j * np.deg2rad(network.grid.buses.va_start_deg[network.slack]))
        # Ties leave rounding noise in the mismatch. Their least reactance bounds it.
        largest_pu = np.abs(self._ybus.data).max(initial=0.0)
        self._tolerance_pu = max(_TOLERANCE_PU, 4e-15 * largest_pu)

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
    ) -> Flow:
        network = self.network
        if not len(network.slack):
            return unsolved(network, injections, "no slack generator is in service")
        hour = _Hour(self, injections, setting)
        free = np.zeros(network.size, np.int64)
        cold = self._tied.first_limits(setting, hour.set_point_pu)
        for v_pu, at_limit in self._starts(hour, start, cold):
            hour.v_pu = v_pu
            hour.early_rounds = _EARLY_ROUNDS if q_limits and at_limit is not cold else 0
            if q_limits:
                solved = switch_pv_pq(network, hour.set_point_pu, at_limit, hour.solve)
            else:
                solved = (*once, free) if (once := hour.solve(free)) else None
            if solved is not None:
                return self._result(hour, injections, *solved)
        limited = " within the generators' reactive limits" if hour.ever_solved else ""
        return unsolved(network, injections, f"the power flow has no solution{limited}")

    def _starts(
        self, hour: "_Hour", start: FlowStart | None, free: Ints
    ) -> Iterator[tuple[Complexes, Ints]]:
        """The warm start, the file's voltages unless they are flat, then a DC power flow."""
        network, buses = self.network, self.network.grid.buses
        if start is not None and not np.isnan(start.v_pu[network.live]).any():
            yield np.where(network.live, start.v_pu, 1), start.at_limit * network.pv
        vm_pu = np.where(buses.vm_start_pu > _LOWEST_VM_PU, buses.vm_start_pu, 1.0)
        from_file = vm_pu * np.exp(1j * np.deg2rad(buses.va_start_deg))
        flat = len(np.unique(buses.va_start_deg[self._movable])) <= 1
        if not flat:
            yield from_file, free
        if (va_rad := self._dc_angles(hour.s_pu.real)) is not None:
            yield hour.set_point_pu[network.regulated].mean() * np.exp(1j * va_rad), free
        if flat:
            yield from_file, free

    def _dc_angles(self, p_pu: Floats) -> Floats | None:
        network, branches = self.network, self.network.grid.branches
        live, movable, size = network.live_branches, self._movable, network.size
        f, t = branches.from_bus[live], branches.to_bus[live]
        z_pu = network.ties.z_pu[live]
        b_pu = np.where(z_pu.imag < 0, -1, 1) / np.abs(z_pu)
        ends = (np.concatenate([f, f, t, t]), np.concatenate([f, t, f, t]))
        matrix = coo_matrix(
            (np.concatenate([b_pu, -b_pu, -b_pu, b_pu]), ends), (size, size)
        ).tocsc()
        shifted = b_pu * np.deg2rad(branches.shift_deg[live])
        va_rad = np.where(movable, 0, np.deg2rad(network.grid.buses.va_start_deg))
        p_pu = (
            p_pu + np.bincount(f, shifted, size) - np.bincount(t, shifted, size) - matrix @ va_rad
        )
        if movable.any():
            try:
                va_rad[movable] = splu(matrix[movable][:, movable]).solve(p_pu[movable])
            except RuntimeError:
                return None
        return va_rad

    def _result(
        self,
        hour: "_Hour",
        injections: Injections,
        v_pu: Complexes,
        output_mva: Complexes,
        at_limit: Ints,
    ) -> Flow:
        network, grid, y_pu = self.network, self.network.grid, hour.admittances.branch_pu
        v_from, v_to = v_pu[grid.branches.from_bus], v_pu[grid.branches.to_bus]
        s_from_mva = grid.base_mva * v_from * (y_pu[0] * v_from + y_pu[1] * v_to).conj()
        s_to_mva = grid.base_mva * v_to * (y_pu[2] * v_from + y_pu[3] * v_to).conj()
        if reason := overdriven_tie(network, s_from_mva):
            return unsolved(network, injections, reason)
        gen_p_mw, gen_q_mvar = self._sharing.by_unit(hour.p_mw, hour.q_mvar, output_mva)
        return Flow(
            converged=True,
            v_pu=np.where(network.live, v_pu, np.nan),
            at_limit=at_limit,
            gen_p_mw=gen_p_mw,
            gen_q_mvar=gen_q_mvar,
            s_from_mva=s_from_mva,
            s_to_mva=s_to_mva,
            loss_mw=float((s_from_mva.real + s_to_mva.real).sum()),
            unserved_mw=network.unserved_mw(injections),
        )


class _Hour:
    """One call's injections in the solver's terms, and its latest voltages."""

    v_pu: Complexes
    early_rounds: int

    def __init__(self, flow: PowerFlow, injections: Injections, setting: Floats) -> None:
        network = flow.network
        self._flow, self._base_mva = flow, network.grid.base_mva
        self.ever_solved, self._setting = False, setting
        self.admittances: Admittances = network.admittances(setting)
        self.p_mw, self.q_mvar = network.dispatch(injections, setting)
        power_pu, current_pu, impedance_pu = injections.load_mva / self._base_mva
        given_mva = network.by_bus(self.p_mw) + 1j * network.by_bus(self.q_mvar)
        self.s_pu = given_mva / self._base_mva - power_pu
        self._current_pu = current_pu if current_pu.any() else None
        self.set_point_pu = np.ones(network.size)
        self.set_point_pu[network.system.vm_buses] = setting[network.system.part["vm"]]
        shunt_pu = self.admittances.shunt_pu + impedance_pu.conj()
        flow._ybus.data = network.ybus_entries(self.admittances.branch_pu, shunt_pu)

    def solve(self, at_limit: Ints) -> tuple[Complexes, Complexes] | None:
        flow, network = self._flow, self._flow.network
        holding = network.pv & (at_limit == 0)
        held_pu = 1j * held_q_mvar(network, at_limit) / self._base_mva
        v_pu = np.where(holding, self.v_pu * (self.set_point_pu / np.abs(self.v_pu)), self.v_pu)
        v_pu[network.slack] = self.set_point_pu[network.slack] * flow._slack_turn
        v_pu = flow._tied.levelled(v_pu, self._setting, self.set_point_pu, at_limit)

        def will_switch(v_pu: Complexes, s_pu: Complexes) -> bool:
            q_mvar = s_pu.imag * self._base_mva
            due = switched_limits(network, self.set_point_pu, at_limit, v_pu, q_mvar)
            return bool((due != at_limit).any())

        self.early_rounds -= 1
        solved = flow._newton.solve(
            v_pu,
            self.s_pu + held_pu,
            self._current_pu,
            holding,
            flow._tolerance_pu,
            will_switch if self.early_rounds >= 0 else None,
        )
        if solved is None or np.abs(solved[0]).min() <= _LOWEST_VM_PU:
            return None
        self.v_pu, self.ever_solved = solved[0], True
        return self.v_pu, (solved[1] + held_pu) * self._base_mva
