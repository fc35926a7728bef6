"""Apply a RAW file's node-breaker data: open switches split a bus into sections.

The records are changed in place, to those of the bus-branch case that the switches make.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.cluster.hierarchy import DisjointSet

from rvsim.inputs.grids.psse.case import RawCase
from rvsim.inputs.grids.psse.layouts import ISOLATED, PQ, PV, SLACK
from rvsim.inputs.grids.psse.records import Record

_BRANCH_TYPES = ("B", "2", "3")
# By a terminal's TYPE: the section of its equipment, and that record's id and status fields.
_ONE_BUS = {
    "L": ("load", "ID", "STAT"),
    "F": ("fixed shunt", "ID", "STAT"),
    "M": ("generator", "ID", "STAT"),
    "S": ("switched shunt", "ID", "STAT"),
    "I": ("induction machine", "ID", "STAT"),
    "A": ("FACTS", "NAME", "MODE"),
    "D": ("two-terminal DC", "NAME", "MDC"),
    "V": ("VSC DC", "NAME", "MDC"),
}
# The bus that a record regulates, and the node in it.
_REGULATED = (
    *((bus, "NREG") for bus in ("IREG", "SWREG", "REMOT")),
    ("CONT", "NODE"),
)

Node = tuple[int, int]  # its bus's number, and its own
Key = tuple[str, int, tuple[int, ...], str]  # TYPE, bus, the other buses, id


@dataclass
class _Terminal:
    """One end of a piece of equipment. `end[field]` is its bus, and `owner[status]` its status."""

    kind: str
    owner: Record
    end: Record
    field: str = "I"
    status: str = "STAT"
    node: Node | None = None

    @property
    def bus(self) -> int:
        return int(abs(self.end[self.field]))


def split_buses(case: RawCase) -> None:
    """Give each section of a bus a record of its own, and move its equipment there."""
    records = case.raw.records
    if not records["substation"]:
        return
    buses = {abs(record["I"]): record for record in records["bus"]}
    nodes = _nodes(case, buses)
    joined, ties = _switched(case, nodes)
    terminals = _placed_terminals(case, nodes, joined)
    case.findings.stop_on_faults()
    sections, at_bus = defaultdict[int, list[set[Node]]](list), defaultdict(list)
    for section in joined.subsets():
        sections[min(section)[0]].append(section)
    for terminal in terminals:
        at_bus[terminal.bus].append(terminal)
    tied = {node for _, *ends in ties for node in ends}
    number_of, last = dict[Node, int](), max(buses)
    for number, parts in sorted(sections.items()):
        bus, here = buses[number], at_bus[number]
        main = max(parts, key=lambda section: _rank(section, nodes, here))
        number_of |= dict.fromkeys(main, number)
        made = [bus]
        for section in sorted((part for part in parts if part is not main), key=min):
            members = [terminal for terminal in here if terminal.node in section]
            if not section & tied and not any(t.kind in _BRANCH_TYPES for t in members):
                _switch_off(case, members)
                continue
            last += 1
            number_of |= dict.fromkeys(section, last)
            made.append(_add_section(case, bus, last, members, bool(section & tied)))
            if not nodes[min(section)]["STATUS"]:
                made[-1]["IDE"] = ISOLATED
        if not nodes[min(main)]["STATUS"]:
            bus["IDE"] = ISOLATED
        _keep_one_swing_bus(made, here)
    for switch, near, far in ties:
        switch |= {"I": number_of[near], "J": number_of[far], "STAT": 1}
        records["switching device"].append(switch)
    _move_regulated_buses(case, terminals, number_of)


def _nodes(case: RawCase, buses: dict[int, Record]) -> dict[Node, Record]:
    nodes = {}
    for station in case.raw.records["substation"]:
        for node in station["node"]:
            if node["I"] not in buses:
                case.findings.fault(node.place, f"I is the unknown bus {node['I']}")
            nodes[node["I"], node["NI"]] = node
    return nodes


def _switched(
    case: RawCase, nodes: dict[Node, Record]
) -> tuple[DisjointSet, list[tuple[Record, Node, Node]]]:
    """Join the nodes of closed switches. One with a rating or between buses stays a branch."""
    joined, ties = DisjointSet(nodes), []
    for station in case.raw.records["substation"]:
        own = {node["NI"]: (node["I"], node["NI"]) for node in station["node"]}
        for switch in station["station switch"]:
            if switch["NI"] not in own or switch["NJ"] not in own:
                case.findings.fault(switch.place, "NI or NJ is no node of its substation")
                continue
            near, far = own[switch["NI"]], own[switch["NJ"]]
            if not (switch["STATUS"] and nodes[near]["STATUS"] and nodes[far]["STATUS"]):
                continue
            if near[0] == far[0] and not switch["RATE"] > 0:
                joined.merge(near, far)
            else:
                ties.append((switch, near, far))
    return joined, [tie for tie in ties if not joined.connected(*tie[1:])]


def _terminals(case: RawCase) -> Iterator[tuple[Key, _Terminal]]:
    records = case.raw.records
    for kind, (section, name, status) in _ONE_BUS.items():
        for record in records[section]:
            for end in record.more or [record]:
                key = (kind, abs(end["I"]), (), record.get(name, "").upper() or "1")
                yield key, _Terminal(kind, record, end, status=status)
    for section in ("branch", "switching device", "transformer"):
        for record in records[section]:
            fields = "IJK" if record.get("K") else "IJ"
            kind = str(len(fields)) if section == "transformer" else "B"
            for field in fields:
                others = tuple(sorted(abs(record[f]) for f in fields if f != field))
                key = (kind, abs(record[field]), others, record["CKT"].upper() or "1")
                yield key, _Terminal(kind, record, record, field)


def _placed_terminals(
    case: RawCase, nodes: dict[Node, Record], joined: DisjointSet
) -> list[_Terminal]:
    """Return every terminal in the case, with its node if a substation gives one."""
    listed = list(_terminals(case))
    known = dict(listed)
    first_node = {bus: (bus, node) for bus, node in nodes}
    split = {node[0] for node in nodes if not joined.connected(node, first_node[node[0]])}
    for station in case.raw.records["substation"]:
        for record in station["terminal"]:
            kind, node = record["TYPE"].upper(), (record["I"], record["NI"])
            if node[0] not in split or kind == "N":  # a multi-terminal link is off, or refused
                continue
            count = {"B": 1, "2": 1, "3": 2}.get(kind, 0)
            others = (abs(case.raw.number(record, 3 + k, "J or K", None)) for k in range(count))
            name = record.text(3 + count).upper() or "1"
            terminal = known.get((kind, node[0], tuple(sorted(others)), name))
            if node not in nodes:
                case.findings.fault(record.place, f"bus {node[0]} has no node {node[1]}")
            elif terminal is None:
                case.findings.fault(record.place, "the case has no equipment for this terminal")
            else:
                terminal.node = node
    return [terminal for _, terminal in listed]


def _rank(section: set[Node], nodes: dict[Node, Record], here: list[_Terminal]) -> tuple[int, ...]:
    """Rank the sections of a bus. The largest one in use keeps the bus's number."""
    kinds = [terminal.kind for terminal in here if terminal.node in section]
    used = bool(kinds) or any(terminal.node is None for terminal in here)
    branches = sum(kind in _BRANCH_TYPES for kind in kinds)
    return bool(nodes[min(section)]["STATUS"]), used, len(section), branches, -min(section)[1]


def _switch_off(case: RawCase, members: list[_Terminal]) -> None:
    for terminal in members:
        if terminal.owner[terminal.status]:
            terminal.owner[terminal.status] = 0
            what = "its substation's switches disconnect it, so it is out of service"
            case.findings.notice(terminal.owner.place, what)


def _add_section(
    case: RawCase, bus: Record, number: int, members: list[_Terminal], tied: bool
) -> Record:
    section = Record(0, [])
    section.place, own = bus.place, abs(bus["I"])
    section |= bus | {"I": number, "open end": len(members) == 1 and not tied}
    case.raw.records["bus"].append(section)
    case.section_of[number] = own
    for terminal in members:
        terminal.end[terminal.field] = number
    if section["open end"]:
        what = f"its substation's switches open it at bus {own}"
        case.findings.notice(members[0].owner.place, what)
    else:
        case.findings.notice(f"bus {own} (new bus {number})", "its substation's switches split it")
    return section


def _keep_one_swing_bus(sections: list[Record], terminals: list[_Terminal]) -> None:
    """Of a swing bus's sections, the first with a running machine stays the swing bus."""
    running = {t.bus for t in terminals if t.kind == "M" and t.owner["STAT"]}
    kind = SLACK
    for section in (section for section in sections if section["IDE"] == SLACK):
        if abs(section["I"]) in running:
            section["IDE"], kind = kind, PV
        else:
            section["IDE"] = PQ


def _move_regulated_buses(
    case: RawCase, terminals: list[_Terminal], number_of: dict[Node, int]
) -> None:
    """Point each regulator at its node's section or, with no node, at its own section."""
    for terminal in terminals:
        own = case.file_number(terminal.bus)
        for record in (terminal.end, *terminal.end.more):
            for field, node in _REGULATED:
                if wanted := abs(record.get(field, 0)):
                    near = terminal.bus if wanted == own else wanted
                    record[field] = number_of.get((wanted, record.get(node, 0)), near)
