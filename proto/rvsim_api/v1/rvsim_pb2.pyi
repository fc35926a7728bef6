from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Fallback(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FALLBACK_UNSPECIFIED: _ClassVar[Fallback]
    FALLBACK_METHOD: _ClassVar[Fallback]
    FALLBACK_HOLD: _ClassVar[Fallback]
    FALLBACK_LOCAL: _ClassVar[Fallback]

class RunState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RUN_STATE_UNSPECIFIED: _ClassVar[RunState]
    RUN_STATE_WAITING: _ClassVar[RunState]
    RUN_STATE_RUNNING: _ClassVar[RunState]
    RUN_STATE_PAUSED: _ClassVar[RunState]
    RUN_STATE_FINISHED: _ClassVar[RunState]
    RUN_STATE_STOPPED: _ClassVar[RunState]

class PointKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    POINT_KIND_UNSPECIFIED: _ClassVar[PointKind]
    POINT_KIND_TAP: _ClassVar[PointKind]
    POINT_KIND_SHUNT: _ClassVar[PointKind]
    POINT_KIND_VM: _ClassVar[PointKind]
    POINT_KIND_P: _ClassVar[PointKind]
    POINT_KIND_Q: _ClassVar[PointKind]
    POINT_KIND_POSITION: _ClassVar[PointKind]
    POINT_KIND_BUDGET: _ClassVar[PointKind]
    POINT_KIND_VOLTAGE: _ClassVar[PointKind]
    POINT_KIND_ANGLE: _ClassVar[PointKind]
    POINT_KIND_LOAD_P: _ClassVar[PointKind]
    POINT_KIND_LOAD_Q: _ClassVar[PointKind]
    POINT_KIND_FROM_P: _ClassVar[PointKind]
    POINT_KIND_FROM_Q: _ClassVar[PointKind]
    POINT_KIND_TO_P: _ClassVar[PointKind]
    POINT_KIND_TO_Q: _ClassVar[PointKind]
    POINT_KIND_LOADING: _ClassVar[PointKind]
    POINT_KIND_CLOSED: _ClassVar[PointKind]
    POINT_KIND_GEN_P: _ClassVar[PointKind]
    POINT_KIND_GEN_Q: _ClassVar[PointKind]
    POINT_KIND_RUNNING: _ClassVar[PointKind]
    POINT_KIND_LOSS: _ClassVar[PointKind]
    POINT_KIND_UNSERVED: _ClassVar[PointKind]
    POINT_KIND_LOAD_MARGIN: _ClassVar[PointKind]
    POINT_KIND_RESERVE: _ClassVar[PointKind]
    POINT_KIND_AVAILABLE_P: _ClassVar[PointKind]
    POINT_KIND_INSECURE_OUTAGES: _ClassVar[PointKind]

class Quality(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    QUALITY_UNSPECIFIED: _ClassVar[Quality]
    QUALITY_GOOD: _ClassVar[Quality]
    QUALITY_INVALID: _ClassVar[Quality]
    QUALITY_NOT_TOPICAL: _ClassVar[Quality]
    QUALITY_SUBSTITUTED: _ClassVar[Quality]
    QUALITY_BLOCKED: _ClassVar[Quality]

class HourStatus(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    HOUR_STATUS_UNSPECIFIED: _ClassVar[HourStatus]
    HOUR_STATUS_OK: _ClassVar[HourStatus]
    HOUR_STATUS_VIOLATION: _ClassVar[HourStatus]
    HOUR_STATUS_FAILED: _ClassVar[HourStatus]

class RefusalReason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    REFUSAL_REASON_UNSPECIFIED: _ClassVar[RefusalReason]
    REFUSAL_REASON_BUDGET_SPENT: _ClassVar[RefusalReason]
    REFUSAL_REASON_TOO_SOON: _ClassVar[RefusalReason]
    REFUSAL_REASON_OUT_OF_RANGE: _ClassVar[RefusalReason]
    REFUSAL_REASON_NOT_SELECTED: _ClassVar[RefusalReason]
    REFUSAL_REASON_NOT_YOURS: _ClassVar[RefusalReason]
    REFUSAL_REASON_STALE_REVISION: _ClassVar[RefusalReason]
    REFUSAL_REASON_STUCK: _ClassVar[RefusalReason]
    REFUSAL_REASON_TOO_LATE: _ClassVar[RefusalReason]
    REFUSAL_REASON_TOO_EARLY: _ClassVar[RefusalReason]

class Quantity(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    QUANTITY_UNSPECIFIED: _ClassVar[Quantity]
    QUANTITY_LOAD_MW: _ClassVar[Quantity]
    QUANTITY_LOAD_MVAR: _ClassVar[Quantity]
    QUANTITY_GENERATION_MW: _ClassVar[Quantity]
    QUANTITY_GENERATION_MVAR: _ClassVar[Quantity]

class FaultKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FAULT_KIND_UNSPECIFIED: _ClassVar[FaultKind]
    FAULT_KIND_BRANCH_OUTAGE: _ClassVar[FaultKind]
    FAULT_KIND_GENERATOR_OUTAGE: _ClassVar[FaultKind]
    FAULT_KIND_LOAD_STEP: _ClassVar[FaultKind]
    FAULT_KIND_STUCK_DEVICE: _ClassVar[FaultKind]
    FAULT_KIND_SENSOR_NOISE: _ClassVar[FaultKind]
    FAULT_KIND_SENSOR_BIAS: _ClassVar[FaultKind]
    FAULT_KIND_TELEMETRY_LOSS: _ClassVar[FaultKind]
    FAULT_KIND_TELEMETRY_DELAY: _ClassVar[FaultKind]

class ElementKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ELEMENT_KIND_UNSPECIFIED: _ClassVar[ElementKind]
    ELEMENT_KIND_BUS: _ClassVar[ElementKind]
    ELEMENT_KIND_JUNCTION: _ClassVar[ElementKind]
    ELEMENT_KIND_LINE: _ClassVar[ElementKind]
    ELEMENT_KIND_TRANSFORMER: _ClassVar[ElementKind]
    ELEMENT_KIND_GENERATOR: _ClassVar[ElementKind]
    ELEMENT_KIND_TAP: _ClassVar[ElementKind]
    ELEMENT_KIND_SHUNT: _ClassVar[ElementKind]
FALLBACK_UNSPECIFIED: Fallback
FALLBACK_METHOD: Fallback
FALLBACK_HOLD: Fallback
FALLBACK_LOCAL: Fallback
RUN_STATE_UNSPECIFIED: RunState
RUN_STATE_WAITING: RunState
RUN_STATE_RUNNING: RunState
RUN_STATE_PAUSED: RunState
RUN_STATE_FINISHED: RunState
RUN_STATE_STOPPED: RunState
POINT_KIND_UNSPECIFIED: PointKind
POINT_KIND_TAP: PointKind
POINT_KIND_SHUNT: PointKind
POINT_KIND_VM: PointKind
POINT_KIND_P: PointKind
POINT_KIND_Q: PointKind
POINT_KIND_POSITION: PointKind
POINT_KIND_BUDGET: PointKind
POINT_KIND_VOLTAGE: PointKind
POINT_KIND_ANGLE: PointKind
POINT_KIND_LOAD_P: PointKind
POINT_KIND_LOAD_Q: PointKind
POINT_KIND_FROM_P: PointKind
POINT_KIND_FROM_Q: PointKind
POINT_KIND_TO_P: PointKind
POINT_KIND_TO_Q: PointKind
POINT_KIND_LOADING: PointKind
POINT_KIND_CLOSED: PointKind
POINT_KIND_GEN_P: PointKind
POINT_KIND_GEN_Q: PointKind
POINT_KIND_RUNNING: PointKind
POINT_KIND_LOSS: PointKind
POINT_KIND_UNSERVED: PointKind
POINT_KIND_LOAD_MARGIN: PointKind
POINT_KIND_RESERVE: PointKind
POINT_KIND_AVAILABLE_P: PointKind
POINT_KIND_INSECURE_OUTAGES: PointKind
QUALITY_UNSPECIFIED: Quality
QUALITY_GOOD: Quality
QUALITY_INVALID: Quality
QUALITY_NOT_TOPICAL: Quality
QUALITY_SUBSTITUTED: Quality
QUALITY_BLOCKED: Quality
HOUR_STATUS_UNSPECIFIED: HourStatus
HOUR_STATUS_OK: HourStatus
HOUR_STATUS_VIOLATION: HourStatus
HOUR_STATUS_FAILED: HourStatus
REFUSAL_REASON_UNSPECIFIED: RefusalReason
REFUSAL_REASON_BUDGET_SPENT: RefusalReason
REFUSAL_REASON_TOO_SOON: RefusalReason
REFUSAL_REASON_OUT_OF_RANGE: RefusalReason
REFUSAL_REASON_NOT_SELECTED: RefusalReason
REFUSAL_REASON_NOT_YOURS: RefusalReason
REFUSAL_REASON_STALE_REVISION: RefusalReason
REFUSAL_REASON_STUCK: RefusalReason
REFUSAL_REASON_TOO_LATE: RefusalReason
REFUSAL_REASON_TOO_EARLY: RefusalReason
QUANTITY_UNSPECIFIED: Quantity
QUANTITY_LOAD_MW: Quantity
QUANTITY_LOAD_MVAR: Quantity
QUANTITY_GENERATION_MW: Quantity
QUANTITY_GENERATION_MVAR: Quantity
FAULT_KIND_UNSPECIFIED: FaultKind
FAULT_KIND_BRANCH_OUTAGE: FaultKind
FAULT_KIND_GENERATOR_OUTAGE: FaultKind
FAULT_KIND_LOAD_STEP: FaultKind
FAULT_KIND_STUCK_DEVICE: FaultKind
FAULT_KIND_SENSOR_NOISE: FaultKind
FAULT_KIND_SENSOR_BIAS: FaultKind
FAULT_KIND_TELEMETRY_LOSS: FaultKind
FAULT_KIND_TELEMETRY_DELAY: FaultKind
ELEMENT_KIND_UNSPECIFIED: ElementKind
ELEMENT_KIND_BUS: ElementKind
ELEMENT_KIND_JUNCTION: ElementKind
ELEMENT_KIND_LINE: ElementKind
ELEMENT_KIND_TRANSFORMER: ElementKind
ELEMENT_KIND_GENERATOR: ElementKind
ELEMENT_KIND_TAP: ElementKind
ELEMENT_KIND_SHUNT: ElementKind

class RunSettings(_message.Message):
    __slots__ = ("method", "variant", "days", "start", "seed", "speed", "step_timeout_seconds", "fallback", "stability", "hour_timeout_seconds", "engine", "solver")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    VARIANT_FIELD_NUMBER: _ClassVar[int]
    DAYS_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    SPEED_FIELD_NUMBER: _ClassVar[int]
    STEP_TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    STABILITY_FIELD_NUMBER: _ClassVar[int]
    HOUR_TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ENGINE_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    method: str
    variant: str
    days: int
    start: str
    seed: int
    speed: float
    step_timeout_seconds: float
    fallback: Fallback
    stability: bool
    hour_timeout_seconds: float
    engine: str
    solver: str
    def __init__(self, method: _Optional[str] = ..., variant: _Optional[str] = ..., days: _Optional[int] = ..., start: _Optional[str] = ..., seed: _Optional[int] = ..., speed: _Optional[float] = ..., step_timeout_seconds: _Optional[float] = ..., fallback: _Optional[_Union[Fallback, str]] = ..., stability: _Optional[bool] = ..., hour_timeout_seconds: _Optional[float] = ..., engine: _Optional[str] = ..., solver: _Optional[str] = ...) -> None: ...

class Run(_message.Message):
    __slots__ = ("id", "scenario", "settings", "state", "step", "steps", "revision", "controllers", "overruns", "missed_plans", "lateness_p99_seconds", "error", "notices", "tick_minutes", "minute", "hours_timed_out", "grid", "currency")
    ID_FIELD_NUMBER: _ClassVar[int]
    SCENARIO_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    CONTROLLERS_FIELD_NUMBER: _ClassVar[int]
    OVERRUNS_FIELD_NUMBER: _ClassVar[int]
    MISSED_PLANS_FIELD_NUMBER: _ClassVar[int]
    LATENESS_P99_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    NOTICES_FIELD_NUMBER: _ClassVar[int]
    TICK_MINUTES_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    HOURS_TIMED_OUT_FIELD_NUMBER: _ClassVar[int]
    GRID_FIELD_NUMBER: _ClassVar[int]
    CURRENCY_FIELD_NUMBER: _ClassVar[int]
    id: str
    scenario: str
    settings: RunSettings
    state: RunState
    step: int
    steps: int
    revision: int
    controllers: _containers.RepeatedCompositeFieldContainer[Controller]
    overruns: int
    missed_plans: int
    lateness_p99_seconds: float
    error: str
    notices: _containers.RepeatedScalarFieldContainer[str]
    tick_minutes: int
    minute: float
    hours_timed_out: int
    grid: str
    currency: str
    def __init__(self, id: _Optional[str] = ..., scenario: _Optional[str] = ..., settings: _Optional[_Union[RunSettings, _Mapping]] = ..., state: _Optional[_Union[RunState, str]] = ..., step: _Optional[int] = ..., steps: _Optional[int] = ..., revision: _Optional[int] = ..., controllers: _Optional[_Iterable[_Union[Controller, _Mapping]]] = ..., overruns: _Optional[int] = ..., missed_plans: _Optional[int] = ..., lateness_p99_seconds: _Optional[float] = ..., error: _Optional[str] = ..., notices: _Optional[_Iterable[str]] = ..., tick_minutes: _Optional[int] = ..., minute: _Optional[float] = ..., hours_timed_out: _Optional[int] = ..., grid: _Optional[str] = ..., currency: _Optional[str] = ...) -> None: ...

class Controller(_message.Message):
    __slots__ = ("name", "registered", "stepped", "leased")
    NAME_FIELD_NUMBER: _ClassVar[int]
    REGISTERED_FIELD_NUMBER: _ClassVar[int]
    STEPPED_FIELD_NUMBER: _ClassVar[int]
    LEASED_FIELD_NUMBER: _ClassVar[int]
    name: str
    registered: bool
    stepped: bool
    leased: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., registered: _Optional[bool] = ..., stepped: _Optional[bool] = ..., leased: _Optional[_Iterable[str]] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("toml", "files")
    class FilesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    TOML_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    toml: str
    files: _containers.ScalarMap[str, bytes]
    def __init__(self, toml: _Optional[str] = ..., files: _Optional[_Mapping[str, bytes]] = ...) -> None: ...

class CreateRunRequest(_message.Message):
    __slots__ = ("builtin", "upload", "settings", "paused")
    BUILTIN_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FIELD_NUMBER: _ClassVar[int]
    builtin: str
    upload: Upload
    settings: RunSettings
    paused: bool
    def __init__(self, builtin: _Optional[str] = ..., upload: _Optional[_Union[Upload, _Mapping]] = ..., settings: _Optional[_Union[RunSettings, _Mapping]] = ..., paused: _Optional[bool] = ...) -> None: ...

class CreateRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: Run
    def __init__(self, run: _Optional[_Union[Run, _Mapping]] = ...) -> None: ...

class ListRunsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListRunsResponse(_message.Message):
    __slots__ = ("runs",)
    RUNS_FIELD_NUMBER: _ClassVar[int]
    runs: _containers.RepeatedCompositeFieldContainer[Run]
    def __init__(self, runs: _Optional[_Iterable[_Union[Run, _Mapping]]] = ...) -> None: ...

class GetRunRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class GetRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: Run
    def __init__(self, run: _Optional[_Union[Run, _Mapping]] = ...) -> None: ...

class PauseRunRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class PauseRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: Run
    def __init__(self, run: _Optional[_Union[Run, _Mapping]] = ...) -> None: ...

class ResumeRunRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class ResumeRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: Run
    def __init__(self, run: _Optional[_Union[Run, _Mapping]] = ...) -> None: ...

class StopRunRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class StopRunResponse(_message.Message):
    __slots__ = ("run",)
    RUN_FIELD_NUMBER: _ClassVar[int]
    run: Run
    def __init__(self, run: _Optional[_Union[Run, _Mapping]] = ...) -> None: ...

class GetResultsRequest(_message.Message):
    __slots__ = ("run_id", "names")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, run_id: _Optional[str] = ..., names: _Optional[_Iterable[str]] = ...) -> None: ...

class GetResultsResponse(_message.Message):
    __slots__ = ("name", "data")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...

class Point(_message.Message):
    __slots__ = ("id", "kind", "unit", "name", "buses", "control", "low", "high", "device")
    ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    BUSES_FIELD_NUMBER: _ClassVar[int]
    CONTROL_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    id: str
    kind: PointKind
    unit: str
    name: str
    buses: _containers.RepeatedScalarFieldContainer[int]
    control: bool
    low: float
    high: float
    device: Device
    def __init__(self, id: _Optional[str] = ..., kind: _Optional[_Union[PointKind, str]] = ..., unit: _Optional[str] = ..., name: _Optional[str] = ..., buses: _Optional[_Iterable[int]] = ..., control: _Optional[bool] = ..., low: _Optional[float] = ..., high: _Optional[float] = ..., device: _Optional[_Union[Device, _Mapping]] = ...) -> None: ...

class Device(_message.Message):
    __slots__ = ("first_position", "last_position", "zero_value", "step_value", "per_day", "counts_steps", "min_interval_minutes", "values")
    FIRST_POSITION_FIELD_NUMBER: _ClassVar[int]
    LAST_POSITION_FIELD_NUMBER: _ClassVar[int]
    ZERO_VALUE_FIELD_NUMBER: _ClassVar[int]
    STEP_VALUE_FIELD_NUMBER: _ClassVar[int]
    PER_DAY_FIELD_NUMBER: _ClassVar[int]
    COUNTS_STEPS_FIELD_NUMBER: _ClassVar[int]
    MIN_INTERVAL_MINUTES_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    first_position: int
    last_position: int
    zero_value: float
    step_value: float
    per_day: int
    counts_steps: bool
    min_interval_minutes: float
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, first_position: _Optional[int] = ..., last_position: _Optional[int] = ..., zero_value: _Optional[float] = ..., step_value: _Optional[float] = ..., per_day: _Optional[int] = ..., counts_steps: _Optional[bool] = ..., min_interval_minutes: _Optional[float] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...

class Measurement(_message.Message):
    __slots__ = ("id", "value", "quality")
    ID_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    id: str
    value: float
    quality: Quality
    def __init__(self, id: _Optional[str] = ..., value: _Optional[float] = ..., quality: _Optional[_Union[Quality, str]] = ...) -> None: ...

class Frame(_message.Message):
    __slots__ = ("revision", "step", "time", "minute", "measurements", "summer_time")
    REVISION_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    MEASUREMENTS_FIELD_NUMBER: _ClassVar[int]
    SUMMER_TIME_FIELD_NUMBER: _ClassVar[int]
    revision: int
    step: int
    time: str
    minute: float
    measurements: _containers.RepeatedCompositeFieldContainer[Measurement]
    summer_time: bool
    def __init__(self, revision: _Optional[int] = ..., step: _Optional[int] = ..., time: _Optional[str] = ..., minute: _Optional[float] = ..., measurements: _Optional[_Iterable[_Union[Measurement, _Mapping]]] = ..., summer_time: _Optional[bool] = ...) -> None: ...

class ListPointsRequest(_message.Message):
    __slots__ = ("run_id", "points", "controller")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    points: _containers.RepeatedScalarFieldContainer[str]
    controller: str
    def __init__(self, run_id: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ..., controller: _Optional[str] = ...) -> None: ...

class ListPointsResponse(_message.Message):
    __slots__ = ("points",)
    POINTS_FIELD_NUMBER: _ClassVar[int]
    points: _containers.RepeatedCompositeFieldContainer[Point]
    def __init__(self, points: _Optional[_Iterable[_Union[Point, _Mapping]]] = ...) -> None: ...

class ReadRequest(_message.Message):
    __slots__ = ("run_id", "points", "controller")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    points: _containers.RepeatedScalarFieldContainer[str]
    controller: str
    def __init__(self, run_id: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ..., controller: _Optional[str] = ...) -> None: ...

class ReadResponse(_message.Message):
    __slots__ = ("frame", "lease_lapsed")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    frame: Frame
    lease_lapsed: bool
    def __init__(self, frame: _Optional[_Union[Frame, _Mapping]] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class DeadBand(_message.Message):
    __slots__ = ("points", "width")
    POINTS_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    points: str
    width: float
    def __init__(self, points: _Optional[str] = ..., width: _Optional[float] = ...) -> None: ...

class SubscribeRequest(_message.Message):
    __slots__ = ("run_id", "points", "dead_bands", "after_revision")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    DEAD_BANDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_REVISION_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    points: _containers.RepeatedScalarFieldContainer[str]
    dead_bands: _containers.RepeatedCompositeFieldContainer[DeadBand]
    after_revision: int
    def __init__(self, run_id: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ..., dead_bands: _Optional[_Iterable[_Union[DeadBand, _Mapping]]] = ..., after_revision: _Optional[int] = ...) -> None: ...

class SubscribeResponse(_message.Message):
    __slots__ = ("snapshot", "snapshot_end", "changes")
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_END_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    snapshot: Frame
    snapshot_end: int
    changes: Frame
    def __init__(self, snapshot: _Optional[_Union[Frame, _Mapping]] = ..., snapshot_end: _Optional[int] = ..., changes: _Optional[_Union[Frame, _Mapping]] = ...) -> None: ...

class GetForecastRequest(_message.Message):
    __slots__ = ("run_id", "by_bus", "controller")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    BY_BUS_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    by_bus: bool
    controller: str
    def __init__(self, run_id: _Optional[str] = ..., by_bus: _Optional[bool] = ..., controller: _Optional[str] = ...) -> None: ...

class ForecastHour(_message.Message):
    __slots__ = ("step", "time", "load_factor", "load_mw", "loads")
    class LoadsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    STEP_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    LOAD_FACTOR_FIELD_NUMBER: _ClassVar[int]
    LOAD_MW_FIELD_NUMBER: _ClassVar[int]
    LOADS_FIELD_NUMBER: _ClassVar[int]
    step: int
    time: str
    load_factor: float
    load_mw: float
    loads: _containers.ScalarMap[str, float]
    def __init__(self, step: _Optional[int] = ..., time: _Optional[str] = ..., load_factor: _Optional[float] = ..., load_mw: _Optional[float] = ..., loads: _Optional[_Mapping[str, float]] = ...) -> None: ...

class GetForecastResponse(_message.Message):
    __slots__ = ("hours",)
    HOURS_FIELD_NUMBER: _ClassVar[int]
    hours: _containers.RepeatedCompositeFieldContainer[ForecastHour]
    def __init__(self, hours: _Optional[_Iterable[_Union[ForecastHour, _Mapping]]] = ...) -> None: ...

class GetAdviceRequest(_message.Message):
    __slots__ = ("run_id", "controller", "method")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    method: str
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., method: _Optional[str] = ...) -> None: ...

class AdvisedHour(_message.Message):
    __slots__ = ("step", "commands")
    STEP_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    step: int
    commands: _containers.RepeatedCompositeFieldContainer[Command]
    def __init__(self, step: _Optional[int] = ..., commands: _Optional[_Iterable[_Union[Command, _Mapping]]] = ...) -> None: ...

class GetAdviceResponse(_message.Message):
    __slots__ = ("hours", "revision")
    HOURS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    hours: _containers.RepeatedCompositeFieldContainer[AdvisedHour]
    revision: int
    def __init__(self, hours: _Optional[_Iterable[_Union[AdvisedHour, _Mapping]]] = ..., revision: _Optional[int] = ...) -> None: ...

class RegisterRequest(_message.Message):
    __slots__ = ("run_id", "controller", "points")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    points: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ...) -> None: ...

class RegisterResponse(_message.Message):
    __slots__ = ("frame", "lease_lapsed")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    frame: Frame
    lease_lapsed: bool
    def __init__(self, frame: _Optional[_Union[Frame, _Mapping]] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class UnregisterRequest(_message.Message):
    __slots__ = ("run_id", "controller")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ...) -> None: ...

class UnregisterResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StepRequest(_message.Message):
    __slots__ = ("run_id", "controller", "points", "step")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    points: _containers.RepeatedScalarFieldContainer[str]
    step: int
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ..., step: _Optional[int] = ...) -> None: ...

class Hour(_message.Message):
    __slots__ = ("step", "time", "status", "loss_mw", "vm_min_pu", "vm_max_pu", "unserved_mw", "actions", "note", "violation_minutes")
    STEP_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    LOSS_MW_FIELD_NUMBER: _ClassVar[int]
    VM_MIN_PU_FIELD_NUMBER: _ClassVar[int]
    VM_MAX_PU_FIELD_NUMBER: _ClassVar[int]
    UNSERVED_MW_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    NOTE_FIELD_NUMBER: _ClassVar[int]
    VIOLATION_MINUTES_FIELD_NUMBER: _ClassVar[int]
    step: int
    time: str
    status: HourStatus
    loss_mw: float
    vm_min_pu: float
    vm_max_pu: float
    unserved_mw: float
    actions: int
    note: str
    violation_minutes: float
    def __init__(self, step: _Optional[int] = ..., time: _Optional[str] = ..., status: _Optional[_Union[HourStatus, str]] = ..., loss_mw: _Optional[float] = ..., vm_min_pu: _Optional[float] = ..., vm_max_pu: _Optional[float] = ..., unserved_mw: _Optional[float] = ..., actions: _Optional[int] = ..., note: _Optional[str] = ..., violation_minutes: _Optional[float] = ...) -> None: ...

class StepResponse(_message.Message):
    __slots__ = ("closed", "frame", "finished", "lease_lapsed")
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    closed: Hour
    frame: Frame
    finished: bool
    lease_lapsed: bool
    def __init__(self, closed: _Optional[_Union[Hour, _Mapping]] = ..., frame: _Optional[_Union[Frame, _Mapping]] = ..., finished: _Optional[bool] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class AdvanceRequest(_message.Message):
    __slots__ = ("run_id", "controller", "points", "minute", "step")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    points: _containers.RepeatedScalarFieldContainer[str]
    minute: float
    step: int
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., points: _Optional[_Iterable[str]] = ..., minute: _Optional[float] = ..., step: _Optional[int] = ...) -> None: ...

class AdvanceResponse(_message.Message):
    __slots__ = ("frame", "finished", "lease_lapsed")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    frame: Frame
    finished: bool
    lease_lapsed: bool
    def __init__(self, frame: _Optional[_Union[Frame, _Mapping]] = ..., finished: _Optional[bool] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class LeaseRequest(_message.Message):
    __slots__ = ("run_id", "controller", "controls", "seconds")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    CONTROLS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    controls: _containers.RepeatedScalarFieldContainer[str]
    seconds: float
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., controls: _Optional[_Iterable[str]] = ..., seconds: _Optional[float] = ...) -> None: ...

class LeaseResponse(_message.Message):
    __slots__ = ("controls", "refusals", "lease_lapsed")
    CONTROLS_FIELD_NUMBER: _ClassVar[int]
    REFUSALS_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    controls: _containers.RepeatedScalarFieldContainer[str]
    refusals: _containers.RepeatedCompositeFieldContainer[Refusal]
    lease_lapsed: bool
    def __init__(self, controls: _Optional[_Iterable[str]] = ..., refusals: _Optional[_Iterable[_Union[Refusal, _Mapping]]] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class Command(_message.Message):
    __slots__ = ("control", "set_value", "set_position", "raise_steps", "lower_steps", "follow_schedule")
    CONTROL_FIELD_NUMBER: _ClassVar[int]
    SET_VALUE_FIELD_NUMBER: _ClassVar[int]
    SET_POSITION_FIELD_NUMBER: _ClassVar[int]
    RAISE_STEPS_FIELD_NUMBER: _ClassVar[int]
    LOWER_STEPS_FIELD_NUMBER: _ClassVar[int]
    FOLLOW_SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    control: str
    set_value: float
    set_position: int
    raise_steps: int
    lower_steps: int
    follow_schedule: bool
    def __init__(self, control: _Optional[str] = ..., set_value: _Optional[float] = ..., set_position: _Optional[int] = ..., raise_steps: _Optional[int] = ..., lower_steps: _Optional[int] = ..., follow_schedule: _Optional[bool] = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("control", "reason", "detail")
    CONTROL_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    control: str
    reason: RefusalReason
    detail: str
    def __init__(self, control: _Optional[str] = ..., reason: _Optional[_Union[RefusalReason, str]] = ..., detail: _Optional[str] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("accepted", "refusals", "revision", "step", "charged", "repeated", "minute", "lease_lapsed")
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    REFUSALS_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    CHARGED_FIELD_NUMBER: _ClassVar[int]
    REPEATED_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    accepted: bool
    refusals: _containers.RepeatedCompositeFieldContainer[Refusal]
    revision: int
    step: int
    charged: int
    repeated: bool
    minute: float
    lease_lapsed: bool
    def __init__(self, accepted: _Optional[bool] = ..., refusals: _Optional[_Iterable[_Union[Refusal, _Mapping]]] = ..., revision: _Optional[int] = ..., step: _Optional[int] = ..., charged: _Optional[int] = ..., repeated: _Optional[bool] = ..., minute: _Optional[float] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class SelectRequest(_message.Message):
    __slots__ = ("run_id", "controller", "commands", "seconds", "cancel", "minute", "step", "cancel_controls")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    CANCEL_CONTROLS_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    commands: _containers.RepeatedCompositeFieldContainer[Command]
    seconds: float
    cancel: bool
    minute: float
    step: int
    cancel_controls: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., commands: _Optional[_Iterable[_Union[Command, _Mapping]]] = ..., seconds: _Optional[float] = ..., cancel: _Optional[bool] = ..., minute: _Optional[float] = ..., step: _Optional[int] = ..., cancel_controls: _Optional[_Iterable[str]] = ...) -> None: ...

class SelectResponse(_message.Message):
    __slots__ = ("accepted", "refusals", "lease_lapsed")
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    REFUSALS_FIELD_NUMBER: _ClassVar[int]
    LEASE_LAPSED_FIELD_NUMBER: _ClassVar[int]
    accepted: bool
    refusals: _containers.RepeatedCompositeFieldContainer[Refusal]
    lease_lapsed: bool
    def __init__(self, accepted: _Optional[bool] = ..., refusals: _Optional[_Iterable[_Union[Refusal, _Mapping]]] = ..., lease_lapsed: _Optional[bool] = ...) -> None: ...

class OperateRequest(_message.Message):
    __slots__ = ("run_id", "controller", "command_id", "commands", "minute", "expected_revision", "selected", "step")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    COMMAND_ID_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_REVISION_FIELD_NUMBER: _ClassVar[int]
    SELECTED_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    command_id: str
    commands: _containers.RepeatedCompositeFieldContainer[Command]
    minute: float
    expected_revision: int
    selected: bool
    step: int
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., command_id: _Optional[str] = ..., commands: _Optional[_Iterable[_Union[Command, _Mapping]]] = ..., minute: _Optional[float] = ..., expected_revision: _Optional[int] = ..., selected: _Optional[bool] = ..., step: _Optional[int] = ...) -> None: ...

class OperateResponse(_message.Message):
    __slots__ = ("receipt",)
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    receipt: Receipt
    def __init__(self, receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class Injection(_message.Message):
    __slots__ = ("bus", "quantity", "value", "node")
    BUS_FIELD_NUMBER: _ClassVar[int]
    QUANTITY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    bus: int
    quantity: Quantity
    value: float
    node: str
    def __init__(self, bus: _Optional[int] = ..., quantity: _Optional[_Union[Quantity, str]] = ..., value: _Optional[float] = ..., node: _Optional[str] = ...) -> None: ...

class SetInjectionsRequest(_message.Message):
    __slots__ = ("run_id", "controller", "command_id", "injections", "minute", "lasting", "step")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    COMMAND_ID_FIELD_NUMBER: _ClassVar[int]
    INJECTIONS_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    LASTING_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    command_id: str
    injections: _containers.RepeatedCompositeFieldContainer[Injection]
    minute: float
    lasting: bool
    step: int
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., command_id: _Optional[str] = ..., injections: _Optional[_Iterable[_Union[Injection, _Mapping]]] = ..., minute: _Optional[float] = ..., lasting: _Optional[bool] = ..., step: _Optional[int] = ...) -> None: ...

class SetInjectionsResponse(_message.Message):
    __slots__ = ("receipt",)
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    receipt: Receipt
    def __init__(self, receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class Fault(_message.Message):
    __slots__ = ("kind", "target", "amount", "step", "hours", "minute", "minutes", "delay_seconds")
    KIND_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    HOURS_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    MINUTES_FIELD_NUMBER: _ClassVar[int]
    DELAY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    kind: FaultKind
    target: str
    amount: float
    step: int
    hours: int
    minute: float
    minutes: float
    delay_seconds: float
    def __init__(self, kind: _Optional[_Union[FaultKind, str]] = ..., target: _Optional[str] = ..., amount: _Optional[float] = ..., step: _Optional[int] = ..., hours: _Optional[int] = ..., minute: _Optional[float] = ..., minutes: _Optional[float] = ..., delay_seconds: _Optional[float] = ...) -> None: ...

class InjectFaultRequest(_message.Message):
    __slots__ = ("run_id", "controller", "command_id", "fault", "minute", "step")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    COMMAND_ID_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    controller: str
    command_id: str
    fault: Fault
    minute: float
    step: int
    def __init__(self, run_id: _Optional[str] = ..., controller: _Optional[str] = ..., command_id: _Optional[str] = ..., fault: _Optional[_Union[Fault, _Mapping]] = ..., minute: _Optional[float] = ..., step: _Optional[int] = ...) -> None: ...

class InjectFaultResponse(_message.Message):
    __slots__ = ("receipt",)
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    receipt: Receipt
    def __init__(self, receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class Element(_message.Message):
    __slots__ = ("kind", "label", "name", "at", "in_service", "x", "y", "base_kv", "points")
    KIND_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    IN_SERVICE_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    Y_FIELD_NUMBER: _ClassVar[int]
    BASE_KV_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    kind: ElementKind
    label: str
    name: str
    at: _containers.RepeatedScalarFieldContainer[int]
    in_service: bool
    x: float
    y: float
    base_kv: float
    points: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, kind: _Optional[_Union[ElementKind, str]] = ..., label: _Optional[str] = ..., name: _Optional[str] = ..., at: _Optional[_Iterable[int]] = ..., in_service: _Optional[bool] = ..., x: _Optional[float] = ..., y: _Optional[float] = ..., base_kv: _Optional[float] = ..., points: _Optional[_Iterable[str]] = ...) -> None: ...

class GetTopologyRequest(_message.Message):
    __slots__ = ("run_id",)
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    def __init__(self, run_id: _Optional[str] = ...) -> None: ...

class GetTopologyResponse(_message.Message):
    __slots__ = ("elements",)
    ELEMENTS_FIELD_NUMBER: _ClassVar[int]
    elements: _containers.RepeatedCompositeFieldContainer[Element]
    def __init__(self, elements: _Optional[_Iterable[_Union[Element, _Mapping]]] = ...) -> None: ...

class GetHistoryRequest(_message.Message):
    __slots__ = ("run_id", "first_step", "after_entry")
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    FIRST_STEP_FIELD_NUMBER: _ClassVar[int]
    AFTER_ENTRY_FIELD_NUMBER: _ClassVar[int]
    run_id: str
    first_step: int
    after_entry: int
    def __init__(self, run_id: _Optional[str] = ..., first_step: _Optional[int] = ..., after_entry: _Optional[int] = ...) -> None: ...

class PastHour(_message.Message):
    __slots__ = ("hour", "cost")
    HOUR_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    hour: Hour
    cost: float
    def __init__(self, hour: _Optional[_Union[Hour, _Mapping]] = ..., cost: _Optional[float] = ...) -> None: ...

class JournalEntry(_message.Message):
    __slots__ = ("number", "step", "minute", "time", "by", "commands", "injections", "faults", "refusals", "left_out")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    MINUTE_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    INJECTIONS_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    REFUSALS_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    number: int
    step: int
    minute: float
    time: str
    by: str
    commands: _containers.RepeatedCompositeFieldContainer[Command]
    injections: _containers.RepeatedCompositeFieldContainer[Injection]
    faults: _containers.RepeatedCompositeFieldContainer[Fault]
    refusals: _containers.RepeatedCompositeFieldContainer[Refusal]
    left_out: int
    def __init__(self, number: _Optional[int] = ..., step: _Optional[int] = ..., minute: _Optional[float] = ..., time: _Optional[str] = ..., by: _Optional[str] = ..., commands: _Optional[_Iterable[_Union[Command, _Mapping]]] = ..., injections: _Optional[_Iterable[_Union[Injection, _Mapping]]] = ..., faults: _Optional[_Iterable[_Union[Fault, _Mapping]]] = ..., refusals: _Optional[_Iterable[_Union[Refusal, _Mapping]]] = ..., left_out: _Optional[int] = ...) -> None: ...

class GetHistoryResponse(_message.Message):
    __slots__ = ("hours", "entries")
    HOURS_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    hours: _containers.RepeatedCompositeFieldContainer[PastHour]
    entries: _containers.RepeatedCompositeFieldContainer[JournalEntry]
    def __init__(self, hours: _Optional[_Iterable[_Union[PastHour, _Mapping]]] = ..., entries: _Optional[_Iterable[_Union[JournalEntry, _Mapping]]] = ...) -> None: ...
