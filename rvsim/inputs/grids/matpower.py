"""Convert MATPOWER's bus, gen and branch tables to a grid, as `runpf` interprets them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.model import Branches, Buses, Generators, Grid, Loads
from rvsim.inputs.grids.common import XS_PU, Findings, filled, find_indices, finish_grid

Table = dict[str, Floats]

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
# Each table's columns, and how many of them a power flow needs.
_COLUMNS = {
    "bus": ("bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", 9),
    "gen": ("bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", 8),
    "branch": ("fbus tbus r x b rateA rateB rateC ratio angle status", 11),
}
# Equipment that MATPOWER's extensions, PowerModels and pandapower add to a case.
_NOT_IN_RUNPF = {
    "dcline": "DC lines are",
    "storage": "storage units are",
    "switch": "switches are",
    **dict.fromkeys(("busdc", "convdc", "branchdc", "bus_dc", "vsc"), "a DC grid is"),
    **dict.fromkeys(("svc", "tcsc", "ssc"), "FACTS devices are"),
    **dict.fromkeys(("branch_g", "branch_r_asym", "branch_x_asym"), "these branch values are"),
}
# MATPOWER's codes in mpc.genfuel and mpc.gentype.
_UNIT_KINDS = {
    **dict.fromkeys(("solar", "pv"), "pv"),
    **dict.fromkeys(("wind", "wt", "ws", "w1", "w2", "w3", "w4"), "wind"),
    **dict.fromkeys(("ess", "ba"), "storage"),
    **dict.fromkeys(("dc_line", "dc"), "dc_link"),
}
_FINITE = "bus_i type Pd Qd Gs Bs Vm Va bus Pg Qg Vg status fbus tbus r x b ratio angle"


def from_case(case: dict[str, Any], name: str, findings: Findings) -> Grid:
    base_mva = _base_mva(case, findings)
    bus = _table(case, "bus", np.zeros(0), findings)
    isolated = bus["bus_i"][bus["type"] == _ISOLATED] if bus else np.zeros(0)
    gen, branch = (_table(case, table, isolated, findings) for table in ("gen", "branch"))
    three_phase = _numbers(case.get("bus3p"))
    if three_phase is not None and (three_phase[:, 1:2] != _ISOLATED).any():
        findings.fault("mpc.bus3p", "three-phase buses cannot be modelled; use a balanced case")
    findings.stop_on_faults()
    buses = _buses(bus, _names(case, "bus", len(bus["type"]), findings), findings)
    findings.stop_on_faults()
    branches = _branches(
        branch, buses, _names(case, "branch", len(branch["r"]), findings), findings
    )
    names = _names(case, "gen", len(gen["bus"]), findings)
    units = _generators(gen, bus["type"], buses, names, base_mva, findings)
    for table, what in _NOT_IN_RUNPF.items():
        if np.size(case.get(table, ())):
            findings.notice(f"mpc.{table}", f"{what} left out, as in MATPOWER's runpf")
    kinds = _unit_kinds(case, len(units))
    grid = Grid(name, base_mva, buses, branches, units, _loads(bus, buses), unit_kinds=kinds)
    return finish_grid(grid, findings)


def _unit_kinds(case: dict[str, Any], count: int) -> dict[int, str]:
    kinds: dict[int, str] = {}
    for field in ("genfuel", "gentype"):
        words = [str(word).strip().lower() for word in np.ravel(np.array(case.get(field), object))]
        if len(words) == count:
            kinds |= {k: _UNIT_KINDS[word] for k, word in enumerate(words) if word in _UNIT_KINDS}
    return kinds


def _row(table: str) -> Callable[[int], str]:
    return lambda k: f"mpc.{table} row {k + 1}"


def _numbers(value: Any) -> Floats | None:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc" or value.imag.any():
        return None
    return value.real.astype(float) if value.ndim == 2 else None


def _base_mva(case: dict[str, Any], findings: Findings) -> float:
    value = _numbers(case.get("baseMVA"))
    if value is not None and value.size == 1 and 0 < value.item() < np.inf:
        return float(value.item())
    findings.fault("mpc.baseMVA", "it must be one number above 0, such as 100")
    return np.nan


def _table(case: dict[str, Any], name: str, isolated: Floats, findings: Findings) -> Table:
    titles, needed = _COLUMNS[name][0].split(), _COLUMNS[name][1]
    values = _numbers(case.get(name))
    if values is not None and name == "branch" and not values.size:
        values = np.zeros((0, needed))
    if values is None or values.shape[1] < needed or (name != "branch" and not len(values)):
        found = "no table of numbers" if values is None else "{} by {}".format(*values.shape)
        findings.fault(f"mpc.{name}", f"found {found}; each row needs {', '.join(titles[:needed])}")
        return {}
    table = {
        title: values[:, k].copy() if k < values.shape[1] else np.full(len(values), np.nan)
        for k, title in enumerate(titles)
    }
    if name == "bus":
        off = (table["type"] == _ISOLATED) & np.isfinite(table["bus_i"])
    elif name == "gen":
        off = (table["status"] <= 0) | np.isin(table["bus"], isolated)
    else:
        off = (table["status"] == 0) | np.isin(values[:, :2], isolated).any(axis=1)
    for title in titles:
        if title in _FINITE.split():
            wrong = ~np.isfinite(table[title])
            findings.check(wrong & ~off, _row(name), f"{title} must be a finite number")
            table[title][wrong] = 0
    return table


def _names(case: dict[str, Any], table: str, count: int, findings: Findings) -> tuple[str, ...]:
    given = case.get(f"{table}_name")
    if given is None:
        return ("",) * count
    cells = np.asarray(given, object)
    first = cells[:, 0] if cells.ndim == 2 and len(cells) == count else cells.ravel()
    if len(first) != count:
        findings.notice(f"mpc.{table}_name", f"not used: {len(first)} names for {count} rows")
        return ("",) * count
    return tuple(name.strip() if isinstance(name, str) else "" for name in first)


def _buses(bus: Table, names: tuple[str, ...], findings: Findings) -> Buses:
    given = bus["bus_i"]
    odd = (given != np.floor(given)) | (given < 0) | (given > 2**53)
    findings.check(odd, _row("bus"), "a bus number must be whole and not negative")
    number = np.where(odd, -1, given).astype(np.int64)
    again = (find_indices(number, number) != np.arange(len(number))) & ~odd
    findings.check(again, lambda k: f"bus {number[k]}", "mpc.bus has this number twice")
    unknown = ~np.isin(bus["type"], (_PQ, _PV, _REFERENCE, _ISOLATED))
    findings.check(unknown, _row("bus"), "type must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated)")
    return Buses(
        number=number,
        name=names,
        in_service=bus["type"] != _ISOLATED,
        auxiliary=np.zeros(len(number), bool),
        area=np.where(np.abs(bus["area"]) < 2**53, bus["area"], 1).astype(np.int64),
        base_kv=filled(bus["baseKV"], 0),
        vm_min_pu=bus["Vmin"],
        vm_max_pu=bus["Vmax"],
        shunt_mva=bus["Gs"] + 1j * bus["Bs"],
        vm_start_pu=bus["Vm"],
        va_start_deg=bus["Va"],
    )


def _bus_of(wanted: Floats, buses: Buses, table: str, findings: Findings) -> Ints:
    index = find_indices(buses.number, wanted)
    findings.check(
        index < 0, lambda k: f"{_row(table)(k)} (bus {wanted[k]:g})", "mpc.bus has no such bus"
    )
    return index


def _branches(branch: Table, buses: Buses, names: tuple[str, ...], findings: Findings) -> Branches:
    from_bus, to_bus = (_bus_of(branch[end], buses, "branch", findings) for end in ("fbus", "tbus"))
    z_pu, on = branch["r"] + 1j * branch["x"], branch["status"] != 0
    used = on & buses.in_service[from_bus] & buses.in_service[to_bus]
    half_pu = 0.5j * branch["b"].astype(complex)
    findings.check(used & (branch["status"] != 1), _row("branch"), "status must be 0 or 1")
    return Branches(
        name=names,
        from_bus=from_bus,
        to_bus=to_bus,
        in_service=on,
        transformer=branch["ratio"] != 0,
        z_pu=z_pu,
        z_back_pu=z_pu,
        y_from_pu=half_pu,
        y_to_pu=half_pu,
        ratio=np.where(branch["ratio"] == 0, 1, branch["ratio"]),
        ratio_to=np.ones(len(on)),
        shift_deg=branch["angle"],
        rating_mva=np.where(branch["rateA"] > 0, branch["rateA"], np.inf),
        rated_by_current=np.zeros(len(on), bool),
    )


def _generators(
    gen: Table,
    bus_type: Floats,
    buses: Buses,
    names: tuple[str, ...],
    base_mva: float,
    findings: Findings,
) -> Generators:
    bus, on = _bus_of(gen["bus"], buses, "gen", findings), gen["status"] > 0
    return Generators(
        name=names,
        bus=bus,
        in_service=on,
        slack=_slacks(bus, on, bus_type, buses, findings),
        regulates=np.isin(bus_type[bus], (_PV, _REFERENCE)),
        p_mw=gen["Pg"],
        q_mvar=gen["Qg"],
        vm_pu=gen["Vg"],
        p_min_mw=gen["Pmin"],
        p_max_mw=gen["Pmax"],
        q_min_mvar=gen["Qmin"],
        q_max_mvar=gen["Qmax"],
        rating_mva=np.where(gen["mBase"] > 0, gen["mBase"], base_mva),
        xs_pu=np.full(len(bus), XS_PU),
    )


def _slacks(bus: Ints, on: Bools, bus_type: Floats, buses: Buses, findings: Findings) -> Bools:
    slack: Bools = bus_type[bus] == _REFERENCE
    candidates = bus[on & (bus_type[bus] == _PV)]
    if (slack & on).any() or not len(candidates):
        return slack
    findings.notice(
        f"bus {buses.number[candidates.min()]}",
        "as the first PV bus it is the slack, since no reference bus has a generator in service",
    )
    return np.asarray(bus == candidates.min())


def _loads(bus: Table, buses: Buses) -> Loads:
    s_mva = bus["Pd"] + 1j * bus["Qd"]
    at = np.flatnonzero(s_mva)
    none = np.zeros(len(at), complex)
    return Loads(("",) * len(at), at, buses.in_service[at], s_mva[at], none, none)
