"""`[controls]`: which controls the methods may move, and how fast."""

from dataclasses import replace
from fnmatch import fnmatchcase

from rvsim.errors import nearest
from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.tables import ControlsTable

_TABLES_WITH_CONTROLS = (
    "grid",
    "taps",
    "shunts",
    "compensators",
    "generators",
    "load",
    "history",
    "objective",
    "inverters",
)


def with_controls(system: System, table: ControlsTable, faults: Faults) -> System:
    return replace(
        system,
        hold=(*system.hold, *_matching_ids(system, "hold", table.hold, faults)),
        release=_matching_ids(system, "release", table.release, faults),
        vm_ramp_pu=table.vm_ramp_pu,
        vm_dead_band_pu=table.vm_dead_band_pu,
        q_dead_band_share=table.q_dead_band_percent / 100,
    )


def _matching_ids(system: System, key: str, patterns: list[str], faults: Faults) -> tuple[str, ...]:
    # If one of those tables has a fault, its controls are missing: do not report that again.
    complete = not any(map(faults.within, _TABLES_WITH_CONTROLS))
    ids: list[str] = []
    for k, pattern in enumerate(patterns):
        ids += (found := [name for name in system.ids if fnmatchcase(name, pattern)])
        if complete and not found:
            hint = nearest(pattern, system.ids)
            faults.add(("controls", key, k), f"{pattern!r} matches no control; {hint}")
    return tuple(sorted(set(ids)))
