"""Choose the slacks of a grid whose format need not name them."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from rvsim.arrays import Floats
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids.parts import Generator, GridParts

_ROUNDS = 30


def grid_with_slacks(
    parts: GridParts, name: str, priorities: Mapping[int, float], references: Container[int]
) -> Grid:
    """Choose the slacks, and finish the grid.

    A slack holds only its own bus. One that should hold another bus alone gets the set point
    that gives that bus its voltage in the file's state.
    """
    _choose_slacks(parts, priorities, references)
    running = [unit for unit in parts.generators if unit.in_service and unit.regulates]
    targets: dict[int, tuple[int, float]] = {}
    for slack in running:
        target = slack.regulated_bus
        if not slack.slack or target is None or target == slack.bus:
            continue
        others = [unit for unit in running if unit.bus != slack.bus]
        if target not in (u.bus if u.regulated_bus is None else u.regulated_bus for u in others):
            targets[slack.bus] = target, slack.vm_pu
            what = "as a slack it holds its own bus, at the voltage that meets its remote set point"
            _notice(parts, slack, f"{what} in the file's state")
    for unit in running:
        if unit.bus in targets:
            unit.regulated_bus, unit.vm_pu = None, parts.buses[unit.bus].vm_start_pu
    grid = parts.grid(name)
    return _meeting_targets(grid, targets) if targets else grid


def _meeting_targets(grid: Grid, targets: dict[int, tuple[int, float]]) -> Grid:
    """Move each slack's set point, by Broyden's method, until its remote bus has its voltage."""
    remote, wanted_pu = (list(column) for column in zip(*targets.values(), strict=True))
    own_pu, slopes = grid.buses.vm_start_pu[list(targets)], np.eye(len(targets))
    step_pu = before_pu = np.zeros(len(targets))
    for _ in range(_ROUNDS):
        trial = _with_set_points(grid, list(targets), own_pu)
        system = System(trial)
        flow = PowerFlow(Network(system)).solve(at_factor(trial), system.initial, None, True)
        error_pu = flow.vm_pu[remote] - wanted_pu
        if not (flow.converged and np.isfinite(error_pu).all()):
            own_pu = own_pu + 0.02  # too low a voltage may have no solution
            step_pu = np.zeros(len(targets))
            continue
        if np.abs(error_pu).max() < 1e-8:
            return trial
        if step_pu.any():
            slopes += np.outer(error_pu - before_pu - slopes @ step_pu, step_pu) / (
                step_pu @ step_pu
            )
        step_pu = np.clip(-np.linalg.pinv(slopes) @ error_pu, -0.05, 0.05)
        own_pu, before_pu = own_pu + step_pu, error_pu
    missed = "no slack voltage meets the remote set point; the slack keeps the voltage in the file"
    return replace(grid, notices=(*grid.notices, missed))


def _with_set_points(grid: Grid, buses: list[int], set_points_pu: Floats) -> Grid:
    units, vm_pu = grid.generators, grid.generators.vm_pu.copy()
    for bus, set_point_pu in zip(buses, set_points_pu, strict=True):
        vm_pu[units.bus == bus] = set_point_pu
    return replace(grid, generators=replace(units, vm_pu=vm_pu))


def _choose_slacks(
    parts: GridParts, priorities: Mapping[int, float], references: Container[int]
) -> None:
    """Give each island a slack: its unit of first priority, or else one at a reference bus, an
    external network, or the largest unit that holds a voltage.

    `priorities` is by generator, as CGMES's `referencePriority`, and 1 comes first. External
    networks that share the first priority are all slacks.
    """
    islands = DisjointSet(range(len(parts.buses)))
    for branch in parts.branches:
        if branch.in_service:
            islands.merge(branch.from_bus, branch.to_bus)
    ranked = defaultdict[int, list[tuple[tuple[float, ...], Generator]]](list)
    for k, unit in enumerate(parts.generators):
        priority = priorities.get(k) or math.inf
        eligible = priority < math.inf or unit.held or (unit.regulates and unit.kind != "svc")
        if unit.in_service and eligible:
            elsewhere = unit.bus not in references
            rank: tuple[float, ...] = (
                priority,
                elsewhere,
                not unit.held,
                bool(unit.kind),
                -unit.p_mw,
            )
            ranked[islands[unit.bus]].append((rank, unit))
    for candidates in ranked.values():
        (priority, *_), first = min(candidates, key=lambda candidate: candidate[0])
        if priority == math.inf and first.bus not in references:
            _notice(parts, first, "it is taken as the slack, since the model names none")
        _make_slack(parts, first)
        for rank, unit in candidates:
            if unit.bus == first.bus or not rank[0] == priority < math.inf:
                continue
            if unit.held and unit.regulates:
                unit.slack = True
                _notice(parts, unit, "it shares the first reference priority, and is a slack too")
            else:
                _notice(parts, unit, "it shares the first reference priority, but keeps its MW")


def _make_slack(parts: GridParts, unit: Generator) -> None:
    if not unit.regulates:
        partners = [u for u in parts.generators if u.bus == unit.bus and u.regulates]
        partners = [partner for partner in partners if partner.in_service]
        unit.vm_pu = partners[-1].vm_pu if partners else parts.buses[unit.bus].vm_start_pu
        unit.regulated_bus = partners[-1].regulated_bus if partners else None
    unit.slack = unit.regulates = True


def _notice(parts: GridParts, unit: Generator, what: str) -> None:
    parts.findings.notice(f"generator {unit.name or unit.site!r}", what)
