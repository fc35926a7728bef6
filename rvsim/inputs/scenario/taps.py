"""`[[taps]]`: define new tap changers, or select among the grid file's."""

from collections.abc import Iterator

import numpy as np

from rvsim.errors import nearest
from rvsim.grid.devices import Steps, TapChanger, Winding
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.devices import DeviceRules, is_first_use, steps_of
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.gangs import ganged
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import TapsTable


def tap_changers(
    grid: Grid, tables: dict[Key, TapsTable] | None, rules: DeviceRules, faults: Faults
) -> tuple[TapChanger, ...]:
    if tables is None:
        return tuple(rules.apply(tap) for tap in grid.tap_changers)
    taps: list[TapChanger] = []
    used: dict[object, Key] = {}
    for key, table in tables.items():
        at = (*key, "branches")
        if table.ratio is None and not faults.within(*key, "ratio"):
            found = list(_own_taps(grid, table, at, faults))
        else:
            found = list(_new_taps(grid, table, at, faults))
        fresh = [
            rules.apply(tap, table)
            for entry, tap in found
            if is_first_use(used, tap.windings[0].branch, tap.id, entry, faults)
        ]
        taps += ganged(grid, fresh, table, key, faults) if table.ganged else fresh
    return tuple(taps)


def _own_taps(
    grid: Grid, table: TapsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, TapChanger]]:
    if table.branches and not grid.tap_changers:
        if faults.within(*key[:-1]):  # such as a misspelt `ratio`
            return
        cause = "the grid has no tap changers of its own; add ratio = { min, max, step, initial }"
        faults.add((*key[:-1], "ratio"), cause)
    elif table.branches == "all":
        yield from ((key, tap) for tap in grid.tap_changers)
    else:
        known = {tap.id.removeprefix("tap:"): tap for tap in grid.tap_changers}
        for k, name in enumerate(table.branches or ()):
            entry = (*key, k)
            if name in known:
                yield entry, known[name]
            else:
                hint = nearest(name, known)
                faults.add(entry, f"the grid has no tap changer of its own at {name!r}; {hint}")


def _new_taps(
    grid: Grid, table: TapsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, TapChanger]]:
    branches, labels, span = grid.branches, grid.branch_labels, table.ratio
    chosen = list(_branches(grid, table, key, faults))
    if faults.within(*key[:-1], "ratio"):
        span = None  # go on, to find branches that are named twice
    shifts = []
    for entry, k in chosen:
        present = float(branches.ratio[k])
        steps = steps_of(span, present) if span else Steps(0, 0, 0, present, 1.0)
        if span and span.initial is None:
            shifts.append(abs(steps.values[steps.initial] - present))
            if shifts[-1] > span.step / 2 + 1e-9:
                cause = (
                    f"branch {labels[k]} has the ratio {present:g}; widen the range or set initial"
                )
                faults.add((*key[:-1], "ratio"), cause)
        yield entry, TapChanger(f"tap:{labels[k]}", steps, (Winding(k),), name=branches.name[k])
    if moved := [shift for shift in shifts if shift > 1e-9]:
        faults.notices.append(
            f"{len(moved)} tap changers start on the step nearest to the file's ratio, "
            f"at most {max(moved):.2g} away"
        )
    if lines := [labels[k] for _, k in chosen if not branches.transformer[k]]:
        faults.notices.append(f"a tap changer is put on a line: {', '.join(lines)}")


def _branches(grid: Grid, table: TapsTable, key: Key, faults: Faults) -> Iterator[tuple[Key, int]]:
    branches = grid.branches
    if table.branches == "all":
        every = np.flatnonzero(branches.in_service & branches.transformer).tolist()
        if not every:
            faults.notices.append('branches = "all" finds no transformer in service')
        yield from ((key, k) for k in every)
        return
    index = {label: k for k, label in enumerate(grid.branch_labels)}
    for k, label in enumerate(table.branches or ()):
        entry = (*key, k)
        if label not in index:
            faults.add(entry, unknown_branch_message(grid, label))
        elif not branches.in_service[index[label]]:
            faults.add(entry, f"branch {label} is out of service; name one that is in service")
        else:
            yield entry, index[label]


def unknown_branch_message(grid: Grid, label: str) -> str:
    ends, colon, count = label.partition(":")
    turned = "-".join(ends.split("-")[::-1]) + colon + count
    if turned in grid.branch_labels:
        return f"there is no branch {label!r}; the grid has it the other way round, as {turned!r}"
    return f"there is no branch {label!r}; {nearest(label, grid.branch_labels)}"
