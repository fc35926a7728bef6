"""Convert the loads, generators, shunts and compensators of a CGMES model.

CGMES counts the power of all equipment as a load's.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from rvsim.grid.devices import Bank, Steps
from rvsim.grid.model import QCurve
from rvsim.inputs.grids.cgmes.nodes import PASSIVE, SWITCHES, is_closed, is_in_service, kind_at
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.cgmes.topology import Topology
from rvsim.inputs.grids.parts import MOST_POSITIONS, Generator, Load, compensator, started

LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "AsynchronousMachine")
UNITS = (
    *("SynchronousMachine", "ExternalNetworkInjection", "PowerElectronicsConnection"),
    *("EnergySource", "CsConverter", "VsConverter"),
)
SHUNTS = ("LinearShuntCompensator", "NonlinearShuntCompensator")
UNIT_KINDS = {
    **dict.fromkeys(("SolarGeneratingUnit", "PhotoVoltaicUnit"), "pv"),
    **dict.fromkeys(("WindGeneratingUnit", "PowerElectronicsWindUnit"), "wind"),
    **dict.fromkeys(("CsConverter", "VsConverter"), "dc_link"),
    "BatteryUnit": "storage",
}


def add_load(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    s_mva = complex(equipment.number("p"), equipment.number("q"))
    load = Load(equipment.name, topology.bus(terminal), topology.is_connected(terminal), s_mva)
    load.site = str(topology.number(terminal))
    if response := equipment.link("LoadResponse"):
        active, reactive = (_shares(response, part) for part in "pq")
        load.current_share, load.impedance_share = map(complex, active, reactive)
    topology.parts.loads.append(load)


def _shares(response: CimObject, part: str) -> tuple[float, float]:
    """The constant-current and constant-impedance shares of a load's p or q."""
    if response.flag("exponentModel"):
        exponent = response.number(f"{part}VoltageExponent")
        if exponent not in (0, 1, 2):
            response.notice("its exponent is matched, at 1 pu, by a quadratic in the voltage")
        return exponent * (2 - exponent), exponent * (exponent - 1) / 2
    shares = [
        response.number(f"{part}Constant{kind}", 0) for kind in ("Current", "Impedance", "Power")
    ]
    total = sum(shares) or 1
    return shares[0] / total, shares[1] / total


def add_sv_injection(topology: Topology, injection: CimObject) -> None:
    """Add what a solved state leaves unbalanced at a node, as a load."""
    s_mva = -complex(injection.number("pInjection"), injection.number("qInjection", 0))
    if s_mva and (number := topology.numbers.get(injection.text("TopologicalNode"))) is not None:
        bus = topology.parts.index[number]
        topology.parts.loads.append(Load(injection.name, bus, True, s_mva, site=str(number)))
        injection.notice("it counts as power into its bus, as the CIM says; some tools differ")


def add_unit(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    names = ("activePower", "reactivePower") if equipment.kind == "EnergySource" else "pq"
    _add_generator(topology, equipment, terminal, *(0.0 - equipment.number(n) for n in names))


def add_converter(
    topology: Topology, equipment: CimObject, terminal: CimObject, draw_mw: float
) -> None:
    """Add one end of a DC link, as a generator that takes `draw_mw`."""
    q_mvar, control = equipment.number("q"), equipment.text("qPccControl")
    if control == "reactivePcc":
        q_mvar = equipment.number("targetQpcc", q_mvar)
    elif control == "powerFactorPcc" and (factor := equipment.number("targetPowerFactorPcc", 0)):
        q_mvar = math.copysign(draw_mw * math.tan(math.acos(min(abs(factor), 1))), q_mvar)
    unit = _add_generator(topology, equipment, terminal, 0.0 - draw_mw, 0.0 - q_mvar)
    unit.p_min_mw = unit.p_max_mw = unit.p_mw
    equipment.notice("a converter is a generator at its own terminal, with its link's scheduled MW")


def _add_generator(
    topology: Topology, equipment: CimObject, terminal: CimObject, p_mw: float, q_mvar: float
) -> Generator:
    unit = Generator(
        equipment.name, topology.bus(terminal), topology.is_connected(terminal), p_mw, q_mvar
    )
    unit.site, unit.rating_mva = (
        str(topology.number(terminal)),
        equipment.bound("ratedS", math.nan),
    )
    sources = equipment.referrers("PowerElectronicsConnection", *UNIT_KINDS)
    source = equipment.link("GeneratingUnit") or equipment.link("PowerElectronicsUnit")
    source = source or [*sources, equipment][0]
    unit.kind = UNIT_KINDS.get(source.kind, "")
    unit.p_min_mw = source.bound("minOperatingP", source.bound("minP", -math.inf))
    unit.p_max_mw = source.bound("maxOperatingP", source.bound("maxP", math.inf))
    unit.held = equipment.kind in ("ExternalNetworkInjection", "EquivalentInjection")
    if unit.in_service:
        _apply_control(topology, equipment, unit)
    _set_reactive_limits(equipment, unit)
    topology.parts.generators.append(unit)
    return unit


def _set_reactive_limits(equipment: CimObject, unit: Generator) -> None:
    """A capability curve replaces minQ and maxQ."""
    curve = _capability_curve(equipment)
    fixed = equipment.bound("minQ", -math.inf), equipment.bound("maxQ", math.inf)
    stated = [mvar for point in curve for mvar in point[1:]] or fixed
    if not any(stated) and (unit.regulates or equipment.number("referencePriority", 0)):
        equipment.notice("it regulates with reactive limits of 0, which are taken as not given")
    elif curve:
        unit.q_curve = curve
    else:
        unit.q_min_mvar, unit.q_max_mvar = fixed


def _capability_curve(equipment: CimObject) -> QCurve:
    names = ("InitialReactiveCapabilityCurve", "CapabilityCurve", "ReactiveCapabilityCurve")
    if (curve := next(filter(None, map(equipment.link, names)), None)) is None:
        return ()
    points = []
    for point in curve.referrers("Curve", "CurveData"):
        low, high = sorted((point.number("y1value"), point.number("y2value")))
        points.append((point.number("xvalue"), low, high))
    points.sort()
    if curve.text("curveStyle") == "constantYValue":
        points += [(after[0] - 1e-6, *before[1:]) for before, after in pairwise(points)]
    return tuple(sorted(points))


def _apply_control(topology: Topology, equipment: CimObject, unit: Generator) -> None:
    base_kv = topology.parts.buses[unit.bus].base_kv
    if control := topology.voltage_control(equipment):
        unit.regulates, unit.regulated_bus = True, control.bus
        unit.vm_pu, unit.share = (
            (control.low_pu + control.high_pu) / 2,
            equipment.number("qPercent", 100),
        )
    elif equipment.text("qPccControl") == "voltagePcc":
        if (coupling := equipment.link("PccTerminal")) and topology.node(coupling):
            unit.regulated_bus, base_kv = topology.bus(coupling), topology.base_kv(coupling)
        unit.regulates, unit.vm_pu = True, equipment.positive("targetUpcc") / base_kv
        unit.share = equipment.number("qShare", 0) or unit.share
    elif equipment.flag("regulationStatus"):
        unit.regulates, unit.vm_pu = True, equipment.positive("regulationTarget") / base_kv


def add_equivalent_injection(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    """At a boundary node that joins two models, it stands for a side that is there already."""
    node = topology.node(terminal)
    if topology.is_boundary(node) and _joins_two_models(topology, node):
        return
    regulates = equipment.flag("regulationStatus") and equipment.flag("regulationCapability", True)
    (add_unit if regulates else add_load)(topology, equipment, terminal)


def _joins_two_models(topology: Topology, node: str) -> bool:
    """Return whether branches of two EQ files meet at a node or, in a model that was merged into
    one file, whether its branches have equivalents that oppose each other."""
    here = {
        t: t.find("ConductingEquipment") for t in topology.at_node[node] if topology.is_connected(t)
    }
    sides = [t.document for t, e in here.items() if e and len(topology.terminals(e)) > 1]
    flows_mw = [e.number("p") for e in here.values() if e and e.kind == "EquivalentInjection"]
    opposed = min(flows_mw, default=0) < 0 < max(flows_mw, default=0)
    return len(set(sides)) > 1 or (len(sides) > 1 and opposed)


def add_svc(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    """Its ratings are reactances in ohms. With its control off, it gives the SSH file's Mvar."""
    if not topology.is_connected(terminal):
        return
    ratings_ohm = (equipment.number(f"{kind}Rating") for kind in ("inductive", "capacitive"))
    low, high = (topology.base_kv(terminal) ** 2 / abs(x) if x else math.inf for x in ratings_ohm)
    unit = compensator("svc", equipment.name, topology.bus(terminal), -low, high)
    unit.regulates, unit.site = False, str(topology.number(terminal))
    _apply_control(topology, equipment, unit)
    own_set_point = not equipment.link("RegulatingControl") and equipment.flag("controlEnabled")
    if own_set_point and equipment.text("sVCControlMode") == "voltage":
        unit.regulates = True
        unit.vm_pu = equipment.number("voltageSetPoint") / topology.base_kv(terminal)
    if not unit.regulates:
        bus = topology.parts.buses[unit.bus]
        bus.shunt_mva -= 1j * equipment.number("q") / bus.vm_start_pu**2
        equipment.notice("it holds no voltage, so it is a fixed shunt")
        return
    if math.inf in (low, high):
        equipment.notice("a rating of 0 ohms is taken as no limit")
    if equipment.number("slope", 0):
        equipment.notice("its slope is left out: it holds its set point exactly")
    topology.parts.generators.append(unit)


def add_shunt(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    """Add a bank. It starts off if it is disconnected, or alone behind an open breaker."""
    feeder = _across_open_breaker(topology, terminal)
    is_on, terminal = topology.is_connected(terminal) and not feeder, feeder or terminal
    if not (is_in_service(equipment) and topology.parts.buses[topology.bus(terminal)].in_service):
        return
    topology.model.strict = True
    if equipment.kind == "NonlinearShuntCompensator":
        sections = equipment.referrers(equipment.kind, "NonlinearShuntCompensatorPoint")
        sections.sort(key=lambda point: point.number("sectionNumber"))
        siemens = [complex(point.number("g", 0), point.number("b")) for point in sections]
    else:
        count = min(round(equipment.number("maximumSections")), MOST_POSITIONS)
        siemens = [
            complex(equipment.number("gPerSection", 0), equipment.number("bPerSection"))
        ] * count
    totals_mva = np.array([0j, *accumulate(siemens)]) * topology.base_kv(terminal) ** 2
    position = equipment.number("sections") if is_on else 0
    if not 0 <= position <= len(siemens):
        equipment.fault(f"sections must be from 0 to {len(siemens)}")
    now_mva = complex(np.interp(position, np.arange(len(totals_mva)), totals_mva))
    topology.parts.buses[topology.bus(terminal)].shunt_mva += now_mva
    if (steps := Steps.of_values(0, totals_mva.imag.tolist())) is None:
        equipment.notice("its Mvar do not rise or fall with each section; it is held as it stands")
        return
    regulator = topology.voltage_control(equipment)
    locked = steps.last == 1 and position > 0 and not regulator
    steps = started(steps, position, str(equipment), None if locked else topology.model.findings)
    mw_per_mvar = float(totals_mva[-1].real / totals_mva[-1].imag)
    bank = Bank(
        f"shunt:{topology.number(terminal)}",
        steps,
        topology.bus(terminal),
        now_mva.imag,
        mw_per_mvar,
        name=equipment.name,
        regulator=regulator,
    )
    topology.parts.add_bank(bank, locked)


def _across_open_breaker(topology: Topology, terminal: CimObject) -> CimObject | None:
    """Return the far terminal of the one open breaker that parts a lone bank from the grid."""
    here = topology.at_bus[topology.bus(terminal)]
    if sum(kind_at(t) not in (*SWITCHES, *PASSIVE) for t in here) > 1:
        return None
    switches = [t.find("ConductingEquipment") for t in here if kind_at(t) in SWITCHES]
    closable = [s for s in switches if s and "Breaker" in s.kind and is_in_service(s)]
    far = [t for s in closable if not is_closed(s) for t in topology.terminals(s) if t not in here]
    return far[0] if len(far) == 1 and topology.node(far[0]) else None


def add_equivalent_shunt(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    if topology.is_connected(terminal):
        siemens = complex(equipment.number("g", 0), equipment.number("b"))
        bus = topology.parts.buses[topology.bus(terminal)]
        bus.shunt_mva += siemens * bus.base_kv**2
