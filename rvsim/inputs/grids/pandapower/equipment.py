"""Convert a net's loads, generators, shunts and network equivalents."""

import math
import re

from rvsim.grid.devices import Bank, Steps
from rvsim.inputs.grids.pandapower.compensators import add_statcom, add_svc
from rvsim.inputs.grids.pandapower.controllers import join_station_controller, regulator
from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.parts import Branch, Generator, Load, started, tabled_steps

# The words, in a generator's type or name, that say what it is. SimBench's lv_RES is rooftop PV.
_KIND_WORDS = {
    "wind": re.compile(r"(?<![a-z])(wind(?!ing|sor)|(wp|wt|wtg|wka|wea)(?![a-z]))"),
    "pv": re.compile(r"(?<![a-z])(solar|photovolt|(pv|lv_res)(?![a-z]))"),
}


def add_equipment(net: Net) -> None:
    """Add each table's rows in order. SimBench's profiles rely on this order."""
    for table, add in (
        ("load", _add_load),
        ("motor", _add_motor),
        ("ext_grid", _add_external_grid),
        ("gen", _add_generator),
        ("sgen", _add_static_generator),
        ("storage", _add_storage),
        ("asymmetric_load", _add_unbalanced),
        ("asymmetric_sgen", _add_unbalanced),
        ("dcline", _add_dc_line),
        ("shunt", _add_shunt),
        ("ward", _add_ward),
        ("xward", _add_extended_ward),
        ("svc", add_svc),
        ("ssc", add_statcom),
    ):
        for row in net.rows(table):
            add(net, row)
    _check_set_points(net)


def _add_demand(net: Net, row: Row, s_mva: complex) -> Load:
    net.parts.loads.append(Load(row.name, net.bus(row), row.on, s_mva, site=net.site(row)))
    return net.parts.loads[-1]


def _add_load(net: Net, row: Row) -> None:
    load = _add_demand(net, row, row.power("p_mw", "q_mvar"))
    if net.options.flag("voltage_depend_loads", True):
        load.current_share, load.impedance_share = (
            complex(*(row.number(f"const_{kind}_{part}_percent", 0) for part in "pq")) / 100
            for kind in "iz"
        )
    both = load.current_share + load.impedance_share
    if max(both.real, both.imag) > 1 + 1e-9:
        row.fault("its constant-current and constant-impedance shares pass 100 % together")


def _add_motor(net: Net, row: Row) -> None:
    shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent", 100) / 100
    p_mw = shaft_mw * row.number("scaling", 1) / (row.positive("efficiency_percent", 100) / 100)
    if (cos_phi := row.positive("cos_phi")) > 1:
        row.fault("cos_phi must be at most 1")
    q_mvar = abs(p_mw) * math.tan(math.acos(min(cos_phi, 1)))
    _add_demand(net, row, complex(p_mw, q_mvar))


def _add_unit(net: Net, row: Row, s_mva: complex) -> Generator:
    unit = Generator(row.name, net.bus(row), row.on, s_mva.real, s_mva.imag, site=net.site(row))
    unit.p_min_mw, unit.p_max_mw = row.optional("min_p_mw"), row.optional("max_p_mw")
    unit.q_min_mvar, unit.q_max_mvar = row.optional("min_q_mvar"), row.optional("max_q_mvar")
    unit.rating_mva, unit.kind = row.optional("sn_mva"), _unit_kind(row)
    if row.flag("reactive_capability_curve"):
        _follow_capability_curve(net, row, unit)
    if row.energised:
        _keep_voltage_limits(net, row, unit)
    net.parts.generators.append(unit)
    return unit


def _keep_voltage_limits(net: Net, row: Row, unit: Generator) -> None:
    """Narrow a bus's limits to those of a unit on it. 0, and 2 pu and more, mean none."""
    bus = net.parts.buses[unit.bus]
    low_pu, high_pu = row.optional("min_vm_pu"), row.optional("max_vm_pu")
    if low_pu > 0 and not bus.vm_min_pu > low_pu:
        bus.vm_min_pu = low_pu
    if 0 < high_pu < 2 and not 0 < bus.vm_max_pu < high_pu:
        bus.vm_max_pu = high_pu
    if (low_pu > 0 or 0 < high_pu < 2) and bus.vm_min_pu > bus.vm_max_pu > 0:
        row.fault("its min_vm_pu and max_vm_pu leave no voltage within its bus's limits")


def _unit_kind(row: Row) -> str:
    if row.table in ("storage", "ext_grid"):
        return "storage" if row.table == "storage" else ""
    for text in (row.text("type").lower(), row.name.lower()):
        if row.table == "gen":
            text = text.replace("pv", "")  # there it means the type of bus
        if kinds := [kind for kind, words in _KIND_WORDS.items() if words.search(text)]:
            return kinds[0]
    return ""


def _follow_capability_curve(net: Net, row: Row, unit: Generator) -> None:
    key = row.optional("id_q_capability_characteristic")
    curve = net.group("q_capability_curve_table", "id_q_capability_curve", key)
    if not curve:
        row.notice("q_capability_curve_table lacks its curve; its plain limits hold")
        return
    points = sorted([p.number(c) for c in ("p_mw", "q_min_mvar", "q_max_mvar")] for p in curve)
    if any(low > high for _, low, high in points):
        row.fault("its capability curve has a q_min_mvar above its q_max_mvar")
    scaling = row.number("scaling", 1) if row.number("scaling", 1) > 0 else 1
    # pandapower reads the curve at the MW before scaling, and then scales an sgen's Mvar too.
    q_scaling = scaling if row.table == "sgen" else 1
    unit.q_curve = tuple(
        (p * scaling, low * q_scaling, high * q_scaling) for p, low, high in points
    )
    unit.q_min_mvar, unit.q_max_mvar = -math.inf, math.inf


def _slack_weight(net: Net, row: Row, default: float) -> float:
    weight = row.number("slack_weight", default)
    if weight < 0 and net.options.flag("distributed_slack"):
        row.fault("slack_weight is negative; make it 0 or more")
    return max(weight, 0.0)


def _add_external_grid(net: Net, row: Row) -> None:
    unit = _add_unit(net, row, 0j)
    unit.slack = unit.regulates = True
    unit.vm_pu, unit.slack_weight = row.positive("vm_pu"), _slack_weight(net, row, 1)
    unit.held = not row.flag("controllable")  # as in pandapower's own optimal power flow
    if row.on and net.options.flag("calculate_voltage_angles", True):
        net.parts.buses[unit.bus].va_start_deg = row.number("va_degree", 0)


def _add_generator(net: Net, row: Row) -> None:
    unit = _add_unit(net, row, row.number("p_mw") * row.number("scaling", 1))
    unit.regulates, unit.slack, unit.vm_pu = True, row.flag("slack"), row.positive("vm_pu")
    unit.held = not row.flag("controllable", True)
    unit.slack_weight = _slack_weight(net, row, 0)
    if not unit.slack:
        join_station_controller(net, row, unit)


def _add_static_generator(net: Net, row: Row) -> None:
    unit = _add_unit(net, row, row.power("p_mw", "q_mvar"))
    if join_station_controller(net, row, unit):
        return
    unit.clipped = bool(unit.q_curve) or any(map(math.isfinite, (unit.q_min_mvar, unit.q_max_mvar)))
    outputs_mvar = (unit.q_mvar, row.number("q_mvar", 0))
    if row.on and (min(outputs_mvar) < unit.q_min_mvar or max(outputs_mvar) > unit.q_max_mvar):
        row.notice("q_mvar is outside its own limits, which hold wherever reactive limits do")
        if (scaling := row.number("scaling", 1)) > 0:  # pandapower clips first, and then scales
            unit.q_min_mvar, unit.q_max_mvar = scaling * unit.q_min_mvar, scaling * unit.q_max_mvar


def _add_storage(net: Net, row: Row) -> None:
    """Add a storage unit as a generator. pandapower counts its power as a load's."""
    unit = _add_unit(net, row, -row.power("p_mw", "q_mvar"))
    unit.p_min_mw, unit.p_max_mw = -unit.p_max_mw, -unit.p_min_mw
    unit.q_min_mvar, unit.q_max_mvar = -unit.q_max_mvar, -unit.q_min_mvar
    if math.isfinite(row.optional("max_e_mwh")):  # no method tracks its charge, so none may move it
        unit.p_min_mw = unit.p_max_mw = unit.p_mw


def _add_unbalanced(net: Net, row: Row) -> None:
    s_mva = sum(row.power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    if row.table == "asymmetric_sgen":
        _add_unit(net, row, s_mva)
    else:
        _add_demand(net, row, s_mva)
    row.notice("the three phases are added up and taken as balanced, as in runpp")


def _add_dc_line(net: Net, row: Row) -> None:
    p_mw = row.number("p_mw")
    arrives_mw = abs(p_mw) * (1 - row.number("loss_percent", 0) / 100) - row.number("loss_mw", 0)
    for end in ("from", "to"):
        given_mw = -abs(p_mw) if (end == "from") == (p_mw > 0) else arrives_mw
        unit = Generator(row.name, net.bus(row, f"{end}_bus"), row.on, given_mw, regulates=True)
        unit.vm_pu, unit.site = row.positive(f"vm_{end}_pu"), net.site(row, f"{end}_bus")
        unit.p_min_mw = unit.p_max_mw = given_mw
        unit.kind = "dc_link"
        unit.q_min_mvar = row.optional(f"min_q_{end}_mvar")
        unit.q_max_mvar = row.optional(f"max_q_{end}_mvar")
        net.parts.generators.append(unit)
    if row.on:
        row.notice("a DC line is a generator at each end; its own loss is no branch loss")
        if abs(p_mw) > row.optional("max_p_mw"):
            row.notice("its schedule p_mw is above max_p_mw, and stays so")


def _add_shunt(net: Net, row: Row) -> None:
    """Add a shunt. Its q_mvar is what each step draws at the shunt's own rated voltage."""
    if not row.on:
        return
    at = net.bus(row)
    bus, step, last = net.parts.buses[at], row.number("step", 1), int(row.number("max_step", 1))
    to_bus_kv = (bus.base_kv / row.positive("vn_kv", bus.base_kv)) ** 2
    if row.flag("step_dependency_table"):
        key = row.optional("id_characteristic_table")
        table = net.group("shunt_characteristic_table", "id_characteristic", key)
        mva = {0: 0j} | {round(e.number("step")): e.power("p_mw", "q_mvar") for e in table}
        if step not in mva:
            row.fault("shunt_characteristic_table has no row for its id and step")
        now_mva = mva.get(round(step), 0j).conjugate() * to_bus_kv
        by_step = {k: -s.imag * to_bus_kv for k, s in mva.items() if 0 <= k <= last}
        steps, step_mva = tabled_steps(by_step), mva[max(by_step, default=0)].conjugate()
    else:
        step_mva = complex(row.number("p_mw", 0), -row.number("q_mvar")) * to_bus_kv
        now_mva = step * step_mva
        steps = Steps(0, last, 0, 0.0, step_mva.imag) if step_mva.imag else None
    bus.shunt_mva += now_mva
    if not bus.in_service or last < 1:
        return
    relay = regulator(net, row)
    # One step that is on is how pandapower writes an ordinary fixed shunt.
    locked = last == 1 and step != 0 and not relay
    if steps is None:
        if not locked:
            row.notice("its Mvar do not rise or fall with each step; it is held where it stands")
        return
    steps = started(steps, step, str(row), None if locked else net.findings)
    name, mw_per_mvar = f"shunt:{net.number(row)}", step_mva.real / step_mva.imag
    bank = Bank(name, steps, at, now_mva.imag, mw_per_mvar, name=row.name, regulator=relay)
    net.parts.add_bank(bank, locked)


def _add_ward(net: Net, row: Row) -> None:
    bus = net.bus(row)
    _add_demand(net, row, row.power("ps_mw", "qs_mvar"))
    net.parts.buses[bus].shunt_mva += row.on * row.power("pz_mw", "qz_mvar").conjugate()


def _add_extended_ward(net: Net, row: Row) -> None:
    """Add a Ward equivalent and its source, whose voltage is fixed by equal limits."""
    _add_ward(net, row)
    if row.on and _slack_weight(net, row, 0) and net.options.flag("distributed_slack"):
        row.fault("an extended Ward equivalent cannot share the slack; set its slack_weight to 0")
    parts, bus, vm_pu = net.parts, net.bus(row), row.positive("vm_pu")
    inner = parts.auxiliary_bus(bus)
    parts.buses[inner].vm_min_pu = parts.buses[inner].vm_max_pu = vm_pu
    parts.buses[inner].in_service = row.on and parts.buses[bus].in_service
    z_ohm = complex(row.number("r_ohm"), row.number("x_ohm"))
    z_pu = z_ohm * parts.base_mva / parts.buses[bus].base_kv ** 2
    site = f"{net.site(row)}-xward"
    parts.branches.append(Branch(row.name, bus, inner, row.on, z_pu, z_pu, site=site))
    source = Generator(row.name, inner, row.on, regulates=True, vm_pu=vm_pu, site=site)
    source.p_min_mw = source.p_max_mw = 0.0
    parts.generators.append(source)


def _check_set_points(net: Net) -> None:
    held_pu: dict[int, float] = {}
    for unit in net.parts.generators:
        bus = net.parts.buses[unit.bus]
        holds = unit.in_service and unit.regulates and bus.in_service
        holds &= unit.regulated_bus is None and not unit.limit_exponent
        if holds and abs(held_pu.setdefault(unit.bus, unit.vm_pu) - unit.vm_pu) > 1e-5:
            cause = "its generators and external grids have different vm_pu; give them one"
            net.findings.fault(f"bus {bus.number}", cause)
