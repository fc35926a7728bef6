"""`[method.benders-reserve]`."""

from typing import Literal

from pydantic import Field

from rvsim.grid.system import System
from rvsim.scenario.settings import MethodSettings


class Settings(MethodSettings):
    """The keys of `[method.benders-reserve]`."""

    growth: Literal["proportional", "reserve"] = "proportional"  # who supplies the added load
    buses: tuple[int, ...] | None = Field(default=None, min_length=1)  # whose load grows; None: all
    decompose: bool = True
    epsilon: float = Field(default=1e-3, ge=0, le=1)  # the stop rule's ε, as a share of Q_RS
    max_iterations: int = Field(default=10, ge=1, le=1000)  # unless given, fewer on a large grid
    # `refined` only: the least loss that keeps this load margin, in place of the most margin.
    required_margin: float | None = Field(default=None, ge=0)
    # Against the price of moves: 1 MW of load margin for an hour is worth this many MWh of loss.
    margin_worth: float = Field(default=0.01, gt=0, le=1e6)
    # Hours whose injections differ by no more than this share one search for the devices.
    resolve_tolerance: float = Field(default=0.03, ge=0, le=1)

    def faults(self, system: System) -> list[tuple[str, str]]:
        grid = system.grid
        if self.buses is None:
            return []
        if unknown := [bus for bus in self.buses if bus not in grid.bus_index]:
            return [
                ("buses", f"the grid has no bus {bus}; name buses with load") for bus in unknown
            ]
        loaded = grid.loads.bus[grid.loads.in_service & (grid.loads.s_mva != 0)]
        if not any(grid.bus_index[bus] in loaded for bus in self.buses):
            return [("buses", "the growth direction is zero: name at least one bus with load")]
        return []
