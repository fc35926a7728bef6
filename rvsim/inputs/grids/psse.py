"""A PSS/E case as a grid. powerio has already brought its values to the system's base."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.grid.devices import Steps, Winding
from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import Branch, Bus, Generator, Load, Parts, nearest_position
from rvsim.inputs.grids.psse_file import read_records

Record = dict[str, Any]

_SWITCH_X_PU = 1e-4  # PSS/E's default, and its threshold for a line of no impedance


def read_raw(path: Path, findings: Findings) -> Grid:
    records = read_records(path, findings)
    parts = Parts(records["base_mva"], findings)
    for bus in records["buses"]:
        _add_bus(parts, bus)
    for load in records["loads"]:
        _add_load(parts, load)
    kinds = {bus["id"]: bus["kind"] for bus in records["buses"]}
    for unit in records["generators"]:
        _add_generator(parts, unit, kinds[unit["bus"]])
    for shunt in records["shunts"]:
        _add_shunt(parts, shunt)
    for branch in records["branches"]:
        _add_branch(parts, branch)
    for switch in records["switches"]:
        _add_switch(parts, switch)
    for transformer in records["transformers_3w"]:
        _add_three_winding(parts, transformer.get("value", transformer))
    for line in records["hvdc"]:
        if line["in_service"]:
            cause = "a DC line cannot be modelled; block it, and put its power in as loads"
            findings.fault(f"DC line {line['from']}-{line['to']}", cause)
    return parts.grid(path.stem)


def _add_bus(parts: Parts, record: Record) -> None:
    bus = Bus(record["id"], record.get("name") or "", record["base_kv"], area=record["area"])
    bus.in_service = record["kind"] != "ISOLATED"
    bus.vm_min_pu, bus.vm_max_pu = record["vmin"], record["vmax"]
    bus.vm_start_pu, bus.va_start_deg = record["vm"], record["va"]
    parts.index[bus.number] = len(parts.buses)
    parts.buses.append(bus)


def _add_load(parts: Parts, record: Record) -> None:
    """Each kind of demand is a load of its own, for they may cancel at 1 pu."""
    bus, on, model = parts.index[record["bus"]], record["in_service"], record["voltage_model"] or {}
    current_mva, impedance_mva = (
        complex(model.get(f"p_constant_{kind}", 0), model.get(f"q_constant_{kind}", 0))
        for kind in ("current", "impedance")
    )
    power_mva = complex(record["p"], record["q"]) - current_mva - impedance_mva
    parts.loads.append(Load("", bus, on, power_mva))
    if current_mva:
        parts.loads.append(Load("", bus, on, current_mva, current_share=1 + 1j))
    if impedance_mva:
        parts.loads.append(Load("", bus, on, impedance_mva, impedance_share=1 + 1j))


def _add_generator(parts: Parts, record: Record, bus_kind: str) -> None:
    unit = Generator("", parts.index[record["bus"]], record["in_service"])
    unit.p_mw, unit.p_min_mw, unit.p_max_mw = record["pg"], record["pmin"], record["pmax"]
    unit.q_mvar, unit.q_min_mvar, unit.q_max_mvar = record["qg"], record["qmin"], record["qmax"]
    unit.vm_pu, unit.rating_mva = record["vg"], record["mbase"]
    unit.regulates, unit.slack = bus_kind in ("PV", "REF"), bus_kind == "REF"
    if unit.in_service and unit.regulates and record["regulated_bus"] not in (None, record["bus"]):
        unit.vm_pu = parts.buses[unit.bus].vm_start_pu
        parts.findings.notice(
            f"generator at bus {record['bus']}",
            "it regulates a remote bus; here it holds its own bus at the voltage in the file",
        )
    parts.generators.append(unit)


def _add_shunt(parts: Parts, record: Record) -> None:
    at, control, place = parts.index[record["bus"]], record["control"], f"shunt {record['bus']}"
    if not record["in_service"]:
        return
    parts.buses[at].shunt_mva += complex(record["g"], record["b"])
    if not control or control["mode"] == "locked" or not parts.buses[at].in_service:
        return
    blocks = [(b["steps"], b["b"]) for b in control["blocks"] if b["steps"] and b["b"]]
    sizes_mvar = {abs(mvar) for _, mvar in blocks}
    if control["mode"] == "continuous" or len(sizes_mvar) != 1:
        parts.findings.notice(place, "it has no even steps, and is held at its BINIT")
        return
    step_mvar = sizes_mvar.pop()
    first = -sum(count for count, mvar in blocks if mvar < 0)
    last = sum(count for count, mvar in blocks if mvar > 0)
    start = nearest_position(record["b"] / step_mvar, first, last, place, parts.findings)
    parts.add_bank("", record["bus"], Steps(first, last, start, 0.0, step_mvar), record["b"], 0.0)


def _add_branch(parts: Parts, record: Record) -> None:
    ends, y = (parts.index[record["from"]], parts.index[record["to"]]), record["charging"]
    z_pu = complex(record["r"], record["x"])
    branch = Branch(record.get("name") or "", *ends, record["in_service"], z_pu, z_pu)
    branch.y_from_pu, branch.y_to_pu = complex(y["g_fr"], y["b_fr"]), complex(y["g_to"], y["b_to"])
    branch.transformer = record["tap"] != 0
    correction = record["extras"].get("impedance_correction")
    _add_winding(parts, branch, record, correction, f"branch {record['from']}-{record['to']}")


def _add_switch(parts: Parts, record: Record) -> None:
    z_pu = 1j * (record["extras"].get("psse_xpu") or _SWITCH_X_PU)
    ends = (parts.index[record["from"]], parts.index[record["to"]])
    switch = Branch(record["extras"].get("psse_name", ""), *ends, record["closed"], z_pu, z_pu)
    switch.rating_mva = record["thermal_rating"] or math.inf
    parts.branches.append(switch)


def _add_three_winding(parts: Parts, record: Record) -> None:
    windings, extras = record["windings"], record["extras"]
    buses = [parts.index[winding["bus"]] for winding in windings]
    place = "transformer " + "-".join(str(winding["bus"]) for winding in windings)
    star = parts.auxiliary_bus(buses[0])
    parts.buses[star].in_service = record["in_service"]
    parts.buses[star].vm_start_pu = record["star_vm"]
    parts.buses[star].va_start_deg = record["star_va"]
    between_pu = [complex(z["r"], z["x"]) for z in record["z"]]
    for k, winding in enumerate(windings):
        z_pu = (between_pu[k] + between_pu[k - 1] - between_pu[k - 2]) / 2
        on = record["in_service"] and extras.get("winding_in_service", [True] * 3)[k]
        leg = Branch(record.get("name") or "", buses[k], star, on, z_pu, z_pu, transformer=True)
        if k == 0:  # PSS/E has the magnetising admittance at the bus, outside the ratio
            ratio = winding["tap"]
            leg.y_from_pu = complex(record["mag_g"], record["mag_b"]) * ratio * ratio
        correction = extras.get("impedance_correction", [None] * 3)[k]
        _add_winding(parts, leg, winding, correction, place)
    parts.name_windings([winding["bus"] for winding in windings])


def _add_winding(
    parts: Parts, branch: Branch, record: Record, correction: Record | None, place: str
) -> None:
    """Adds the branch with its ratio, its rating and, if it has one, its tap changer."""
    branch.ratio, branch.shift_deg = record["tap"] or 1.0, record["shift"]
    branch.rating_mva = record["rate_a"] if record["rate_a"] > 0 else math.inf
    if branch.in_service and not branch.z_pu:
        branch.z_pu = 1j * _SWITCH_X_PU
        parts.findings.notice(place, f"it has no impedance; x = {_SWITCH_X_PU} pu is assumed")
    if correction:
        points = correction["points"]
        at = branch.ratio if correction["variable"] == "ratio" else branch.shift_deg
        factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
        branch.z_pu *= complex(np.interp(at, [point["value"] for point in points], factors))
        parts.findings.notice(place, "its impedance stays that of its present position")
    branch.z_back_pu = branch.z_pu
    parts.branches.append(branch)
    control = record.get("control")
    if not branch.in_service or not control or control["mode"] == "fixed":
        return
    (low, high), last = sorted((control["tap_min"], control["tap_max"])), control["ntp"] - 1
    if control["mode"] not in ("voltage", "reactive_flow") or last < 1 or not 0 < low < high:
        parts.findings.notice(place, "its control is no ratio in steps; it is held where it stands")
        return
    step = (high - low) / last
    start = nearest_position(
        (branch.ratio - low) / step, 0, last, f"the tap of {place}", parts.findings
    )
    parts.add_tap(Steps(0, last, start, low, step), Winding(len(parts.branches) - 1))
