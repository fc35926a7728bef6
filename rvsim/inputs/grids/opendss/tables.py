"""The buses, branches, devices and loads of a solved OpenDSS circuit."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Ints
from rvsim.flow.feeder.circuit import Circuit
from rvsim.grid.devices import Bank, Steps, TapChanger, Winding
from rvsim.grid.feeder import FeederDevice
from rvsim.grid.model import Loads, numbered
from rvsim.inputs.grids.common import Findings

_NEUTRAL_PU = 0.3
_DEFAULT_AMPS = 400.0  # what OpenDSS gives a line with no rating
_WOUND = ("transformer", "autotrans")


class Nodes:
    """The circuit's nodes, as buses. Each source's own voltage is a further, auxiliary one."""

    def __init__(self, circuit: Circuit) -> None:
        dss = self._dss = circuit.dss
        self.labels: list[str] = [name.lower() for name in dss.Circuit.AllNodeNames()]
        self.sites = [label.rpartition(".")[0] for label in self.labels]
        bases_kv = {}
        for k, site in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(k)
            bases_kv[site.lower()] = dss.Bus.kVBase()
        self.phase_kv: list[float] = [bases_kv[site] for site in self.sites]
        self.index = {label: k for k, label in enumerate(self.labels)}
        self._by_reference = np.array(
            [-1, *(self.index[n.lower()] for n in dss.Circuit.YNodeOrder())]
        )
        self.auxiliary = [
            label[len(site) :] not in (".1", ".2", ".3") and vm_pu < _NEUTRAL_PU
            for label, site, vm_pu in zip(
                self.labels, self.sites, dss.Circuit.AllBusMagPu(), strict=True
            )
        ]

    def add_source(self, name: str, beside: int) -> int:
        self.labels.append(name)
        self.sites.append(name)
        self.phase_kv.append(self.phase_kv[beside])
        self.auxiliary.append(True)
        return len(self.labels) - 1

    def of_element(self) -> Ints:
        """Return the active element's buses as (terminals, conductors), with -1 for the ground."""
        element = self._dss.CktElement
        return self._by_reference[element.NodeRef()].reshape(element.NumTerminals(), -1)

    def phases(self) -> list[int]:
        """Return the buses of the active element's first terminal, without ground and neutral."""
        nodes = dict.fromkeys(self.of_element()[0].tolist())
        return [node for node in nodes if node >= 0 and not self.auxiliary[node]]

    def three_phase(self) -> Ints:
        found = (
            [self.index.get(f"{s}.{k}", -1) for k in (1, 2, 3)] for s in dict.fromkeys(self.sites)
        )
        return np.array([nodes for nodes in found if min(nodes) >= 0], np.int64).reshape(-1, 3)


class Path(NamedTuple):
    """One conductor's way through an element. Each pair is for the from and the to end."""

    element: str
    buses: tuple[int, int]
    terminals: tuple[int, int]
    conductors: tuple[int, int]
    shares: tuple[float, float]
    closed: bool = True
    amps: float = np.inf


def paths(circuit: Circuit, nodes: Nodes) -> Iterator[Path]:
    """Yield the conductors of the lines, and for a transformer each phase to each other winding."""
    dss = circuit.dss
    for _ in chain([1], iter(dss.PDElements.Next, 0)) if dss.PDElements.First() else ():
        element, buses = dss.CktElement.Name().lower(), nodes.of_element().tolist()
        if wound := element.startswith(_WOUND):
            first, *others = ([c for c, bus in enumerate(row) if bus >= 0] for row in buses)
            pairs = [
                (first[min(k, len(first) - 1)], terminal, other[min(k, len(other) - 1)])
                for terminal, other in enumerate(others, 1)
                for k in range(max(len(first), len(other)) if first and other else 0)
            ]
        elif len(buses) < 2 or (dss.PDElements.IsShunt() and not element.startswith("line")):
            continue
        else:
            pairs = [(c, 1, c) for c, ends in enumerate(zip(*buses, strict=True)) if min(ends) >= 0]
        amps = dss.CktElement.NormalAmps()
        if amps <= 0 or not (wound or (element.startswith("line") and amps != _DEFAULT_AMPS)):
            amps = np.inf
        opened = any(dss.CktElement.IsOpen(t + 1, 0) for t in range(len(buses)))
        uses = Counter(end for near, t, far in pairs for end in ((0, near), (t, far)))
        for near, t, far in pairs:
            ends = (0, near), (t, far)
            closed = not (opened and any(dss.CktElement.IsOpen(t + 1, c + 1) for t, c in ends))
            shares = 1 / uses[ends[0]], 1 / uses[ends[1]]
            joined = buses[0][near], buses[t][far]
            yield Path(element, joined, (0, t), (near, far), shares, closed, amps * shares[0])


def regulators(circuit: Circuit, elements: list[str]) -> Iterator[tuple[TapChanger, FeederDevice]]:
    """Yield each winding that a RegControl moves. All its phases move together."""
    controls = defaultdict[tuple[str, int], list[str]](list)
    for name in list(circuit.enabled("regcontrol")):
        control = f"regcontrol.{name}"
        wound = circuit.text(control, "transformer"), int(circuit.number(control, "tapwinding"))
        controls[wound].append(control)
    seen, present = dict[str, int](), set(elements)
    for (name, winding), own in controls.items():
        if not (found := [f"{kind}.{name}" for kind in _WOUND if f"{kind}.{name}" in present]):
            continue
        element = found[0]
        circuit.run(f'edit "{element}" wdg={winding}')
        tap, low, high, count = (
            circuit.number(element, key) for key in ("tap", "mintap", "maxtap", "numtaps")
        )
        if count < 1 or high <= low:
            continue
        # Position 0 is the neutral. A tap that the file puts between steps keeps its offset.
        step = round((high - low) / count, 12)
        initial = round((tap - 1) / step)
        zero = round(tap - initial * step, 10)
        first, last = int(np.ceil((low - zero) / step - 1e-6)), int((high - zero) / step + 1e-6)
        steps = Steps(min(first, initial), max(last, initial), initial, zero, step)
        windings = tuple(Winding(k, "to") for k, other in enumerate(elements) if other == element)
        yield (
            TapChanger(numbered(f"tap:{name}", seen), steps, windings, name=name),
            FeederDevice(element, tuple(own), winding),
        )


def capacitors(
    circuit: Circuit, nodes: Nodes, findings: Findings
) -> Iterator[tuple[Bank, FeederDevice]]:
    """Yield each shunt capacitor. Its position is the number of its steps that are closed."""
    dss, controls = circuit.dss, defaultdict[str, list[str]](list)
    for name in list(circuit.enabled("capcontrol")):
        controls[circuit.text(f"capcontrol.{name}", "capacitor")].append(f"capcontrol.{name}")
    for name in circuit.enabled("capacitor"):
        element, sites = (
            f"capacitor.{name}",
            {b.partition(".")[0] for b in dss.CktElement.BusNames()},
        )
        if len(sites) > 1 or not (phases := nodes.phases()):
            continue
        stated = dss.Element.ToJSON().lower()
        kvar, states = (circuit.numbers(element, key) for key in ("kvar", "states"))
        if '"cuf"' in stated:
            kvar = circuit.numbers(element, "cuf") * _kvar_per_uf(circuit, element)
        steps = Steps.of_values(0, np.append(0, np.cumsum(kvar) / 1000).tolist())
        if steps is None or '"cmatrix"' in stated or (np.diff(states) > 0).any():
            findings.notice(element, "it stays fixed: it has no kvar steps that close in order")
            continue
        steps = replace(steps, initial=circuit.closed_steps(element))
        yield (
            Bank(f"shunt:{name}", steps, phases[0], name=name),
            FeederDevice(element, tuple(controls[name]), step_kvar=tuple(kvar.tolist())),
        )


def _kvar_per_uf(circuit: Circuit, capacitor: str) -> float:
    phases, kv, hz = (circuit.number(capacitor, key) for key in ("phases", "kv", "basefreq"))
    is_star = phases in (2, 3) and circuit.text(capacitor, "conn") == "wye"
    return 2 * np.pi * hz * phases * kv**2 / (3 if is_star else 1) / 1000


def loads(circuit: Circuit, nodes: Nodes) -> tuple[Loads, Ints]:
    """Return a load for each phase of each element, and that element's place among OpenDSS's."""
    dss, rows = circuit.dss, []
    for load in dss.Loads:
        factor = dss.Solution.LoadMult() if load.Status() == 0 else 1.0
        phases, name, shares = nodes.phases(), load.Name().lower(), _zip_shares(circuit)
        s_mva = factor * complex(load.kW(), load.kvar()) / 1000
        rows += [(name, bus, s_mva / len(phases), *shares, load.Idx() - 1) for bus in phases]
    names, bus, s_mva, current, impedance, index = zip(*rows, strict=True) if rows else [()] * 6
    arrays = (np.array(column, complex) for column in (s_mva, current, impedance))
    table = Loads(names, np.array(bus, np.int64), np.ones(len(rows), bool), *arrays)
    return table, np.array(index, np.int64)


def _zip_shares(circuit: Circuit) -> tuple[complex, complex]:
    """Return the active load's shares of constant current and impedance, for points and prices.

    A power of the voltage gets the shares with the same slope and curvature at 1 pu.
    """
    load = circuit.dss.Loads
    if (model := int(load.Model())) == 8:
        z_p, i_p, _, z_q, i_q, *_ = load.ZipV()
        return complex(i_p, i_q), complex(z_p, z_q)
    powers = {2: (2, 2), 3: (0, 2), 5: (1, 1), 7: (0, 2)}.get(model, (0, 0))
    p, q = (load.CVRwatts(), load.CVRvars()) if model == 4 else powers
    return complex(p * (2 - p), q * (2 - q)), complex(p * (p - 1), q * (q - 1)) / 2
