"""Decide which bus each regulating unit holds, where a file's units disagree."""

from collections import defaultdict

import numpy as np

from rvsim.grid.model import Regulation
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.elements import Bus, Generator


def units_apart(generators: list[Generator], buses: list[Bus]) -> list[Generator]:
    """Return the units that must be plants of their own, and give them their own shares.

    They reach a limit apart from their neighbours, and all the station's others then take over.
    """
    stations = defaultdict[int | None, list[Generator]](list)
    apart: list[Generator] = []
    slacks = {unit.bus for unit in generators if unit.slack and unit.in_service}
    for unit in generators:
        on = unit.in_service and buses[unit.bus].in_service
        if on and unit.own_share and not {unit.bus, unit.regulated_bus} & slacks:
            stations[unit.regulated_bus].append(unit)
    for station in stations.values():
        sites = sorted({unit.bus for unit in station})
        for bus in sites if len(sites) > 1 else ():
            plant = [unit for unit in station if unit.bus == bus]
            levels = np.array([(u.q_min_mvar, u.q_max_mvar) for u in plant])
            levels /= [[unit.own_share] for unit in plant]
            if any(u.q_curve for u in plant) or not np.allclose(levels, levels[0], equal_nan=True):
                for unit in plant:
                    unit.share = unit.own_share
                apart += plant[1:]
    return apart


def regulation_of(
    generators: list[Generator], buses: list[Bus], findings: Findings
) -> dict[int, Regulation]:
    """Return `Grid.regulation`, and give all units that hold one bus the same set point.

    A plant, the units of one bus, holds one bus. Its last machine decides which, and the last
    machine that holds a bus decides its voltage. Compensators follow.
    """
    running = {
        k: unit
        for k, unit in enumerate(generators)
        if unit.in_service and unit.regulates and buses[unit.bus].in_service
    }
    if all(u.regulated_bus in (None, u.bus) and not u.limit_exponent for u in running.values()):
        return {}
    plants, holders = defaultdict[int, list[Generator]](list), defaultdict[int, list[int]](list)
    for unit in sorted(running.values(), key=_precedence):
        plants[unit.bus].append(unit)
    slacks = {unit.bus for unit in running.values() if unit.slack}
    targets = {bus: _target(plant, slacks, buses, findings) for bus, plant in plants.items()}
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
            findings.notice(f"bus {buses[target].number}", what)
        for k in indices:
            unit, plant = running[k], plants[running[k].bus]
            unit.vm_pu = vm_pu
            share = (plant[-1].share if plant[-1].share > 0 else 100.0) / len(plant)
            regulation[k] = Regulation(target, share, unit.limit_exponent)
    return dict(sorted(regulation.items()))


def _precedence(unit: Generator) -> tuple[bool, bool]:
    return unit.slack, not unit.kind.startswith(("svc", "statcom", "dc_link"))


def _target(plant: list[Generator], slacks: set[int], buses: list[Bus], findings: Findings) -> int:
    leader, own = plant[-1], buses[plant[-1].bus]
    wanted = [leader.bus if u.regulated_bus is None else u.regulated_bus for u in plant]
    place, target = f"generator at bus {own.number}", wanted[-1]
    if len(set(wanted)) > 1:
        findings.notice(place, "its units regulate different buses; the last one decides")
    if target == leader.bus:
        return target
    if leader.bus in slacks:
        what = "a slack cannot regulate a remote bus; it holds its own at the voltage in the file"
        for unit in plant:
            unit.vm_pu = own.vm_start_pu
    elif target in slacks or not buses[target].in_service:
        what = "the bus that it should regulate is a slack or out of service; it holds its own"
    else:
        return target
    findings.notice(place, what)
    return leader.bus
