"""The interface of an optimiser: the request that it is given and the plan that it returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.margins import Margins
from rvsim.flow.result import Flow
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.scenario.options import Variant
from rvsim.scheduling.allowance import Allowance

if TYPE_CHECKING:
    from rvsim.scheduling.pool import Pool


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that an optimiser may know when it plans."""

    hours: tuple[Moment, ...]  # the forecast, from the hour about to open
    setting: Floats  # the controls as they stand
    held: Bools  # by control: held by the scenario, leased or stuck; it must not move
    allowance: Allowance
    vm_margin_pu: float  # one margin for all buses, for an optimiser that does not read `margins`
    rolling: bool  # only the first hour will be applied before the next request
    last: Flow | None = None  # the last closed hour
    memory: bytes = b""  # from the last successful plan
    margins: tuple[Margins, ...] = ()  # by hour; with none, every hour has `vm_margin_pu`

    def bounds(self, system: System) -> tuple[Floats, Floats]:
        """Return each control's range, with held ones pinned. NaN pins one to its schedule."""
        return (
            np.where(self.held, self.setting, system.low),
            np.where(self.held, self.setting, system.high),
        )


@dataclass(frozen=True, eq=False)
class Secured:
    """What the controller found in making a plan secure. Outages are by hour, as their labels."""

    binding: tuple[tuple[str, ...], ...]  # their limits hold the setting back
    lasting: tuple[tuple[str, ...], ...]  # no setting secures them
    memory: bytes = b""  # the cuts, for the next plan


@dataclass(frozen=True, eq=False)
class Plan:
    """An optimiser's answer. Only `settings` is needed; with no plan, the optimiser raises."""

    settings: Floats  # (hours, controls); if the next plans fail, the later rows come into force
    ideal: Floats | None = None  # the same shape: the relaxed settings that the staircases follow
    relaxed_mw: Floats | None = None  # by hour: the loss with continuous devices
    story: dict[str, Any] = field(default_factory=dict)  # the method's diagnostics, as plain JSON
    # All that the next plan depends on. It comes back in the next request and is stored with the
    # hour, so a restarted actor or a resumed run goes on identically.
    memory: bytes = b""
    solves: tuple[int, int] = (0, 0)  # optimal power flows, and those that Ipopt took over
    secured: Secured | None = None  # with `[security]`, the controller adds it


@dataclass(frozen=True)
class Context:
    """The arguments from which an optimiser is built."""

    system: System
    pool: "Pool"
    settings: Any  # the method's `Settings`
    variant: Variant = "refined"
    seed: int = 0


class Optimiser(Protocol):
    """A method that plans the settings of the coming hours."""

    def plan(self, request: Request) -> Plan:
        """Return a plan. The same request must always give the same plan."""
        ...
