"""Tap changers and banks: the discrete controls, whose moves have a daily budget."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats


@dataclass(frozen=True)
class Steps:
    """Whole positions from `first` to `last`. The value is `zero + step * position`."""

    first: int
    last: int
    initial: int
    zero: float
    step: float  # may be negative

    @property
    def values(self) -> Floats:
        """The value at each position, from the first to the last."""
        return self.zero + self.step * np.arange(self.first, self.last + 1.0)


@dataclass(frozen=True)
class Regulator:
    """The voltage relay that a grid file gives a device. It keeps a bus within a band."""

    bus: int
    low_pu: float
    high_pu: float
    line_r_pu: float = 0.0  # line-drop compensation: the relay sees |V - (r + jx) I|
    line_x_pu: float = 0.0


@dataclass(frozen=True)
class Winding:
    """The ratio at one end of a branch is `scale * value ** exponent`."""

    branch: int
    side: Literal["from", "to"] = "from"
    scale: float = 1.0
    exponent: int = 1  # -1 for a tap at the star point of a three-winding transformer


@dataclass(frozen=True)
class TapChanger:
    """A tap changer, whose value is a ratio. Several windings are ganged: they move together."""

    id: str
    steps: Steps
    windings: tuple[Winding, ...]
    per_day: int | None = None  # None: the scenario's budget
    min_interval_minutes: float = 0.0
    name: str = ""
    regulator: Regulator | None = None


@dataclass(frozen=True)
class Bank:
    """A switched shunt, whose value is Mvar at 1 pu, positive when capacitive."""

    id: str
    steps: Steps
    bus: int
    included_mvar: float = 0.0  # the part that `Buses.shunt_mva` already holds
    mw_per_mvar: float = 0.0
    per_day: int | None = None
    min_interval_minutes: float = 0.0
    name: str = ""
    regulator: Regulator | None = None


Device = TapChanger | Bank
