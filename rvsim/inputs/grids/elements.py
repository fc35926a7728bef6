"""The records from which a reader builds a grid, one for each element."""

from dataclasses import dataclass
from math import inf, nan

from rvsim.grid.capability import QCurve
from rvsim.inputs.grids.common import XS_PU


# Each record is one row of the grid's table of the same kind, where its fields are explained.
# The fields that the table lacks go to the grid's `sites`, `regulation` and lists of units.
@dataclass(slots=True)
class Bus:
    """A row of `Buses`."""

    number: int
    name: str
    base_kv: float
    in_service: bool = True
    auxiliary: bool = False
    area: int = 1
    vm_min_pu: float = nan
    vm_max_pu: float = nan
    shunt_mva: complex = 0j
    vm_start_pu: float = 1.0
    va_start_deg: float = 0.0
    zone: int = 0


@dataclass(slots=True)
class Branch:
    """A row of `Branches`."""

    name: str
    from_bus: int
    to_bus: int
    in_service: bool
    z_pu: complex
    z_back_pu: complex
    y_from_pu: complex = 0j
    y_to_pu: complex = 0j
    transformer: bool = False
    ratio: float = 1.0
    ratio_to: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float = inf
    rated_by_current: bool = False
    site: str = ""
    rating_to_mva: float = nan
    outer_from_pu: complex = 0j
    outer_to_pu: complex = 0j
    psse_id: str = ""


@dataclass(slots=True)
class Generator:
    """A row of `Generators`, with how the unit regulates."""

    name: str
    bus: int
    in_service: bool
    p_mw: float = 0.0
    q_mvar: float = 0.0
    regulates: bool = False
    slack: bool = False
    vm_pu: float = 1.0
    p_min_mw: float = -inf
    p_max_mw: float = inf
    q_min_mvar: float = -inf
    q_max_mvar: float = inf
    rating_mva: float = nan
    xs_pu: float = XS_PU
    held: bool = False
    kind: str = ""
    clipped: bool = False
    regulated_bus: int | None = None
    share: float = 100.0  # its whole plant's
    own_share: float = 0.0  # above 0 where the file shares the Mvar out unit by unit
    limit_exponent: int = 0
    slack_weight: float = 0.0  # its part in a shared slack
    site: str = ""
    q_curve: QCurve = ()  # if it replaces the unit's Mvar limits, leave those infinite
    psse_id: str = ""


@dataclass(slots=True)
class Load:
    """A row of `Loads`."""

    name: str
    bus: int
    in_service: bool
    s_mva: complex
    current_share: complex = 0j
    impedance_share: complex = 0j
    site: str = ""
