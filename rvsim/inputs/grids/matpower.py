"""Convert MATPOWER's bus, gen and branch tables to a grid, as `runpf` interprets them.

- A generator on a PQ bus has fixed MW and Mvar.
- A PV or reference bus with no generator in service is a PQ bus.
- Each reference bus is a slack. With none left, the first PV bus is.
- Of different `Vg` on one bus, the last in service holds.
- A branch whose `ratio` is not 0 is a transformer, with its ratio at the from end. If no branch has
  0, a ratio of 1 within one voltage level is a line.
- `rateA` is the rating in MVA, and 0 is none.
- `Pc1` to `Qc2max` give reactive limits that follow the unit's MW, within `Qmin` and `Qmax`.
- After `mpc = toggle_dcline(mpc, 'on')`, a `dcline` is a scheduled transfer of `Pf`, less its loss.
  Each end holds its voltage.
- pandapower's `branch_g` and `branch_*_asym` mean what they do there.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.model import Branches, Buses, Generators, Grid, Loads
from rvsim.inputs.grids.common import XS_PU, Findings, filled, find_indices, finish_grid
from rvsim.inputs.grids.matpower_extensions import (
    capability_curves,
    check_angle_limits,
    dc_line_ends,
    refuse_unmodelled,
)
from rvsim.inputs.grids.matpower_tables import (
    ISOLATED,
    PQ,
    PV,
    REFERENCE,
    Table,
    numbers,
    read_table,
    row_place,
)

# pandapower's mpc.branch_NAME: the conductance, and what the to end has more than the from end.
_EXTRA = ("g", "r_asym", "x_asym", "g_asym", "b_asym")
# MATPOWER's codes in mpc.genfuel and mpc.gentype.
_UNIT_KINDS = {
    **dict.fromkeys(("solar", "pv"), "pv"),
    **dict.fromkeys(("wind", "wt", "ws", "w1", "w2", "w3", "w4"), "wind"),
    **dict.fromkeys(("ess", "ba"), "storage"),
    **dict.fromkeys(("dc_line", "dc"), "dc_link"),
}


def from_case(case: dict[str, Any], name: str, findings: Findings) -> Grid:
    base_mva = _base_mva(case, findings)
    bus = read_table(case, "bus", np.zeros(0), findings)
    isolated = bus["bus_i"][bus["type"] == ISOLATED] if bus else np.zeros(0)
    gen, branch = (read_table(case, table, isolated, findings) for table in ("gen", "branch"))
    refuse_unmodelled(case, findings)
    findings.stop_on_faults()
    buses = _buses(bus, _names(case, "bus", len(bus["type"]), findings), findings)
    findings.stop_on_faults()
    branch |= {column: _extra_column(case, column, len(branch["r"]), findings) for column in _EXTRA}
    branches = _branches(
        branch, buses, _names(case, "branch", len(branch["r"]), findings), findings
    )
    count = len(gen["bus"])
    names, kinds = _names(case, "gen", count, findings), _unit_kinds(case, count)
    curves = capability_curves(gen, (gen["status"] > 0) & ~np.isin(gen["bus"], isolated), findings)
    for k, curve in curves.items():  # the fixed limits become the widest that the unit reaches
        gen["Qmin"][k] = np.fmax(gen["Qmin"][k], min(low for _, low, _ in curve))
        gen["Qmax"][k] = np.fmin(gen["Qmax"][k], max(high for _, _, high in curve))
    if ends := dc_line_ends(case, bus, findings):
        added = len(ends["bus"])
        gen = {title: np.append(gen[title], ends.get(title, np.zeros(added))) for title in gen}
        names += ("",) * added
        kinds |= dict.fromkeys(range(count, count + added), "dc_link")
        bus["type"][np.isin(bus["bus_i"], ends["bus"]) & (bus["type"] == PQ)] = PV
    units = _generators(gen, bus["type"], buses, names, base_mva, findings)
    units.slack[count:] = False  # a DC line keeps its schedule, also at the reference bus
    loads = _loads(bus, buses)
    grid = Grid(name, base_mva, buses, branches, units, loads, unit_kinds=kinds, q_curves=curves)
    grid = finish_grid(grid, findings)
    check_angle_limits(branch, grid, findings)
    return replace(grid, notices=findings.notices)


def _extra_column(case: dict[str, Any], name: str, count: int, findings: Findings) -> Floats:
    if not np.size(case.get(f"branch_{name}", ())):
        return np.zeros(count)
    values = numbers(case[f"branch_{name}"])
    if values is None or values.size != count or not np.isfinite(values).all():
        findings.fault(f"mpc.branch_{name}", "it must have one finite number for each branch")
        return np.zeros(count)
    return values.ravel()


def _unit_kinds(case: dict[str, Any], count: int) -> dict[int, str]:
    kinds: dict[int, str] = {}
    for field in ("genfuel", "gentype"):
        words = [str(word).strip().lower() for word in np.ravel(np.array(case.get(field), object))]
        if len(words) == count:
            kinds |= {k: _UNIT_KINDS[word] for k, word in enumerate(words) if word in _UNIT_KINDS}
    return kinds


def _base_mva(case: dict[str, Any], findings: Findings) -> float:
    value = numbers(case.get("baseMVA"))
    if value is not None and value.size == 1 and 0 < value.item() < np.inf:
        return float(value.item())
    findings.fault("mpc.baseMVA", "it must be one number above 0, such as 100")
    return np.nan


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
    findings.check(odd, row_place("bus"), "a bus number must be whole and not negative")
    number = np.where(odd, -1, given).astype(np.int64)
    again = (find_indices(number, number) != np.arange(len(number))) & ~odd
    findings.check(again, lambda k: f"bus {number[k]}", "mpc.bus has this number twice")
    unknown = ~np.isin(bus["type"], (PQ, PV, REFERENCE, ISOLATED))
    findings.check(
        unknown, row_place("bus"), "type must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated)"
    )
    return Buses(
        number=number,
        name=names,
        in_service=bus["type"] != ISOLATED,
        auxiliary=np.zeros(len(number), bool),
        area=np.where(np.abs(bus["area"]) < 2**53, bus["area"], 1).astype(np.int64),
        base_kv=filled(bus["baseKV"], 0),
        vm_min_pu=bus["Vmin"],
        vm_max_pu=bus["Vmax"],
        shunt_mva=bus["Gs"] + 1j * bus["Bs"],
        vm_start_pu=bus["Vm"],
        va_start_deg=bus["Va"],
        zone=np.where(np.abs(bus["zone"]) < 2**53, bus["zone"], 0).astype(np.int64),
    )


def _bus_of(wanted: Floats, buses: Buses, table: str, findings: Findings) -> Ints:
    index = find_indices(buses.number, wanted)
    findings.check(
        index < 0, lambda k: f"{row_place(table)(k)} (bus {wanted[k]:g})", "mpc.bus has no such bus"
    )
    return index


def _branches(branch: Table, buses: Buses, names: tuple[str, ...], findings: Findings) -> Branches:
    from_bus, to_bus = (_bus_of(branch[end], buses, "branch", findings) for end in ("fbus", "tbus"))
    z_pu, on = branch["r"] + 1j * branch["x"], branch["status"] != 0
    used = on & buses.in_service[from_bus] & buses.in_service[to_bus]
    half_pu = np.asarray(branch["g"] + 1j * branch["b"], complex) / 2
    transformer = branch["ratio"] != 0
    if transformer.all():  # such a case writes a ratio of 1 for its lines
        one_level = buses.base_kv[from_bus] == buses.base_kv[to_bus]
        transformer = ~(one_level & (branch["ratio"] == 1) & (branch["angle"] == 0))
    findings.check(used & (branch["status"] != 1), row_place("branch"), "status must be 0 or 1")
    return Branches(
        name=names,
        from_bus=from_bus,
        to_bus=to_bus,
        in_service=on,
        transformer=transformer,
        z_pu=z_pu,
        z_back_pu=z_pu + branch["r_asym"] + 1j * branch["x_asym"],
        y_from_pu=half_pu,
        y_to_pu=half_pu + (branch["g_asym"] + 1j * branch["b_asym"]) / 2,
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
        regulates=np.isin(bus_type[bus], (PV, REFERENCE)),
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
    slack: Bools = bus_type[bus] == REFERENCE
    candidates = bus[on & (bus_type[bus] == PV)]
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
