"""Turn a history's statuses into a grid that has every part that ever runs, and its schedule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Bools
from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.history.operation import Operation
from rvsim.scenario.history import Statuses
from rvsim.text import listed


def running_grid(operation: Operation) -> Grid:
    """Return the grid with each part in service that ever is, and with a slack that always is."""
    grid = operation.grid
    if not operation.units_on and not operation.branches_on:
        return grid
    units, branches, buses = grid.generators, grid.branches, grid.buses
    started, closed = (
        np.array([k for k, on in own.items() if on.any() and not parts.in_service[k]], np.int64)
        for own, parts in ((operation.units_on, units), (operation.branches_on, branches))
    )
    units_on, branches_on, buses_on = (
        parts.in_service.copy() for parts in (units, branches, buses)
    )
    units_on[started], branches_on[closed] = True, True
    used = np.array([k for k, on in operation.branches_on.items() if on.any()], np.int64)
    buses_on[branches.from_bus[used]] = buses_on[branches.to_bus[used]] = True
    # A unit that starts must not change the file's dispatch, or the set point of its bus.
    p_mw, q_mvar, vm_pu = units.p_mw.copy(), units.q_mvar.copy(), units.vm_pu.copy()
    p_mw[started] = q_mvar[started] = 0.0
    for k in started.tolist():
        partners = (
            units.in_service & units.regulates & (grid.regulated_bus == grid.regulated_bus[k])
        )
        vm_pu[k] = units.vm_pu[partners][-1] if partners.any() else vm_pu[k] or 1.0
    operation.profile = replace(operation.profile, own_nominal=operation.profile.nominal(grid))
    grid = replace(
        grid,
        buses=replace(buses, in_service=buses_on),
        branches=replace(branches, in_service=branches_on),
        generators=replace(units, in_service=units_on, p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm_pu),
        idle=Outages(frozenset(closed.tolist()), frozenset(started.tolist())),
    )
    condensers = units.in_service & units.regulates & (units.p_max_mw == 0)
    condensers &= units.q_min_mvar < units.q_max_mvar
    if never := [k for k, on in operation.units_on.items() if condensers[k] and not on.any()]:
        operation.notices.append(
            f"generator {listed(grid.generator_labels[k] for k in never)}: it gives only Mvar, and "
            "never runs in this history; if its status comes from a schedule of MW, leave it out"
        )
    return _with_lasting_slack(grid, operation)


def _with_lasting_slack(grid: Grid, operation: Operation) -> Grid:
    """Move the slack off a plant that stops. If no other plant always runs, keep it running."""
    units, on = grid.generators, operation.units_on
    able = units.in_service & units.regulates & (units.q_min_mvar < units.q_max_mvar)
    slack = units.slack & units.in_service

    def always_runs(chosen: Bools) -> bool:
        own = [on.get(k) for k in np.flatnonzero(chosen).tolist()]
        if any(status is None for status in own):
            return True
        parts = max((status.shape[1] for status in own if status is not None), default=1)
        return bool(own) and bool(
            np.any([by_part(s, parts) for s in own if s is not None], 0).all()
        )

    buses = np.unique(units.bus[slack]).tolist()
    if any(
        always_runs(slack & (units.bus == bus) & (able | ~(able & slack).any())) for bus in buses
    ):
        return grid
    live, number = Network(System(grid)).live, grid.buses.number
    able &= live[units.bus] & (grid.regulated_bus == units.bus) & (grid.limit_exponent == 0)
    able[[k for k, kind in grid.unit_kinds.items() if kind == "dc_link"]] = False
    size_mw = np.bincount(units.bus, np.minimum(units.p_max_mw, 1e6) * able)
    largest = np.argsort(-size_mw, kind="stable")[: np.count_nonzero(size_mw)].tolist()
    lasting = (bus for bus in largest if always_runs(able & (units.bus == bus)))
    what = f"the slack at bus {number[buses[0]]} does not always run"
    if len(buses) == 1 and (bus := next(lasting, None)) is not None:
        operation.notices.append(
            f"{what}, so the largest plant that does, at bus {number[bus]}, is the slack"
        )
        return replace(grid, generators=replace(units, slack=units.regulates & (units.bus == bus)))
    first = int(np.flatnonzero(slack)[0])
    on.pop(first, None)
    operation.notices.append(f"{what}; generator {grid.generator_labels[first]} is kept running")
    return grid


def by_part(
    values: NDArray[Any], parts: int, merge: Callable[..., NDArray[Any]] | None = None
) -> NDArray[Any]:
    """Return (hours, own parts) as (hours, parts): the value in each part's middle, or a merge."""
    own = values.shape[1]
    if merge is not None and own % parts == 0:
        return merge(values.reshape(len(values), parts, -1), axis=2)
    return values[:, (2 * np.arange(parts) + 1) * own // (2 * parts)]


def parts_for(series: list[NDArray[Any]], tick_minutes: int) -> int:
    """Return into how many parts the hours of these series are divided: one, or the ticks."""
    divided = any((values != values[:, :1]).any() for values in series if values.shape[1] > 1)
    return 60 // tick_minutes if divided else 1


def statuses_of(
    grid: Grid, units_on: dict[int, Bools], branches_on: dict[int, Bools], tick_minutes: int
) -> Statuses | None:
    """Return the sets of outages. A unit that runs for part of a tick runs in it."""
    units, branches = (
        {k: on for k, on in own.items() if parts.in_service[k] and not on.all()}
        for own, parts in ((units_on, grid.generators), (branches_on, grid.branches))
    )
    if not units and not branches:
        return None
    parts = parts_for([*units.values(), *branches.values()], tick_minutes)
    columns = [by_part(on, parts, np.any) for on in units.values()]
    columns += [by_part(on, parts) for on in branches.values()]
    on = np.stack(columns, axis=2)
    rows, index = np.unique(on.reshape(-1, len(columns)), axis=0, return_inverse=True)
    keys, count = np.array([*units, *branches]), len(units)
    sets = tuple(
        Outages(
            frozenset(keys[count:][~row[count:]].tolist()),
            frozenset(keys[:count][~row[:count]].tolist()),
        )
        for row in rows
    )
    return Statuses(sets, index.reshape(-1, parts).astype(np.int64))
