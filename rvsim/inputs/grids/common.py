"""The size limit, defaults, checks and error reporting that all grid readers share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.errors import Fault, InputError
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.text import listed

LIMIT_MB = 200
XS_PU = 1.8  # a typical synchronous reactance; power-flow files have none
_VM_PU = (0.9, 1.1)


class Findings:
    """Collects a reader's faults and notices. Places with the same cause share one line."""

    def __init__(self, file: object) -> None:
        self._file = str(file)
        self._faults: dict[str, dict[str, None]] = {}
        self._notices: dict[str, dict[str, None]] = {}

    def fault(self, place: str, cause: str) -> None:
        self._faults.setdefault(cause, {})[place] = None

    def notice(self, place: str, what: str) -> None:
        self._notices.setdefault(what, {})[place] = None

    def check(self, wrong: Bools, place: Callable[[int], str], cause: str) -> None:
        for k in np.flatnonzero(wrong).tolist():
            self.fault(place(k), cause)

    def stop_on_faults(self) -> None:
        if self._faults:
            causes = self._faults.items()
            raise InputError(*(Fault(self._file, listed(at), cause) for cause, at in causes))

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(str(Fault("", listed(at), what)) for what, at in self._notices.items())


def find_indices(known: Ints, wanted: Floats | Ints) -> Ints:
    """Return the index in `known` of each wanted number, or -1 where it is missing."""
    if not len(known):
        return np.full(len(wanted), -1)
    order = np.argsort(known, kind="stable")
    found = order[np.minimum(np.searchsorted(known[order], wanted), len(known) - 1)]
    return np.where(known[found] == wanted, found, -1)


def computable(value: float) -> float:
    """Bring a finite number into a range where its squares and quotients cannot overflow."""
    return min(max(value, -1e30), 1e30) if abs(value) > 1e-30 else 0.0


def filled(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)


def finish_grid(grid: Grid, findings: Findings) -> Grid:
    """Apply the checks and default limits that are the same for every format."""
    findings.stop_on_faults()
    grid = _with_checked_sizes(grid, findings)
    network = Network(System(grid))
    if not len(network.infeed):
        findings.fault("", "nothing in service can be the slack; the grid needs one")
        findings.stop_on_faults()
    buses = grid.buses
    for number in buses.number[buses.in_service & ~buses.auxiliary & ~network.live]:
        findings.notice(f"bus {number}", "cut off from every slack, so not supplied")
    grid = _with_mvar_limits(_with_vm_limits(grid, findings), findings)
    return replace(grid, notices=findings.notices)


def _with_checked_sizes(grid: Grid, findings: Findings) -> Grid:
    """Refuse values that no equipment has, such as kV where pu belongs, unless it is off."""
    branches, units, bus_on = grid.branches, grid.generators, grid.buses.in_service
    ratios = np.abs([branches.ratio, branches.ratio_to])
    absurd = ~((ratios.min(axis=0) > 1e-6) & (ratios.max(axis=0) < 1e6))
    findings.check(
        absurd & branches.in_service & bus_on[branches.from_bus] & bus_on[branches.to_bus],
        lambda k: f"branch {grid.branch_labels[k]}",
        "its ratio must be near 1 pu of its buses' voltages",
    )
    regulating = units.in_service & units.regulates & bus_on[units.bus]
    findings.check(
        regulating & ~((units.vm_pu > 0) & (units.vm_pu < 3)),
        lambda k: f"generator {grid.generator_labels[k]}",
        "its voltage set point must be in pu, near 1",
    )
    findings.stop_on_faults()
    near, far = np.where(absurd, 1.0, [branches.ratio, branches.ratio_to])
    return replace(grid, branches=replace(branches, ratio=near, ratio_to=far))


def _with_vm_limits(grid: Grid, findings: Findings) -> Grid:
    """Fill in missing voltage limits. Tools write 0 and 2 pu for "no limit"."""
    buses = grid.buses
    low, high = buses.vm_min_pu, buses.vm_max_pu
    crossed = (low > high) & (high > 0)
    no_low, no_high = ~(low > 0) | crossed, ~((high > 0) & (high < 2)) | crossed
    own = ~buses.auxiliary
    if missing := int(((no_low | no_high) & own).sum()):
        findings.notice(
            f"{missing} of {own.sum()} buses",
            f"no usable voltage limits; {_VM_PU[0]} to {_VM_PU[1]} pu is assumed, "
            "which vm_pu in a scenario's [grid] replaces",
        )
    high = np.where(no_high, np.maximum(_VM_PU[1], np.where(no_low, 0, low)), high)
    low = np.where(no_low, np.minimum(_VM_PU[0], high), low)
    buses = replace(buses, vm_min_pu=low, vm_max_pu=high)
    unlimited = np.flatnonzero(no_low & no_high & own).tolist()
    return replace(grid, buses=buses, unlimited_buses=tuple(unlimited))


def _with_mvar_limits(grid: Grid, findings: Findings) -> Grid:
    units = grid.generators
    low, high = filled(units.q_min_mvar, -np.inf), filled(units.q_max_mvar, np.inf)
    for k in np.flatnonzero((low > high) & units.in_service):
        what = "the lower reactive limit is above the upper one; they are swapped"
        findings.notice(f"generator {grid.generator_labels[k]}", what)
    limited = replace(
        units,
        q_min_mvar=np.minimum(low, high),
        q_max_mvar=np.maximum(low, high),
        p_min_mw=filled(units.p_min_mw, -np.inf),
        p_max_mw=filled(units.p_max_mw, np.inf),
    )
    return replace(grid, generators=limited)
