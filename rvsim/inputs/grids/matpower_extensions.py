"""The parts of a MATPOWER case that a plain `runpf` does not use: limits, and further tables."""

from typing import Any

import numpy as np

from rvsim.arrays import Bools
from rvsim.grid.capability import QCurve
from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings, filled
from rvsim.inputs.grids.matpower_tables import ISOLATED, Table, numbers, read_table, row_place

_CURVE = ("Pc1", "Pc2", "Qc1min", "Qc1max", "Qc2min", "Qc2max")
_WIDE_ANGLE_DEG = 29.99  # PGLib gives every branch 30 degrees
# Tables of MATPOWER's extensions, PowerModels, MatACDC and pandapower, with their status columns.
_NOT_MODELLED = {
    "storage": ("a storage unit", 16),
    "switch": ("a switch", 6),
    **dict.fromkeys(("convdc", "vsc"), ("a DC grid's converter", None)),
    **dict.fromkeys(("svc", "tcsc", "ssc"), ("a FACTS device", None)),
    **dict.fromkeys(("A", "user_constraints"), ("a constraint of your own", None)),
    "branch_currents": ("a limit on current", None),
}


def is_turned_on(case: dict[str, Any], extension: str) -> bool:
    """Return whether the case has the mark that MATPOWER's `toggle_NAME(mpc, 'on')` leaves."""
    value: Any = case
    for field in ("userfcn", "status", extension):
        value = value.get(field) if isinstance(value, dict) else None
    return (flag := numbers(value)) is not None and bool(flag.any())


def refuse_unmodelled(case: dict[str, Any], findings: Findings) -> None:
    three_phase = numbers(case.get("bus3p"))
    if three_phase is not None and (three_phase[:, 1:2] != ISOLATED).any():
        findings.fault("mpc.bus3p", "three-phase buses cannot be modelled; use a balanced case")
    for name, (what, status) in _NOT_MODELLED.items():
        rows = numbers(case.get(name))
        used = bool(np.size(case.get(name, ())))
        if rows is not None and status is not None and rows.shape[1] > status:
            acts = rows[:, 1:3].any(axis=1) if name == "storage" else rows[:, 4] != 0
            used = (acts & (rows[:, status] != 0)).any()  # neither idle nor open
        if used:
            findings.fault(f"mpc.{name}", f"{what} cannot be modelled; set mpc.{name} = []")
    for name, what in (("iflims", "interface limits"), ("reserves", "reserves")):
        if is_turned_on(case, name):
            findings.fault("mpc.userfcn", f"{what} cannot be modelled; turn off toggle_{name}")


def dc_line_ends(case: dict[str, Any], bus: Table, findings: Findings) -> Table:
    """Return generator rows for the DC lines in use: all from ends, and then all to ends."""
    if not np.size(case.get("dcline", ())):
        return {}
    if not is_turned_on(case, "dcline"):
        what = "DC lines are left out, as in MATPOWER's runpf, without toggle_dcline(mpc, 'on')"
        findings.notice("mpc.dcline", what)
        return {}
    isolated = bus["bus_i"][bus["type"] == ISOLATED]
    line = read_table(case, "dcline", isolated, findings)
    findings.stop_on_faults()
    ends, place = np.array([line["fbus"], line["tbus"]]), row_place("dcline")
    on = (line["status"] > 0) & ~np.isin(ends, isolated).any(axis=0)
    findings.check(on & ~np.isin(ends, bus["bus_i"]).all(axis=0), place, "mpc.bus has no such bus")
    findings.stop_on_faults()
    for k in np.flatnonzero(on).tolist():
        what = "a scheduled transfer, with a generator at each end; its own loss is no branch loss"
        findings.notice(place(k), what)
        if line["Pf"][k] < line["Pmin"][k] or line["Pf"][k] > line["Pmax"][k]:
            findings.notice(place(k), "its schedule Pf is outside Pmin to Pmax, and stays so")
    p_mw = (-line["Pf"], line["Pf"] - line["loss0"] - line["loss1"] * line["Pf"])
    columns: dict[str, Any] = {
        **dict.fromkeys(("Pg", "Pmin", "Pmax"), p_mw),
        "bus": ends,
        "status": (on, on),
        "Qg": (line["Qf"], line["Qt"]),
        "Vg": (line["Vf"], line["Vt"]),
        "Qmin": (line["QminF"], line["QminT"]),
        "Qmax": (line["QmaxF"], line["QmaxT"]),
    }
    return {title: np.concatenate([near[on], far[on]]) for title, (near, far) in columns.items()}


def capability_curves(gen: Table, running: Bools, findings: Findings) -> dict[int, QCurve]:
    """Return the curves of MATPOWER's optimal power flow: two lines, through Pc1 and Pc2."""
    p1, p2, low1, high1, low2, high2 = values = np.array([filled(gen[t], 0) for t in _CURVE])
    given = running & (p1 != p2)
    wrong = ~np.isfinite(values).all(axis=0) | ((low1 > high1) & (low2 > high2))
    cause = "Pc1 to Qc2max must be finite, and leave a reactive range at Pc1 or Pc2"
    findings.check(given & wrong, row_place("gen"), cause)
    curves = {}
    for k in np.flatnonzero(given & ~wrong).tolist():
        low, high = (
            np.polynomial.Polynomial(
                [a - (b - a) / (p2[k] - p1[k]) * p1[k], (b - a) / (p2 - p1)[k]]
            )
            for a, b in ((low1[k], low2[k]), (high1[k], high2[k]))
        )
        # The lines go on beyond Pc1 and Pc2, over all MW that the unit may give, until they meet.
        reach_mw = np.array([0, p1[k], p2[k], gen["Pg"][k], gen["Pmin"][k], gen["Pmax"][k]])
        ends_mw = np.sort(reach_mw[np.isfinite(reach_mw)])[[0, -1]]
        met_mw = [(high - low).roots()[0] if low(p) > high(p) else p for p in ends_mw]
        curves[k] = tuple((float(p), float(min(low(p), high(p))), float(high(p))) for p in met_mw)
    return curves


def check_angle_limits(branch: Table, grid: Grid, findings: Findings) -> None:
    """Refuse a tight limit on a branch's angle, unless its rating is always reached first."""
    low_deg, high_deg = filled(branch["angmin"], -360), filled(branch["angmax"], 360)
    limit_deg = np.where((low_deg == 0) & (high_deg == 0), 360, np.minimum(-low_deg, high_deg))
    buses, lines = grid.buses, grid.branches
    near_pu, far_pu = (
        buses.vm_min_pu[lines.from_bus] / np.abs(lines.ratio),
        buses.vm_min_pu[lines.to_bus],
    )
    # |z I| = |V1 - V2| ≥ 2 √(V1 V2) sin(δ/2), for the series current I
    current_pu = lines.rating_mva / grid.base_mva / far_pu
    current_pu += np.abs(lines.y_to_pu) * buses.vm_max_pu[lines.to_bus]
    drop_pu = np.abs(lines.z_pu) * np.minimum(current_pu, 1e30)
    sine = np.minimum(drop_pu / (2 * np.sqrt(near_pu * far_pu)), 1)
    reach_deg = np.minimum(np.degrees(2 * np.arcsin(sine)) + np.abs(lines.shift_deg), 180)
    binds = lines.in_service & buses.in_service[lines.from_bus] & buses.in_service[lines.to_bus]
    binds &= limit_deg < reach_deg
    cause = (
        "angmin and angmax cannot be modelled, and could bind before rateA does; give a rateA in "
        "their place, or end the case with mpc.branch(:, 12:13) = 0;"
    )
    findings.check(binds & (limit_deg < _WIDE_ANGLE_DEG), row_place("branch"), cause)
    findings.stop_on_faults()
    for k in np.flatnonzero(binds).tolist():
        findings.notice(row_place("branch")(k), "angle limits of 30 degrees and more are not kept")
