"""Convert transformers. One with three windings becomes three branches and a star point."""

import math

from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.pandapower.taps import TapLocation, apply_taps, tabled_row
from rvsim.inputs.grids.parts import Branch

_SIDES = ("hv", "mv", "lv")


def add_transformers(net: Net) -> None:
    for table, add in (("trafo", _add_two_winding), ("trafo3w", _add_three_winding)):
        for row in net.rows(table):
            if row.flag("tap_dependent_impedance"):
                row.fault("tap_dependent_impedance cannot be modelled; use tap_dependency_table")
            add(net, row, tabled_row(net, row) or row)


def rating_mva(row: Row, rated_mva: float) -> float:
    """Return a line's or transformer's rating, given that of one of its parallel circuits."""
    share = row.optional("max_loading_percent", 100) / 100 * row.optional("df", 1)
    rating = rated_mva * share * row.positive("parallel", 1)
    return rating if rating > 0 else math.inf


def _winding_mva(net: Net, row: Row, side: str, sn_mva: float) -> float:
    """Return a winding's rating. Its rated current is that at its own voltage, not its bus's."""
    if net.options.text("trafo_loading") != "power":
        sn_mva /= (
            row.positive(f"vn_{side}_kv") / net.parts.buses[net.bus(row, f"{side}_bus")].base_kv
        )
    return net.end_rating_mva(row, f"{side}_bus", rating_mva(row, sn_mva))


def _add_two_winding(net: Net, row: Row, impedances: Row) -> None:
    cut = [net.is_open(row, f"{side}_bus") for side in ("hv", "lv")]
    on = row.on and not (any if net.options.flag("neglect_open_switch_branches") else all)(cut)
    ends = (net.end(row, "hv_bus", on and cut[0]), net.end(row, "lv_bus", on and cut[1]))
    sn_mva = row.positive("sn_mva")
    to_ours = net.parts.base_mva / (sn_mva * row.positive("parallel", 1))
    z_pu = _short_circuit_pu(row, impedances, "") * to_ours
    y_pu = _no_load_pu(row, sn_mva) / to_ours
    leg = _leg(net, row, ends, ("hv", "lv"), z_pu, y_pu)
    leg.in_service, leg.site = on, net.site(row, "hv_bus", "lv_bus")
    leg.shift_deg = row.number("shift_degree", 0)
    leg.rating_mva, leg.rating_to_mva = (_winding_mva(net, row, s, sn_mva) for s in ("hv", "lv"))
    k = len(net.parts.branches) - 1
    apply_taps(net, row, {"hv": TapLocation(k, "from"), "lv": TapLocation(k, "to")}, not any(cut))


def _add_three_winding(net: Net, row: Row, impedances: Row) -> None:
    parts = net.parts
    sn_mva = [row.positive(f"sn_{side}_mva") for side in _SIDES]
    # vk_hv is from hv to mv, vk_mv from mv to lv, vk_lv from lv to hv: each on the lesser rating.
    between_pu = [
        _short_circuit_pu(row, impedances, f"_{side}")
        * parts.base_mva
        / min(sn_mva[k], sn_mva[(k + 1) % 3])
        for k, side in enumerate(_SIDES)
    ]
    star, first = parts.auxiliary_bus(net.bus(row, "hv_bus")), len(parts.branches)
    parts.buses[star].in_service = row.on
    y_pu = _no_load_pu(row, sn_mva[0]) * sn_mva[0] / parts.base_mva
    loss_side = (row.text("loss_side") or net.options.text("trafo3w_losses") or "hv").lower()
    at_star, places = row.flag("tap_at_star_point"), {}
    for k, side in enumerate(_SIDES):
        cut = net.is_open(row, f"{side}_bus")
        end = net.end(row, f"{side}_bus", row.on and cut)
        z_pu = (between_pu[k] + between_pu[k - 1] - between_pu[k - 2]) / 2
        own_y_pu = _no_load_pu(row, sn_mva[k]) * sn_mva[k] / parts.base_mva * (loss_side == side)
        ends = (end, star) if side == "hv" else (star, end)
        leg = _leg(net, row, ends, ("hv", side), z_pu, own_y_pu)
        leg.in_service &= not (cut and net.options.flag("neglect_open_switch_branches"))
        leg.shift_deg = row.number(f"shift_{side}_degree", 0)
        rated_mva = (_winding_mva(net, row, side, sn_mva[k]), math.inf)  # the star end has none
        leg.rating_mva, leg.rating_to_mva = rated_mva if side == "hv" else rated_mva[::-1]
        at_from = (side == "hv") != at_star
        places[side] = TapLocation(first + k, "from" if at_from else "to", -1 if at_star else 1)
    if loss_side == "star":
        parts.branches[first].outer_to_pu = y_pu / parts.branches[first].ratio_to ** 2
    parts.name_windings([net.number(row, f"{side}_bus") for side in _SIDES])
    apply_taps(net, row, places, True)


def _short_circuit_pu(row: Row, impedances: Row, side: str) -> complex:
    z, r = (impedances.number(f"{name}{side}_percent") / 100 for name in ("vk", "vkr"))
    if abs(r) > abs(z):
        row.fault(f"vk{side}_percent must not be less than vkr{side}_percent")
        return 1j
    return complex(r, math.copysign(math.sqrt(max(z * z - r * r, 0)), z))


def _no_load_pu(row: Row, sn_mva: float) -> complex:
    g, y = row.number("pfe_kw", 0) / 1000 / sn_mva, row.number("i0_percent", 0) / 100
    return complex(g, -math.sqrt(max(y * y - g * g, 0)))


def _leg(
    net: Net,
    row: Row,
    ends: tuple[int, int],
    windings: tuple[str, str],
    z_pu: complex,
    y_pu: complex,
) -> Branch:
    """Add a branch at its rated ratio, converting the T circuit around `y_pu` to a pi circuit."""
    y_from_pu = y_to_pu = y_pu / 2
    if z_pu and net.options.text("trafo_model") != "pi":
        near_pu = complex(
            z_pu.real * row.number("leakage_resistance_ratio_hv", 0.5),
            z_pu.imag * row.number("leakage_reactance_ratio_hv", 0.5),
        )
        far_pu = z_pu - near_pu
        z_pu += near_pu * far_pu * y_pu
        y_from_pu, y_to_pu = y_pu * far_pu / z_pu, y_pu * near_pu / z_pu
    leg = Branch(row.name, *ends, row.on, z_pu, z_pu, y_from_pu, y_to_pu, transformer=True)
    leg.ratio, leg.ratio_to = (
        row.positive(f"vn_{winding}_kv") / net.parts.buses[bus].base_kv
        for winding, bus in zip(windings, ends, strict=True)
    )
    leg.rated_by_current = net.options.text("trafo_loading") != "power"
    net.parts.branches.append(leg)
    return leg
