"""Read the tables of a MATPOWER case as named columns of checked numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.inputs.grids.common import Findings

Table = dict[str, Floats]

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
# Each table's columns, and how many of them a power flow needs.
_COLUMNS = {
    "bus": ("bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", 9),
    "gen": ("bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max", 8),
    "branch": ("fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", 11),
    "dcline": (
        "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
        17,
    ),
}
_FINITE = """bus_i type Pd Qd Gs Bs Vm Va bus Pg Qg Vg status fbus tbus r x b ratio angle
Pf Qf Qt Vf Vt loss0 loss1"""


def row_place(table: str) -> Callable[[int], str]:
    return lambda k: f"mpc.{table} row {k + 1}"


def numbers(value: Any) -> Floats | None:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc" or value.imag.any():
        return None
    return value.real.astype(float) if value.ndim == 2 else None


def read_table(case: dict[str, Any], name: str, isolated: Floats, findings: Findings) -> Table:
    titles, needed = _COLUMNS[name][0].split(), _COLUMNS[name][1]
    values = numbers(case.get(name))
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
        off = (table["type"] == ISOLATED) & np.isfinite(table["bus_i"])
    elif name == "gen":
        off = (table["status"] <= 0) | np.isin(table["bus"], isolated)
    else:
        off = (table["status"] == 0) | np.isin(values[:, :2], isolated).any(axis=1)
    for title in titles:
        if title in _FINITE.split():
            wrong = ~np.isfinite(table[title])
            findings.check(wrong & ~off, row_place(name), f"{title} must be a finite number")
            table[title][wrong] = 0
    return table
