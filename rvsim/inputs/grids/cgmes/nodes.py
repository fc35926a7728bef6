"""Find the node at which each terminal of a CGMES model stands."""

from collections import Counter, defaultdict

from scipy.cluster.hierarchy import DisjointSet

from rvsim.inputs.grids.cgmes.objects import CimModel, CimObject

SWITCHES = (
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "DisconnectingCircuitBreaker"),
    *("Fuse", "Jumper", "Recloser", "Sectionaliser", "Cut"),
)
# These carry no current in a balanced power flow.
PASSIVE = (
    *("BusbarSection", "Junction", "Ground", "GroundDisconnector", "GroundingImpedance"),
    *("PetersenCoil", "Clamp"),
)


def kind_at(terminal: CimObject) -> str:
    return equipment.kind if (equipment := terminal.find("ConductingEquipment")) else ""


def is_in_service(equipment: CimObject) -> bool:
    return equipment.flag("inService", equipment.flag("normallyInService", True))


def is_closed(switch: CimObject) -> bool:
    ends = switch.referrers("ConductingEquipment", "Terminal")
    connected = is_in_service(switch) and all(end.flag("connected", True) for end in ends)
    return connected and not switch.flag("open", None)


def terminal_nodes(terminals: list[CimObject]) -> dict[str, str]:
    """Return the node of each terminal; empty if it has none."""
    topological = {
        t.text("ConnectivityNode"): t.text("TopologicalNode")
        for t in terminals
        if t.text("TopologicalNode")
    }
    topological.pop("", None)
    nodes = {}
    for terminal in terminals:
        point, id = terminal.find("ConnectivityNode"), terminal.text("ConnectivityNode")
        shared = (point and point.text("TopologicalNode")) or topological.get(id, id)
        nodes[terminal.id] = terminal.text("TopologicalNode") or shared
    return nodes


def split_at_open_switches(model: CimModel, nodes: dict[str, str]) -> dict[str, str]:
    """Return the terminals that open switches part from their topological node, each with a
    connectivity node to stand at. The part with most equipment keeps the topological node."""
    inside = defaultdict[str, list[tuple[CimObject, list[str]]]](list)
    for switch in model.all(*SWITCHES):
        ends = switch.referrers("ConductingEquipment", "Terminal")
        if len(ends) == 2 and nodes[ends[0].id] == nodes[ends[1].id] != "":
            inside[nodes[ends[0].id]].append((switch, [t.text("ConnectivityNode") for t in ends]))
    stale: dict[str, DisjointSet] = {}
    for node, switches in inside.items():
        joined = DisjointSet(point for _, points in switches for point in points)
        for switch, points in switches:
            if is_closed(switch):
                joined.merge(*points)
        for switch, points in switches:
            if not all(points) and not any(is_closed(other) for other, _ in switches):
                switch.fault("it is open, but the TP file joins its ends; export TP again")
            elif all(points) and not joined.connected(*points):
                switch.notice("it is open, so the node in which the TP file has it is split")
                stale[node] = joined
    moved: dict[str, str] = {}
    for node, joined in stale.items():
        here = [t for t in model.all("Terminal") if nodes[t.id] == node]
        part = {t: joined[p] for t in here if (p := t.text("ConnectivityNode")) in joined}
        sizes = Counter[str]()
        for terminal, point in part.items():
            sizes[point] += kind_at(terminal) not in SWITCHES
        moved |= {t.id: point for t, point in part.items() if point != sizes.most_common(1)[0][0]}
    return moved
