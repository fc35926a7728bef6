"""The MW of a CGMES model's converters, from one power flow of their DC network."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from rvsim.arrays import Floats
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.cgmes.topology import Topology

CONVERTERS = ("CsConverter", "VsConverter")
_CONDUCTORS = (
    *("DCLineSegment", "DCSeriesDevice", "DCGround"),
    *("DCSwitch", "DCBreaker", "DCDisconnector"),
)
_POLARITIES = {"positive": 0, "middle": 1, "negative": 2}
_EARTH = ""
_LEAST_OHM = 1e-4
_ROUNDS = 50


def converter_draws_mw(topology: Topology) -> dict[str, float]:
    """Return the MW that each running converter takes from the AC grid, by its id.

    One that holds the DC voltage takes what the others and the losses leave. If the model has
    no other end of its link, it keeps the SSH file's MW.
    """
    converters = topology.model.all(*CONVERTERS)
    running = [c for c in converters if any(map(topology.is_connected, topology.terminals(c)))]
    draws_mw = {converter.id: _scheduled_mw(converter) for converter in running}
    if not any(map(_holds_voltage, running)):
        return draws_mw
    conductors = topology.model.all(*_CONDUCTORS)
    nodes = {part: _nodes(part) for part in (*converters, *conductors)}
    links = DisjointSet([*nodes, *(node for ends in nodes.values() for node in ends)])
    for part, own in nodes.items():
        for node in own:
            links.merge(part, node)
    for link in links.subsets():
        ends = [converter for converter in running if converter in link]
        if any(map(_holds_voltage, ends)) and sum(c in link for c in converters) > 1:
            wires = [wire for wire in conductors if wire in link and _conducts(wire)]
            draws_mw |= _balance(ends, wires, {p: n for p, n in nodes.items() if p in link})
    return draws_mw


def _holds_voltage(converter: CimObject) -> bool:
    return converter.text("pPccControl") in ("udc", "dcVoltage")


def _scheduled_mw(converter: CimObject) -> float:
    by_power = converter.text("pPccControl").startswith(("pPcc", "activePower"))
    p_mw = (converter.number("targetPpcc", 0) if by_power else 0) or converter.number("p")
    return -abs(p_mw) if converter.text("operatingMode") == "inverter" else p_mw


def _terminals(part: CimObject) -> list[CimObject]:
    found = part.referrers("DCConductingEquipment", "DCTerminal", "ACDCConverterDCTerminal")
    return sorted(found, key=lambda terminal: _POLARITIES.get(terminal.text("polarity"), 1))


def _nodes(part: CimObject) -> list[str]:
    nodes = []
    for terminal in _terminals(part):
        point = terminal.link("DCNode")
        node = terminal.link("DCTopologicalNode") or (point and point.link("DCTopologicalNode"))
        nodes.append((node or point or terminal).id)
    return nodes


def _conducts(part: CimObject) -> bool:
    closed = all(terminal.flag("connected", True) for terminal in _terminals(part))
    return closed and part.flag("inService", True) and not part.flag("open")


def _resistance_ohm(wire: CimObject) -> float:
    if wire.kind in ("DCLineSegment", "DCSeriesDevice"):
        return wire.number("resistance")
    return wire.number("r", 0)


def _loss_mw(converter: CimObject, current_ka: float) -> float:
    idle_mw, mw_per_a, ohm = (
        converter.number(f"{kind}Loss", 0) for kind in ("idle", "switching", "resistive")
    )
    loss_mw = idle_mw + mw_per_a * 1000 * abs(current_ka) + ohm * current_ka**2
    return converter.number("poleLossP", 0) or loss_mw


def _balance(
    converters: list[CimObject], wires: list[CimObject], nodes: dict[CimObject, list[str]]
) -> dict[str, float]:
    """Solve one link by modified nodal analysis, and return the MW of its voltage holders."""
    every = [node for ends in nodes.values() for node in ends]
    # A converter's terminal with nothing else at it is a return through earth.
    earthed = {node for c in converters for node in nodes[c] if every.count(node) == 1}
    names = sorted(set(every) - earthed)

    def incidence(parts: list[CimObject]) -> Floats:
        ends = [(*nodes[part], _EARTH, _EARTH)[:2] for part in parts]
        rows = [[(name == a) - (name == b) for name in names] for a, b in ends]
        return np.array(rows, float).reshape(len(parts), len(names))

    holders = [c for c in converters if _holds_voltage(c)]
    others = [c for c in converters if not _holds_voltage(c)]
    wired, held, fed = incidence(wires), incidence(holders), incidence(others)
    ohms = [max(_resistance_ohm(wire), _LEAST_OHM) for wire in wires]
    matrix = np.block(
        [[wired.T / ohms @ wired, -held.T], [held, np.zeros((len(holders), len(holders)))]]
    )
    inverse = np.linalg.pinv(matrix)  # a link that is not earthed has no fixed potential
    held_kv = [abs(c.number("targetUdc", 0)) or c.positive("ratedUdc") for c in holders]
    draws_mw, fed_ka = np.array([_scheduled_mw(c) for c in others]), np.zeros(len(others))
    for _ in range(_ROUNDS):
        known = np.concatenate([fed.T @ fed_ka, held_kv])
        solution = inverse @ known
        fed_kv = fed @ solution[: len(names)]
        dc_mw = draws_mw - [_loss_mw(c, ka) for c, ka in zip(others, fed_ka, strict=True)]
        if np.allclose(fed_kv * fed_ka, dc_mw, 0, 1e-6):
            if not np.allclose(matrix @ solution, known, 0, 1e-4):
                break
            states = zip(holders, held_kv, solution[len(names) :].tolist(), strict=True)
            return {c.id: kv * ka + _loss_mw(c, ka) for c, kv, ka in states}
        fed_ka = dc_mw / np.where(np.abs(fed_kv) > 1e-3, fed_kv, np.inf)
    holders[0].fault("its DC network cannot carry the MW of the other converters")
    return {}
