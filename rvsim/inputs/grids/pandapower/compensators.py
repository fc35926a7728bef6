"""Convert a net's SVCs and STATCOMs to regulating units."""

import math

from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.parts import Generator, compensator


def add_svc(net: Net, row: Row) -> None:
    """Add a thyristor-controlled reactor beside a capacitor. Its angles give its limits."""
    if not row.energised:
        return
    bus = net.parts.buses[net.bus(row)]
    reactor_ohm, capacitor_ohm = row.positive("x_l_ohm"), row.number("x_cvar_ohm") or math.inf

    def mvar(column: str, default: float = math.nan) -> float:
        angle = math.radians(row.number(column, default))
        conducting = (2 * (math.pi - angle) + math.sin(2 * angle)) / math.pi
        return -(bus.base_kv**2) * (conducting / reactor_ohm + 1 / capacitor_ohm)

    if row.flag("controllable", True):
        limits_mvar = sorted((mvar("min_angle_degree", 90), mvar("max_angle_degree", 180)))
        _add(net, row, compensator("svc", row.name, net.bus(row), *limits_mvar))
    else:
        bus.shunt_mva += 1j * mvar("thyristor_firing_angle_degree")


def add_statcom(net: Net, row: Row) -> None:
    """pandapower gives an `ssc` no limits, unless columns of the usual names are added."""
    if not row.energised:
        return
    if not row.flag("controllable", True):
        row.fault("a STATCOM with a fixed inner voltage cannot be modelled; make it controllable")
    limits_mvar = (row.optional("min_q_mvar", -math.inf), row.optional("max_q_mvar", math.inf))
    _add(net, row, compensator("statcom", row.name, net.bus(row), *limits_mvar))


def _add(net: Net, row: Row, unit: Generator) -> None:
    unit.vm_pu, unit.site = row.positive("set_vm_pu"), net.site(row)
    net.parts.generators.append(unit)
