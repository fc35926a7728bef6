"""Convert RAW DC links to a scheduled transfer: a generator at each end.

Each link is solved once, at its schedule, for its losses and its converters' reactive power. The
equations of line-commutated converters are those of Kundur, Power System Stability and Control,
chapter 10. DC quantities are in kV, kA, ohm and MW.

A two-terminal link has the line's and converters' resistance, compounding, and the Mvar that each
converter draws at its firing or extinction angle, with overlap. The angle is the one that the
file's voltage and tap give, kept within `ANMN` and `ANMX`. The power factor then stays, as if the
converter's taps followed the AC voltage. There is no change of control mode.

A VSC link has the line's and converters' loss. Each end holds its voltage within `MINQ`, `MAXQ` and
its rating, or runs at its power factor, whose Mvar have the sign of MW times `ACSET`. The reactive
limits are those at the scheduled MW and 1 pu.
"""

import math

from rvsim.inputs.grids.parts import Generator
from rvsim.inputs.grids.psse.case import RawCase
from rvsim.inputs.grids.psse.records import Record

_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's no-load DC voltage, for 1 kV of AC
_POWER_CONTROL = 1  # of MDC; 2 is current control
_DC_VOLTAGE, _ACTIVE_POWER = 1, 2  # a VSC's TYPE
_AC_VOLTAGE = 1  # a VSC's MODE; 2 is a fixed power factor
_NOTICE = "a scheduled transfer, with a generator at each end; its own loss is no branch loss"
_NO_SOLUTION = "the link cannot carry its schedule; check its resistance, voltage and set point"


def add_two_terminal_link(case: RawCase, record: Record) -> None:
    if not record["MDC"] or case.isolated(*(end["I"] for end in record.more)):
        return
    if any(end["XCAP"] for end in record.more):
        cause = "capacitor-commutated converters cannot be modelled; set MDC to 0, and add loads"
        case.findings.fault(record.place, cause)
        return
    try:
        current_ka = _scheduled_current_ka(record)
        inverter_kv = record["VSCHD"] - record["RCOMP"] * current_ka
        ends_kv = (inverter_kv + record["RDC"] * current_ka, inverter_kv)
        given_mva = [
            _converter_mva(case, end, sign, dc_kv, current_ka)
            for end, sign, dc_kv in zip(record.more, (-1, 1), ends_kv, strict=True)
        ]
    except (ValueError, ArithmeticError):
        case.findings.fault(record.place, _NO_SOLUTION)
        return
    for end, s_mva in zip(record.more, given_mva, strict=True):
        unit = _add_end(case, record, end, s_mva.real)
        unit.q_mvar = unit.q_min_mvar = unit.q_max_mvar = s_mva.imag


def _scheduled_current_ka(record: Record) -> float:
    """SETVL is amperes, or MW at the rectifier or, if negative, at the inverter."""
    if record["MDC"] != _POWER_CONTROL:
        return abs(float(record["SETVL"])) / 1000
    r_ohm = (record["RDC"] if record["SETVL"] > 0 else 0) - record["RCOMP"]
    return _current_ka(record["VSCHD"], r_ohm, abs(record["SETVL"]))


def _current_ka(dc_kv: float, r_ohm: float, p_mw: float) -> float:
    """Solve (V + R I) I = P."""
    if not dc_kv > 0:
        raise ValueError
    return 2 * p_mw / (dc_kv + math.sqrt(dc_kv**2 + 4 * r_ohm * p_mw))


def _converter_mva(
    case: RawCase, end: Record, sign: int, dc_kv: float, current_ka: float
) -> complex:
    """The power that a rectifier (sign -1) or an inverter (+1) gives to the AC grid.

    The firing or extinction angle follows from the file's bus voltage and tap. If it is outside
    its range, the tap is taken to move until it is at the nearer end.
    """
    bridge_kv = dc_kv / end["NB"] - sign * 2 * end["RC"] * current_ka
    if not bridge_kv > 0:
        raise ValueError
    drop_kv = 3 / math.pi * end["XC"] * current_ka  # of commutation
    vm_pu = case.parts.buses[case.bus(end)].vm_start_pu
    no_load_kv = _BRIDGE * vm_pu * end["EBAS"] * end["TR"] / end["TAP"]
    low, high = sorted(math.radians(end[limit]) for limit in ("ANMN", "ANMX"))
    angle = min(max(math.acos(min((bridge_kv + drop_kv) / no_load_kv, 1)), low), high)
    ended = math.acos(math.cos(angle) * (bridge_kv - drop_kv) / (bridge_kv + drop_kv))
    tan_phi = math.tan(angle)
    if ended - angle > 1e-6:
        rise = 2 * (ended - angle) + math.sin(2 * angle) - math.sin(2 * ended)
        tan_phi = rise / (math.cos(2 * angle) - math.cos(2 * ended))
    p_mw = end["NB"] * bridge_kv * current_ka
    return complex(sign * p_mw, -p_mw * tan_phi)


def add_vsc_link(case: RawCase, record: Record) -> None:
    ends = sorted(record.more, key=lambda end: end["TYPE"])
    if not record["MDC"] or not ends[0]["TYPE"] or case.isolated(*(end["I"] for end in ends)):
        return
    if [end["TYPE"] for end in ends] != [_DC_VOLTAGE, _ACTIVE_POWER]:
        case.findings.fault(record.place, "one converter must have TYPE 1 (kV), and one 2 (MW)")
        return
    dc_kv, p_mw, current_ka = ends[0]["DCSET"], ends[1]["DCSET"], 0.0
    try:
        for _ in range(20):  # the loss barely depends on the current, so this converges at once
            current_ka = _current_ka(dc_kv, -record["RDC"], p_mw + _loss_mw(ends[1], current_ka))
    except (ValueError, ArithmeticError):
        case.findings.fault(record.place, _NO_SOLUTION)
        return
    balance_mw = -dc_kv * current_ka - _loss_mw(ends[0], current_ka)
    for end in record.more:
        unit = _add_end(case, record, end, p_mw if end is ends[1] else balance_mw)
        _set_reactive_control(case, end, unit)


def _loss_mw(end: Record, current_ka: float) -> float:
    return float(max(end["ALOSS"] + end["BLOSS"] * 1000 * abs(current_ka), end["MINLOSS"])) / 1000


def _set_reactive_control(case: RawCase, end: Record, unit: Generator) -> None:
    ac_rating_mva = math.sqrt(3) * case.parts.buses[unit.bus].base_kv * end["IMAX"] / 1000
    unit.rating_mva = min(end["SMAX"] or math.inf, ac_rating_mva or math.inf)
    room_mvar = math.sqrt(max(unit.rating_mva**2 - unit.p_mw**2, 0))
    unit.q_min_mvar, unit.q_max_mvar = max(end["MINQ"], -room_mvar), min(end["MAXQ"], room_mvar)
    if end["MODE"] == _AC_VOLTAGE:
        unit.regulates, unit.vm_pu = True, end["ACSET"]
        case.regulate(unit, end, "REMOT")
    elif 0 < abs(factor := end["ACSET"]) <= 1:
        unit.q_mvar = unit.p_mw * math.sqrt(1 - factor**2) / factor
    else:
        case.findings.fault(end.place, "in MODE 2, ACSET must be a power factor, such as 0.95")


def _add_end(case: RawCase, link: Record, end: Record, p_mw: float) -> Generator:
    unit = Generator(link["NAME"], case.bus(end), True, p_mw, kind="dc_link")
    unit.p_min_mw = unit.p_max_mw = p_mw
    case.parts.generators.append(unit)
    case.findings.notice(f"DC link {link['NAME']!r}", _NOTICE)
    return unit
