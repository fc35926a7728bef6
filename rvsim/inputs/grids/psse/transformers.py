"""Convert RAW transformers to branches on the system base, with their tap changers."""

import math

import numpy as np

from rvsim.grid.devices import Steps, Winding
from rvsim.inputs.grids.common import filled
from rvsim.inputs.grids.parts import MOST_POSITIONS, Branch, started
from rvsim.inputs.grids.psse.case import RawCase
from rvsim.inputs.grids.psse.records import Record

_WINDING_OFF = (4, 2, 3)  # the STAT that takes winding 1, 2 or 3 alone out of service
_RATIO_CONTROLS, _ANGLE_CONTROLS = (0, 1, 2), (3, 5)  # values of COD


def add_transformer(case: RawCase, record: Record) -> None:
    """Add one branch for two windings, or three legs and a star point for three."""
    parts, (impedances, *windings) = case.parts, record.more
    fields = "IJK"[: len(windings)]
    numbers, buses = [abs(record[f]) for f in fields], [case.bus(record, f) for f in fields]
    place = "transformer " + "-".join(map(str, numbers))
    on = record["STAT"] != 0
    for winding, bus in zip(windings, buses, strict=True):
        _to_per_unit(winding, record["CW"], parts.buses[bus].base_kv)
    if fault := _fault(record):
        if on and sum(not case.isolated(number) for number in numbers) > 1:
            case.findings.fault(place, fault)
        for winding in windings:
            winding |= {"WINDV": 1.0, "COD": 0, "NTP": 0}
    between_pu = [_impedance_pu(case, record, pair) for pair in ("1-2", "2-3", "3-1")]
    factors = [_correction(case, winding, place) if on else 1 for winding in windings]
    if len(windings) == 2:
        far = windings[1]["WINDV"]  # moved to the first winding's side
        windings[0] |= {field: windings[0][field] / far for field in ("WINDV", "RMA", "RMI")}
        legs = [(buses[1], on, between_pu[0] * factors[0] * far**2)]
    else:
        star = parts.auxiliary_bus(buses[0])
        parts.buses[star].in_service = on
        parts.buses[star].vm_start_pu = impedances["VMSTAR"]
        parts.buses[star].va_start_deg = impedances["ANSTAR"]
        if record["ZCOD"]:  # the tables correct the impedances from bus to bus
            between_pu, factors = [z * f for z, f in zip(between_pu, factors, strict=True)], [1] * 3
        star_pu = [(between_pu[k] + between_pu[k - 1] - between_pu[k - 2]) / 2 for k in range(3)]
        legs = [
            (star, on and record["STAT"] != _WINDING_OFF[k], star_pu[k] * factors[k])
            for k in range(3)
        ]
    for k, (far_bus, leg_on, z_pu) in enumerate(legs):
        leg = Branch(record["NAME"], buses[k], far_bus, leg_on, z_pu, z_pu, transformer=True)
        leg.psse_id = record["CKT"].upper() or "1"
        leg.ratio, leg.shift_deg = windings[k]["WINDV"], windings[k]["ANG"]
        if k == 0:  # PSS/E has the magnetising admittance at the bus, outside the ratio
            leg.outer_from_pu = _magnetising_pu(case, record)
        case.add_branch(leg, windings[k], place)
        if leg_on:
            _add_tap_changer(case, windings[k], place)
    if len(windings) == 3:
        parts.name_windings(numbers)


def _to_per_unit(winding: Record, code: int, base_kv: float) -> None:
    """Put a winding's voltages in pu of its bus. By CW they are so (1), in kV (2), or in pu of
    NOMV (3). They become NaN if that takes a base voltage which the bus lacks."""
    base_kv = base_kv or math.nan
    winding["NOMV"] = winding["NOMV"] / base_kv if winding["NOMV"] else 1.0
    scale = {2: 1 / base_kv, 3: winding["NOMV"]}.get(code, 1.0)
    # Writers leave a range that is not used at 0.9 to 1.1, also where voltages are in kV.
    middle = (winding["RMA"] + winding["RMI"]) / 2
    if code == 2 and abs(middle - 1) < min(0.5, abs(middle * scale - 1)):
        winding |= {field: winding[field] * base_kv for field in ("RMA", "RMI")}
    for field, default in (("WINDV", 1.0), ("RMA", 1.1), ("RMI", 0.9)):
        omitted = math.isnan(winding[field]) or (field == "WINDV" and not winding[field])
        winding[field] = (
            default * (scale if code == 3 else 1) if omitted else winding[field] * scale
        )


def _fault(record: Record) -> str | None:
    if record["CW"] not in (1, 2, 3) or record["CZ"] not in (1, 2, 3) or record["CM"] not in (1, 2):
        return "CW and CZ must be 1, 2 or 3, and CM 1 or 2"
    if not all(winding["WINDV"] > 0 for winding in record.more[1:]):
        return "each WINDV must be above 0, and a voltage in kV needs its bus's BASKV"
    return None


def _own_base(case: RawCase, record: Record, pair: str) -> float:
    """The MVA base of a pair of windings, as a multiple of the system's."""
    base_mva = record.more[0][f"SBASE{pair}"]
    return base_mva / case.raw.base_mva if base_mva > 0 else 1.0


def _impedance_pu(case: RawCase, record: Record, pair: str) -> complex:
    """By CZ, R and X are on the system base (1), on their own (2), or watts and |Z| (3)."""
    r, x = record.more[0][f"R{pair}"], record.more[0][f"X{pair}"]
    base = 1.0 if record["CZ"] == 1 else _own_base(case, record, pair)
    if record["CZ"] == 3:
        r /= 1e6 * base * case.raw.base_mva
        if abs(x) < r and record["STAT"]:
            case.findings.fault(record.more[0].place, f"X{pair} is less than its load loss allows")
        x = math.copysign(math.sqrt(max(x * x - r * r, 0)), x)
    return complex(r, x) / base


def _magnetising_pu(case: RawCase, record: Record) -> complex:
    """By CM, MAG1 and MAG2 are G and B (1), or watts and exciting current at NOMV1 (2)."""
    if record["CM"] != 2:
        return complex(record["MAG1"], record["MAG2"])
    g, y = record["MAG1"] / 1e6 / case.raw.base_mva, record["MAG2"] * _own_base(case, record, "1-2")
    nominal_pu = float(filled(record.more[1]["NOMV"], 1.0))
    return complex(g, -math.sqrt(max(y * y - g * g, 0))) / nominal_pu**2


def _correction(case: RawCase, winding: Record, place: str) -> complex:
    """The factor that a winding's impedance correction table gives at its present position."""
    if not winding["TAB"]:
        return 1
    tables = case.raw.records["impedance correction"]
    points = next((table["points"] for table in tables if table["I"] == winding["TAB"]), None)
    if not points:
        case.findings.notice(place, "its impedance correction table is missing, and is not applied")
        return 1
    at, factors = zip(*sorted(points, key=lambda point: point[0]), strict=True)
    by_angle = abs(winding["COD"]) in _ANGLE_CONTROLS or at[0] <= 0 or at[-1] > 2
    case.findings.notice(place, "its impedance stays that of its present position")
    return complex(np.interp(winding["ANG" if by_angle else "WINDV"], at, factors))


def _add_tap_changer(case: RawCase, winding: Record, place: str) -> None:
    """Give the last branch its tap changer: NTP positions from RMI to RMA, locked if COD is 0."""
    (low, high), last = sorted((winding["RMI"], winding["RMA"])), winding["NTP"] - 1
    code = winding["COD"]
    if abs(code) not in _RATIO_CONTROLS or not 0 < last < MOST_POSITIONS or not 0 < low < high:
        if code:
            case.findings.notice(place, "it does not step its ratio, so it is held where it stands")
        return
    steps = Steps(0, last, 0, low, (high - low) / last)
    position = (winding["WINDV"] - low) / steps.step
    steps = started(steps, position, f"the tap of {place}", case.findings if code else None)
    regulator = None
    if code == 1 and winding["CONT"]:
        line_pu = complex(winding["CR"], winding["CX"])
        regulator = case.regulator(winding["CONT"], winding["VMI"], winding["VMA"], place, line_pu)
    case.parts.add_tap(steps, Winding(len(case.parts.branches) - 1), regulator, locked=not code)
