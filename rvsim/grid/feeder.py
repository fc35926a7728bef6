"""An unbalanced feeder: its OpenDSS script, and where the grid's rows are in that circuit.

A feeder's `Grid` has a bus for each phase node and a branch for each conductor. It says what is
joined to what and what the limits are, but has no impedances: only OpenDSS can solve it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by
from rvsim.grid.inverters import Inverter

_ROTATION = np.exp(2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True)
class FeederUnit:
    """A source, PV system, generator or battery."""

    element: str  # as `pvsystem.roof`
    nodes: tuple[int, ...]  # the buses of its phases
    connection: str = ""  # as a load's properties; empty for a source


@dataclass(frozen=True)
class FeederDevice:
    """A regulator or a capacitor."""

    element: str
    controls: tuple[str, ...] = ()  # its RegControl or CapControl elements
    winding: int = 0  # the tapped one, from 1
    step_kvar: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Feeder:
    """What a grid that was read from OpenDSS has beyond its tables."""

    script: str  # checked commands, which name no file
    loaded: Bools  # by bus: it has a load, so its voltage limits count
    three_phase: Ints  # (sites, 3): the buses of each site that has all three phases
    load_index: Ints  # by load, which is one phase of an element: that element's place, from 0
    branch_elements: tuple[str, ...]
    terminals: Ints  # (from or to end, branches), from 0
    conductors: Ints  # the same
    shares: Floats  # the same: of that conductor's power, where several branches end on it
    units: tuple[FeederUnit, ...]  # by generator
    devices: dict[str, FeederDevice]  # by control id
    inverters: tuple[Inverter, ...] = ()
    yearly: bool = False  # the file asks for its yearly shapes, not its daily ones

    def unit_vm_pu(self, vm_pu: Floats) -> Floats:
        """Return the mean voltage of each generator's phases."""
        units, nodes = self._unit_nodes
        return real_sum_by(units, vm_pu[nodes], len(self.units)) / np.bincount(units)

    @cached_property
    def _unit_nodes(self) -> Ints:
        return np.array([(k, node) for k, unit in enumerate(self.units) for node in unit.nodes]).T

    def unbalance_percent(self, v_pu: Complexes) -> float:
        """Return the largest ratio of negative to positive sequence voltage at a supplied site."""
        # A site may be wired in either rotation.
        sequences = np.abs(v_pu[self.three_phase] @ np.array([_ROTATION, _ROTATION.conj()]).T)
        ratios = np.minimum(*sequences.T) / np.maximum(*sequences.T).clip(1e-9)
        return 100 * float(np.fmax.reduce(ratios, initial=0.0))
