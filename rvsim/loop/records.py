"""The records that the loop stores and publishes. Field names are part of the store's format."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.control.feedback import Correction
from rvsim.flow.limits import Violation
from rvsim.flow.result import FlowStart, Status
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.loop.ledger import Commands, LedgerResult, LedgerState, Refusal
from rvsim.plant.interface import Frame
from rvsim.plant.overrides import Override, merge_overrides
from rvsim.plant.relays import RelayTimers
from rvsim.plant.security import SecurityCount
from rvsim.plant.sensors import SensorMemory
from rvsim.scenario.events import Event
from rvsim.scenario.observation import Observation
from rvsim.scheduling.protocol import Plan


@dataclass(frozen=True, eq=False)
class Change:
    """Commands, overrides or events that one caller applies together."""

    by: str
    id: str = ""  # the caller's idempotency key: a retry gets the first answer
    commands: Commands | None = None
    overrides: tuple[Override, ...] = ()
    events: tuple[Event, ...] = ()
    digest: str = ""  # of the request, to catch an id that is used again for something else


@dataclass(frozen=True, eq=False)
class Entry:
    """A journal entry: a change with its accepted commands, and the refusals."""

    step: int
    minute: float  # within the hour
    revision: int  # of the frame that shows it
    change: Change
    charged: int = 0
    refusals: tuple[Refusal, ...] = ()
    refused: Commands | None = None  # the orders that were not carried out, if they were recorded

    @property
    def changes_the_grid(self) -> bool:
        """Whether any of it took effect. A refused batch leaves only its refusals."""
        return self.change.commands is not None or not self.refusals


@dataclass(frozen=True, eq=False)
class Planned:
    """The outcome of one planning request: a plan, or why there is none."""

    step: int
    plan: Plan | None
    failure: str = ""
    forecast_factors: Floats | None = None  # the load factors that it was made for
    correction: Correction | None = None  # what feedback had learned by then


@dataclass(frozen=True)
class TickRecord:
    """The time-weighted figures of one tick. With a failed state, loss and voltages are NaN."""

    minute: int  # its start
    load_factor: float
    loss_mw: float
    vm_min_pu: float
    vm_max_pu: float
    status: Status


@dataclass(frozen=True, eq=False)
class Tally:
    """The running totals of the open hour's states up to `minute`. See `HourRecord`."""

    minute: float = 0.0
    states: int = 0
    means: dict[str, float] = field(default_factory=dict)
    ticks: tuple[TickRecord, ...] = ()  # the last may be incomplete
    violation_minutes: float = 0.0
    violations: tuple[Violation, ...] = ()
    reason: str = ""
    vm_range_pu: Floats | None = None
    load_margin: float | None = None
    reserve_mvar: float | None = None
    security: SecurityCount | None = None


@dataclass(frozen=True, eq=False)
class State:
    """The loop's state. With the last good plan, it is all that a resumed run needs."""

    step: int  # the open hour, or else the next to open
    ledger: LedgerState
    is_open: bool = False
    frame: Frame | None = None
    start: FlowStart | None = None  # the warm start: the last power flow that converged
    events: tuple[Event, ...] = ()  # injected during the run
    overrides: tuple[Override, ...] = ()
    deviation: Injections | None = None  # the frame's injections less the profile's
    actions: int = 0  # charged in the open hour
    refusals: int = 0
    failure: str = ""  # why the open hour has no plan of its own
    minute: float = 0.0  # how far the open hour has been played
    tally: Tally = field(default_factory=Tally)
    timers: RelayTimers | None = None
    # Both only in a run with telemetry faults: what was measured of the frame, and before it.
    seen: Observation | None = None
    sensors: SensorMemory | None = None
    set_point_orders: int | None = None  # of the open hour; None if it opened before the count

    @property
    def now(self) -> float:
        """The present minute of the open hour."""
        return max(self.minute, self.frame.minute) if self.is_open and self.frame else 0.0

    @property
    def revision(self) -> int:
        return self.frame.revision if self.frame else 0

    def updated(self, **changes: Any) -> "State":
        """Return a changed copy, at a tenth of the cost of `dataclasses.replace`."""
        copy = object.__new__(State)
        vars(copy).update(vars(self), **changes)
        return copy

    def opened(self, ledger: LedgerState, failure: str) -> "State":
        counts = {"actions": 0, "refusals": 0, "set_point_orders": 0}
        return self.updated(ledger=ledger, is_open=True, failure=failure, **counts)

    def closed(self) -> "State":
        lasting = tuple(override for override in self.overrides if override.lasting)
        return self.updated(
            step=self.step + 1, is_open=False, overrides=lasting, minute=0.0, tally=Tally()
        )

    def changed(
        self, change: Change, result: LedgerResult | None, minute: float
    ) -> tuple["State", Entry]:
        """Return the state after a change, and its entry. `result` answers its commands."""
        if result and result.refusals and result.accepted.whole:
            return self.refused(change, result.refusals, minute)
        state, revision = self, self.revision + 1
        if change.events or change.overrides:
            overrides = merge_overrides(self.overrides, change.overrides)
            state = self.updated(events=(*self.events, *change.events), overrides=overrides)
        if result is None:
            return state, Entry(self.step, minute, revision, change)
        actions, refusals = self.actions + result.charged, self.refusals + len(result.refusals)
        orders = self.set_point_orders
        orders = None if orders is None else orders + result.set_point_orders
        accepted = replace(change, commands=result.accepted)
        left = None
        if result.refusals and (asked := change.commands):
            no = ~np.isin(asked.controls, result.accepted.controls)
            left = Commands(asked.controls[no], asked.values[no], asked.whole)
        return (
            state.updated(
                ledger=result.state, actions=actions, refusals=refusals, set_point_orders=orders
            ),
            Entry(self.step, minute, revision, accepted, result.charged, result.refusals, left),
        )

    def refused(
        self, change: Change, refusals: Sequence[Refusal], minute: float
    ) -> tuple["State", Entry]:
        nothing = Change(change.by, change.id, digest=change.digest)
        entry = Entry(
            self.step, minute, self.revision, nothing, 0, tuple(refusals), change.commands
        )
        return self.updated(refusals=self.refusals + len(refusals)), entry


@dataclass(frozen=True, eq=False)
class HourRecord:
    """A closed hour. `moment`, `setting` and `v_pu` are those of its last state.

    The other figures cover all states that lasted: time-weighted means of power, the extreme
    voltages, the least margins, each limit's largest violation, and the worst status.
    """

    step: int
    time: str
    load_factor: float
    moment: Moment
    setting: Floats  # with the scheduled output in place of NaN
    v_pu: Complexes
    status: Status
    loss_mw: float  # NaN when failed
    vm_min_pu: float
    vm_max_pu: float
    unserved_mw: float
    violations: tuple[Violation, ...]
    spent: Ints  # by device, so far that day
    actions: int
    refusals: int
    minutes: float = 60.0
    reason: str = ""  # why there is no solution
    optimiser_failure: str = ""
    ideal: Floats | None = None  # by control: the plan's relaxed settings
    relaxed_mw: float | None = None  # of a plan
    forecast_factors: Floats | None = None  # from this hour on, as seen before it
    load_margin: float | None = None
    reserve_mvar: float | None = None
    story: dict[str, Any] = field(default_factory=dict)  # diagnostics of each day's first plan
    solves: tuple[int, int] = (0, 0)  # those of the plan that was made for this hour
    states: int = 1  # how many lasted
    means: dict[str, float] = field(default_factory=dict)  # of the states' `rates`
    ticks: tuple[TickRecord, ...] = ()  # only with ticks of under an hour
    violation_minutes: float = 0.0  # for which it broke a limit or had no solution
    vm_range_pu: Floats | None = None  # (2, buses), lowest and highest, if it had several states
    ordered: Floats | None = None  # the setting as ordered, if regulators held another voltage
    set_point_orders: int | None = None  # None: stored before they were counted
    security: SecurityCount | None = None
    binding_outages: tuple[str, ...] = ()  # with `[security]`: see `Secured`
    lasting_outages: tuple[str, ...] = ()

    @property
    def orders(self) -> Floats:
        return self.setting if self.ordered is None else self.ordered


class Recorder(Protocol):
    """Where a loop stores what happens."""

    def save(
        self,
        state: State,
        *,
        entries: Sequence[Entry] = (),
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        """Store the arguments in one transaction, or raise and store nothing."""
        ...


class MemoryRecorder:
    """A recorder that keeps every hour and journal entry, and the last state and plan."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.planned: Planned | None = None
        self.entries, self.hours = list[Entry](), list[HourRecord]()

    def save(
        self,
        state: State,
        *,
        entries: Sequence[Entry] = (),
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        self.planned = planned or self.planned
        self.entries += entries
        self.hours += [hour] if hour else []
