"""pandapower as a second, independent power flow engine.

It builds its own admittances, finds its own islands and runs its own Newton. Two of its faults
are worked around: it never releases a generator from a reactive limit, and it mixes
up voltage-dependent loads with whatever else stands on their bus.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.circuit import set_points_pu
from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.flow.q_limits import Sharing, held_q_mvar, switch_pv_pq
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.flow.ties import TieGroups, overdriven_tie
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

_TOLERANCE_PU = 1e-9
_ITERATIONS = 25
_CURRENT_ROUNDS = 20

Start = dict[str, Any]  # the arguments of `runpp` that say where it starts


class PandapowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network
        every = np.arange(network.size)
        self._model = PandapowerNet(network, every, every)
        self._impedance_loads = pp.create_shunts(self._model.net, every, q_mvar=0.0)
        # Not enforced. Its default of 1e9 would cost nine digits when it shares out a bus's Mvar.
        self._model.net.gen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
        self._sharing, self._tied = Sharing(network), TieGroups(network)
        self._tolerance_pu = max(_TOLERANCE_PU, self._model.noise_pu)

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
    ) -> Flow:
        network, model = self.network, self._model
        if not model.net.ext_grid.in_service.any():
            return unsolved(network, injections, "no slack generator is in service")
        p_mw, q_mvar = network.dispatch(injections, setting)
        set_point_pu = set_points_pu(network.system, setting)
        model.set_devices(setting)
        model.set_units(p_mw, q_mvar, set_point_pu)
        regulated_mw = network.by_bus(p_mw * network.grid.generators.regulates)
        guess: Start = {}
        ever_solved = False

        def once(at_limit: Ints) -> tuple[Complexes, Complexes] | None:
            nonlocal guess, ever_solved
            held_mva = regulated_mw * (at_limit != 0) + 1j * held_q_mvar(network, at_limit)
            if len(self._tied.links):
                guess = self._from(
                    self._tied.levelled(
                        self._voltages(guess, injections), setting, set_point_pu, at_limit
                    )
                )
            v_pu = self._run(injections, at_limit, held_mva, guess)
            if v_pu is None:
                return None
            guess, ever_solved = self._from(v_pu), True
            return v_pu, model.regulated_mva() + held_mva - regulated_mw

        for guess, at_limit in self._starts(start, setting, set_point_pu):  # noqa: B007
            if q_limits:
                solved = switch_pv_pq(network, set_point_pu, at_limit, once)
            else:
                solved = (*free, 0 * at_limit) if (free := once(0 * at_limit)) else None
            if solved is not None:
                return self._result(injections, p_mw, q_mvar, *solved)
        limited = " within the generators' reactive limits" if ever_solved else ""
        return unsolved(network, injections, f"the power flow has no solution{limited}")

    def _starts(
        self, start: FlowStart | None, setting: Floats, set_point_pu: Floats
    ) -> Iterator[tuple[Start, Ints]]:
        """Yield the starts to try. A flat one is last: behind a large phase shift it misleads."""
        network, buses = self.network, self.network.grid.buses
        cold = self._tied.first_limits(setting, set_point_pu)
        if start is not None and not np.isnan(start.v_pu[network.live]).any():
            yield self._from(start.v_pu), start.at_limit * network.pv
        vm_pu = np.where(buses.vm_start_pu > 0.5, buses.vm_start_pu, 1.0)
        from_file = self._from(vm_pu * np.exp(1j * np.deg2rad(buses.va_start_deg)))
        usual_pu = np.full(network.size, set_point_pu[network.regulated].mean())  # as in runpp
        guesses = [from_file, {"init_vm_pu": usual_pu, "init_va_degree": "dc"}]
        flat = len(set(buses.va_start_deg[network.live & ~network.regulated])) <= 1
        for guess in guesses[::-1] if flat else guesses:
            yield guess, cold

    def _from(self, v_pu: Complexes) -> Start:
        known = np.where(np.isnan(v_pu), 1, v_pu)
        va_deg, slack = np.angle(known, deg=True), self.network.slack
        va_deg[slack] = self.network.grid.buses.va_start_deg[slack]
        return {"init_vm_pu": np.abs(known), "init_va_degree": va_deg}

    def _voltages(self, guess: Start, injections: Injections) -> Complexes:
        va_deg = guess["init_va_degree"]
        if isinstance(va_deg, str):
            self._model.set_loads(injections.load_mva.sum(axis=0))
            self._model.net.gen["in_service"] = self._model.running[self._model.units["gen"]]
            self._model.net.shunt.loc[self._impedance_loads, "p_mw"] = 0.0
            va_deg = self._model.dc_angles_deg()
        return guess["init_vm_pu"] * np.exp(1j * np.deg2rad(va_deg))

    def _run(
        self, injections: Injections, at_limit: Ints, held_mva: Complexes, guess: Start
    ) -> Complexes | None:
        """Run pandapower once. A generator at a limit is switched off and becomes negative load."""
        model, net = self._model, self._model.net
        gens = model.units["gen"]
        holding = at_limit[self.network.grid.generators.bus[gens]] == 0
        net.gen["in_service"] = model.running[gens] & holding
        power_mva, current_mva, impedance_mva = injections.load_mva
        for _ in range(_CURRENT_ROUNDS):
            # A constant current is a power and an impedance that match it at the last voltage.
            vm_pu = guess["init_vm_pu"]
            model.set_loads(power_mva + current_mva * vm_pu / 2 - held_mva)
            shunt_mva = impedance_mva + current_mva / (2 * vm_pu)
            net.shunt.loc[self._impedance_loads, "p_mw"] = shunt_mva.real
            net.shunt.loc[self._impedance_loads, "q_mvar"] = shunt_mva.imag
            v_pu = model.run(max_iteration=_ITERATIONS, tolerance_mva=self._tolerance_pu, **guess)
            if v_pu is None:
                return None
            if not (np.abs(np.abs(v_pu) - vm_pu)[current_mva != 0] > 1e-6).any():
                return v_pu
            guess = self._from(v_pu)
        return None

    def _result(
        self,
        injections: Injections,
        p_mw: Floats,
        q_mvar: Floats,
        v_pu: Complexes,
        output_mva: Complexes,
        at_limit: Ints,
    ) -> Flow:
        s_from_mva, s_to_mva = self._model.branches.flows_mva()
        if reason := overdriven_tie(self.network, s_from_mva):
            return unsolved(self.network, injections, reason)
        gen_p_mw, gen_q_mvar = self._sharing.by_unit(p_mw, q_mvar, output_mva)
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
