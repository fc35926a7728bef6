"""The OpenDSS commands that put a feeder in a state, for the engine and for `export`."""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints, real_sum_by, sum_by
from rvsim.grid.feeder import Feeder
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

TOLERANCE_PU = 1e-8
_SAME_KVAR = 1e-6


class Commands:
    """The commands of one network.

    Each unit but the sources is replaced by a negative load, which gives exactly what rvsim's
    schedule, orders and inverter rules say.
    """

    def __init__(self, network: Network) -> None:
        assert network.grid.feeder is not None
        self._network = network
        self.feeder: Feeder = network.grid.feeder
        self.static: Ints = np.flatnonzero(~network.grid.generators.slack)
        self.stand_ins = [self.feeder.units[k].element.replace(".", "_") for k in self.static]
        loads, size = network.grid.loads, network.size
        self._shares = [_shares(loads.bus, x, size) for x in (loads.s_mva.real, loads.s_mva.imag)]

    def preparation(self) -> list[str]:
        """Return what follows the script and its first solution."""
        feeder, outages = self.feeder, self._network.outages
        lines = [
            "set controlmode=off loadmult=1",
            f"set tolerance={TOLERANCE_PU} maxiterations=300",
        ]
        for unit, name in zip((feeder.units[k] for k in self.static), self.stand_ins, strict=True):
            lines.append(f'edit "{unit.element}" enabled=no')
            lines.append(f'new "load.{name}" {unit.connection} model=1 kw=0 kvar=0')
        for k in sorted(outages.branches):
            ends = zip(feeder.terminals[:, k] + 1, feeder.conductors[:, k] + 1, strict=True)
            lines += [f'open "{feeder.branch_elements[k]}" {t} {c}' for t, c in ends]
        sources = sorted(outages.generators.difference(self.static.tolist()))
        return lines + [f'open "{feeder.units[k].element}" 1' for k in sources]

    def of_control(self, control: int, value: float) -> str:
        """Return the commands that put a device or a source at a value, even between steps."""
        system = self._network.system
        if control >= len(system.devices):
            bus = system.vm_buses[control - len(system.devices)]
            source = self.feeder.units[int((system.grid.generators.bus == bus).argmax())]
            return f'edit "{source.element}" pu={value!r}'
        device = self.feeder.devices[system.ids[control]]
        if device.winding:
            return f'edit "{device.element}" wdg={device.winding} tap={value!r}'
        kvar = np.array(device.step_kvar)
        closed = np.cumsum(kvar) < 1000 * value + _SAME_KVAR
        if abs(kvar @ closed - 1000 * value) > _SAME_KVAR:
            kvar, closed = kvar * 1000 * value / kvar.sum(), np.ones_like(closed)
        # A CapControl takes an open terminal, not the states, to mean that the bank is off.
        return (
            f'edit "{device.element}" kvar={kvar.tolist()} states={(1 * closed).tolist()}\n'
            f'{"close" if closed.any() else "open"} "{device.element}" 1'
        )

    def load_kva(self, injections: Injections, count: int) -> Complexes:
        """Return the power of the script's `count` loads.

        What an event or an outside simulator adds at a node is shared among the loads there.
        """
        network, known_mva = self._network, injections.by_load_mva
        bus, added_mva = network.grid.loads.bus, injections.load_mva.sum(axis=0)
        if known_mva is not None:
            added_mva = added_mva - sum_by(bus, known_mva, network.size)
        mva = added_mva.real[bus] * self._shares[0] + 1j * added_mva.imag[bus] * self._shares[1]
        mva += 0 if known_mva is None else known_mva
        return 1000 * sum_by(self.feeder.load_index, mva, count)

    def stand_in_kva(self, p_mw: Floats, q_mvar: Floats) -> Complexes:
        return -1000 * (p_mw[self.static] + 1j * q_mvar[self.static])


def _shares(bus: Ints, values: Floats, size: int) -> Floats:
    """Return each value's share of its bus's sum, or equal shares where that sum is 0."""
    total = real_sum_by(bus, values, size)[bus]
    return np.divide(values, total, out=1 / np.bincount(bus, minlength=size)[bus], where=total != 0)
