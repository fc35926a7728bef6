"""Convert the loads, generators, shunts and compensators of a CGMES model.

CGMES counts the power of all equipment as a load's.
"""

import math
from itertools import accumulate

import numpy as np

from rvsim.grid.devices import Bank, Steps
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.cgmes.topology import Topology
from rvsim.inputs.grids.parts import MOST_POSITIONS, Generator, Load, compensator, started

LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "AsynchronousMachine")
UNITS = (
    *("SynchronousMachine", "ExternalNetworkInjection", "PowerElectronicsConnection"),
    *("EnergySource", "CsConverter", "VsConverter"),
)
SHUNTS = ("LinearShuntCompensator", "NonlinearShuntCompensator")
_UNIT_KINDS = {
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
        exponent = response.number(f"{part}VoltageExponent", 0)
        if exponent not in (0, 1, 2):
            response.notice("its exponent is matched, at 1 pu, by a quadratic in the voltage")
        return exponent * (2 - exponent), exponent * (exponent - 1) / 2
    shares = [
        response.number(f"{part}Constant{kind}", 0) for kind in ("Current", "Impedance", "Power")
    ]
    total = sum(shares) or 1
    return shares[0] / total, shares[1] / total


def add_unit(topology: Topology, equipment: CimObject, terminal: CimObject) -> Generator:
    names = ("activePower", "reactivePower") if equipment.kind == "EnergySource" else "pq"
    p_mw, q_mvar = (0.0 - equipment.number(name) for name in names)
    unit = Generator(
        equipment.name, topology.bus(terminal), topology.is_connected(terminal), p_mw, q_mvar
    )
    unit.site, unit.rating_mva = (
        str(topology.number(terminal)),
        equipment.number("ratedS", math.nan),
    )
    sources = equipment.referrers("PowerElectronicsConnection", *_UNIT_KINDS)
    source = equipment.link("GeneratingUnit") or equipment.link("PowerElectronicsUnit")
    source = source or [*sources, equipment][0]
    unit.kind = _UNIT_KINDS.get(source.kind, "")
    unit.p_min_mw = source.number("minOperatingP", source.number("minP", -math.inf))
    unit.p_max_mw = source.number("maxOperatingP", source.number("maxP", math.inf))
    unit.q_min_mvar, unit.q_max_mvar = _reactive_limits_mvar(equipment, p_mw)
    unit.held = equipment.kind in ("ExternalNetworkInjection", "EquivalentInjection")
    if unit.in_service:
        _apply_control(topology, equipment, unit)
    if unit.kind == "dc_link":
        unit.p_min_mw = unit.p_max_mw = p_mw
        equipment.notice("a converter is a generator with the MW and Mvar of the SSH file")
    topology.parts.generators.append(unit)
    return unit


def _reactive_limits_mvar(equipment: CimObject, p_mw: float) -> tuple[float, float]:
    curve = equipment.link("InitialReactiveCapabilityCurve") or equipment.link("CapabilityCurve")
    points = curve.referrers("Curve", "CurveData") if curve else []
    if not points:
        return equipment.number("minQ", -math.inf), equipment.number("maxQ", math.inf)
    rows = sorted([point.number(f"{axis}value") for axis in ("x", "y1", "y2")] for point in points)
    along_mw, low, high = np.array(rows).T
    return float(np.interp(p_mw, along_mw, low)), float(np.interp(p_mw, along_mw, high))


def _apply_control(topology: Topology, equipment: CimObject, unit: Generator) -> None:
    base_kv = topology.parts.buses[unit.bus].base_kv
    if control := topology.voltage_control(equipment):
        unit.regulates, unit.regulated_bus = True, control.bus
        unit.vm_pu, unit.share = (
            (control.low_pu + control.high_pu) / 2,
            equipment.number("qPercent", 100),
        )
    elif equipment.flag("regulationStatus") or equipment.text("qPccControl") == "voltagePcc":
        target = "targetUpcc" if equipment.kind == "VsConverter" else "regulationTarget"
        unit.regulates, unit.vm_pu = True, equipment.number(target) / base_kv


def add_equivalent_injection(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    """At a boundary node that joins two models, it stands for a side that is there already."""
    node = topology.node(terminal)
    here = [
        t.link("ConductingEquipment") for t in topology.at_node[node] if topology.is_connected(t)
    ]
    sides = sum(len(topology.terminals(e)) > 1 for e in here if e)
    if sides > 1 and topology.is_boundary(node):
        return
    regulates = equipment.flag("regulationStatus") and equipment.flag("regulationCapability", True)
    (add_unit if regulates else add_load)(topology, equipment, terminal)


def add_svc(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    """Its ratings are reactances in ohms. With its control off, it gives the SSH file's Mvar."""
    if not topology.is_connected(terminal):
        return
    ratings_ohm = (equipment.number(f"{kind}Rating", 0) for kind in ("inductive", "capacitive"))
    low, high = (topology.base_kv(terminal) ** 2 / abs(x) if x else 0.0 for x in ratings_ohm)
    unit = compensator("svc", equipment.name, topology.bus(terminal), -low, high)
    unit.regulates, unit.site = False, str(topology.number(terminal))
    _apply_control(topology, equipment, unit)
    own_set_point = not equipment.link("RegulatingControl") and equipment.flag("controlEnabled")
    if own_set_point and equipment.text("sVCControlMode") == "voltage":
        unit.regulates = True
        unit.vm_pu = equipment.number("voltageSetPoint") / topology.base_kv(terminal)
    if not unit.regulates:
        bus = topology.parts.buses[unit.bus]
        bus.shunt_mva -= 1j * equipment.number("q", 0) / bus.vm_start_pu**2
        equipment.notice("it holds no voltage, so it is a fixed shunt")
        return
    if equipment.number("slope", 0):
        equipment.notice("its slope is left out: it holds its set point exactly")
    topology.parts.generators.append(unit)


def add_shunt(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    if not topology.is_connected(terminal):
        return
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
    position = equipment.number("sections", equipment.number("normalSections", 0))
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


def add_equivalent_shunt(topology: Topology, equipment: CimObject, terminal: CimObject) -> None:
    if topology.is_connected(terminal):
        siemens = complex(equipment.number("g", 0), equipment.number("b", 0))
        bus = topology.parts.buses[topology.bus(terminal)]
        bus.shunt_mva += siemens * bus.base_kv**2
