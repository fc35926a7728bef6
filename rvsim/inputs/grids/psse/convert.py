"""Convert a RAW file to a grid: its buses, loads, generators and lines, and then the rest."""

import math
import re
from contextlib import suppress
from pathlib import Path

from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import Branch, Bus, Generator, Load
from rvsim.inputs.grids.psse.case import RawCase
from rvsim.inputs.grids.psse.dc_links import add_two_terminal_link, add_vsc_link
from rvsim.inputs.grids.psse.layouts import ISOLATED, PQ, PV, SLACK
from rvsim.inputs.grids.psse.records import Record, read_records
from rvsim.inputs.grids.psse.shunts import add_fixed_shunt, add_statcom, add_switched_shunt
from rvsim.inputs.grids.psse.substations import split_buses
from rvsim.inputs.grids.psse.transformers import add_transformer


def read_raw(path: Path, findings: Findings) -> Grid:
    case = RawCase(read_records(path, findings), findings)
    records = case.raw.records
    split_buses(case)
    for record in records["bus"]:
        _add_bus(case, record)
    if not records["bus"]:
        findings.fault("", "the file has no bus data")
    findings.stop_on_faults()
    two, three = ([t for t in records["transformer"] if bool(t["K"]) == k] for k in (False, True))
    for group, add in (
        (records["load"], _add_load),
        (records["generator"], _add_generator),
        (records["fixed shunt"], add_fixed_shunt),
        (records["switched shunt"], add_switched_shunt),
        (records["branch"], _add_line),
        (two, add_transformer),
        (records["switching device"], _add_line),
        (three, add_transformer),
        (records["two-terminal DC"], add_two_terminal_link),
        (records["VSC DC"], add_vsc_link),
        (records["FACTS"], add_statcom),
    ):
        for record in group:
            add(case, record)
    _refuse_unmodelled(case)
    if case.section_of:
        _name_by_file_buses(case)
    _locate(case)
    return case.parts.grid(path.stem)


def _locate(case: RawCase) -> None:
    """Give each bus its substation's longitude and latitude, if they can be read."""
    for station in case.raw.records["substation"]:
        with suppress(ValueError):
            place = float(station.text(3)), float(station.text(2))
            case.parts.coordinates |= {node["I"]: place for node in station["node"] if any(place)}


def _name_by_file_buses(case: RawCase) -> None:
    """Label the equipment on a section of a split bus by that bus's number."""
    parts = case.parts
    numbers = [case.file_number(bus.number) for bus in parts.buses]
    for branch in parts.branches:
        ends = branch.site or f"{numbers[branch.from_bus]}-{numbers[branch.to_bus]}"
        branch.site = re.sub(r"\d+", lambda found: str(case.file_number(int(found[0]))), ends)
    for unit in parts.generators:
        unit.site = str(numbers[unit.bus])
    for load in parts.loads:
        load.site = str(numbers[load.bus])


def _add_bus(case: RawCase, record: Record) -> None:
    bus = Bus(abs(record["I"]), record["NAME"], record["BASKV"], area=record["AREA"])
    bus.zone = record.get("ZONE", 1)
    if bus.number in case.parts.index:
        case.findings.fault(record.place, f"bus {bus.number} is defined twice")
    if not 1 <= abs(record["IDE"]) <= ISOLATED:
        cause = "IDE must be 1 (load), 2 (generator), 3 (swing) or 4 (isolated)"
        case.findings.fault(record.place, cause)
    bus.in_service = record["IDE"] != ISOLATED
    bus.vm_min_pu, bus.vm_max_pu = record.get("NVLO", 0.9), record.get("NVHI", 1.1)
    if record.get("open end"):
        bus.auxiliary, bus.vm_min_pu, bus.vm_max_pu = True, 0.5, 1.5
    bus.vm_start_pu, bus.va_start_deg = record["VM"], record["VA"]
    bus.shunt_mva = complex(record.get("GL", 0), record.get("BL", 0))
    case.parts.index[bus.number] = len(case.parts.buses)
    case.parts.buses.append(bus)


def _add_load(case: RawCase, record: Record) -> None:
    """Add constant power, current and admittance as three loads, since they may cancel at 1 pu."""
    loads, bus, on = case.parts.loads, case.bus(record), record["STAT"] != 0
    power_mva = complex(record["PL"], record["QL"])
    if record.get("DGENF"):
        power_mva -= complex(record["DGENP"], record["DGENQ"])
    loads.append(Load("", bus, on, power_mva))
    if current_mva := complex(record["IP"], record["IQ"]):
        loads.append(Load("", bus, on, current_mva, current_share=1 + 1j))
    if impedance_mva := complex(record["YP"], -record["YQ"]):
        loads.append(Load("", bus, on, impedance_mva, impedance_share=1 + 1j))


def _add_generator(case: RawCase, record: Record) -> None:
    unit = Generator("", case.bus(record), record["STAT"] != 0)
    unit.psse_id = record["ID"].upper() or "1"
    unit.p_mw, unit.p_min_mw, unit.p_max_mw = record["PG"], record["PB"], record["PT"]
    unit.q_mvar, unit.q_min_mvar, unit.q_max_mvar = record["QG"], record["QB"], record["QT"]
    unit.vm_pu, unit.kind = record["VS"], "wind" if record["WMOD"] in (1, 2, 3) else ""
    unit.rating_mva = case.raw.base_mva if math.isnan(record["MBASE"]) else record["MBASE"]
    bus_type = abs(case.raw.records["bus"][unit.bus]["IDE"])
    unit.regulates, unit.slack = bus_type in (PV, SLACK), bus_type == SLACK
    if unit.in_service and bus_type == PQ:
        unit.in_service = False
        what = "left out, since its bus is a load bus (IDE 1); IDE 2 lets it run"
        case.findings.notice(f"generator at bus {case.file_number(record['I'])}", what)
    running = unit.in_service and bus_type != ISOLATED
    if running and record["WMOD"] in (2, 3, 4):
        _apply_wind_mode(case, record, unit)
    if running and unit.regulates:
        case.regulate(unit, record, "IREG")
    case.parts.generators.append(unit)


def _apply_wind_mode(case: RawCase, record: Record, unit: Generator) -> None:
    """WMOD 2 takes the reactive limits from the power factor, 3 the output, and 4 fixes QG."""
    if record["WMOD"] != 4:
        if not 0 < abs(factor := record["WPF"]) <= 1:
            case.findings.fault(record.place, "WPF must be a power factor, such as 0.95")
            return
        q_mvar = unit.p_mw * math.sqrt(1 - factor**2) / factor
        if record["WMOD"] == 2:
            unit.q_min_mvar, unit.q_max_mvar = -abs(q_mvar), abs(q_mvar)
            return
        unit.q_mvar = q_mvar
    unit.q_min_mvar = unit.q_max_mvar = unit.q_mvar
    unit.regulates = unit.slack


def _add_line(case: RawCase, record: Record) -> None:
    """Add a line or a switching device, which has a reactance and nothing else."""
    z_pu, half_pu = complex(record.get("R", 0), record["X"]), 0.5j * record.get("B", 0)
    ends = (case.bus(record), case.bus(record, "J"))
    line = Branch(record.get("NAME", ""), *ends, record["STAT"] != 0, z_pu, z_pu)
    line.psse_id = record.get("CKT", "").upper() or "1"
    line.y_from_pu, line.y_to_pu = (
        half_pu + complex(record.get(f"G{end}", 0), record.get(f"B{end}", 0)) for end in "IJ"
    )
    case.add_branch(line, record, f"branch {record['I']}-{abs(record['J'])}")


def _refuse_unmodelled(case: RawCase) -> None:
    """Refuse equipment that has no model here, unless it is switched off or its bus is."""
    for section, status, what in (
        ("multi-terminal DC", "MDC", "a multi-terminal DC line"),
        ("GNE", "STAT", "a GNE device"),
        ("induction machine", "STAT", "an induction machine"),
    ):
        for record in case.raw.records[section]:
            if record[status] and not case.isolated(record.get("I", 0)):
                cause = (
                    f"{what} cannot be modelled; set its {status} to 0, and add its power as load"
                )
                case.findings.fault(record.place, cause)
