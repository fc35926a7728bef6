"""The plant's interface: what it is given, and what it answers."""

from dataclasses import dataclass, field
from typing import Protocol

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import Violation
from rvsim.flow.result import Flow, FlowStart, Status
from rvsim.grid.moment import Moment
from rvsim.plant.security import SecurityCount


@dataclass(frozen=True, eq=False)
class Reading:
    """A solved state of the plant: its loss, costs and violations. `flow` has its point values."""

    flow: Flow
    status: Status
    violations: tuple[Violation, ...]
    vm_min_pu: float
    vm_max_pu: float
    load_margin: float | None = None  # with `stability`; NaN where there is no solution
    reserve_mvar: float | None = None
    rates: dict[str, float] = field(default_factory=dict)  # see `state_rates`
    security: SecurityCount | None = None  # only in a served run that somebody watches


@dataclass(frozen=True, eq=False)
class Frame:
    """The true state of the grid at one time."""

    revision: int
    step: int
    time: str  # the hour's start
    minute: float
    moment: Moment
    setting: Floats
    reading: Reading
    remaining: Ints  # each device's budget
    ordered: Floats | None = None  # the setting as ordered, if regulators hold another voltage

    @property
    def orders(self) -> Floats:
        return self.setting if self.ordered is None else self.ordered


class Plant(Protocol):
    """The simulated grid. The same arguments always give the same reading."""

    def solve(self, moment: Moment, setting: Floats, start: FlowStart | None) -> Reading: ...
