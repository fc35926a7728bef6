"""What the readers share: their limits, their defaults and the way they word faults."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import Fault, InputError
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System

LIMIT_MB = 200
XS_PU = 1.8  # a typical synchronous reactance; power-flow files have none
_VM_PU = (0.9, 1.1)
_SHOWN = 5


def listed(items: Iterable[object]) -> str:
    """The first few, and how many more there are."""
    words = list(map(str, items))
    more = f" and {len(words) - _SHOWN} more" if len(words) > _SHOWN else ""
    return ", ".join(words[:_SHOWN]) + more


class Findings:
    """A reader's faults, which are raised together, and its notices."""

    def __init__(self, file: object) -> None:
        self.file = str(file)
        self.faults: list[Fault] = []
        self.notices: list[str] = []

    def fault(self, place: str, cause: str) -> None:
        self.faults.append(Fault(self.file, place, cause))

    def check(self, wrong: Bools, place: Callable[[int], str], cause: str) -> None:
        """One fault for all the rows that are `wrong`."""
        if wrong.any():
            self.fault(listed(map(place, np.flatnonzero(wrong).tolist())), cause)

    def note(self, rows: Bools, place: Callable[[int], str], what: str) -> None:
        if rows.any():
            self.notices.append(f"{listed(map(place, np.flatnonzero(rows).tolist()))}: {what}")

    def stop_on_faults(self) -> None:
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))


def positions(known: Ints, wanted: Floats | Ints) -> Ints:
    """Where each wanted number stands among the known ones; -1 if it is not there."""
    if not len(known):
        return np.full(len(wanted), -1)
    order = np.argsort(known, kind="stable")
    found = order[np.minimum(np.searchsorted(known[order], wanted), len(known) - 1)]
    return np.where(known[found] == wanted, found, -1)


def filled(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)


def finished(grid: Grid, findings: Findings) -> Grid:
    """The last step of every reader: checks and defaults that no format changes."""
    findings.stop_on_faults()
    network = Network(System(grid))
    if not len(network.slack):
        findings.fault("", "nothing in service can be the slack; the grid needs one")
        findings.stop_on_faults()
    buses = grid.buses
    findings.note(
        buses.in_service & ~buses.auxiliary & ~network.live,
        lambda k: f"bus {buses.number[k]}",
        "cut off from every slack, so not supplied",
    )
    grid = _with_mvar_limits(_with_vm_limits(grid, findings), findings)
    return replace(grid, notices=tuple(dict.fromkeys(findings.notices)))


def _with_vm_limits(grid: Grid, findings: Findings) -> Grid:
    """0 and 2 pu are what tools write for "no limit"."""
    buses = grid.buses
    low, high = buses.vm_min_pu, buses.vm_max_pu
    crossed = (low > high) & (high > 0)
    no_low, no_high = ~(low > 0) | crossed, ~((high > 0) & (high < 2)) | crossed
    own = ~buses.auxiliary
    if missing := int(((no_low | no_high) & own).sum()):
        findings.notices.append(
            f"{missing} of {own.sum()} buses lack usable voltage limits: {_VM_PU[0]} to "
            f"{_VM_PU[1]} pu is assumed, which `vm_pu` in a scenario's [grid] replaces"
        )
    high = np.where(no_high, np.maximum(_VM_PU[1], np.where(no_low, 0, low)), high)
    low = np.where(no_low, np.minimum(_VM_PU[0], high), low)
    limited = replace(buses, vm_min_pu=np.where(own, low, 0.5), vm_max_pu=np.where(own, high, 1.5))
    return replace(grid, buses=limited)


def _with_mvar_limits(grid: Grid, findings: Findings) -> Grid:
    units = grid.generators
    low, high = filled(units.q_min_mvar, -np.inf), filled(units.q_max_mvar, np.inf)
    findings.note(
        (low > high) & units.in_service,
        lambda k: f"generator {grid.generator_labels[k]}",
        "the lower reactive limit is above the upper one; they are swapped",
    )
    limited = replace(
        units,
        q_min_mvar=np.minimum(low, high),
        q_max_mvar=np.maximum(low, high),
        p_min_mw=filled(units.p_min_mw, -np.inf),
        p_max_mw=filled(units.p_max_mw, np.inf),
    )
    return replace(grid, generators=limited)
