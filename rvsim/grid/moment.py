"""The injections and statuses of a grid at one time."""

from dataclasses import dataclass

from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Outages


@dataclass(frozen=True, eq=False)
class Moment:
    """The injections and statuses at one time, true or forecast.

    With a setting it is a power flow's input, and with bounds an optimisation's.
    """

    injections: Injections
    outages: Outages = INTACT
    step: int = 0  # the hour of the run that it lies in

    @property
    def demand_mw(self) -> float:
        return float(self.injections.load_mva.real.sum())
