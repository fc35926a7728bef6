"""Convert a CGMES model to a grid: each piece of equipment in turn, and then the slacks."""

from collections.abc import Callable
from pathlib import Path

from rvsim.errors import refuse
from rvsim.grid.model import Grid
from rvsim.inputs.grids.cgmes import injections
from rvsim.inputs.grids.cgmes.branches import LINES, add_line, add_transformer
from rvsim.inputs.grids.cgmes.dc_links import CONVERTERS, converter_draws_mw
from rvsim.inputs.grids.cgmes.files import read_model
from rvsim.inputs.grids.cgmes.geography import coordinates
from rvsim.inputs.grids.cgmes.limits import FLOW_LIMITS, limits_on
from rvsim.inputs.grids.cgmes.nodes import PASSIVE, SWITCHES, is_in_service, kind_at
from rvsim.inputs.grids.cgmes.objects import CimModel, CimObject
from rvsim.inputs.grids.cgmes.taps import TAP_CHANGERS
from rvsim.inputs.grids.cgmes.topology import Topology
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.slacks import grid_with_slacks

_BRANCHES = (*LINES, "PowerTransformer")
# These objects are found from their owners, so one with a broken reference would go unseen.
_OWNERS = {
    "Terminal": "ConductingEquipment",
    "PowerTransformerEnd": "PowerTransformer",
    "CurveData": "Curve",
    "NonlinearShuntCompensatorPoint": "NonlinearShuntCompensator",
    "RatioTapChangerTablePoint": "RatioTapChangerTable",
    "PhaseTapChangerTablePoint": "PhaseTapChangerTable",
    "SvInjection": "TopologicalNode",
    **dict.fromkeys(("DCTerminal", "ACDCConverterDCTerminal"), "DCConductingEquipment"),
    **dict.fromkeys(TAP_CHANGERS, "TransformerEnd"),
    **dict.fromkeys((*FLOW_LIMITS, "VoltageLimit"), "OperationalLimitSet"),
}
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
    if not any(
        t.text("TopologicalNode") or t.text("ConnectivityNode") for t in model.all("Terminal")
    ):
        raise refuse(path, "", "its terminals are at no nodes; add its EQ and TP files")
    _check_references(model)
    findings.stop_on_faults()
    topology = Topology(model)
    _check_missing_nodes(topology)
    findings.stop_on_faults()
    parts, draws_mw = topology.parts, converter_draws_mw(topology)
    priorities: dict[int, float] = {}
    for equipment in model.objects.values():
        count, model.strict = len(parts.generators), True
        _add_equipment(topology, equipment, draws_mw)
        if len(parts.generators) > count:
            priorities[count] = max(equipment.number("referencePriority", 0), 0)
    model.strict = True
    for injection in model.all("SvInjection"):
        injections.add_sv_injection(topology, injection)
    nodes = (island.text("AngleRefTopologicalNode") for island in model.all("TopologicalIsland"))
    references = {parts.index[topology.numbers[n]] for n in nodes if n in topology.numbers}
    parts.coordinates = coordinates(topology)
    name = path.resolve().name if path.is_dir() else path.stem
    return grid_with_slacks(parts, name, priorities, references)


def _check_references(model: CimModel) -> None:
    for kind, owner in _OWNERS.items():
        for found in model.all(kind):
            # An SV file of several models has injections at the others' nodes.
            if kind != "SvInjection" or found.number("pInjection") or found.number("qInjection", 0):
                found.link(owner, needed=True)
    for limits in model.all("OperationalLimitSet"):
        limits.link("Terminal" if limits.text("Terminal") else "Equipment", needed=True)
    for unit in model.all(*injections.UNIT_KINDS):
        unit.link("PowerElectronicsConnection")
    for equipment in model.all(*_AT_ONE_BUS, *_BRANCHES, *SWITCHES):
        if is_in_service(equipment) and not equipment.referrers("ConductingEquipment", "Terminal"):
            equipment.fault("no Terminal refers to it")


def _check_missing_nodes(topology: Topology) -> None:
    """A node that no file has must look like a boundary node: branches and their equivalents."""
    missing = [node for node in topology.numbers if node not in topology.model.objects]
    for node in missing:
        here = [terminal for terminal in topology.at_node[node] if topology.is_connected(terminal)]
        kinds = set(map(kind_at, here))
        others = kinds - {"EquivalentInjection", *PASSIVE}
        if "EquivalentInjection" in kinds and others <= {*_BRANCHES, *SWITCHES}:
            equivalents = [t.find("ConductingEquipment") for t in here]
            idle = not any(e.number("p", 0) or e.number("q", 0) for e in equivalents if e)
            if len(topology.at_node[node]) > 1 or idle:
                continue
        for terminal in here:
            cause = f"its node {node!r} is in none of the files; is the boundary set missing?"
            (terminal.find("ConductingEquipment") or terminal).fault(cause)
    if missing:
        what = "not in these files; they are taken as boundary nodes"
        topology.model.findings.notice(f"{len(missing)} nodes", what)


def _add_equipment(topology: Topology, equipment: CimObject, draws_mw: dict[str, float]) -> None:
    everywhere = topology.terminals(equipment)
    terminals = [terminal for terminal in everywhere if topology.node(terminal)]
    topology.model.strict = any(map(topology.is_connected, terminals))
    is_branch = equipment.kind in _BRANCHES or equipment in topology.rated_switches
    if topology.model.strict and not is_branch:
        rated = any(limits_on(owner, *FLOW_LIMITS) for owner in (equipment, *terminals))
        if rated or equipment.bound("ratedCurrent", 0):
            equipment.notice("it is no branch, so its limit on current or power is not checked")
    if equipment.kind in (*LINES, *SWITCHES) and is_branch and terminals:
        add_line(topology, equipment, terminals)
    elif not terminals or equipment.kind in (*SWITCHES, *PASSIVE):
        placeless = everywhere and equipment.kind in (*_AT_ONE_BUS, *_BRANCHES)
        if (
            placeless
            and is_in_service(equipment)
            and any(t.flag("connected", True) for t in everywhere)
        ):
            topology.model.findings.fault(str(equipment), "it is at no node; add the TP file")
    elif equipment.kind == "PowerTransformer":
        add_transformer(topology, equipment, terminals)
    elif equipment.kind in CONVERTERS:
        injections.add_converter(topology, equipment, terminals[0], draws_mw.get(equipment.id, 0))
    elif equipment.kind in _AT_ONE_BUS:
        _AT_ONE_BUS[equipment.kind](topology, equipment, terminals[0])
    else:
        equipment.fault("this kind of equipment cannot be modelled; disconnect it")
