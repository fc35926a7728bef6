"""Tap changers and banks: the discrete controls, whose moves have a daily budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats


@dataclass(frozen=True)
class Steps:
    """Whole positions from `first` to `last`. The value is `zero + step * position`.

    If the steps are uneven, `table` has the values, which rise or fall throughout. `zero` and
    `step` then describe the straight line between its ends.
    """

    first: int
    last: int
    initial: int
    zero: float
    step: float  # may be negative
    table: tuple[float, ...] = ()

    @classmethod
    def of_values(cls, first: int, values: Sequence[float]) -> "Steps | None":
        """Steps with these values, starting at `first`. None if they do not rise or fall."""
        gaps = np.diff(values)
        if not len(gaps) or not ((gaps > 0).all() or (gaps < 0).all()):
            return None
        step = float(values[-1] - values[0]) / len(gaps)
        table = () if np.abs(gaps - step).max() < 1e-6 * abs(step) else tuple(map(float, values))
        return cls(first, first + len(gaps), first, float(values[0]) - step * first, step, table)

    @property
    def values(self) -> Floats:
        """The value at each position, from the first to the last."""
        line = self.zero + self.step * np.arange(self.first, self.last + 1.0)
        return np.array(self.table) if self.table else line

    def position(self, value: float) -> float:
        """The position of a value: fractional between steps, and out of range beyond the ends."""
        if not self.table or not min(self.table) <= value <= max(self.table):
            return (value - self.zero) / self.step
        rising = np.sign(self.step) * self.values
        return self.first + float(np.interp(np.sign(self.step) * value, rising, range(len(rising))))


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
