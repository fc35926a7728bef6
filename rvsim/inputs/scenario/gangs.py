"""Parallel transformers whose tap changers move as one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rvsim.grid.devices import TapChanger
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import TapsTable


def _joined_buses(grid: Grid, branch: int) -> frozenset[int]:
    """The user's buses that a transformer joins, through its star point if it has one."""
    f, t = grid.branches.from_bus, grid.branches.to_bus
    ends = {int(f[branch]), int(t[branch])}
    for star in [bus for bus in ends if grid.buses.auxiliary[bus]]:
        ends |= {*t[f == star].tolist(), *f[t == star].tolist()}
    return frozenset(bus for bus in ends if not grid.buses.auxiliary[bus])


def parallel_groups(grid: Grid, taps: Sequence[TapChanger]) -> list[list[TapChanger]]:
    """Group the tap changers of transformers that join the same buses, winding by winding."""
    groups: dict[tuple[frozenset[int], str], list[TapChanger]] = defaultdict(list)
    for tap in taps:
        winding = tap.id.partition("/")[2].partition(":")[0]
        groups[_joined_buses(grid, tap.windings[0].branch), winding].append(tap)
    return list(groups.values())


def gang_mismatch(grid: Grid, group: Sequence[TapChanger]) -> str | None:
    """Why these tap changers cannot share one position, or None if they can."""

    def kind(tap: TapChanger) -> tuple[object, ...]:
        steps, winding = tap.steps, tap.windings[0]
        bus = (grid.branches.from_bus if winding.side == "from" else grid.branches.to_bus)[
            winding.branch
        ]
        side = -1 if grid.buses.auxiliary[bus] else bus
        return (
            steps.first,
            steps.last,
            round(steps.zero, 9),
            round(steps.step, 9),
            steps.table,
            side,
        )

    for tap in group[1:]:
        if kind(tap) != kind(group[0]):
            return f"{group[0].id} and {tap.id} differ in their steps or their side"
    return None


def ganged(
    grid: Grid, taps: list[TapChanger], table: TapsTable, key: Key, faults: Faults
) -> list[TapChanger]:
    """Merge parallel tap changers into gangs, each with its first member's id and position."""
    gangs, checkable = [], not faults.within(*key)
    for group in parallel_groups(grid, taps):
        leader = group[0]
        if checkable and len(group) == 1 and table.branches != "all":
            cause = f"{leader.id} has no parallel transformer in this table; give it its own table"
            faults.add((*key, "ganged"), cause)
        elif checkable and (mismatch := gang_mismatch(grid, group)):
            faults.add((*key, "ganged"), f"{mismatch}, so they cannot move as one; list them apart")
        if len({tap.steps.initial for tap in group}) > 1:
            faults.notices.append(
                f"{', '.join(tap.id for tap in group)} stand at different positions; "
                f"their gang starts at the first one's, {leader.steps.initial}"
            )
        gangs.append(replace(leader, windings=tuple(w for tap in group for w in tap.windings)))
    return gangs
