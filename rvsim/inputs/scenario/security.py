"""`[security]`: the list of outages, and the limits after one."""

from pathlib import Path

import numpy as np

from rvsim.errors import nearest
from rvsim.grid.model import Grid, Outages
from rvsim.grid.outage_lists import branch_outages, generator_outages
from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.limits import check_band
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import SecurityTable
from rvsim.inputs.scenario.taps import unknown_branch_message
from rvsim.scenario.security import Security


def security_of(
    system: System | None, table: SecurityTable, folder: Path, faults: Faults
) -> Security | None:
    check_band(table.vm_pu, ("security", "vm_pu"), "[0.9, 1.1]", faults)
    if system is None:
        return None
    listed: dict[str, Outages] = {}
    wanted = "all" if table.outages is None and table.file is None else table.outages
    if wanted in ("all", "branches"):
        listed |= branch_outages(system.grid)
    if wanted in ("all", "generators"):
        listed |= _generators(system, faults)
    for k, label in enumerate(wanted if isinstance(wanted, list) else ()):
        if out := _named(system.grid, label, ("security", "outages", k), faults):
            listed[label] = out
    if not listed and not faults.within("security"):
        faults.add(("security",), "this lists no outage; name some, or drop the table")
    return Security(
        tuple(listed), tuple(listed.values()), table.vm_pu, table.rating_percent, table.enforce
    )


def _generators(system: System, faults: Faults) -> dict[str, Outages]:
    grid, found = system.grid, generator_outages(system)
    slacks = np.flatnonzero(grid.generators.slack & grid.generators.in_service)
    labels = [f"generator:{grid.generator_labels[k]}" for k in slacks]
    if left := [label for label in labels if label not in found]:
        faults.notices.append(
            f"[security] leaves out {', '.join(left)}: no unit can take over as the slack"
            + ("" if system.participation else '; with [grid] slack = "shared", one may')
        )
    return found


def _named(grid: Grid, label: str, key: Key, faults: Faults) -> Outages | None:
    kind, _, name = label.partition(":")
    if kind == "branch" and name in grid.branches_named:
        out = grid.outages([name], [])
        running = grid.branches.in_service[list(out.branches)].any()
    elif kind == "generator" and name in grid.generator_labels:
        out = grid.outages([], [name])
        running = grid.generators.in_service[list(out.generators)].any()
    else:
        cause = f'{label!r} is no outage; write "branch:6-9" or "generator:2"'
        if kind == "branch":
            cause = unknown_branch_message(grid, name)
        elif kind == "generator":
            cause = f"there is no generator {name!r}; {nearest(name, grid.generator_labels)}"
        faults.add(key, cause)
        return None
    if not running:
        faults.add(key, f"{kind} {name} is out of service already")
    return out
