"""A feeder's power flow, behind the same interface as a balanced grid's."""

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.flow.feeder.circuit import Circuit
from rvsim.flow.feeder.commands import TOLERANCE_PU, Commands
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

_KEEP_CLEAN_ADMITTANCES = 0x10000000  # the solver option `AlwaysResetYPrimInvalid`
_INVERTER_ROUNDS, _SETTLED_SHARE = 200, 3e-7

Outputs = tuple[Floats, Floats]  # each generator's MW and Mvar


class FeederFlow:
    """Solves one network of a feeder in an engine of its own. Not for two threads at once.

    A result never depends on earlier calls: each sets every load and starting voltage, and the
    admittance matrix depends on the setting alone.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.circuit, self.commands = network, Circuit(), Commands(network)
        feeder, grid, dss = self.commands.feeder, network.grid, self.circuit.dss
        self.circuit.run(feeder.script)
        self.circuit.settle()
        self._load_count = dss.Loads.Count()
        first = dict(zip(dss.Circuit.YNodeOrder(), self.circuit.volts()[1:].tolist(), strict=True))
        dss.YMatrix.SolverOptions(_KEEP_CLEAN_ADMITTANCES)
        self.circuit.run("\n".join(self.commands.preparation()))
        dss.YMatrix.BuildYMatrixD(2, True)
        order = dss.Circuit.YNodeOrder()
        nodes = {name.lower(): k for k, name in enumerate(order, 1)}
        self._node = np.array([nodes.get(name, 0) for name in grid.buses.number.tolist()])
        self._cold_volts = np.array([0, *(first.get(n, 0) for n in order)])
        self._base_volts = grid.buses.base_kv * 1000 / np.sqrt(3)
        self._sources = np.flatnonzero(grid.generators.slack)
        self._places = self._conductor_places()
        self._applied = np.full(network.system.part["vm"].stop, np.nan)
        self._loads: tuple[Injections, Complexes] | None = None
        self._kva = np.zeros(0, complex)
        self._follows_voltage = any(
            one.mode == "q_of_v" or one.mw_curve for one in network.system.inverters
        )

    def _conductor_places(self) -> np.ndarray:
        """Return where each branch end is among the conductors, with the sources' after them."""
        feeder, dss = self.commands.feeder, self.circuit.dss
        names, widths = dss.PDElements.AllNames(), list(dss.PDElements.AllNumConductors())
        sizes = list(np.multiply(widths, dss.PDElements.AllNumTerminals()))
        for source in self._sources:
            names.append(feeder.units[source].element)
            dss.Circuit.SetActiveElement(names[-1])
            widths.append(dss.CktElement.NumConductors())
            sizes.append(2 * widths[-1])
        index = {name.lower(): k for k, name in enumerate(names)}
        element = np.array([index[name] for name in feeder.branch_elements])
        starts = np.cumsum(sizes) - sizes
        return starts[element] + np.array(widths)[element] * feeder.terminals + feeder.conductors

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
        homotopy: bool = True,  # as `PowerFlow` takes it; OpenDSS needs none
    ) -> Flow:
        if not len(self.network.infeed):
            return unsolved(self.network, injections, "no source is in service")
        return self._result(injections, setting, self.converge(injections, setting, start))

    def solve_roughly(self, injections: Injections, setting: Floats, v_pu: Complexes) -> Flow:
        """Solve from these voltages, to a twentieth of a limit's tolerance, in half the time."""
        self.circuit.dss.Solution.Convergence(VM_TOLERANCE_PU / 20)
        try:
            return self.solve(injections, setting, FlowStart(v_pu, np.zeros(0, np.int64)))
        finally:
            self.circuit.dss.Solution.Convergence(TOLERANCE_PU)

    def solve_at(
        self, injections: Injections, setting: Floats, outputs: Outputs, start: FlowStart | None
    ) -> Flow:
        """Solve with the units at these outputs, whatever their rules and ratings."""
        solved = self._iterate(injections, setting, outputs, start.v_pu if start else None)
        return self._result(injections, setting, outputs if solved else None)

    def converge(
        self, injections: Injections, setting: Floats, start: FlowStart | None
    ) -> Outputs | None:
        """Leave the circuit solved, and return the units' outputs; None if it has no solution."""
        for v_pu in (start.v_pu, None) if start else (None,):
            if (outputs := self._with_inverters(injections, setting, v_pu)) is not None:
                return outputs
        return None

    def forget(self, controls: slice | np.ndarray) -> None:
        """Have these controls set again, since OpenDSS's own relays have moved them."""
        self._applied[controls] = np.nan

    def imbalance_mw(self) -> float:
        """Return what all elements together draw in the last solution. It should be nothing."""
        return float(np.sum(self.circuit.dss.Circuit.AllElementLosses()[::2])) / 1000

    def _with_inverters(
        self, injections: Injections, setting: Floats, v_pu: Complexes | None
    ) -> Outputs | None:
        """Find the outputs that the inverters' curves give at the voltages that they cause.

        Steep curves make plain substitution swing, so each step has Barzilai and Borwein's length.
        """
        network = self.network
        vm_pu = np.ones(network.size) if v_pu is None else np.abs(v_pu)
        outputs, length, last = np.array(network.dispatch(injections, setting, vm_pu)), 0.5, None
        for _ in range(_INVERTER_ROUNDS):
            if not self._iterate(injections, setting, (outputs[0], outputs[1]), v_pu):
                return None
            if not self._follows_voltage:
                return outputs[0], outputs[1]
            v_pu, table = self._v_pu(), network.system.inverter_table
            miss = np.array(network.dispatch(injections, setting, np.abs(v_pu))) - outputs
            if (np.abs(miss[:, table.units]) <= _SETTLED_SHARE * table.rating_mva).all():
                return outputs[0], outputs[1]
            if last is not None and (change := last - miss).any():
                length *= float(np.vdot(last, change) / np.vdot(change, change))
                length = min(max(length, 0.01), 1.0)
            outputs, last = outputs + length * miss, miss
        return None

    def _iterate(
        self, injections: Injections, setting: Floats, outputs: Outputs, v_pu: Complexes | None
    ) -> bool:
        circuit, commands, wanted = self.circuit, self.commands, setting[: len(self._applied)]
        if moved := np.flatnonzero(wanted != self._applied).tolist():
            circuit.run("\n".join(commands.of_control(k, float(wanted[k])) for k in moved))
            self._applied[:] = wanted
        if self._loads is None or self._loads[0] is not injections:
            self._loads = injections, commands.load_kva(injections, self._load_count)
        kva = np.append(self._loads[1], commands.stand_in_kva(*outputs))
        if not np.array_equal(kva, self._kva):
            circuit.set_loads(kva)
            self._kva = kva
        volts = circuit.volts()
        volts[:] = self._cold_volts
        if v_pu is not None:
            known = np.isfinite(v_pu) & (self._node > 0)
            volts[self._node[known]] = (v_pu * self._base_volts)[known]
        try:
            circuit.dss.YMatrix.SolutionInitialized(True)
            circuit.dss.Solution.SolveNoControl()
        except circuit.error:
            circuit.run("set controlmode=off")  # any command lifts the solver's abort flag
            return False
        return bool(circuit.dss.Solution.Converged())

    def _v_pu(self) -> Complexes:
        return np.where(
            self.network.live, self.circuit.volts()[self._node] / self._base_volts, np.nan
        )

    def _result(self, injections: Injections, setting: Floats, outputs: Outputs | None) -> Flow:
        network, feeder, dss = self.network, self.commands.feeder, self.circuit.dss
        if outputs is None:
            return unsolved(network, injections, "the power flow has no solution")
        v_pu, gen_mva, kva = (
            self._v_pu(),
            outputs[0] + 1j * outputs[1],
            [self.circuit.conductor_kva()],
        )
        held = network.system.vm_buses
        v_pu[held] = np.where(network.live[held], setting[network.system.part["vm"]], np.nan)
        for source in self._sources:
            dss.Circuit.SetActiveElement(feeder.units[source].element)
            kva.append(np.array(dss.CktElement.Powers()).view(complex))
            gen_mva[source] = -kva[-1].sum() / 1000
        s_mva = np.concatenate(kva)[self._places] * (feeder.shares / 1000)
        return Flow(
            converged=True,
            v_pu=v_pu,
            at_limit=np.zeros(network.size, np.int64),
            gen_p_mw=gen_mva.real.copy(),
            gen_q_mvar=gen_mva.imag.copy(),
            s_from_mva=s_mva[0],
            s_to_mva=s_mva[1],
            loss_mw=dss.Circuit.Losses()[0] / 1e6,
            unserved_mw=network.unserved_mw(injections),
        )
