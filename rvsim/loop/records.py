"""The records that the loop stores and publishes. Field names are part of the store's format."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.engines import EngineName
from rvsim.flow.result import FlowStart, Status, Violation
from rvsim.grid.injections import Injections
from rvsim.loop.ledger import Commands, LedgerState, Refusal
from rvsim.opf.problem import SolverName
from rvsim.plant.balanced import Conditions, PlantReading
from rvsim.plant.overrides import Override
from rvsim.scenario.events import Event
from rvsim.scheduling.protocol import Plan, Variant

INSTANT_MINUTES = 1e-6  # two times this close are the same instant


@dataclass(frozen=True)
class RunSpec:
    """The options of one run of a study."""

    kind: Literal["replay", "plan", "serve"]
    method: str
    first_hour: int  # of the profile
    steps: int
    variant: Variant = "refined"
    seed: int = 0
    engine: EngineName = "klu"
    stability: bool = False  # record each hour's load margin and reactive reserve
    solver: SolverName = "auto"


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


@dataclass(frozen=True, eq=False)
class Frame:
    """The true state of the grid at one moment."""

    revision: int
    step: int
    time: str  # the hour's start
    minute: float
    conditions: Conditions
    reading: PlantReading
    remaining: Ints  # each device's budget


@dataclass(frozen=True, eq=False)
class Planned:
    """The outcome of one planning request: a plan, or why there is none."""

    step: int
    plan: Plan | None
    failure: str = ""
    forecast_factors: Floats | None = None  # the load factors that it was made for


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


@dataclass(frozen=True, eq=False)
class RelayTimers:
    demand: Ints  # by device: the direction in which its relay wants to move, or 0
    due_minute: Floats  # from the run's start: when its delay ends; infinite if none is running


@dataclass(frozen=True, eq=False)
class State:
    """The loop's state. With the last good plan, it is all that a resumed run needs."""

    step: int  # the open hour, or else the next to open
    book: LedgerState  # the stored name of `ledger`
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
    tally: Tally | None = None  # None in an hour that release 0.1 opened: see `HourRecord.states`
    timers: RelayTimers | None = None

    @property
    def ledger(self) -> LedgerState:
        return self.book

    def updated(self, **changes: Any) -> "State":
        """Return a changed copy, at a tenth of the cost of `dataclasses.replace`."""
        copy = object.__new__(State)
        vars(copy).update(vars(self), **changes)
        return copy


@dataclass(frozen=True, eq=False)
class HourRecord:
    """A closed hour. `conditions` and `v_pu` are those of its last state.

    The other figures cover all states that lasted: time-weighted means of power, the extreme
    voltages, the least margins, each limit's largest violation, and the worst status.
    """

    step: int
    time: str
    load_factor: float
    conditions: Conditions  # with the scheduled output in place of NaN in its setting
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
    states: int = 0  # how many lasted. 0: the last counts for the whole hour, as in release 0.1
    means: dict[str, float] = field(default_factory=dict)  # of the other `state_figures`
    ticks: tuple[TickRecord, ...] = ()  # only with ticks of under an hour
    minutes_in_violation: float | None = None  # None in release 0.1: read `violation_minutes`
    vm_range_pu: Floats | None = None  # (2, buses), lowest and highest, if it had several states

    @property
    def violation_minutes(self) -> float:
        """How long the hour broke a limit or had no solution."""
        if self.minutes_in_violation is None:
            return self.minutes * (self.status != "ok")
        return self.minutes_in_violation


class Recorder(Protocol):
    def save(
        self,
        state: State,
        *,
        entry: Entry | None = None,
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
        entry: Entry | None = None,
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        self.planned = planned or self.planned
        self.entries += [entry] if entry else []
        self.hours += [hour] if hour else []
