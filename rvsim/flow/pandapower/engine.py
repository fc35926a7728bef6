"""pandapower as a second, independent power flow engine.

It builds its own admittances, finds its own islands and runs its own Newton. Loops around it add
what it lacks or gets wrong: it never releases a generator from a reactive limit, and it mixes up
voltage-dependent loads with whatever else stands on their bus.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints, sum_by
from rvsim.flow.circuit import set_points_pu
from rvsim.flow.newton import Newton
from rvsim.flow.pandapower.equations import BusEquations
from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.flow.pandapower.switching import State, Switching, due_mvar, held_q_mvar
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.q_limits import Sharing
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.flow.solved_state import limits_in_file
from rvsim.flow.ties import TieGroups, overdriven_tie
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.numerics.newton import SOLVED

_TOLERANCE_PU = 1e-9
_ROUNDS = 60
_STEP_PU = 1e-7  # of a voltage, for a slope
_REGULATED_PU = 1e-6  # how closely pandapower must confirm a remote set point, and Mvar shares


class PandapowerFlow:
    """The power flow of one network, by pandapower's equations."""

    def __init__(self, network: Network) -> None:
        self.network = network
        every = np.arange(network.size)
        self.model = PandapowerNet(network, every, every)
        self._has_slack = bool(self.model.net.ext_grid.in_service.any())
        self._converted: tuple[bytes, BusEquations] | None = None
        self._own = PowerFlow(network)
        self._sharing, self.tied = Sharing(network), TieGroups(network)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.network)

    def equations(self, setting: Floats) -> BusEquations:
        """Return the equations with the devices at this setting, at which the net is left too."""
        devices = setting[self.network.system.part["devices"]].tobytes()
        if self._converted is None or self._converted[0] != devices:
            self._converted = devices, BusEquations(self.model, setting)
        return self._converted[1]

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
    ) -> Flow:
        network = self.network
        if not self._has_slack:
            return unsolved(network, injections, "no slack generator is in service")
        if network.balance is None:
            return self._solve(injections, setting, start, q_limits, 0.0)
        # pandapower's own shared slack knows no limits or islands. So its units get fixed shares,
        # at first our solver's, until its external grids have nothing left to make up.
        p_mw = network.dispatch(injections, setting)[0]
        flow = self._own.solve(injections, setting, start, q_limits)
        lossless_mw = injections.load_mva.real.sum(axis=0) - network.by_bus(p_mw)
        given_mw = flow.gen_p_mw if flow.converged else network.balance.given_mw(p_mw, lossless_mw)
        tolerance_mw = 10 * max(_TOLERANCE_PU, self.model.noise_pu) * network.grid.base_mva
        for _ in range(_ROUNDS):
            flow = self._solve(injections, setting, start, q_limits, given_mw - p_mw)
            if not flow.converged or np.abs(flow.gen_p_mw - given_mw).max() < tolerance_mw:
                return flow
            given_mw, start = flow.gen_p_mw, flow.start
        return unsolved(network, injections, "the power flow has no solution")

    def _solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None,
        q_limits: bool,
        shares_mw: Floats | float,
    ) -> Flow:
        """Solve with `shares_mw` added to the units' dispatch, and the rest at the references."""
        network, case = self.network, _Case(self, injections, setting, q_limits)
        case.p_mw = case.p_mw + shares_mw
        switching = Switching(network, self.tied.root, case.set_point_pu, case.p_mw, case.solve)
        for v_pu, at_limit in case.starts(start):
            if q_limits:
                solved = switching.run(at_limit, v_pu)
            else:
                free = case.solve(0 * at_limit, v_pu)
                solved = State(*free, 0 * at_limit) if free else None
            if solved is not None:
                p_mw, q_mvar = network.dispatch(injections, setting, np.abs(solved[0]), q_limits)
                solved.output_mva[:] += network.by_bus(case.p_mw - p_mw)
                return self._result(case.equations, injections, p_mw, q_mvar, *solved)
        limited = " within the generators' reactive limits" if case.ever_solved else ""
        return unsolved(network, injections, f"the power flow has no solution{limited}")

    def _result(
        self,
        equations: BusEquations,
        injections: Injections,
        p_mw: Floats,
        q_mvar: Floats,
        v_pu: Complexes,
        output_mva: Complexes,
        at_limit: Ints,
    ) -> Flow:
        s_from_mva, s_to_mva = equations.flows_mva(v_pu)
        if reason := overdriven_tie(self.network, s_from_mva):
            return unsolved(self.network, injections, reason)
        gen_p_mw, gen_q_mvar = self._sharing.by_unit(p_mw, q_mvar, output_mva, v_pu)
        cut_off = self.network.grid.buses.in_service & np.isnan(v_pu)
        demand_mw = injections.load_mva.real.sum(axis=0)
        return Flow(
            converged=True,
            v_pu=v_pu,
            at_limit=at_limit,
            gen_p_mw=gen_p_mw,
            gen_q_mvar=gen_q_mvar,
            s_from_mva=s_from_mva,
            s_to_mva=s_to_mva,
            loss_mw=float((s_from_mva + s_to_mva).real.sum()),
            unserved_mw=float(demand_mw[cut_off & (demand_mw > 0)].sum()),
        )


class _Case:
    """One call of the engine."""

    def __init__(
        self, engine: PandapowerFlow, injections: Injections, setting: Floats, q_limits: bool
    ) -> None:
        self._engine, self._network, self._model = engine, engine.network, engine.model
        self._injections, self._setting, self._q_limits = injections, setting, q_limits
        self.p_mw, self._q_mvar = self._network.dispatch(injections, setting, None, q_limits)
        self.set_point_pu, self.ever_solved = set_points_pu(self._network.system, setting), False
        self.equations = engine.equations(setting)
        self._diverged = set[bytes]()

    def starts(self, start: FlowStart | None) -> Iterator[tuple[Complexes, Ints]]:
        """Yield the starts to try. A flat one is last: behind a large phase shift it misleads."""
        network, buses = self._network, self._network.grid.buses
        if start is not None and not np.isnan(start.v_pu[network.live]).any():
            yield start.v_pu, start.at_limit * network.pv
        cold = self._engine.tied.first_limits(self._setting, self.set_point_pu)
        vm_pu = np.where(buses.vm_start_pu > 0.5, buses.vm_start_pu, 1.0)
        from_file = vm_pu * np.exp(1j * np.deg2rad(buses.va_start_deg))
        flat = len(set(buses.va_start_deg[network.live & ~network.regulated])) <= 1
        if (as_solved := limits_in_file(network.grid)[0] * network.pv).any():
            yield from_file, np.where(as_solved, as_solved, cold)
        if not flat:
            yield from_file, cold
        self._model.set_units(self.p_mw, self._q_mvar, np.ones(network.size))
        self._model.set_loads(self._injections.load_mva.sum(axis=0))
        usual_pu = self.set_point_pu[network.controlled].mean()  # as in runpp
        yield usual_pu * np.exp(1j * np.deg2rad(self._model.dc_angles_deg())), cold
        if flat:
            yield from_file, cold

    def solve(self, at_limit: Ints, v_pu: Complexes) -> tuple[Complexes, Complexes] | None:
        """Return the voltages, and each plant's MVA beyond its dispatch."""
        # Most starts lead to the same states, and a collapse takes long to find out.
        if (key := at_limit.tobytes() + (v_pu.round(5) + 0).tobytes()) in self._diverged:
            return None
        if (solved := self._solve(at_limit, v_pu)) is None:
            self._diverged.add(key)
        return solved

    def _solve(self, at_limit: Ints, v_pu: Complexes) -> tuple[Complexes, Complexes] | None:
        network, terminal_pu = self._network, self.set_point_pu
        v_pu = np.where(np.isnan(v_pu), 1, v_pu)
        remote = network.sharing & (at_limit == 0)
        guided = remote.any() or network.system.inverter_table.q_of_v.any()
        if guided and (proposed_pu := self._proposal(v_pu, at_limit)) is not None:
            v_pu, terminal_pu = proposed_pu, np.where(remote, np.abs(proposed_pu), terminal_pu)
        elif remote.any():
            return None
        else:
            v_pu = self._engine.tied.levelled(v_pu, self._setting, terminal_pu, at_limit)
        if (solved := self._run(v_pu, at_limit, terminal_pu)) is None:
            return None
        solved_pu, output_mva = solved
        vm_pu = np.abs(solved_pu)
        output_mva += 1j * held_q_mvar(network, at_limit, vm_pu, self.p_mw)
        unshared_pu = (
            output_mva.imag - due_mvar(network, remote, output_mva.imag)
        ) / network.grid.base_mva
        errors_pu = np.append(
            unshared_pu[remote], (vm_pu - self.set_point_pu)[network.target[remote]]
        )
        if (np.abs(errors_pu) > max(_REGULATED_PU, 10 * self._model.noise_pu)).any():
            return None
        self.ever_solved = True
        return solved_pu, output_mva

    def _proposal(self, v_pu: Complexes, at_limit: Ints) -> Complexes | None:
        """Return our own solver's voltages, as a start on the right piece of each Q(U) curve.

        pandapower's generators hold only their own bus, so those that regulate remotely take their
        set points from it too. pandapower's solution must then hold the remote bus.
        """
        newton, setting = self._engine.newton, self._setting
        inputs = newton.inputs(self._injections, setting, self.p_mw, self._q_mvar)
        inputs = inputs._replace(room_pu=np.zeros_like(inputs.room_pu))  # the shares are fixed
        options = newton.options(_TOLERANCE_PU / 100, q_limits=False, warm=False)
        results = newton.solve_one(inputs, setting, newton.point(v_pu), at_limit, options)
        return results.v_pu[0] if results.status[0] == SOLVED else None

    def _varying_mva(self, vm_pu: Floats, at_limit: Ints) -> Complexes:
        """Return what constant currents, Q(U) curves and plants at a limit draw at each bus."""
        network = self._network
        q_mvar = network.dispatch(self._injections, self._setting, vm_pu, self._q_limits)[1]
        given_mvar = network.by_bus(q_mvar - self._q_mvar)
        given_mvar += held_q_mvar(network, at_limit, vm_pu, self.p_mw)
        return (self._injections.load_mva[1] * vm_pu - 1j * given_mvar) * network.live

    def _run(
        self, v_pu: Complexes, at_limit: Ints, terminal_pu: Floats
    ) -> tuple[Complexes, Complexes] | None:
        """Run pandapower until the varying draw is right.

        That draw is given as a power and an impedance with its value and slope at the last
        voltage. This is Newton's method, and is damped when it circles round a curve's corner.
        """
        network, (power_mva, _, impedance_mva) = self._network, self._injections.load_mva
        tolerance_pu = max(_TOLERANCE_PU, self._model.noise_pu)
        given_mva = sum_by(network.grid.generators.bus, self.p_mw + 1j * self._q_mvar, network.size)
        holding = network.regulated & (at_limit == 0)
        holding[network.infeed] = True
        around_pu, damping, least_mva = np.abs(v_pu), 1.0, np.inf
        for _ in range(_ROUNDS):
            drawn_mva = self._varying_mva(around_pu, at_limit)
            slope_mva = (self._varying_mva(around_pu + _STEP_PU, at_limit) - drawn_mva) / _STEP_PU
            shunt_mva = slope_mva / (2 * around_pu)
            rest_mva = drawn_mva - shunt_mva * around_pu**2
            va_rad = np.angle(v_pu)
            va_rad[network.reference] = np.deg2rad(network.grid.buses.va_start_deg)[
                network.reference
            ]
            start_pu = np.where(holding, terminal_pu, np.abs(v_pu)) * np.exp(1j * va_rad)
            solved = self.equations.solve(
                given_mva - power_mva - rest_mva,
                impedance_mva + shunt_mva,
                holding,
                start_pu,
                tolerance_pu,
            )
            if solved is None:
                return None
            v_pu = np.where(np.isnan(solved[0]), 1, solved[0])
            vm_pu = np.abs(v_pu)
            error_mva = np.abs(
                self._varying_mva(vm_pu, at_limit) - rest_mva - shunt_mva * vm_pu**2
            ).max()
            if error_mva <= tolerance_pu * network.grid.base_mva:
                return solved
            damping = 1.0 if error_mva < least_mva / 2 else max(damping / 2, 1 / 16)
            around_pu, least_mva = (
                around_pu + damping * (vm_pu - around_pu),
                min(least_mva, error_mva),
            )
        return None
