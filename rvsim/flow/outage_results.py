"""What an N-1 analysis is asked, and what it finds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import VOLTAGE, Violation
from rvsim.flow.result import FlowStart
from rvsim.grid.model import Grid, Outages
from rvsim.grid.moment import Moment


@dataclass(frozen=True, eq=False)
class Trial:
    """A base case, the outages to try on it, and the limits that hold after one.

    With `near_pu`, outages are screened: only those are returned that have no solution, break a
    limit, or bring a voltage that near to its limit. Without it, every outage is.
    """

    moment: Moment
    setting: Floats
    start: FlowStart | None  # the base case's solution, if it has one
    outages: tuple[Outages, ...]  # each adds to the moment's
    vm_pu: tuple[float, float] | None = None  # None: each bus's own limits
    rating_percent: float = 100.0
    near_pu: Floats | float | None = None  # one distance, or (lower or upper limit, buses)
    kinds: tuple[str, ...] = ("unserved", "voltage", "loading")  # the limits that are checked
    keep_states: bool = True
    q_limits: bool = True
    added_mvar: Floats | None = None  # by bus: a susceptance, or a rise in a plant's upper limit


def vm_limits_pu(grid: Grid, band_pu: tuple[float, float] | None) -> Floats:
    """Return the voltage limits after an outage, shaped (2, buses)."""
    if band_pu is None:
        return np.array([grid.buses.vm_min_pu, grid.buses.vm_max_pu])
    return np.repeat(np.array(band_pu, float)[:, None], len(grid.buses), axis=1)


class OutageResult(NamedTuple):
    """The power flow under one outage. With no solution, the figures are NaN."""

    converged: bool
    reason: str
    loss_mw: float
    unserved_mw: float
    vm_min_pu: float
    vm_max_pu: float
    loading: float  # of the most loaded branch; 0 where no rating counts
    cut_off: list[int]  # the numbers of the buses that this outage leaves without a slack
    violations: list[Violation]  # in the order of the table of limits, the worst of a kind first
    state: FlowStart | None  # its solution, if that is kept; NaN where a bus has no supply

    @property
    def status(self) -> str:
        if not self.converged:
            return "unsolved"
        return "islanded" if self.cut_off else "violation" if self.violations else "ok"

    @property
    def insecure(self) -> bool:
        """Whether it has no solution or breaks a voltage limit."""
        return not self.converged or any(one.kind == VOLTAGE.kind for one in self.violations)

    @property
    def vm_pu(self) -> Floats | None:
        return None if self.state is None else np.abs(self.state.v_pu)


@dataclass(frozen=True, eq=False)
class Findings:
    """The answer to a `Trial`."""

    results: dict[int, OutageResult]  # by place in its outages, in that order
    cut_off_mw: Floats  # by outage, screened out or not: the load that it cuts off

    @staticmethod
    def joined(parts: Iterable["Findings"]) -> "Findings":
        """Return the findings for a list of outages, from those for its consecutive parts."""
        results: dict[int, OutageResult] = {}
        cut_off_mw: list[float] = []
        for part in parts:
            results |= {len(cut_off_mw) + place: one for place, one in part.results.items()}
            cut_off_mw += part.cut_off_mw.tolist()
        return Findings(results, np.array(cut_off_mw))
