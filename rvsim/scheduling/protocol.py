"""What an optimiser is given and what it returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Allowance

if TYPE_CHECKING:
    from rvsim.scheduling.pool import Pool

Variant = Literal["paper", "refined"]


@dataclass(frozen=True, eq=False)
class Hour:
    step: int
    injections: Injections
    outages: Outages = INTACT


@dataclass(frozen=True, eq=False)
class Request:
    hours: tuple[Hour, ...]  # the forecast, from the hour about to open
    setting: Floats  # the controls as they stand
    held: Bools  # by control: leased to somebody else or stuck, so it stays as it is
    allowance: Allowance
    vm_margin_pu: float
    rolling: bool  # only the first hour will be applied before the next request
    last: Flow | None = None  # the last closed hour
    memory: bytes = b""  # the last good plan's

    def bounds(self, system: System) -> tuple[Floats, Floats]:
        """Each control's range, with held ones pinned (NaN: pinned to its schedule)."""
        return (
            np.where(self.held, self.setting, system.low),
            np.where(self.held, self.setting, system.high),
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """Only `settings` is needed. An optimiser that has no plan raises instead."""

    settings: Floats  # (hours, controls); if the next plans fail, the later rows come into force
    ideal: Floats | None = None  # the same shape: the curve that the staircases follow
    relaxed_mw: Floats | None = None  # by hour: Ipopt's least loss with continuous devices
    story: dict[str, Any] = field(default_factory=dict)  # the method's own account, as plain JSON
    # All that the next plan depends on. It comes back in the next request and is stored with the
    # hour, so a restarted actor or a resumed run goes on identically.
    memory: bytes = b""


@dataclass(frozen=True)
class Context:
    """What an optimiser is built from."""

    system: System
    pool: "Pool"
    settings: Any  # the method's `Settings`
    variant: Variant = "refined"
    seed: int = 0


class Optimiser(Protocol):
    def plan(self, request: Request) -> Plan:
        """The same request always gives the same plan."""
        ...
