"""`[method.linear-lp]`."""

from collections import Counter
from typing import Literal

import numpy as np
from pydantic import Field

from rvsim.grid.system import System
from rvsim.scenario.settings import MethodSettings
from rvsim.text import listed

ObjectiveName = Literal["loss", "compensation", "both"]
_NAMED = 8


class Settings(MethodSettings):
    """The keys of `[method.linear-lp]`."""

    objective: ObjectiveName | None = (
        None  # None: least loss in a run, least compensation in `site`
    )
    mw_per_mvar: float = Field(default=0.01, gt=0, le=1000)  # for "both": what a Mvar must save
    subsystems: int | Literal["auto", "areas"] | list[list[int]] = "auto"
    step_pu: float | None = Field(default=None, gt=0, le=0.5)  # None: the variant's own
    decay: float | None = Field(default=None, gt=0, lt=1)
    iterations: int = Field(default=30, ge=1, le=1000)

    def faults(self, system: System) -> list[tuple[str, str]]:
        buses = system.grid.buses
        own = buses.number[buses.in_service & ~buses.auxiliary]
        if isinstance(self.subsystems, str):
            causes = []
        elif isinstance(self.subsystems, int):
            fits = 1 <= self.subsystems <= len(own)
            causes = [] if fits else [f"it is from 1 to {len(own)}, not {self.subsystems}"]
        else:
            causes = _partition_faults(system, self.subsystems)
        return [("subsystems", cause) for cause in causes]


def _partition_faults(system: System, lists: list[list[int]]) -> list[str]:
    buses, index = system.grid.buses, system.grid.bus_index
    named = Counter(number for numbers in lists for number in numbers)
    owners = Counter(k for numbers in lists for k in {index[n] for n in numbers if n in index})
    needed = np.flatnonzero(buses.in_service & ~buses.auxiliary)
    twice = [n for n in named if n in index and owners[index[n]] > 1]
    wrong = {
        "the grid has no {}": [n for n in named if n not in index],
        "more than one subsystem has {}; a bus belongs to one": twice,
        "no subsystem has {}; list every bus in service": [
            int(buses.number[k]) for k in needed if k not in owners
        ],
    }
    empty = [f"subsystem {k + 1} has no bus" for k, numbers in enumerate(lists) if not numbers]
    return empty + [text.format(_buses(numbers)) for text, numbers in wrong.items() if numbers]


def _buses(numbers: list[int]) -> str:
    return f"bus{'es' * (len(numbers) > 1)} {listed(numbers, _NAMED)}"
