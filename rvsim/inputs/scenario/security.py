"""`[security]`: the list of outages, and the limits after one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rvsim.errors import nearest
from rvsim.grid.model import Outages
from rvsim.grid.outage_lists import branch_outages, generator_outages, loses_the_slack
from rvsim.grid.system import System
from rvsim.inputs.outage_files import read_outage_file
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.limits import check_band
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import SecurityTable
from rvsim.inputs.scenario.taps import unknown_branch_message
from rvsim.scenario.security import Security
from rvsim.text import listed as in_words

GROUPS = ("all", "branches", "generators")


def security_of(
    system: System | None, table: SecurityTable, folder: Path, faults: Faults
) -> Security | None:
    check_band(table.vm_pu, ("security", "vm_pu"), "[0.9, 1.1]", faults)
    if system is None:
        return None
    wanted = table.outages if table.outages is not None else () if table.file else "all"
    listed = chosen_outages(system, wanted, ("security", "outages"), faults)
    if table.file is not None and not faults.within("security", "file"):
        with faults.reading("security", "file"):
            listed |= outages_in_file(system, folder / table.file, faults)
    if not listed and not faults.within("security"):
        faults.add(("security",), "this lists no outage; name some, or drop the table")
    return Security(
        tuple(listed), tuple(listed.values()), table.vm_pu, table.rating_percent, table.enforce
    )


def chosen_outages(
    system: System, wanted: str | Sequence[str], key: Key, faults: Faults
) -> dict[str, Outages]:
    """Return, by label, the outages of one of `GROUPS` or of a list of labels."""
    listed: dict[str, Outages] = {}
    if wanted in ("all", "branches"):
        listed |= branch_outages(system.grid)
    if wanted in ("all", "generators"):
        grid, listed = system.grid, listed | generator_outages(system)
        slacks = np.flatnonzero(grid.generators.slack & grid.generators.in_service)
        labels = [f"generator:{grid.generator_labels[k]}" for k in slacks]
        _leave_out([label for label in labels if label not in listed], _no_slack(system), faults)
    for k, label in enumerate(() if isinstance(wanted, str) else wanted):
        if out := _named(system, label, (*key, k), faults):
            listed[label] = out
    return listed


def outages_in_file(system: System, path: Path, faults: Faults) -> dict[str, Outages]:
    """Return, by name, those outages of a PSS/E file that can be tried."""
    listed = read_outage_file(path, system)
    idle = [name for name, out in listed.items() if not _in_service(system, out)]
    slack = [name for name, out in listed.items() if loses_the_slack(system, out)]
    _leave_out(idle, "it takes out nothing that is in service", faults)
    _leave_out(slack, _no_slack(system), faults)
    left_out = {*idle, *slack}
    return {name: out for name, out in listed.items() if name not in left_out}


def _leave_out(labels: list[str], why: str, faults: Faults) -> None:
    if labels:
        faults.notices.append(f"N-1 leaves out {in_words(labels)}: {why}")


def _no_slack(system: System) -> str:
    hint = "" if system.participation else '; with [grid] slack = "shared", one may'
    return f"no unit can take over as the slack{hint}"


def _in_service(system: System, out: Outages) -> bool:
    branches, units = system.grid.branches.in_service, system.grid.generators.in_service
    return any(branches[k] for k in out.branches) or any(units[k] for k in out.generators)


def _named(system: System, label: str, key: Key, faults: Faults) -> Outages | None:
    (kind, _, name), grid = label.partition(":"), system.grid
    if kind == "branch" and name in grid.branches_named:
        out = grid.outages([name], [])
    elif kind == "generator" and name in grid.generator_labels:
        out = grid.outages([], [name])
    else:
        cause = f'{label!r} is no outage; write "branch:6-9" or "generator:2"'
        if kind == "branch":
            cause = unknown_branch_message(grid, name)
        elif kind == "generator":
            cause = f"there is no generator {name!r}; {nearest(name, grid.generator_labels)}"
        faults.add(key, cause)
        return None
    if not _in_service(system, out):
        faults.add(key, f"{kind} {name} is out of service already")
    elif loses_the_slack(system, out):
        faults.add(key, _no_slack(system))
    return out
