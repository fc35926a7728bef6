"""A run's network as the API describes it, with each element's points."""

from rvsim.grid.system import System
from rvsim.grid.topology import Table, Topology
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.points import ServedPoints

_TABLES: dict[Table, tuple[str, ...]] = {
    "bus": ("voltage", "angle", "load_p", "load_q"),
    "branch": ("from_p", "from_q", "to_p", "to_q", "loading", "closed"),
    "generator": ("gen_p", "gen_q", "running", "available_p"),
    "device": ("tap", "shunt", "position", "budget"),
}
_TABLE_OF = {kind: table for table, kinds in _TABLES.items() for kind in kinds}


def described(points: ServedPoints) -> pb.GetTopologyResponse:
    system, response = points.study.system, pb.GetTopologyResponse()
    topology = Topology(system)
    for element in topology.elements:
        response.elements.add(**vars(element) | {"kind": f"ELEMENT_KIND_{element.kind.upper()}"})
    merged = list(system.grid.aliases.values())
    for name, (group, row) in zip(points.ids, points.rows, strict=True):
        if (table := _TABLE_OF.get(group.kind)) is None:
            owners = _moved_by(system, group.kind, row)
        elif table == "bus" and row >= len(system.grid.buses):
            owners = [(table, merged[row - len(system.grid.buses)])]
        else:
            owners = [(table, row)]
        for table, row in owners:
            if row in topology.index[table]:
                response.elements[topology.index[table][row]].points.append(name)
    return response


def _moved_by(system: System, kind: str, control: int) -> list[tuple[Table, int]]:
    """Return what a set point belongs to: its generators, and the bus whose voltage they hold."""
    if kind not in ("vm", "p", "q"):
        return []
    row, grid = control - system.part[kind].start, system.grid
    if kind != "vm":
        return [("generator", int((system.p_units if kind == "p" else system.q_units)[row]))]
    bus = int(system.vm_buses[row])
    (holding,) = ((grid.regulated_bus == bus) & grid.generators.regulates).nonzero()
    return [("bus", bus), *(("generator", unit) for unit in holding.tolist())]
