"""Export an hour as a solved pandapower net, with the user's numbers, names and limits."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandapower as pp

from rvsim.arrays import Floats, Ints
from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.grid.model import Grid
from rvsim.results.export.pandapower_controls import add_regulation, add_step_tables
from rvsim.results.export.point import OperatingPoint

_LARGEST_INDEX = 10_000_000  # pandapower allocates arrays as long as the highest bus index
_AGREEMENT_PU = 1e-6
_DEFAULT_TOLERANCE = 1e-8
_LIMIT_COLUMNS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_TYPES = {"pv": "solar", "wind": "wind"}
_DISAGREES = "pandapower does not find this hour's voltages; `rvsim verify` shows by how much"


def to_pandapower(point: OperatingPoint) -> tuple[Any, list[str]]:
    """Return the net, and notes on what had to be changed for pandapower."""
    point.network.grid.require_balanced("a pandapower net")
    if point.network.grid.regulation and point.flow.converged:
        net, notices = _build(point, with_equipment=True)
        if _DISAGREES not in notices:
            return net, notices
    net, notices = _build(point, with_equipment=False)
    return net, notices + point.regulation_notices()


def _build(point: OperatingPoint, with_equipment: bool) -> tuple[Any, list[str]]:
    grid, notices = point.network.grid, point.notices()
    index = grid.buses.number
    if renumbered := not 0 <= index.min() <= max([index.max(), *grid.aliases]) < _LARGEST_INDEX:
        index = np.arange(len(index))
        notices.append("the bus numbers do not fit pandapower's index: see the column `number`")
    if (grid.buses.base_kv <= 0).any():
        notices.append("buses with no base voltage are given 1 kV")
    load_buses = np.union1d(grid.loads.bus, np.flatnonzero(point.injections.load_mva.any(axis=0)))
    model = PandapowerNet(point.network, index, load_buses)
    model.set_devices(point.setting)
    model.set_units(point.generation_mva.real, point.generation_mva.imag, point.vm_pu)
    _describe(model, point)
    add_step_tables(model, point)
    notices += _set_loads(model, point)
    if with_equipment:
        notices += add_regulation(model, point, index)
    if renumbered:
        model.net.bus["number"] = grid.buses.number
    else:
        _add_joined_buses(model.net, grid, index)
    if point.flow.converged:
        notices += _solve(model, point)
    return model.net, notices


def as_json(net: Any) -> bytes:
    return str(pp.to_json(net)).encode()


def _describe(model: PandapowerNet, point: OperatingPoint) -> None:
    def finite(limits: Floats) -> Floats:
        return np.where(np.isfinite(limits), limits, np.nan)

    net, grid = model.net, point.network.grid
    buses, units = grid.buses, grid.generators
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = finite(buses.vm_min_pu), finite(buses.vm_max_pu)
    for table, rows in model.units.items():
        net[table]["name"] = [units.name[k] or grid.generator_labels[k] for k in rows]
        limits = np.array([units.p_min_mw, units.p_max_mw, *point.q_limits_mvar])[:, rows]
        for column, values in zip(_LIMIT_COLUMNS, finite(limits), strict=True):
            net[table][column] = values
        if table != "sgen":
            net[table]["controllable"] = ~np.isin(rows, grid.held_units)
            if point.network.balance:
                net[table]["slack_weight"] = point.network.system.balancing_weight[rows]
        if table != "ext_grid":
            net[table]["sn_mva"] = finite(units.rating_mva[rows])
            net[table]["type"] = [_TYPES.get(grid.unit_kinds.get(k, "")) for k in rows.tolist()]
    names = defaultdict[int, list[str]](list)
    for bus, name, on in zip(grid.loads.bus, grid.loads.name, grid.loads.in_service, strict=True):
        names[bus] += [name] if name and on else []
    net.load["name"] = [" + ".join(names[bus]) or None for bus in model.load_buses]


def _set_loads(model: PandapowerNet, point: OperatingPoint) -> list[str]:
    """Set the loads. Beside a generator they are constant power, or pandapower would scale both."""
    load_mva, total_mva = point.injections.load_mva, point.injections.load_mva.sum(axis=0)
    kept = point.network.by_bus(model.running) == 0
    percents: dict[str, Floats] = {}
    for quantity, parts in (("p", load_mva.real), ("q", load_mva.imag)):
        total = parts.sum(axis=0)
        current, impedance = np.round(100 * parts[1:] / np.where(total == 0, 1, total), 11)
        kept &= (current + impedance <= 100) & ((total != 0) | ~parts.any(axis=0))
        percents |= {
            f"const_i_{quantity}_percent": current,
            f"const_z_{quantity}_percent": impedance,
        }
    model.set_loads(np.where(kept, total_mva, point.load_mva))
    for column, percent in percents.items():
        model.net.load[column] = (percent * kept)[model.load_buses]
    if (kept & point.voltage_dependent).any():
        pp.set_user_pf_options(model.net, max_iteration=100)  # it converges slowly on them
    if frozen := point.buses(point.voltage_dependent & ~kept):
        return [f"the voltage-dependent load at bus {frozen} is the constant power of this hour"]
    return []


def _add_joined_buses(net: Any, grid: Grid, index: Ints) -> None:
    """Restore the buses that were merged on reading, each behind a closed switch."""
    numbers, joined = list(grid.aliases), index[list(grid.aliases.values())]
    if numbers:
        main = net.bus.loc[joined]
        copied = ("vn_kv", "zone", "in_service", "min_vm_pu", "max_vm_pu")
        columns = {name: main[name].to_numpy() for name in copied}
        pp.create_buses(net, len(numbers), index=numbers, name=list(map(str, numbers)), **columns)
        pp.create_switches(net, joined, numbers, "b")


def _solve(model: PandapowerNet, point: OperatingPoint) -> list[str]:
    """Fill the result tables, and check that a plain `runpp` finds the same voltages."""

    def agrees(**options: Any) -> bool:
        v_pu = model.run(**options)
        return v_pu is not None and np.allclose(v_pu, point.flow.v_pu, 0, _AGREEMENT_PU, True)

    if model.noise_pu > _DEFAULT_TOLERANCE:
        pp.set_user_pf_options(model.net, tolerance_mva=model.noise_pu)
    if agrees():
        return []
    at = [*range(point.network.size), *point.network.grid.aliases.values()][: len(model.net.bus)]
    start = {"init_vm_pu": point.vm_pu[at], "init_va_degree": point.va_deg[at]}
    if model.net.ssc.empty and agrees(**start):  # with a STATCOM, pandapower takes no given start
        pp.set_user_pf_options(model.net, init="results")
        return ['pandapower needs a good start here: init="results" is set in user_pf_options']
    return [_DISAGREES]
