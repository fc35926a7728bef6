"""Decide which bus each regulating unit holds, where a file's units disagree."""

from collections import defaultdict
from typing import TYPE_CHECKING

from rvsim.grid.model import Regulation

if TYPE_CHECKING:
    from rvsim.inputs.grids.parts import Generator, GridParts


def regulation_of(parts: "GridParts") -> dict[int, Regulation]:
    """Return `Grid.regulation`, and give all units that hold one bus the same set point.

    A plant, the units of one bus, holds one bus. Its last machine decides which, and the last
    machine that holds a bus decides its voltage. Compensators follow.
    """
    running = {
        k: unit
        for k, unit in enumerate(parts.generators)
        if unit.in_service and unit.regulates and parts.buses[unit.bus].in_service
    }
    if all(u.regulated_bus in (None, u.bus) and not u.limit_exponent for u in running.values()):
        return {}
    plants, holders = defaultdict[int, list["Generator"]](list), defaultdict[int, list[int]](list)
    for unit in sorted(running.values(), key=_precedence):
        plants[unit.bus].append(unit)
    slacks = {unit.bus for unit in running.values() if unit.slack}
    targets = {bus: _target(parts, plant, slacks) for bus, plant in plants.items()}
    for k, unit in running.items():
        holders[targets[unit.bus]].append(k)
    regulation = {}
    for target, indices in holders.items():
        units = sorted((running[k] for k in indices), key=_precedence)
        if all(unit.bus == target and not unit.limit_exponent for unit in units):
            continue
        vm_pu = plants[units[-1].bus][-1].vm_pu
        if any(abs(unit.vm_pu - vm_pu) > 1e-4 for unit in units):
            what = "the units that regulate it have different set points; the last machine's holds"
            parts.findings.notice(f"bus {parts.buses[target].number}", what)
        for k in indices:
            unit, plant = running[k], plants[running[k].bus]
            unit.vm_pu = vm_pu
            share = (plant[-1].share if plant[-1].share > 0 else 100.0) / len(plant)
            regulation[k] = Regulation(target, share, unit.limit_exponent)
    return dict(sorted(regulation.items()))


def _precedence(unit: "Generator") -> tuple[bool, bool]:
    return unit.slack, not unit.kind.startswith(("svc", "statcom", "dc_link"))


def _target(parts: "GridParts", plant: list["Generator"], slacks: set[int]) -> int:
    leader, own = plant[-1], parts.buses[plant[-1].bus]
    wanted = [leader.bus if u.regulated_bus is None else u.regulated_bus for u in plant]
    place, target = f"generator at bus {own.number}", wanted[-1]
    if len(set(wanted)) > 1:
        parts.findings.notice(place, "its units regulate different buses; the last one decides")
    if target == leader.bus:
        return target
    if leader.bus in slacks:
        what = "a slack cannot regulate a remote bus; it holds its own at the voltage in the file"
        for unit in plant:
            unit.vm_pu = own.vm_start_pu
    elif target in slacks or not parts.buses[target].in_service:
        what = "the bus that it should regulate is a slack or out of service; it holds its own"
    else:
        return target
    parts.findings.notice(place, what)
    return leader.bus
