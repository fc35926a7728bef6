"""`[[taps]]` and `[[shunts]]`: new devices, or a choice among the grid's own."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rvsim.errors import nearest
from rvsim.grid.devices import Bank, Steps, TapChanger, Winding
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import DeviceTable, Range, ShuntsTable, TapsTable

AnyDevice = TypeVar("AnyDevice", TapChanger, Bank)

MOST_STEPS = 1000
_RATIO_BOUNDS = (0.1, 10.0)
_MVAR_BOUNDS = (-1e5, 1e5)
_WHOLE = 1e-6  # of a step


def check_range(span: Range, key: Key, faults: Faults) -> None:
    low, high = _RATIO_BOUNDS if key[-1] == "ratio" else _MVAR_BOUNDS
    count = (span.max - span.min) / span.step
    if span.min > span.max:
        faults.add(key, f"min ({span.min:g}) is above max ({span.max:g}); swap them")
    elif span.min < low or span.max > high:
        faults.add(key, f"{span.min:g} to {span.max:g} is not within {low:g} to {high:g}")
    elif count > MOST_STEPS + _WHOLE:
        faults.add(
            (*key, "step"),
            f"this makes {count:.4g} steps, and a device has at most {MOST_STEPS}; "
            f"use {(span.max - span.min) / MOST_STEPS:g} or more",
        )
    else:
        _check_on_step(span, "max", span.max, key, faults)
        if span.initial is not None and not span.min <= span.initial <= span.max:
            cause = f"{span.initial:g} is outside the range; use {span.min:g} to {span.max:g}"
            faults.add((*key, "initial"), cause)
        elif span.initial is not None:
            _check_on_step(span, "initial", span.initial, key, faults)


def _check_on_step(span: Range, name: str, value: float, key: Key, faults: Faults) -> None:
    position = (value - span.min) / span.step
    if abs(position - round(position)) > _WHOLE:
        below = span.min + int(position) * span.step
        faults.add(
            (*key, name),
            f"{value:.10g} is no whole number of steps of {span.step:.10g} from {span.min:.10g}; "
            f"the nearest are {below:.10g} and {below + span.step:.10g}",
        )


def _steps(span: Range, present: float) -> Steps:
    """With no `initial`, the device starts on the step nearest to `present`."""
    last = round((span.max - span.min) / span.step)
    start = present if span.initial is None else span.initial
    initial = round((min(max(start, span.min), span.max) - span.min) / span.step)
    return Steps(0, last, initial, span.min, span.step)


def _limited(device: AnyDevice, table: DeviceTable) -> AnyDevice:
    given = {name: getattr(table, name) for name in DeviceTable.model_fields}
    return replace(device, **{name: value for name, value in given.items() if value is not None})


def _entries(names: Sequence[object] | str | None, key: Key) -> Iterator[tuple[Key, object]]:
    for k, name in enumerate(names or ()):
        yield (*key, k), name


def _first_use(used: dict[object, Key], what: object, label: str, key: Key, faults: Faults) -> bool:
    if what in used:
        where = "this table" if used[what][:2] == key[:2] else f"table {int(used[what][1]) + 1}"
        faults.add(key, f"{label} is already in {where}; name it once")
        return False
    used[what] = key
    return True


def tap_changers(
    grid: Grid, tables: dict[Key, TapsTable], faults: Faults
) -> tuple[TapChanger, ...]:
    taps: list[TapChanger] = []
    used: dict[object, Key] = {}
    for key, table in tables.items():
        at = (*key, "branches")
        if table.ratio is None and not faults.within(*key, "ratio"):
            found = list(_own_taps(grid, table, at, faults))
        else:
            found = list(_new_taps(grid, table, at, faults))
        fresh = [
            _limited(tap, table)
            for entry, tap in found
            if _first_use(used, tap.windings[0].branch, tap.id, entry, faults)
        ]
        taps += _ganged(grid, fresh, table, key, faults) if table.ganged else fresh
    return tuple(taps)


def _own_taps(
    grid: Grid, table: TapsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, TapChanger]]:
    if table.branches and not grid.tap_changers:
        cause = "the grid has no tap changers of its own; add ratio = { min, max, step, initial }"
        faults.add((*key[:-1], "ratio"), cause)
    elif table.branches == "all":
        yield from ((key, tap) for tap in grid.tap_changers)
    else:
        known = {tap.id.removeprefix("tap:"): tap for tap in grid.tap_changers}
        for entry, name in _entries(table.branches, key):
            if name in known:
                yield entry, known[str(name)]
            else:
                hint = nearest(str(name), known)
                faults.add(entry, f"the grid has no tap changer of its own at {name!r}; {hint}")


def _new_taps(
    grid: Grid, table: TapsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, TapChanger]]:
    branches, labels, span = grid.branches, grid.branch_labels, table.ratio
    chosen = list(_branches(grid, table, key, faults))
    if faults.within(*key[:-1], "ratio"):
        span = None  # the branches are still checked against each other
    shifts = []
    for entry, k in chosen:
        present = float(branches.ratio[k])
        steps = _steps(span, present) if span else Steps(0, 0, 0, present, 1.0)
        if span and span.initial is None:
            shifts.append(abs(steps.zero + steps.step * steps.initial - present))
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
    for entry, name in _entries(table.branches, key):
        label = str(name)
        if label not in index:
            faults.add(entry, no_branch(grid, label))
        elif not branches.in_service[index[label]]:
            faults.add(entry, f"branch {label} is out of service; name one that is in service")
        else:
            yield entry, index[label]


def no_branch(grid: Grid, label: str) -> str:
    ends, colon, count = label.partition(":")
    turned = "-".join(ends.split("-")[::-1]) + colon + count
    if turned in grid.branch_labels:
        return f"there is no branch {label!r}; the grid has it the other way round, as {turned!r}"
    return f"there is no branch {label!r}; {nearest(label, grid.branch_labels)}"


def _joins(grid: Grid, branch: int) -> frozenset[int]:
    """The user's buses that a transformer joins, through its star point if it has one."""
    f, t = grid.branches.from_bus, grid.branches.to_bus
    ends = {int(f[branch]), int(t[branch])}
    for star in [bus for bus in ends if grid.buses.auxiliary[bus]]:
        ends |= {*t[f == star].tolist(), *f[t == star].tolist()}
    return frozenset(bus for bus in ends if not grid.buses.auxiliary[bus])


def parallel_groups(grid: Grid, taps: Sequence[TapChanger]) -> list[list[TapChanger]]:
    groups: dict[frozenset[int], list[TapChanger]] = defaultdict(list)
    for tap in taps:
        groups[_joins(grid, tap.windings[0].branch)].append(tap)
    return list(groups.values())


def gang_fault(grid: Grid, group: Sequence[TapChanger]) -> str | None:
    """Why these cannot share one position, if they cannot."""

    def kind(tap: TapChanger) -> tuple[object, ...]:
        steps, winding = tap.steps, tap.windings[0]
        bus = (grid.branches.from_bus if winding.side == "from" else grid.branches.to_bus)[
            winding.branch
        ]
        side = -1 if grid.buses.auxiliary[bus] else bus
        return steps.first, steps.last, round(steps.zero, 9), round(steps.step, 9), side

    for tap in group[1:]:
        if kind(tap) != kind(group[0]):
            return f"{group[0].id} and {tap.id} differ in their steps or their side"
    return None


def _ganged(
    grid: Grid, taps: list[TapChanger], table: TapsTable, key: Key, faults: Faults
) -> list[TapChanger]:
    """A gang takes the id and the position of its first member."""
    gangs, checkable = [], not faults.within(*key)
    for group in parallel_groups(grid, taps):
        leader = group[0]
        if checkable and len(group) == 1 and table.branches != "all":
            cause = f"{leader.id} has no parallel transformer in this table; give it its own table"
            faults.add((*key, "ganged"), cause)
        elif checkable and (cause_ := gang_fault(grid, group)):
            faults.add((*key, "ganged"), f"{cause_}, so they cannot move as one; list them apart")
        if len({tap.steps.initial for tap in group}) > 1:
            faults.notices.append(
                f"{', '.join(tap.id for tap in group)} stand at different positions; "
                f"their gang starts at the first one's, {leader.steps.initial}"
            )
        gangs.append(replace(leader, windings=tuple(w for tap in group for w in tap.windings)))
    return gangs


def banks(grid: Grid, tables: dict[Key, ShuntsTable], faults: Faults) -> tuple[Bank, ...]:
    chosen: list[Bank] = []
    used: dict[object, Key] = {}
    for key, table in tables.items():
        own = table.mvar is None and not faults.within(*key, "mvar")
        found = (_own_banks if own else _new_banks)(grid, table, (*key, "buses"), faults)
        chosen += [
            _limited(bank, table)
            for entry, bank in found
            if _first_use(used, bank.id, bank.id, entry, faults)
        ]
    return tuple(chosen)


def _own_banks(
    grid: Grid, table: ShuntsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, Bank]]:
    if table.buses and not grid.banks:
        cause = "the grid has no stepped shunts of its own; add mvar = { min, max, step, initial }"
        faults.add((*key[:-1], "mvar"), cause)
    elif table.buses == "all":
        yield from ((key, bank) for bank in grid.banks)
    else:
        for entry, number, bus in _buses(grid, table.buses or [], key, faults):
            here = [bank for bank in grid.banks if bank.bus == bus]
            if not here:
                hint = nearest(f"shunt:{number}", (bank.id for bank in grid.banks))
                faults.add(entry, f"the grid has no stepped shunt at bus {number}; {hint}")
            yield from ((entry, bank) for bank in here)


def _new_banks(
    grid: Grid, table: ShuntsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, Bank]]:
    usable = table.mvar and not faults.within(*key[:-1], "mvar")
    steps = _steps(table.mvar, 0.0) if table.mvar and usable else Steps(0, 0, 0, 0.0, 1.0)
    if table.buses == "all":
        faults.add(key, 'list the buses of new banks; "all" is for the grid\'s own, without mvar')
        return
    for entry, number, bus in _buses(grid, table.buses or [], key, faults):
        yield entry, Bank(f"shunt:{number}", steps, bus)


def _buses(
    grid: Grid, numbers: list[int], key: Key, faults: Faults
) -> Iterator[tuple[Key, int, int]]:
    for k, number in enumerate(numbers):
        if number not in grid.bus_index:
            closest = min(grid.bus_index, key=lambda known: abs(known - number))
            faults.add((*key, k), f"there is no bus {number}; the nearest number is {closest}")
        elif not grid.buses.in_service[grid.bus_index[number]]:
            faults.add((*key, k), f"bus {number} is out of service; name one that is in service")
        else:
            yield (*key, k), number, grid.bus_index[number]
