"""The buses of a CGMES model, and the bus at which each terminal stands."""

import math
from collections import defaultdict

from scipy.cluster.hierarchy import DisjointSet

from rvsim.grid.devices import Regulator
from rvsim.inputs.grids.cgmes.limits import FLOW_LIMITS, limits_on, voltage_limits_kv
from rvsim.inputs.grids.cgmes.nodes import (
    PASSIVE,
    SWITCHES,
    is_closed,
    is_in_service,
    kind_at,
    split_at_open_switches,
    terminal_nodes,
)
from rvsim.inputs.grids.cgmes.objects import CimModel, CimObject
from rvsim.inputs.grids.parts import Bus, GridParts

BASE_MVA = 100.0


class Topology:
    """Each topological node is a bus; without a TP file, each connectivity node is.

    Buses are numbered from 0 in the order of the files, boundary nodes last, and closed switches
    make them one.
    """

    def __init__(self, model: CimModel) -> None:
        self.model, self.parts = model, GridParts(BASE_MVA, model.findings)
        terminals = model.all("Terminal")
        self._node_of = terminal_nodes(terminals)
        moved = split_at_open_switches(model, self._node_of)
        self._node_of |= moved
        self.at_node = defaultdict[str, list[CimObject]](list)
        for terminal in terminals:
            self.at_node[self._node_of[terminal.id]].append(terminal)
        self.at_node.pop("", None)
        place = {id: k for k, id in enumerate(model.objects)}
        place |= {node: len(place) + place.get(node, 0) for node in moved.values()}
        nodes = sorted(self.at_node, key=lambda n: (self.is_boundary(n), place.get(n, math.inf)))
        self.numbers = {node: k for k, node in enumerate(nodes)}
        self.rated_switches: set[CimObject] = set()  # they stay branches, to have a flow
        self._add_buses([self._new_bus(node) for node in nodes])
        self.at_bus = defaultdict[int, list[CimObject]](list)
        for node, here in self.at_node.items():
            self.at_bus[self.parts.index[self.numbers[node]]] += here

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
        equipment = terminal.find("ConductingEquipment")
        in_service = equipment is not None and is_in_service(equipment)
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
            equipment.flag("controlEnabled", True) and control.flag("enabled", None)
        ):
            return None
        if not control.text("mode"):
            control.fault("mode is missing")
        terminal = control.link("Terminal", True) if control.text("mode") == "voltage" else None
        if terminal is None or not self.node(terminal):
            equipment.notice("its control is not of a bus's voltage, and does not act")
            return None
        target, base = control.number("targetValue"), self.base_kv(terminal)
        if control.text("targetValueUnitMultiplier") == "none" and target > 100 * base:
            base *= 1000  # in volts; many files say "none" and mean kV
        target_pu, band_pu = target / base, abs(control.number("targetDeadband", 0)) / base
        if not 0.5 < target_pu < 1.5:
            equipment.notice("its control's target is far from the bus's voltage, and is not used")
            return None
        return Regulator(self.bus(terminal), target_pu - band_pu / 2, target_pu + band_pu / 2)

    def _new_bus(self, node: str) -> Bus:
        found = self.model.objects.get(node)
        level = _level(found)
        bus = Bus(self.numbers[node], found.name if found else "", _nominal_kv(found, level))
        if not bus.base_kv:
            bus.base_kv = self._neighbours_kv(node)
        for state in self.model.by_link("SvVoltage", "TopologicalNode")[node]:
            solved = state.text("v").lower() != "nan"  # what tools write for a dead node
            if bus.base_kv and solved and state.number("v", 0) > 0:
                bus.vm_start_pu = state.number("v") / bus.base_kv
                bus.va_start_deg = state.number("angle", 0)
        return bus

    def _neighbours_kv(self, node: str) -> float:
        """A node of a missing boundary set has the voltage of its equipment, or of its far end."""
        for terminal in self.at_node[node]:
            equipment = terminal.find("ConductingEquipment")
            ends = terminal.referrers("Terminal", "PowerTransformerEnd")
            others = [] if ends or not equipment else self.terminals(equipment)
            far = [self.model.objects.get(self.node(other)) for other in others]
            levels = [end.find("ConnectivityNodeContainer") for end in far if end]
            if kv := _nominal_kv(equipment, *ends, *far, *levels):
                return kv
        return 0.0

    def _add_buses(self, buses: list[Bus]) -> None:
        joined = DisjointSet(range(len(buses)))
        for switch in self.model.all(*SWITCHES):
            ends = [t for t in self.terminals(switch) if self.is_connected(t)]
            if len(ends) != 2 or not is_closed(switch):
                continue
            rated = any(limits_on(owner, *FLOW_LIMITS) for owner in (switch, *ends))
            if rated and self.node(ends[0]) != self.node(ends[1]):
                self.rated_switches.add(switch)
            else:
                joined.merge(*map(self.number, ends))
        used = {
            self.numbers[node]
            for node, terminals in self.at_node.items()
            if any(self.is_connected(t) and self._carries_current(t) for t in terminals)
        }
        nodes = list(self.numbers)
        for group in sorted(map(sorted, joined.subsets())):
            bus = buses[group[0]]
            bus.in_service = not used.isdisjoint(group)
            bus.base_kv = next((buses[k].base_kv for k in group if buses[k].base_kv), 0.0)
            if bus.in_service and not bus.base_kv:
                self.model.findings.fault(f"bus {bus.number} ({bus.name!r})", _NO_VOLTAGE)
            bus.base_kv = bus.base_kv or 1.0
            self._set_limits(bus, [nodes[k] for k in group])
            self.parts.index |= dict.fromkeys(group, len(self.parts.buses))
            self.parts.buses.append(bus)

    def _carries_current(self, terminal: CimObject) -> bool:
        rated = terminal.find("ConductingEquipment") in self.rated_switches
        return rated or kind_at(terminal) not in (*SWITCHES, *PASSIVE)

    def _set_limits(self, bus: Bus, nodes: list[str]) -> None:
        """Give a bus the tightest voltage limits of its nodes' levels, terminals and equipment."""
        limits: list[tuple[bool, float]] = []
        for node in nodes:
            if level := _level(self.model.objects.get(node)):
                low, high = (level.bound(f"{side}VoltageLimit", 0) for side in ("low", "high"))
                limits += [(False, low), (True, high)] if not low > high > 0 else []
                limits += voltage_limits_kv(level)
            for terminal in self.at_node[node]:
                limits += voltage_limits_kv(terminal)
                if equipment := terminal.find("ConductingEquipment"):
                    # A transformer's own limit is for the side whose voltage it is near.
                    own = voltage_limits_kv(equipment)
                    limits += [(upper, kv) for upper, kv in own if 0.7 < kv / bus.base_kv < 1.3]
        lows, highs = (
            [kv / bus.base_kv for upper, kv in limits if upper == side and kv > 0]
            for side in (False, True)
        )
        bus.vm_min_pu, bus.vm_max_pu = max(lows, default=math.nan), min(highs, default=math.nan)
        if bus.in_service and bus.vm_min_pu > bus.vm_max_pu:
            cause = "its voltage limits leave no voltage between them"
            self.model.findings.fault(f"bus {bus.number} ({bus.name!r})", cause)


_NO_VOLTAGE = (
    "it has no base voltage; put the model and its boundary set in a folder, and name that"
)


def _level(node: CimObject | None) -> CimObject | None:
    """The voltage level, or other container, of a node."""
    container = node and node.link("ConnectivityNodeContainer")
    return container and (container.link("VoltageLevel") or container)


def _nominal_kv(*objects: CimObject | None) -> float:
    """The first base voltage that one of these has, or 0."""
    voltages = (found.link("BaseVoltage") for found in objects if found)
    return next((voltage.positive("nominalVoltage") for voltage in voltages if voltage), 0.0)
