"""Tap changers and banks that the grid file locks, and that `[controls] release` frees."""

from dataclasses import replace
from fnmatch import fnmatchcase

from rvsim.grid.devices import Bank, Device
from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.inputs.scenario.devices import DeviceRules
from rvsim.inputs.scenario.faults import Faults
from rvsim.text import listed


def unlocked(grid: Grid, patterns: list[str], faults: Faults) -> Grid:
    """Return the grid with the locked devices that match a pattern among its own devices."""
    taps = tuple(tap for tap in grid.locked_taps if _matches(tap, patterns))
    banks = tuple(bank for bank in grid.locked_banks if _matches(bank, patterns))
    if not taps and not banks:
        return grid
    freed: tuple[Device, ...] = (*taps, *banks)
    if moved := [device.id for device in freed if _starts_elsewhere(grid, device)]:
        faults.notices.append(
            f"{listed(moved)}: the file has it off its steps, so a run starts at the nearest one"
        )
    return replace(grid, tap_changers=grid.tap_changers + taps, banks=grid.banks + banks)


def with_unlocked(system: System, rules: DeviceRules) -> System:
    """Add the freed devices that no `[[taps]]` or `[[shunts]]` table has chosen or replaced."""
    grid, ids = system.grid, {device.id for device in system.devices}
    locked: tuple[Device, ...] = (*grid.locked_taps, *grid.locked_banks)
    freed = {device.id for device in locked} - ids
    tapped = {winding.branch for tap in system.taps for winding in tap.windings}
    taps = [t for t in grid.tap_changers if t.id in freed and t.windings[0].branch not in tapped]
    banks = [bank for bank in grid.banks if bank.id in freed]
    return replace(
        system,
        taps=(*system.taps, *(rules.apply(tap) for tap in taps)),
        banks=(*system.banks, *(rules.apply(bank) for bank in banks)),
    )


def _matches(device: Device, patterns: list[str]) -> bool:
    return any(fnmatchcase(device.id, pattern) for pattern in patterns)


def _starts_elsewhere(grid: Grid, device: Device) -> bool:
    if isinstance(device, Bank):
        value = device.included_mvar
    else:
        winding = device.windings[0]
        ratios = grid.branches.ratio if winding.side == "from" else grid.branches.ratio_to
        value = (ratios[winding.branch] / winding.scale) ** (1 / winding.exponent)
    return abs(device.steps.position(value) - device.steps.initial) > 1e-3
