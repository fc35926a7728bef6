"""A scenario with every name resolved and every file read: all that a run needs."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scenario.events import Event
from rvsim.scenario.history import Record, Statuses
from rvsim.scenario.profile import Profile
from rvsim.scenario.security import Security

TICK_MINUTES = tuple(minutes for minutes in range(1, 61) if 60 % minutes == 0)
MARGIN_DEVIATIONS = 3.0  # of the forecast's error, that margins cover
Count = Literal["operations", "steps"]
ForecastKind = Literal["column", "noisy", "perfect", "learned"]


@dataclass(frozen=True, eq=False)
class Budget:
    """How often each device may move in a day, and how soon after its last move."""

    per_day: Ints  # by device
    min_interval_minutes: Floats  # by device
    count: Count = "operations"
    cyclic: bool = False


@dataclass(frozen=True)
class ForecastSettings:
    """The checked `[forecast]`: where the forecast comes from, and the margin for its errors."""

    kind: ForecastKind = "noisy"
    error: float = 0.02  # of `noisy`: the standard deviation, relative
    vm_margin_pu: float = 0.005  # at every bus
    adaptive_margin: bool = False  # scale that margin with the forecast error seen so far
    pv_error: float = 0.2  # of `noisy`: the standard deviation, relative
    wind_error: float = 0.12  # and as a share of the peak, at half the peak
    pv_series: tuple[int, ...] = ()  # the profile's series that have those errors
    wind_series: tuple[int, ...] = ()
    margin_deviations: float | None = None  # of the error, which each bus's own margin adds


@dataclass(frozen=True)
class ModelError:
    """How the true grid differs from its file, as standard deviations: `[model_error]`."""

    impedance: float = 0.0  # relative, of each branch's r and x
    load_p: float = 0.0  # relative, of each bus's share of the load
    load_q: float = 0.0
    set_point_pu: float = 0.0  # of each regulator's offset
    feedback: bool = True  # whether methods correct their model by measurements


@dataclass(frozen=True)
class Origin:
    """What a study was read from."""

    digest: str = ""  # SHA-256 of the scenario's tables and files; empty where none was stored
    keys: tuple[str, ...] = ()  # those that the scenario states, as `grid` and `grid.vm_pu`
    files: tuple[str, ...] = ()  # absolute paths, which a store leaves out
    file_digests: tuple[str, ...] = ()  # of the files that it names


@dataclass(frozen=True, eq=False)
class Study:
    """A scenario as a run takes it: the grid with its controls, the budgets, load and events."""

    name: str
    system: System
    budget: Budget
    profile: Profile
    forecast: ForecastSettings = ForecastSettings()
    events: tuple[Event, ...] = ()
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)  # checked `[method.NAME]`s
    siting: dict[str, Any] | None = None  # the checked `[siting]`
    notices: tuple[str, ...] = ()  # what was assumed, filled in or left out, the grid's included
    tick_minutes: int = 60  # divides 60
    origin: Origin = Origin()
    schedule: Statuses | None = None  # commitment and planned outages, which are known ahead
    forced_outages: Statuses | None = None  # those of a history that nobody foresaw
    record: Record | None = None  # None unless the scenario has a history
    q_reserve_share: Floats | None = None  # by bus: of its plant's Mvar range, free at each end
    model_error: ModelError | None = None
    security: Security | None = None

    def known(self) -> "Study":
        """Return what a controller may know of the study: its schedule, and no truth."""
        profile = self.profile.without_values()
        error = self.model_error and ModelError(feedback=self.model_error.feedback)
        return replace(
            self, profile=profile, model_error=error, events=(), forced_outages=None, record=None
        )
