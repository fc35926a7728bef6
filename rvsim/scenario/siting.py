"""The scenario's `[siting]`: where compensation may be built, and at what price."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rvsim.arrays import Ints
from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.scenario.modes import Mode
from rvsim.scenario.settings import Table

Amount = Annotated[float, Field(ge=0, le=1e15)]


class FitnessWeights(Table):
    """λ1, λ2 and λ3 in F = λ1·M − λ2·Gl − λ3·Gct."""

    margin: Amount = 1.0
    loss: Amount = 1.0
    cost: Amount = 1.0


class SitingTable(Table):
    """The defaults are the siting paper's."""

    candidates: list[int] | Literal["all"] = "all"
    site_cost: Amount = 9.3
    cost_per_mvar: Amount = 0.31
    investment: Amount = 60.0
    max_mvar: float = Field(default=50.0, gt=0, le=1e5)  # at one site
    weights: FitnessWeights = FitnessWeights()
    modes: list[Mode] = Field(default_factory=list)

    def candidate_buses(self, grid: Grid) -> Ints:
        """Their indices, in the grid's order."""
        if self.candidates == "all":
            return np.flatnonzero(grid.buses.in_service & ~grid.buses.auxiliary)
        return np.unique([grid.bus_index[number] for number in self.candidates])

    def number_of(self, grid: Grid, bus: int) -> int:
        """Of busbars that are coupled, the one that is listed."""
        listed = () if self.candidates == "all" else self.candidates
        return next((n for n in listed if grid.bus_index[n] == bus), int(grid.buses.number[bus]))

    def faults(self, system: System) -> list[tuple[str, str]]:
        found = [("candidates", cause) for cause in self._candidate_faults(system.grid)]
        for k, mode in enumerate(self.modes, 1):
            found += [("modes", f"mode {k}, {key}: {cause}") for key, cause in mode.faults(system)]
        return found

    def _candidate_faults(self, grid: Grid) -> list[str]:
        if self.candidates == "all":
            return []
        causes = [] if self.candidates else ['the list is empty; name some buses, or write "all"']
        seen: dict[int | None, int] = {}
        for number in self.candidates:
            bus = grid.bus_index.get(number)
            if bus is None:
                causes.append(grid.unknown_bus_message(number))
            elif not grid.buses.in_service[bus]:
                causes.append(f"bus {number} is out of service; name one that is in service")
            elif bus in seen:
                twin = (
                    "" if seen[bus] == number else f", as bus {seen[bus]}, to which it is coupled"
                )
                causes.append(f"bus {number} is already in this list{twin}; name it once")
            seen[bus] = number
        return causes
