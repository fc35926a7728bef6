"""The power flow: its starts, Newton's method within reactive limits, and the result."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.newton import LOWEST_VM_PU, Inputs, Newton
from rvsim.flow.q_limits import Sharing
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.flow.solved_state import limits_in_file, without_range
from rvsim.flow.ties import overdriven_tie
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.numerics.newton import FAILED_AT_LIMITS, SOLVED, Options
from rvsim.numerics.power_flow import Results

TOLERANCE_PU = 1e-9
_CURVE_ROUNDS = 30
_HOMOTOPY_BUSES, _HOMOTOPY_FLOWS, _LEAST_HOMOTOPY_STEP = 1000, 40, 1 / 200


class PowerFlow:
    """Solves one network for any injections and setting. Not for use by two threads at once."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.network)

    @cached_property
    def _sharing(self) -> Sharing:
        return Sharing(self.network)

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
        homotopy: bool = True,  # of no use where `start` was solved at this very setting
    ) -> Flow:
        flow = self._solve(injections, setting, start, q_limits)
        if flow.converged or not homotopy or self.network.size <= _HOMOTOPY_BUSES:
            return flow
        near = self._homotopy(injections, setting)
        return flow if near is None else self._solve(injections, setting, near, q_limits, 1)

    def _homotopy(self, injections: Injections, setting: Floats) -> FlowStart | None:
        """Return a start found by moving the controls from the file's setting a little at a time.

        When thousands of taps and set points move at once, Newton's method can miss the solution.
        """
        initial = self.network.system.initial
        away = np.nan_to_num(initial - setting)
        start = self._solve(injections, setting + away, None, False).start if away.any() else None
        left, step = 1.0, 0.125
        for _ in range(_HOMOTOPY_FLOWS):
            if start is None or not left or step < _LEAST_HOMOTOPY_STEP:
                break
            trial = max(left - step, 0.0)
            if found := self._solve(injections, setting + trial * away, start, False).start:
                start, left, step = found, trial, 1.5 * step
            else:
                step /= 3
        return None if left else start

    def _solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None,
        q_limits: bool,
        most_starts: int | None = None,
    ) -> Flow:
        network, newton, limited = self.network, self._newton, ""
        if not len(network.infeed):
            return unsolved(network, injections, "no slack generator is in service")
        p_mw, q_mvar = network.dispatch(injections, setting, q_limits=q_limits)
        inputs = newton.inputs(injections, setting, p_mw, q_mvar)
        if curved := network.balance and network.balance.curved:
            inputs = self._on_curves(inputs, p_mw, inputs.load_pu.real.sum(axis=0))
        starts = self._starts(inputs, setting, start, p_mw, q_limits)
        for z, at_limit, warm in islice(starts, most_starts):
            options = newton.options(TOLERANCE_PU, q_limits, warm)
            results = newton.solve_one(
                inputs, setting, z, at_limit if q_limits else 0 * at_limit, options
            )
            if curved:
                results = self._follow_curves(inputs, setting, p_mw, results, options)
            if results.status[0] == SOLVED:
                if len(inputs.capability_pu):
                    vm_pu = np.abs(results.v_pu[0])
                    q_mvar = network.dispatch(injections, setting, vm_pu, q_limits)[1]
                return self._result(injections, p_mw, q_mvar, results)
            if results.status[0] == FAILED_AT_LIMITS:
                limited = " within the generators' reactive limits"
        return unsolved(network, injections, f"the power flow has no solution{limited}")

    def _on_curves(self, inputs: Inputs, p_mw: Floats, needed_pu: Floats) -> Inputs:
        """Return `inputs` with the reactive limits of units that give their share of the MW."""
        assert self.network.balance
        given_mw = self.network.balance.given_mw(p_mw, needed_pu * self.network.grid.base_mva)
        return inputs._replace(narrowing_pu=self._newton.narrowing_pu(given_mw))

    def _follow_curves(
        self, inputs: Inputs, setting: Floats, p_mw: Floats, results: Results, options: Options
    ) -> Results:
        """Solve again until the shares of the MW no longer move a capability curve's limits."""
        newton = self._newton
        for _ in range(_CURVE_ROUNDS):
            if results.status[0] != SOLVED:
                return results
            before, inputs = inputs, self._on_curves(inputs, p_mw, results.output_pu[0].real)
            if np.abs(inputs.narrowing_pu - before.narrowing_pu).max() < TOLERANCE_PU:
                return results
            z = newton.iterate.z.copy()
            results = newton.solve_one(inputs, setting, z, results.at_limit[0], options)
        return results._replace(status=np.array([FAILED_AT_LIMITS]))

    def _starts(
        self, inputs: Inputs, setting: Floats, start: FlowStart | None, p_mw: Floats, q_limits: bool
    ) -> Iterator[tuple[Floats, Ints, bool]]:
        """Yield each start to try: its point, its limits, and whether it is warm."""
        network, newton = self.network, self._newton
        if start is not None:  # it fails at once if a bus that it lacks has since been supplied
            yield newton.point(start.v_pu), start.at_limit * network.pv, True
        at_limit = newton.tied.first_limits(setting, inputs.set_point_pu)
        fixed = without_range(network, p_mw) & q_limits
        as_solved = limits_in_file(network.grid)[0] * (network.pv & q_limits)
        for k, v_pu in enumerate(self._cold_voltages(inputs, p_mw)):
            for limited in (as_solved, 0 * at_limit)[int(k > 0 or not as_solved.any()) :]:
                limited = np.where(fixed, -1, limited)
                holding = network.regulated & ~network.sharing & (limited == 0)
                vm_pu = np.where(holding, inputs.set_point_pu, np.abs(v_pu))
                z = newton.point(vm_pu * np.exp(1j * np.angle(v_pu)))
                yield z, np.where(limited, limited, at_limit), False

    def _cold_voltages(self, inputs: Inputs, p_mw: Floats) -> Iterator[Complexes]:
        """Yield the file's voltages and a DC power flow's, the file's last if they are flat."""
        network, buses = self.network, self.network.grid.buses
        movable = network.live.copy()
        movable[network.reference] = False
        vm_pu = np.where(buses.vm_start_pu > LOWEST_VM_PU, buses.vm_start_pu, 1.0)
        from_file = vm_pu * np.exp(1j * np.deg2rad(buses.va_start_deg))
        flat = len(np.unique(buses.va_start_deg[movable])) <= 1
        if not flat:
            yield from_file
        p_pu, base_mva = -inputs.load_pu[0].real, network.grid.base_mva
        if network.balance:
            p_pu = -inputs.load_pu.real.sum(axis=0)
            given_mw = network.balance.given_mw(p_mw, -p_pu * base_mva)
            p_pu += network.by_bus(given_mw - p_mw) / base_mva
        if (va_rad := self._dc_angles(p_pu, movable)) is not None:
            yield inputs.set_point_pu[network.controlled].mean() * np.exp(1j * va_rad)
        if flat:
            yield from_file

    def _dc_angles(self, p_pu: Floats, movable: Bools) -> Floats | None:
        network, branches = self.network, self.network.grid.branches
        live, size = network.live_branches, network.size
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
        self, injections: Injections, p_mw: Floats, q_mvar: Floats, results: Results
    ) -> Flow:
        network, base_mva, v_pu = self.network, self.network.grid.base_mva, results.v_pu[0]
        s_from_mva, s_to_mva = results.s_pu[0] * base_mva
        if reason := overdriven_tie(network, s_from_mva):
            return unsolved(network, injections, reason)
        output_mva = results.output_pu[0] * base_mva
        gen_p_mw, gen_q_mvar = self._sharing.by_unit(p_mw, q_mvar, output_mva, v_pu)
        return Flow(
            converged=True,
            v_pu=np.where(network.live, v_pu, np.nan),
            at_limit=results.at_limit[0],
            gen_p_mw=gen_p_mw,
            gen_q_mvar=gen_q_mvar,
            s_from_mva=s_from_mva,
            s_to_mva=s_to_mva,
            loss_mw=float(results.series_pu[0].real) * base_mva,
            unserved_mw=network.unserved_mw(injections),
        )
