"""`local` on a feeder: its own RegControl and CapControl elements, as OpenDSS runs them."""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.feeder.engine import FeederFlow
from rvsim.flow.result import FlowStart
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Budget

_MOST_ROUNDS = 100
_ROUGHLY = "set tolerance=1e-6 miniterations=1"  # a relay's band is about 0.01 pu wide
_STATIC = 0  # the control mode in which the relay with the shortest delay acts first
_CONTROLS = ("regcontrol", "capcontrol")
_OTHER_CONTROLS = (
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher"),
    *("swtcontrol", "fuse", "recloser", "relay"),
)


class FeederRelays:
    """Lets the controls come to rest in a copy of the feeder, and asks for those positions."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._copy = lru_cache(2)(lambda outages: _Controls(Network(system, outages)))

    def react(
        self, seen: Observation, setting: Floats, remaining: Ints, budget: Budget, now: float
    ) -> tuple[Ints, Floats]:
        """Return the devices that move and their values. `remaining` is 0 for any that may not."""
        system = self._system
        positions = wanted = system.positions(setting)
        reach = remaining if budget.count == "steps" else (system.last - system.first) * remaining
        if seen.flow.converged and (reach > 0).any():
            controls = self._copy(seen.moment.outages)
            wanted = controls.at_rest(seen.moment, setting, seen.flow.start, reach, now)
            if controls.has_reversed:  # nothing resets a regulator's direction
                self._copy.cache_clear()
        devices = np.flatnonzero(wanted != positions)
        return devices, system.values(wanted)[devices]


class _Controls:
    """A feeder's controls in their own engine. They remember nothing from one call to the next."""

    def __init__(self, network: Network) -> None:
        self._system, self._engine = network.system, FeederFlow(network)
        circuit, feeder = self._engine.circuit, self._engine.commands.feeder
        self._circuit, self._dss = circuit, circuit.dss
        circuit.run(_ROUGHLY)
        self._devices = [feeder.devices[device.id] for device in self._system.devices]
        self._reversible = any(
            circuit.text(f"regcontrol.{name}", mode) == "yes"
            for name in circuit.enabled("regcontrol")
            for mode in ("reversible", "cogen")
        )
        for kind in (*_CONTROLS, *_OTHER_CONTROLS):
            for _ in circuit.enabled(kind):
                self._dss.CktElement.Enabled(False)
        self._enabled = np.zeros(len(self._devices), bool)
        self.has_reversed = False
        self._reset()

    def at_rest(
        self, moment: Moment, setting: Floats, start: FlowStart | None, reach: Ints, now: float
    ) -> Ints:
        """Return the positions at which the controls stop, none further than `reach` steps."""
        system, engine, solution = self._system, self._engine, self._dss.Solution
        positions = first = system.positions(setting)
        free, acted = reach > 0, False
        solution.DblHour(now / 60 % 24)  # for banks on a time clock
        for _ in range(_MOST_ROUNDS):
            self._enable(free)
            if engine.converge(moment.injections, system.placed(setting, positions), start) is None:
                break
            solution.ControlMode(_STATIC)
            solution.SampleControlDevices()
            if not self._dss.CtrlQueue.QueueSize():
                break
            if self._reversible and not self.has_reversed:  # first let each find its direction
                self._dss.CtrlQueue.DoAllQueue()
                self.has_reversed = True
                self._reset()
                continue
            solution.DoControlActions()
            found, acted = self._positions(), True
            engine.forget(np.flatnonzero(found != positions))
            positions = np.clip(found, first - reach, first + reach)
            free = free & (positions == found)
        if acted:
            self._reset()
        return positions

    def _enable(self, wanted: np.ndarray) -> None:
        for k in np.flatnonzero(wanted != self._enabled):
            for control in self._devices[k].controls:
                self._dss.Circuit.SetActiveElement(control)
                self._dss.CktElement.Enabled(bool(wanted[k]))
        self._enabled = wanted

    def _positions(self) -> Ints:
        found = [
            round(own.steps.position(self._circuit.numbers(at.element, "taps")[at.winding - 1]))
            if at.winding
            else self._circuit.closed_steps(at.element)
            for own, at in zip(self._system.devices, self._devices, strict=True)
        ]
        return np.clip(found, self._system.first, self._system.last)

    def _reset(self) -> None:
        self._dss.CtrlQueue.ClearQueue()
        for device in self._devices:
            interface = self._dss.RegControls if device.winding else self._dss.CapControls
            for control in device.controls:
                interface.Name(control.partition(".")[2])
                interface.Reset()
        self._engine.forget(self._system.part["devices"])
