"""The part of `rvsim init` that says how the grid is run: limits, prices and inverters."""

import math
from typing import Any

import numpy as np

from rvsim.arrays import Ints
from rvsim.grid.inverters import Inverter
from rvsim.grid.model import Grid
from rvsim.grid.objective import ASSUMED_PRICES
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.inverters import CURVES, OVERSIZE, with_inverters
from rvsim.inputs.scenario.overrides import of_kind, static_units
from rvsim.inputs.scenario.tables import InvertersTable
from rvsim.inputs.scenario.toml_text import plural, toml_list, toml_value
from rvsim.scenario.study import Study
from rvsim.text import listed

# A clear day in a mid-latitude summer, by hour of the clock.
SUN_CURVE = [
    *(0.0, 0.0, 0.0, 0.0, 0.0, 0.02, 0.1, 0.26, 0.46, 0.66, 0.83, 0.95),
    *(1.0, 0.99, 0.91, 0.77, 0.59, 0.38, 0.19, 0.06, 0.01, 0.0, 0.0, 0.0),
]
_DISTRIBUTION_KV, _DISTRIBUTION_BAND_PU = 60, [0.95, 1.05]
_VM_DEAD_BAND_PU, _Q_DEAD_BAND_PERCENT = 0.002, 5
_LOSS_PRICE, _MOVE_PRICE = ASSUMED_PRICES["loss_per_mwh"], ASSUMED_PRICES["move"]


def limits_section(grid: Grid, assumed: list[str]) -> list[str]:
    buses, lines = grid.buses, list[str]()
    unlimited = np.isin(np.arange(len(buses)), grid.unlimited_buses)
    unlimited &= (buses.base_kv > 0) & (buses.base_kv < _DISTRIBUTION_KV)
    levels = np.array([float(f"{base_kv:.6g}") for base_kv in buses.base_kv])
    for level in np.unique(levels[unlimited])[::-1].tolist():
        here = np.isclose(levels, level, rtol=2e-3) & ~buses.auxiliary
        numbers = buses.number[unlimited & (levels == level)].tolist()
        which = [f"base_kv = {level:g}"] if unlimited[here].all() else toml_list("buses", numbers)
        lines += ["[[limits]]", *which, f"vm_pu = {_DISTRIBUTION_BAND_PU}", ""]
    if not lines:
        return []
    low, high = _DISTRIBUTION_BAND_PU
    assumed.append(
        f"{plural(int(unlimited.sum()), 'bus')} below {_DISTRIBUTION_KV} kV with no limits in the "
        f"file get {low} to {high} pu instead, which leaves room for the drop to the customer"
    )
    return ["# These limits are assumed, and go before vm_pu in [grid].", *lines[:-1]]


def controls_head(assumed: list[str]) -> list[str]:
    """Return the start of `[controls]`, with its dead bands."""
    assumed.append(
        f"methods order no change of a set point below {_VM_DEAD_BAND_PU} pu, or "
        f"{_Q_DEAD_BAND_PERCENT} % of a unit's Mvar range, unless a limit needs it"
    )
    return [
        "[controls]",
        f"vm_dead_band_pu = {_VM_DEAD_BAND_PU}",
        f"q_dead_band_percent = {_Q_DEAD_BAND_PERCENT}",
    ]


def objective_section(grid: Grid, assumed: list[str]) -> list[str]:
    assumed.append(f"loss costs {_LOSS_PRICE} a MWh, and a move of a device {_MOVE_PRICE}")
    lines = [
        "[objective] # in your own money; without this table, methods seek the least loss",
        f"loss_per_mwh = {_LOSS_PRICE}",
        f"move = {_MOVE_PRICE} # the wear of one operation",
        f"assumed = {toml_value([*ASSUMED_PRICES])} # results say so, until you change them",
        "# set_point = 0.5 # each order to a generator or an inverter",
        '# currency = "EUR"',
    ]
    if len(_units_of(grid, "pv", "wind")):
        lines.append("# curtailment_per_mwh = 100 # lets methods curtail static generators")
    return lines


def history_section(keys: dict[str, Any]) -> list[str]:
    lines = ["[history] # --method recorded plays it, and every other method starts from it"]
    return lines + [f"{key} = {toml_value(value)}" for key, value in keys.items()]


def describe_history(study: Study, found: list[str], assumed: list[str]) -> None:
    """Add what a study's history holds, and what was assumed in reading it."""
    times, record, schedule = study.profile.times, study.record, study.schedule
    assert record is not None
    days = math.ceil(len(times) / 24)
    found.append(
        f"{plural(len(times), 'hour')} of history from {times[0]} to {times[-1]}, in steps of "
        f"{study.tick_minutes} minutes" + f"; --days {days} plays them all" * (days > 1)
    )
    moved = record.controls[(record.values != record.values[0, 0]).any(axis=(0, 1))]
    found.append(f"the history moves {listed(study.system.ids[k] for k in moved) or 'no control'}")
    if schedule:
        branches = {branch for out in schedule.sets for branch in out.branches}
        units = plural(len(schedule.switched_units), "generator")
        found.append(f"it switches {units} and {plural(len(branches), 'branch')}")
    assumed += [notice for notice in study.notices if notice not in assumed]


def _units_of(grid: Grid, *kinds: str) -> Ints:
    """The static generators of these kinds that give MW."""
    return np.flatnonzero(of_kind(grid, *kinds) & static_units(grid) & (grid.generators.p_mw > 0))


def sun_section(grid: Grid, assumed: list[str]) -> list[str]:
    labels = [grid.generator_labels[int(unit)] for unit in _units_of(grid, "pv")]
    if not labels:
        return []
    assumed.append("PV follows a clear summer day instead, with the grid file's MW at noon")
    return [
        '[[load.series]] # measured PV: file = "pv.csv" in place of factors, with a load file',
        *toml_list("generators", labels),
        *toml_list("factors", SUN_CURVE),
    ]


def _own_mvar_limits(grid: Grid, inverters: tuple[Inverter, ...]) -> list[str]:
    """Return tables of the grid file's reactive limits, where these are within the rating."""
    units, lines = grid.generators, []
    for key, sign, limits_mvar in (
        ("q_min_mvar", -1, units.q_min_mvar),
        ("q_max_mvar", 1, units.q_max_mvar),
    ):
        rows = []
        for inverter in inverters:
            k, label = inverter.unit, grid.generator_labels[inverter.unit]
            has_range = units.q_min_mvar[k] < units.q_max_mvar[k]
            if has_range and -inverter.rating_mva < sign * limits_mvar[k] < inverter.rating_mva:
                one = label if ":" in label else f"{label}:1"
                rows.append(f"{toml_value(one)} = {limits_mvar[k]:.12g}")
        if rows:
            lines += ["", f"[generators.{key}] # the grid file's own limits", *rows]
    return lines


def generators_section(grid: Grid, assumed: list[str]) -> list[str]:
    if kinds := [kind for kind in ("pv", "wind") if len(_units_of(grid, kind))]:
        table = InvertersTable(generators=[*kinds], oversize=OVERSIZE)
        _, inverters = with_inverters(grid, {("inverters",): table}, Faults(""))
        assumed.append(
            f"{plural(len(inverters), 'PV or wind inverter')}, rated at {OVERSIZE} "
            "times the file's MW: Q(U) under fixed and local, dispatched by the optimisers"
        )
        return [
            "[[inverters]]",
            f"generators = {toml_value(kinds)}",
            f"oversize = {OVERSIZE} # or rating_mva",
            'mode = "q_of_v" # or "power_factor", "power_factor_of_p"',
            f"curve = {[list(point) for point in CURVES['q_of_v']]} # pu, share of the rating",
            "",
            "[generators]",
            f"q_control = {toml_value(kinds)} # else the optimisers leave them to their curves",
            *_own_mvar_limits(grid, inverters),
        ]
    if not (static_units(grid) & (grid.generators.p_mw != 0)).any():
        return []
    return [
        "# [generators]",
        "# power_factor = 0.95 # the reactive range of static generators",
        '# q_control = "all" # make their Mvar a control',
    ]
