"""Convert a CGMES model to a grid: each piece of equipment in turn, and then the slacks."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from scipy.cluster.hierarchy import DisjointSet

from rvsim.errors import refuse
from rvsim.grid.model import Grid
from rvsim.inputs.grids.cgmes import injections
from rvsim.inputs.grids.cgmes.branches import LINES, add_line, add_transformer
from rvsim.inputs.grids.cgmes.files import read_model
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.cgmes.topology import PASSIVE, SWITCHES, Topology
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import Generator

_AT_ONE_BUS: dict[str, Callable[[Topology, CimObject, CimObject], object]] = {
    **dict.fromkeys(injections.LOADS, injections.add_load),
    **dict.fromkeys(injections.UNITS, injections.add_unit),
    **dict.fromkeys(injections.SHUNTS, injections.add_shunt),
    "EquivalentInjection": injections.add_equivalent_injection,
    "EquivalentShunt": injections.add_equivalent_shunt,
    "StaticVarCompensator": injections.add_svc,
}


def read_cgmes(path: Path, findings: Findings) -> Grid:
    model = read_model(path, findings)
    if not any("p" in found.values for found in model.all(*_AT_ONE_BUS)):
        raise refuse(path, "", "it has no SSH file, which gives the loads and set points; add it")
    topology = Topology(model)
    if not topology.numbers:
        raise refuse(path, "", "its terminals are at no nodes; add its EQ and TP files")
    findings.stop_on_faults()
    if missing := sum(node not in model.objects for node in topology.numbers):
        findings.notice(f"{missing} nodes", "not in these files; they are taken as boundary nodes")
    sources: list[tuple[CimObject, Generator]] = []
    for equipment in model.objects.values():
        count = len(topology.parts.generators)
        _add_equipment(topology, equipment)
        sources += [(equipment, unit) for unit in topology.parts.generators[count:]]
    model.strict = True
    _choose_slacks(topology, sources)
    return topology.parts.grid(path.resolve().name if path.is_dir() else path.stem)


def _add_equipment(topology: Topology, equipment: CimObject) -> None:
    everywhere = topology.terminals(equipment)
    terminals = [terminal for terminal in everywhere if topology.node(terminal)]
    topology.model.strict = any(map(topology.is_connected, terminals))
    if not terminals or equipment.kind in (*SWITCHES, *PASSIVE):
        placeless = everywhere and equipment.kind in (*_AT_ONE_BUS, *LINES, "PowerTransformer")
        if placeless and any(terminal.flag("connected", True) for terminal in everywhere):
            topology.model.findings.fault(str(equipment), "it is at no node; add the TP file")
    elif equipment.kind in LINES:
        add_line(topology, equipment, terminals)
    elif equipment.kind == "PowerTransformer":
        add_transformer(topology, equipment, terminals)
    elif equipment.kind in _AT_ONE_BUS:
        _AT_ONE_BUS[equipment.kind](topology, equipment, terminals[0])
    else:
        equipment.fault("this kind of equipment cannot be modelled; disconnect it")


def _choose_slacks(topology: Topology, sources: list[tuple[CimObject, Generator]]) -> None:
    """Each island's slack is its unit of highest `referencePriority`, or else one at the SV
    file's angle reference, an external network, or the largest unit that holds a voltage."""
    parts, model = topology.parts, topology.model
    islands = DisjointSet(range(len(parts.buses)))
    for branch in parts.branches:
        if branch.in_service:
            islands.merge(branch.from_bus, branch.to_bus)
    nodes = (island.text("AngleRefTopologicalNode") for island in model.all("TopologicalIsland"))
    references = {parts.index[topology.numbers[n]] for n in nodes if n in topology.numbers}
    ranked = defaultdict[int, list[tuple[tuple[float, ...], CimObject, Generator]]](list)
    for equipment, unit in sources:
        priority = equipment.number("referencePriority", 0) or math.inf
        eligible = priority < math.inf or unit.held or (unit.regulates and unit.kind != "svc")
        if unit.in_service and eligible:
            rank = (
                priority,
                unit.bus not in references,
                not unit.held,
                bool(unit.kind),
                -unit.p_mw,
            )
            ranked[islands[unit.bus]].append((rank, equipment, unit))
    for candidates in ranked.values():
        (priority, *_), equipment, unit = min(candidates, key=lambda candidate: candidate[0])
        if priority == math.inf and unit.bus not in references:
            equipment.notice("it is taken as the slack, since the model names none")
        if not unit.regulates:
            partners = [u for _, u in sources if u.bus == unit.bus and u.regulates and u.in_service]
            unit.vm_pu = partners[-1].vm_pu if partners else parts.buses[unit.bus].vm_start_pu
            unit.regulated_bus = partners[-1].regulated_bus if partners else None
        unit.slack = unit.regulates = True
