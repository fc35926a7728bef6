"""`[[inverters]]`: the rating of static generators, and the rule that their Mvar follows."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rvsim.arrays import Bools
from rvsim.grid.inverters import Inverter, InverterMode
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.overrides import named_units, static_units, without_curves
from rvsim.inputs.scenario.tables import InvertersTable

OVERSIZE = 1.1
CURVES = {
    "q_of_v": [(0.94, 0.4), (0.98, 0.0), (1.02, 0.0), (1.06, -0.4)],
    "power_factor_of_p": [(0.5, 1.0), (1.0, -0.9)],
}
_LEAST_POWER_FACTOR = 0.1


def _mode(table: InvertersTable) -> InverterMode:
    return table.mode or ("power_factor" if table.curve is None else "q_of_v")


def check_inverters(table: InvertersTable, key: Key, faults: Faults) -> None:
    """The checks that need no grid."""
    faults.require(table, key, generators='a list of static generators, or "all"')
    if table.rating_mva is not None and table.oversize is not None:
        faults.add((*key, "oversize"), "give rating_mva or oversize, not both")
    if faults.within(*key, "mode") or faults.within(*key, "curve"):
        return
    mode = _mode(table)
    unused = "curve" if mode == "power_factor" else "power_factor"
    if getattr(table, unused) is not None:
        faults.add(
            (*key, unused), f'the mode "{mode}" has no {unused}; drop it, or change the mode'
        )
    elif table.power_factor is not None and (cause := _power_factor_fault(table.power_factor)):
        faults.add((*key, "power_factor"), cause)
    elif table.curve is not None and (cause := _curve_fault(mode, table.curve)):
        faults.add((*key, "curve"), cause)


def _power_factor_fault(factor: float) -> str | None:
    if _LEAST_POWER_FACTOR <= abs(factor) <= 1:
        return None
    return f"{factor:g} is no power factor; use 0.1 to 1 to give Mvar, or -0.1 to -1 to absorb"


def _curve_fault(mode: InverterMode, curve: list[tuple[float, float]]) -> str | None:
    what = "voltage" if mode == "q_of_v" else "share of the rating"
    for (x, y), (next_x, next_y) in pairwise(curve):
        if next_x <= x:
            return f"the curve doubles back from {x:g} to {next_x:g}; each point's {what} must rise"
        if mode == "q_of_v" and next_y > y:
            return (
                f"the Mvar rise from {x:g} to {next_x:g} pu, which pushes the voltage further; "
                "positive is given to the grid, so the curve must fall"
            )
    for x, y in curve:
        if mode == "q_of_v" and not (0.5 <= x <= 1.5 and abs(y) <= 1):
            return f"[{x:g}, {y:g}] is not [pu from 0.5 to 1.5, share of the rating from -1 to 1]"
        if mode != "q_of_v" and not 0 <= x <= 1:
            return f"{x:g} is no share of the rating; use 0 to 1"
        if mode != "q_of_v" and (cause := _power_factor_fault(y)):
            return cause
    return None


def with_inverters(
    grid: Grid, tables: dict[Key, InvertersTable], faults: Faults
) -> tuple[Grid, tuple[Inverter, ...]]:
    """The inverters, and the grid with ± their ratings as reactive ranges. A later table wins."""
    units, by_unit = grid.generators, dict[int, Inverter]()
    for key, table in tables.items():
        ratings_mva = np.abs(units.p_mw) * (table.oversize or OVERSIZE)
        ratings_mva = np.where(units.p_mw == 0, units.rating_mva, ratings_mva)
        if grid.feeder and table.oversize is None:  # the file gives each its kVA
            ratings_mva = units.rating_mva
        if table.rating_mva is not None:
            ratings_mva = np.full(len(units), table.rating_mva)
        chosen, mode = (
            chosen_units(grid, table.generators, (*key, "generators"), faults),
            _mode(table),
        )
        if unrated := int((chosen & ~(ratings_mva > 0)).sum()):
            cause = f"{unrated} static generators have no MW and no rating in the grid file"
            faults.notices.append(f"{cause}, so they get no inverter; rating_mva gives them one")
        if small := int((chosen & (ratings_mva < np.abs(units.p_mw))).sum()):
            cause = f"{small} inverters are rated below their MW in the grid file"
            faults.notices.append(f"{cause}: their MW is cut to the rating, and leaves no Mvar")
        curve, factor = tuple(table.curve or CURVES.get(mode, ())), table.power_factor or 1.0
        for unit in np.flatnonzero(chosen & (ratings_mva > 0)).tolist():
            by_unit[unit] = Inverter(unit, float(ratings_mva[unit]), mode, factor, curve, True)
    low_mvar, high_mvar = units.q_min_mvar.astype(float), units.q_max_mvar.astype(float)
    for unit, inverter in by_unit.items():
        low_mvar[unit], high_mvar[unit] = -inverter.rating_mva, inverter.rating_mva
    grid = replace(grid, generators=replace(units, q_min_mvar=low_mvar, q_max_mvar=high_mvar))
    by_unit = {own.unit: own for own in (grid.feeder.inverters if grid.feeder else ())} | by_unit
    return without_curves(grid, by_unit), tuple(by_unit[unit] for unit in sorted(by_unit))


def chosen_units(
    grid: Grid, given: list[int | str] | str | None, key: Key, faults: Faults
) -> Bools:
    """Select the static generators that are named by bus, label or kind."""
    static, chosen = static_units(grid), np.zeros(len(grid.generators), bool)
    kinds = np.array([grid.unit_kinds.get(unit, "") for unit in range(len(static))], str)
    names = [given] if isinstance(given, str) else given or []
    for k, name in enumerate(map(str, names)):
        entry = (*key, k) if isinstance(given, list) else key
        if name in ("all", "pv", "wind"):
            named = static if name == "all" else static & (kinds == name)
            if not named.any():
                marked = "" if name == "all" else f" that its file marks as {name}"
                faults.add(entry, f"the grid has no static generator in service{marked}")
        elif (named := named_units(grid, name, entry, faults)).any() and not (named & static).any():
            faults.add(entry, f"generator {name} holds a voltage or is out of service")
        chosen |= named & static
    return chosen
