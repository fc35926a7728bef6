"""Export an hour as a solved MATPOWER case, with exact equivalents for what MATPOWER lacks."""

import io
import re
from typing import Any

import numpy as np
from scipy.io import savemat

from rvsim.arrays import Complexes, Floats, Ints, sum_by
from rvsim.errors import refuse
from rvsim.flow.circuit import closed_branches, running_units, shunts_mva, winding_ratios
from rvsim.results.export.point import OperatingPoint
from rvsim.text import listed, one_line

Case = dict[str, Any]

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_GEN_COLUMNS = 21
_TITLES = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


def to_matpower(point: OperatingPoint) -> tuple[Case, list[str]]:
    """Return the case's fields, and notes on what had to be changed for MATPOWER."""
    grid, notices = point.network.grid, point.notices() + point.regulation_notices()
    number = _numbers(point, notices)
    ratios = winding_ratios(point.network.system, point.setting)
    branch, shunt_mva = _branch_table(point, number, ratios, notices)
    load_mva = point.load_mva + _asymmetry_mva(point, ratios, notices)
    if dependent := point.buses(point.voltage_dependent):
        notices.append(
            f"the voltage-dependent load at bus {dependent} is the constant power of this hour"
        )
    case = {
        "version": "2",
        "baseMVA": float(grid.base_mva),
        "bus": _bus_table(point, number, load_mva, shunt_mva),
        "gen": _gen_table(point, number),
        "branch": branch,
    }
    for table, parts in (("bus", grid.buses), ("gen", grid.generators), ("branch", grid.branches)):
        if any(parts.name):
            case[f"{table}_name"] = np.array(parts.name, object)[:, None]
    return case, notices


def _numbers(point: OperatingPoint, notices: list[str]) -> Ints:
    grid = point.network.grid
    number = grid.buses.number.copy()
    for new, bus in enumerate(
        np.flatnonzero(number < 1), max([number.max(), *grid.aliases, 0]) + 1
    ):
        if not grid.buses.auxiliary[bus]:
            notices.append(f"MATPOWER counts from 1: bus {number[bus]} is written as bus {new}")
        number[bus] = new
    if grid.aliases:
        merged = listed(f"{alias} in {number[bus]}" for alias, bus in grid.aliases.items())
        notices.append(f"buses joined by closed switches are one bus: {merged}")
    if grid.buses.auxiliary.any():
        added = listed(number[grid.buses.auxiliary])
        notices.append(f"star points and open line ends are buses of their own: {added}")
    return number


def _bus_table(
    point: OperatingPoint, number: Ints, load_mva: Complexes, shunt_mva: Complexes
) -> Floats:
    network, buses = point.network, point.network.grid.buses
    kind = np.where(network.live, np.where(network.regulated, _PV, _PQ), _ISOLATED)
    kind[network.reference] = _REFERENCE
    shunt_mva = shunt_mva + shunts_mva(network.system, point.setting[network.system.part["shunt"]])
    return _table(
        *(number, kind, load_mva.real, load_mva.imag, shunt_mva.real, shunt_mva.imag, buses.area),
        *(point.vm_pu, point.va_deg, buses.base_kv, 1, buses.vm_max_pu, buses.vm_min_pu),
    )


def _gen_table(point: OperatingPoint, number: Ints) -> Floats:
    """Build mpc.gen. MATPOWER lets every unit on a PV bus regulate, so static ones are pinned."""
    network, units, s_mva = point.network, point.network.grid.generators, point.generation_mva
    pinned = ~units.regulates & network.regulated[units.bus]
    q_min, q_max = np.where(pinned, s_mva.imag, point.q_limits_mvar)
    rating_mva = np.where(np.isfinite(units.rating_mva), units.rating_mva, network.grid.base_mva)
    return _table(
        *(number[units.bus], s_mva.real, s_mva.imag, q_max, q_min, point.vm_pu[units.bus]),
        *(rating_mva, running_units(network), units.p_max_mw, units.p_min_mw),
        *[0] * (_GEN_COLUMNS - 10),
    )


def _branch_table(
    point: OperatingPoint, number: Ints, ratios: Floats, notices: list[str]
) -> tuple[Floats, Complexes]:
    """Build mpc.branch, and the bus shunts for what its symmetric charging cannot express."""
    network, branches = point.network, point.network.grid.branches
    near, far = ratios
    z_pu = network.ties.z_pu * far**2  # from beyond the to end's ratio, which MATPOWER lacks
    even_pu = (branches.y_from_pu + branches.y_to_pu).imag / 2
    left_pu = (np.array([branches.y_from_pu, branches.y_to_pu]) - 1j * even_pu) / ratios**2
    left_mva = (branches.outer_pu + left_pu) * network.grid.base_mva * network.live_branches
    if uneven := point.branches((left_mva[0] != 0) | (left_mva[1] != 0)):
        ends_pu = point.vm_pu[np.array([branches.from_bus, branches.to_bus])]
        notices.append(
            f"the conductance and uneven charging of branch {uneven} are bus shunts, so MATPOWER's "
            f"branch loss leaves out {(left_mva.real * ends_pu**2).sum():.6f} MW"
        )
    if unequal := point.branches(np.not_equal(*branches.ratings_mva)):
        notices.append(f"the ends of branch {unequal} differ in rating: rateA is the lower one")
    ratio = np.where(branches.transformer | (near != far), near / far, 0)
    rating_mva = np.where(branches.has_rating, branches.ratings_mva.min(axis=0), 0)
    table = _table(
        *(number[branches.from_bus], number[branches.to_bus], z_pu.real, z_pu.imag),
        *(2 * even_pu / far**2, rating_mva, 0, 0, ratio, branches.shift_deg),
        *(closed_branches(network), -360, 360),
    )
    ends = np.concatenate([branches.from_bus, branches.to_bus])
    return table, sum_by(ends, left_mva.ravel(), network.size)


def _asymmetry_mva(point: OperatingPoint, ratios: Floats, notices: list[str]) -> Complexes:
    """Return the load, by bus, that stands in for impedances that differ by direction."""
    network, branches = point.network, point.network.grid.branches
    odd = network.live_branches & (network.ties.z_pu != network.ties.z_back_pu)
    if not odd.any():
        return np.zeros(network.size, complex)
    place = f"branch {point.branches(odd)}"
    if not point.flow.converged:
        cause = "MATPOWER has no impedance that differs by direction, and the hour has no solution"
        raise refuse(network.grid.name, place, f"{cause} to fold it into; export to .json")
    notices.append(
        f"{place} has another impedance in each direction: the difference is a load at its to end, "
        "right for this hour only and no part of MATPOWER's branch loss"
    )
    turn = np.exp(1j * np.deg2rad(branches.shift_deg[odd]))
    near_pu = point.flow.v_pu[branches.from_bus[odd]] / (ratios[0, odd] * turn)
    far_pu = point.flow.v_pu[branches.to_bus[odd]] / ratios[1, odd]
    current_pu = (far_pu - near_pu) * (1 / network.ties.z_back_pu[odd] - 1 / network.ties.z_pu[odd])
    extra_mva = far_pu * current_pu.conj() * network.grid.base_mva
    return sum_by(branches.to_bus[odd], extra_mva, network.size)


def _table(*columns: Any) -> Floats:
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float) + 0.0  # no -0


def as_mat(case: Case) -> bytes:
    buffer = io.BytesIO()
    savemat(buffer, {"mpc": case})
    return buffer.getvalue()


def as_m(case: Case, name: str, notices: list[str]) -> bytes:
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", name, flags=re.ASCII))
    lines = [f"function mpc = {function}", "% One hour of an rvsim run."]
    lines += [f"% Note: {one_line(notice)}." for notice in notices]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(case['baseMVA'])};"]
    for table, titles in _TITLES.items():
        rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in case[table].tolist())
        lines += ["", f"% {titles}", f"mpc.{table} = [", *rows, "];"]
        if (names := case.get(f"{table}_name")) is not None:
            quoted = (one_line(name).replace("'", "''") for name in names.ravel())
            lines += [f"mpc.{table}_name = {{", *(f"\t'{name}';" for name in quoted), "};"]
    return "\n".join([*lines, ""]).encode()


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf")
