"""`rvsim init`: write a commented scenario for a grid, and list what it assumes.

The file lists its own assumptions. A MATPOWER transformer gets steps of 0.0125 from its ratio out
to 0.9 and 1.1, unless that ratio is 1 within one voltage level. Buses below 60 kV with no limits
get 0.95 to 1.05 pu. PV and wind get inverters with a Q(U) curve, which optimisers dispatch within
the file's reactive range, and PV with no profile gets a clear summer day.
"""

import math
import re
import tomllib
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.flow.engines import make_engine
from rvsim.flow.result import violations, vm_range_pu
from rvsim.grid.devices import Device
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import own_profile, read_grid
from rvsim.inputs.profiles import LoadTable, describe
from rvsim.inputs.scenario import study_from
from rvsim.inputs.scenario.gangs import gang_mismatch, parallel_groups
from rvsim.inputs.scenario.operation import DAY_CURVE
from rvsim.inputs.scenario.starter_feeder import (
    feeder_counts,
    feeder_inverters_section,
    feeder_sections,
)
from rvsim.inputs.scenario.starter_operation import (
    controls_head,
    describe_history,
    generators_section,
    history_section,
    limits_section,
    objective_section,
    sun_section,
)
from rvsim.inputs.scenario.toml_text import comment_lines, plural, toml_list, toml_value
from rvsim.text import listed

_OTHER_UNITS = {"svc": "SVC", "statcom": "STATCOM", "dc_link": "DC terminal"}
_TAP_STEP = 0.0125
_TAP_RANGE = (0.9, 1.1)
_GANGED = "ganged = true # parallel transformers move as one, so that no Mvar circulate"


@dataclass(frozen=True)
class Starter:
    """A new scenario's text, with what was found in the grid and what was assumed."""

    text: str
    found: tuple[str, ...]
    assumed: tuple[str, ...]


def starter(
    source: str, load: LoadTable | None = None, history: dict[str, Any] | None = None
) -> Starter:
    """Write a scenario for the current folder, and load it once to prove that it is valid."""
    grid = read_grid(source)
    counts = feeder_counts(grid) if grid.feeder else _counts(grid)
    found, assumed = [counts, _base_case(grid)], list(grid.notices)
    equipment = feeder_sections if grid.feeder else partial(_equipment, history=bool(history))
    units_section = feeder_inverters_section if grid.feeder else generators_section
    sections = [
        *equipment(source, grid, found, assumed),
        _budget(assumed),
        objective_section(grid, assumed),
        *([history_section(history)] if history else _load(source, grid, load, found, assumed)),
        [] if history else units_section(grid, assumed),  # its Mvar are on record
        ["# [forecast]", '# kind = "learned" # or "column", "noisy", "perfect"'],
    ]
    body = "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"
    study = study_from(tomllib.loads(body), grid=grid, name="scenario.toml")
    if history:
        describe_history(study, found, assumed)
    head = [
        *comment_lines(f"A scenario for {grid.name}. Run it with: rvsim replay scenario.toml"),
        *("#", "# Found:", *(line for text in found for line in comment_lines(text, "- "))),
        *("#", "# Assumed:", *(line for text in assumed for line in comment_lines(text, "- "))),
    ]
    return Starter("\n".join([*head, "", body]), tuple(found), tuple(assumed))


def _equipment(
    source: str, grid: Grid, found: list[str], assumed: list[str], history: bool = False
) -> list[list[str]]:
    is_matpower = bool(re.search(r"^\s*matpower:|\.(m|mat)$", source, re.IGNORECASE))
    return [
        _grid(source, grid),
        limits_section(grid, assumed),
        _new_taps(grid, assumed) if is_matpower else _own_taps(grid, found, assumed),
        [] if history and not grid.banks else _banks(grid, found),
        _controls(grid, found, assumed),
    ]


def _counts(grid: Grid) -> str:
    branches, units = grid.branches, grid.generators
    kinds = np.array([grid.unit_kinds.get(k, "") for k in range(len(units))])
    machines = units.in_service & ~np.isin(kinds, list(_OTHER_UNITS))
    parts = {
        "line": branches.in_service & ~branches.transformer,
        "transformer branch": branches.in_service & branches.transformer,
        "regulating generator": machines & units.regulates,
        "static generator": machines & ~units.regulates,
    }
    others = {noun: units.in_service & (kinds == kind) for kind, noun in _OTHER_UNITS.items()}
    others["remotely regulating unit"] = units.in_service & (grid.regulated_bus != units.bus)
    parts |= {noun: mask for noun, mask in others.items() if mask.any()}
    counts = ", ".join(plural(int(mask.sum()), noun) for noun, mask in parts.items())
    demand_mw = grid.loads.s_mva.real @ grid.loads.in_service
    buses = plural(len(grid.bus_index), "bus")
    return f"{buses}; in service, {counts} and {demand_mw:.6g} MW of load"


def _base_case(grid: Grid) -> str:
    network = Network(System.of_file(grid))
    flow = make_engine("klu", network).solve(at_factor(grid), network.system.initial)
    if not flow.converged:
        return f"as given, {flow.reason}"
    low, high = vm_range_pu(network, flow)
    broken = listed(violations(network, flow))
    return f"as given, the grid loses {flow.loss_mw:.6g} MW at {low:.4f} to {high:.4f} pu, " + (
        f"with limits broken: {broken}" if broken else "within its limits"
    )


def _grid(source: str, grid: Grid) -> list[str]:
    rated = grid.branches.has_rating & grid.branches.in_service
    return [
        "[grid]",
        f"source = {toml_value(source)}",
        f"branch_limits = true # ratings: {rated.sum()} in the file",
        "# vm_pu = [0.95, 1.05] # one band for every bus, in place of the grid's own",
        '# active_power = "free" # let the optimiser dispatch MW too',
    ]


def _new_taps(grid: Grid, assumed: list[str]) -> list[str]:
    """Assume tap changers, with steps counted from each ratio: the grid starts unchanged."""
    branches, by_ratio = grid.branches, defaultdict(list)
    from_kv, to_kv = grid.buses.base_kv[[branches.from_bus, branches.to_bus]]
    # A ratio of 1 within one voltage level is a line, a coupler or a phase shifter.
    one_level = (branches.ratio == 1) & (from_kv == to_kv) & (from_kv > 0)
    for k in np.flatnonzero(branches.in_service & branches.transformer & ~one_level):
        if 0.5 <= branches.ratio[k] <= 2:
            by_ratio[float(f"{branches.ratio[k]:.12g}")].append(int(k))
    if not by_ratio:
        return []
    assumed.append(
        "a MATPOWER case has no tap changers, so each transformer that changes the voltage "
        f"gets one, {sum(map(len, by_ratio.values()))} in all: steps of {_TAP_STEP} from the "
        f"file's ratio, within {_TAP_RANGE[0]} to {_TAP_RANGE[1]} or as far out as that ratio"
    )
    lines = ["# These tap changers are assumed. Put in the real ranges, and delete fixed ratios."]
    for ratio, group in sorted(by_ratio.items()):
        down, up = (
            max(0, math.floor(room / _TAP_STEP + 1e-9))
            for room in (ratio - _TAP_RANGE[0], _TAP_RANGE[1] - ratio)
        )
        span = f"min = {ratio - down * _TAP_STEP:.12g}, max = {ratio + up * _TAP_STEP:.12g}"
        steps = f"ratio = {{ {span}, step = {_TAP_STEP}, initial = {ratio!r} }}"
        ends = Counter((branches.from_bus[k], branches.to_bus[k]) for k in group)
        parallel = [k for k in group if ends[branches.from_bus[k], branches.to_bus[k]] > 1]
        # A pair that is also joined the other way round has taps on both sides.
        parallel = [k for k in parallel if not ends[branches.to_bus[k], branches.from_bus[k]]]
        for members, more in ((sorted({*group} - {*parallel}), []), (parallel, [_GANGED])):
            if labels := [grid.branch_labels[k] for k in members]:
                lines += ["[[taps]]", *toml_list("branches", labels), steps, *more, ""]
    if _GANGED in lines:
        assumed.append("parallel transformers with the same ratio move as one")
    return lines[:-1]


def _own_taps(grid: Grid, found: list[str], assumed: list[str]) -> list[str]:
    taps = grid.tap_changers
    if not taps:
        if grid.locked_taps:
            return []
        found.append("no tap changers")
        return comment_lines(
            "The grid has no tap changers. A [[taps]] table with a ratio adds some."
        )
    found.append(f"{plural(len(taps), 'tap changer')}: {listed(tap.id for tap in taps)}")
    lines = ["# The grid's own tap changers, with their sides, ranges and positions."]
    groups = [group for group in parallel_groups(grid, taps) if len(group) > 1]
    if groups:
        found.append(f"in parallel: {listed(' and '.join(t.id for t in g) for g in groups)}")
    alike = [tap.id for group in groups if not gang_mismatch(grid, group) for tap in group]
    if alike:
        assumed.append("parallel transformers with the same steps move as one")
    if not alike or len(alike) == sum(map(len, groups)):
        return [*lines, "[[taps]]", 'branches = "all"', *[_GANGED][: len(alike)]]
    for ids, more in (([tap.id for tap in taps if tap.id not in alike], ""), (alike, _GANGED)):
        lines += ["[[taps]]", *toml_list("branches", [name[4:] for name in ids]), more]
    return lines


def _banks(grid: Grid, found: list[str]) -> list[str]:
    if banks := grid.banks:
        found.append(f"{plural(len(banks), 'stepped shunt')}: {listed(bank.id for bank in banks)}")
        return ["# The grid's own stepped shunts.", "[[shunts]]", 'buses = "all"']
    if grid.locked_banks:
        return []
    found.append("no stepped shunts")
    usable = grid.buses.in_service & ~grid.buses.auxiliary
    demand_mvar = np.where(usable, at_factor(grid).load_mva.imag.sum(axis=0), -np.inf)
    bus = int(demand_mvar.argmax())
    step = 10.0 ** math.floor(math.log10(max(demand_mvar[bus] / 4, 1e-3)))
    return [
        "# A capacitor bank at the largest reactive load would be:",
        "# [[shunts]]",
        f"# buses = [{grid.buses.number[bus]}]",
        f"# mvar = {{ min = 0, max = {4 * step:g}, step = {step:g}, initial = 0 }}",
    ]


def _controls(grid: Grid, found: list[str], assumed: list[str]) -> list[str]:
    system = System.of_file(grid)
    set_points = np.array(system.ids)[system.part["vm"]]
    is_held, has_range = (x[system.part["vm"]] for x in (system.held, system.low < system.high))
    held, free = set_points[is_held].tolist(), set_points[~is_held & has_range].tolist()
    lines = controls_head(assumed)
    if free:
        assumed.append(
            f"methods may move {plural(len(free), 'voltage set point')} within the bus limits: "
            f"{listed(free)}; hold in [controls] keeps those that are not yours to move"
        )
        lines.append('# hold = ["vm:*"] # patterns of controls that no method moves')
    if held:
        assumed.append(
            f"no method moves {listed(held)}, which the grid file does not mark as controllable; "
            "release in [controls] frees a set point"
        )
    locked: dict[str, tuple[Device, ...]] = {
        "shunt": grid.locked_banks,
        "tap changer": grid.locked_taps,
    }
    patterns = [f"{noun.split()[0]}:*" for noun, devices in locked.items() if devices]
    for noun, devices in locked.items():
        if devices:
            found.append(
                f"{plural(len(devices), noun)} that the file locks, and that release in "
                f"[controls] frees: {listed(device.id for device in devices)}"
            )
    if release := [*patterns, *held[:1]]:
        what = "what the grid file locks or holds" if patterns else "what the grid file holds"
        lines.append(f"# release = {toml_value(release)} # lets methods move {what}")
    return lines


def _budget(assumed: list[str]) -> list[str]:
    assumed.append("each tap changer and bank may make 4 operations a day")
    return [
        "[budget]",
        "per_day = 4",
        'count = "operations" # a move of any size costs 1; "steps" charges its size',
        "cyclic = false # true makes a day plan end where it starts",
    ]


def _load(
    source: str, grid: Grid, load: LoadTable | None, found: list[str], assumed: list[str]
) -> list[list[str]]:
    return [
        _load_file(load, found, assumed) if load else _no_load_file(source, grid, found, assumed),
        sun_section(grid, assumed) if load or own_profile(source, grid) is None else [],
    ]


def _load_file(load: LoadTable, found: list[str], assumed: list[str]) -> list[str]:
    read = describe(Path(str(load.file)), load)
    forecast = (
        f", with the forecast {toml_value(read.forecast_column)}" if read.forecast_column else ""
    )
    found.append(
        f"{len(read.times)} hours of load from {read.times[0]} to {read.times[-1]} in the column "
        f"{toml_value(read.column)}{forecast}"
    )
    assumed += read.notices
    assumed.append(
        f"the grid's loads are those of the hour with {read.peak:.6g} in the load file; all loads "
        "and scheduled generation follow that file"
    )
    named = {"file": load.file, "column": read.column, "forecast_column": read.forecast_column}
    keys = named | load.model_dump(exclude_defaults=True, exclude=set(named))
    lines = [
        "[load]",
        *(f"{key} = {toml_value(value)}" for key, value in keys.items() if value is not None),
    ]
    if load.peak is None:
        lines.append(
            f"# peak = {read.peak:.10g} # the value at which the grid has its file's loads"
        )
    return lines


def _no_load_file(source: str, grid: Grid, found: list[str], assumed: list[str]) -> list[str]:
    if (own := own_profile(source, grid)) is not None:
        found.append(f"{len(own.times)} hours of the grid's own profiles, from {own.times[0]}")
        return ["# With no [load] table, the grid follows its own profiles."]
    assumed.append("all loads and scheduled generation follow the built-in day curve, peaking at 1")
    return [
        "[load]",
        '# One factor an hour, repeated each day. Measured load: file = "load.csv" instead.',
        *toml_list("factors", DAY_CURVE),
    ]
