"""The schema of each table. Checks that need the grid are in the module that uses the table."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from rvsim.grid.inverters import InverterMode
from rvsim.inputs.profiles import LoadTable
from rvsim.scenario.events import EventKind
from rvsim.scenario.settings import Table
from rvsim.scenario.study import Count, ForecastKind, ForecastSettings

PerDay = Annotated[int, Field(ge=0, le=1_000_000)]
Minutes = Annotated[float, Field(ge=0, le=1_000_000)]
Positive = Annotated[float, Field(gt=0)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
Hours = Annotated[int, Field(ge=1, le=1_000_000)]
Price = Annotated[float, Field(ge=0, le=1e12)]
VoltageBand = tuple[Annotated[float, Field(ge=0, le=2)], Annotated[float, Field(ge=0, le=2)]]


class GridTable(Table):
    """The `[grid]` table: the grid's source, and how it is modelled."""

    source: str | None = None
    vm_pu: VoltageBand | None = None
    active_power: Literal["scheduled", "free"] = "scheduled"
    slack: Literal["single", "shared"] | None = None  # None: as the grid file says
    branch_limits: bool = True
    branch_rating: Literal["power", "current"] | None = None


class Range(Table):
    """Even steps from `min` to `max`, or a list of `values`, which then gives the other three."""

    min: float
    max: float
    step: Positive
    initial: float | None = None
    values: list[float] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_values(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "values" not in given:
            return given
        if given.keys() & {"min", "max", "step"}:
            raise ValueError("give values, or min, max and step, but not both")
        listed = given["values"] if isinstance(given["values"], list) else []
        values = [v for v in listed if type(v) in (int, float) and abs(v) < 1e300] or [1.0]
        widest = max((abs(b - a) for a, b in pairwise(values)), default=0)
        return given | {"min": min(values), "max": max(values), "step": widest or 1.0}


class DeviceTable(Table):
    """The budget and price keys that taps and shunts share."""

    per_day: PerDay | None = None
    min_interval_minutes: Minutes | None = None
    move_price: Price | None = None


class TapsTable(DeviceTable):
    """A table of tap changers."""

    branches: list[str] | Literal["all"] | None = None
    ratio: Range | None = None
    ganged: bool = False


class ShuntsTable(DeviceTable):
    """A table of switched banks."""

    buses: list[int | str] | Literal["all"] | None = None
    mvar: Range | None = None


class BudgetTable(Table):
    """The `[budget]` table: how often a device may move, and how moves are counted."""

    per_day: PerDay = 4
    count: Count = "operations"
    cyclic: bool = False
    min_interval_minutes: Minutes = 0.0


class ControlsTable(Table):
    """The `[controls]` table: which controls methods may move, and by how much."""

    hold: list[str] = Field(default_factory=list)
    release: list[str] = Field(default_factory=list)
    vm_ramp_pu: float | None = Field(default=None, gt=0, le=1)
    vm_dead_band_pu: float = Field(default=0.0, ge=0, le=0.1)
    q_dead_band_percent: float = Field(default=0.0, ge=0, le=100)


class LimitsTable(Table):
    """A table of voltage limits for some of the buses."""

    base_kv: Positive | None = None
    buses: list[int | str] | None = None
    vm_pu: VoltageBand | None = None


class BoundaryTable(Table):
    """The `[boundary]` table: the Mvar that the infeed may exchange."""

    q_mvar: tuple[float, float] | None = None


class ObjectiveTable(Table):
    """The `[objective]` table: the prices that make up a run's cost."""

    loss_per_mwh: Price | None = None
    move: Price | None = None
    set_point: Price | None = None
    load_per_mwh: Price | None = None
    voltage_target_pu: Voltage | None = None
    voltage_per_pu2: Price | None = None
    curtailment_per_mwh: Price | None = None
    currency: str | None = Field(default=None, max_length=20)
    assumed: list[Literal["loss_per_mwh", "move"]] = Field(default_factory=list)


class ModelErrorTable(Table):
    """`[model_error]`: standard deviations of the true grid from its file."""

    impedance: float = Field(default=0.0, ge=0, le=0.3)
    load_p: float = Field(default=0.0, ge=0, le=0.5)
    load_q: float = Field(default=0.0, ge=0, le=0.5)
    set_point_pu: float = Field(default=0.0, ge=0, le=0.05)
    feedback: bool = True


class SecurityTable(Table):
    """`[security]`: the outages to survive, and the limits after one."""

    outages: Literal["all", "branches", "generators"] | list[str] | None = None
    file: str | None = None
    vm_pu: VoltageBand | None = None
    rating_percent: float = Field(default=100.0, ge=10, le=1000)
    enforce: bool = True


class ForecastTable(Table):
    """The `[forecast]` table: the kind of forecast, and its errors."""

    kind: ForecastKind | None = None
    error: float = Field(default=ForecastSettings.error, ge=0, le=0.5)
    pv_error: float = Field(default=ForecastSettings.pv_error, ge=0, le=1)
    wind_error: float = Field(default=ForecastSettings.wind_error, ge=0, le=1)
    vm_margin_pu: float = Field(default=ForecastSettings.vm_margin_pu, ge=0, le=0.1)
    adaptive_margin: bool = ForecastSettings.adaptive_margin


Reserve = Annotated[float, Field(ge=0, lt=50)]  # per cent of a range, at each end


class GeneratorsTable(Table):
    """Each key up to `xs_pu` overrides the `Generators` column of the same name."""

    vm_pu: Voltage | dict[str, Voltage] | None = None
    p_min_mw: float | dict[str, float] | None = None
    p_max_mw: float | dict[str, float] | None = None
    q_min_mvar: float | dict[str, float] | None = None
    q_max_mvar: float | dict[str, float] | None = None
    rating_mva: Positive | dict[str, Positive] | None = None
    xs_pu: Positive | dict[str, Positive] | None = None
    power_factor: float | None = Field(default=None, gt=0, le=1)
    q_control: list[int | str] | Literal["all"] | None = None
    regulated_bus: dict[str, int] = Field(default_factory=dict)
    q_share: dict[str, Positive] = Field(default_factory=dict)
    participation: dict[str, Annotated[float, Field(ge=0, le=1e12)]] | None = None
    enforce_q_limits: bool | None = None
    q_reserve_percent: Reserve | dict[str, Reserve] | None = None


class CompensatorsTable(Table):
    """A table of SVCs or STATCOMs to add to the grid."""

    kind: Literal["svc", "statcom"] = "svc"
    buses: list[int] | None = None
    mvar: tuple[float, float] | None = None
    vm_pu: Voltage | None = None


class TimeTable(Table):
    """The `[time]` table: the length of a tick."""

    tick_minutes: int = 60


class InvertersTable(Table):
    """A table of inverters: their units, ratings and mode."""

    generators: list[int | str] | Literal["all", "pv", "wind"] | None = None
    rating_mva: Annotated[float, Field(gt=0, le=1e6)] | None = None
    oversize: Annotated[float, Field(gt=0, le=100)] | None = None
    mode: InverterMode | None = None
    power_factor: float | None = None
    curve: Annotated[list[tuple[float, float]], Field(min_length=2, max_length=32)] | None = None


class EventTable(Table):
    """A table of one event: what happens, when, and for how long."""

    kind: EventKind | None = None
    step: int | None = Field(default=None, ge=0, le=1_000_000)
    minute: float = Field(default=0.0, ge=0, lt=60)
    hours: Hours | None = None
    minutes: float | None = Field(default=None, ge=0.001, le=1_000_000)
    branch: str | None = None
    generator: int | str | None = None
    bus: int | str | None = None
    device: str | None = None
    points: str | None = None
    factor: float | None = Field(default=None, ge=0, le=1000)
    deviation: float | None = Field(default=None, ge=0)
    offset: float | None = None
    chance: float | None = Field(default=None, ge=0, le=1)
    delay_hours: Hours | None = None
    delay_seconds: float | None = Field(default=None, gt=0, le=604_800)


def misplaced_key_hint(key: str) -> str | None:
    """Name the table that a key belongs in, for a key found under the wrong heading."""
    homes: dict[str, type[Table]] = {
        "grid": GridTable,
        "budget": BudgetTable,
        "load": LoadTable,
        "controls": ControlsTable,
        "objective": ObjectiveTable,
    }
    found = (name for name, model in homes.items() if key in model.model_fields)
    return next((f"it belongs under [{name}]" for name in found), None)
