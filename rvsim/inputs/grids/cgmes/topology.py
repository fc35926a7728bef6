"""The buses of a CGMES model, and the bus at which each terminal stands."""

import math
from collections import defaultdict

from scipy.cluster.hierarchy import DisjointSet

from rvsim.grid.devices import Regulator
from rvsim.inputs.grids.cgmes.objects import CimModel, CimObject
from rvsim.inputs.grids.parts import Bus, GridParts

BASE_MVA = 100.0
SWITCHES = (
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "DisconnectingCircuitBreaker"),
    *("Fuse", "Jumper", "Recloser", "Sectionaliser", "Cut"),
)
# These carry no current in a balanced power flow.
PASSIVE = (
    *("BusbarSection", "Junction", "Ground", "GroundDisconnector", "GroundingImpedance"),
    *("PetersenCoil", "Clamp"),
)


class Topology:
    """Each topological node is a bus; without a TP file, each connectivity node is.

    Buses are numbered from 0 in the order of the files, boundary nodes last, and closed switches
    make them one.
    """

    def __init__(self, model: CimModel) -> None:
        self.model, self.parts = model, GridParts(BASE_MVA, model.findings)
        terminals = [t for t in model.all("Terminal") if t.link("ConductingEquipment")]
        self._node_of = _nodes(terminals)
        self.at_node = defaultdict[str, list[CimObject]](list)
        for terminal in terminals:
            self.at_node[self._node_of[terminal.id]].append(terminal)
        self.at_node.pop("", None)
        place = {id: k for k, id in enumerate(model.objects)}
        nodes = sorted(self.at_node, key=lambda n: (self.is_boundary(n), place.get(n, math.inf)))
        self.numbers = {node: k for k, node in enumerate(nodes)}
        self._add_buses([self._new_bus(node) for node in nodes])

    def is_boundary(self, node: str) -> bool:
        """Whether the boundary set marks this node, or the model lacks it with that set."""
        if (found := self.model.objects.get(node)) is None:
            return True
        points = (found, *found.referrers("TopologicalNode", "ConnectivityNode"))
        return any(
            point.flag("boundaryPoint") or point.referrers("ConnectivityNode", "BoundaryPoint")
            for point in points
        )

    def terminals(self, equipment: CimObject) -> list[CimObject]:
        found = equipment.referrers("ConductingEquipment", "Terminal")
        return sorted(found, key=lambda terminal: terminal.number("sequenceNumber", 0))

    def node(self, terminal: CimObject) -> str:
        return self._node_of.get(terminal.id, "")

    def is_connected(self, terminal: CimObject) -> bool:
        equipment = terminal.link("ConductingEquipment")
        in_service = equipment is not None and equipment.flag("inService", True)
        return in_service and terminal.flag("connected", True) and bool(self.node(terminal))

    def number(self, terminal: CimObject) -> int:
        return self.numbers[self.node(terminal)]

    def bus(self, terminal: CimObject) -> int:
        return self.parts.index[self.number(terminal)]

    def base_kv(self, terminal: CimObject) -> float:
        return self.parts.buses[self.bus(terminal)].base_kv

    def voltage_control(self, equipment: CimObject) -> Regulator | None:
        """Return the bus and band of the equipment's voltage control, if that is switched on."""
        control = equipment.link("RegulatingControl") or equipment.link("TapChangerControl")
        if control is None or not (
            equipment.flag("controlEnabled", True) and control.flag("enabled")
        ):
            return None
        terminal = control.link("Terminal")
        if control.text("mode") != "voltage" or terminal is None or not self.node(terminal):
            equipment.notice("its control is not of a bus's voltage, and does not act")
            return None
        target_pu, band_pu = (
            control.number(name, 0) / self.base_kv(terminal)
            for name in ("targetValue", "targetDeadband")
        )
        if not 0.5 < target_pu < 1.5:
            equipment.notice("its control's target is far from the bus's voltage, and is not used")
            return None
        return Regulator(self.bus(terminal), target_pu - band_pu / 2, target_pu + band_pu / 2)

    def _new_bus(self, node: str) -> Bus:
        found = self.model.objects.get(node)
        level = found and found.link("ConnectivityNodeContainer")
        level = level and (level.link("VoltageLevel") or level)
        bus = Bus(self.numbers[node], found.name if found else "", _nominal_kv(found, level))
        if not bus.base_kv:
            bus.base_kv = self._neighbours_kv(node)
        if level and bus.base_kv:
            bus.vm_min_pu = level.number("lowVoltageLimit", math.nan) / bus.base_kv
            bus.vm_max_pu = level.number("highVoltageLimit", math.nan) / bus.base_kv
        for state in self.model.by_link("SvVoltage", "TopologicalNode")[node]:
            if bus.base_kv and state.number("v", 0) > 0:
                bus.vm_start_pu = state.number("v") / bus.base_kv
                bus.va_start_deg = state.number("angle", 0)
        return bus

    def _neighbours_kv(self, node: str) -> float:
        """A node of a missing boundary set has the voltage of its equipment, or of its far end."""
        for terminal in self.at_node[node]:
            equipment = terminal.link("ConductingEquipment")
            ends = terminal.referrers("Terminal", "PowerTransformerEnd")
            others = [] if ends or not equipment else self.terminals(equipment)
            far = [self.model.objects.get(self.node(other)) for other in others]
            levels = [end.link("ConnectivityNodeContainer") for end in far if end]
            if kv := _nominal_kv(equipment, *ends, *far, *levels):
                return kv
        return 0.0

    def _add_buses(self, buses: list[Bus]) -> None:
        joined = DisjointSet(range(len(buses)))
        for switch in self.model.all(*SWITCHES):
            ends = [t for t in self.terminals(switch) if self.is_connected(t)]
            if len(ends) == 2 and not switch.flag("open", switch.flag("normalOpen")):
                joined.merge(*map(self.number, ends))
        used = {
            self.numbers[node]
            for node, terminals in self.at_node.items()
            if any(
                self.is_connected(t) and _kind_at(t) not in (*SWITCHES, *PASSIVE) for t in terminals
            )
        }
        for group in sorted(map(sorted, joined.subsets())):
            bus = buses[group[0]]
            bus.in_service = not used.isdisjoint(group)
            bus.base_kv = next((buses[k].base_kv for k in group if buses[k].base_kv), 0.0)
            if bus.in_service and not bus.base_kv:
                self.model.findings.fault(f"bus {bus.number} ({bus.name!r})", _NO_VOLTAGE)
            bus.base_kv = bus.base_kv or 1.0
            self.parts.index |= dict.fromkeys(group, len(self.parts.buses))
            self.parts.buses.append(bus)


_NO_VOLTAGE = (
    "it has no base voltage; put the model and its boundary set in a folder, and name that"
)


def _nodes(terminals: list[CimObject]) -> dict[str, str]:
    """The node of each terminal; empty if it has none."""
    topological = {
        t.text("ConnectivityNode"): t.text("TopologicalNode")
        for t in terminals
        if t.text("TopologicalNode")
    }
    topological.pop("", None)
    nodes = {}
    for terminal in terminals:
        point, id = terminal.link("ConnectivityNode"), terminal.text("ConnectivityNode")
        shared = (point and point.text("TopologicalNode")) or topological.get(id, id)
        nodes[terminal.id] = terminal.text("TopologicalNode") or shared
    return nodes


def _kind_at(terminal: CimObject) -> str:
    return equipment.kind if (equipment := terminal.link("ConductingEquipment")) else ""


def _nominal_kv(*objects: CimObject | None) -> float:
    """The first base voltage that one of these has, or 0."""
    voltages = (found.link("BaseVoltage") for found in objects if found)
    return next((voltage.positive("nominalVoltage") for voltage in voltages if voltage), 0.0)
