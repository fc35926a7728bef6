"""`[method.elite-ga]`."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from rvsim.errors import nearest
from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.scenario.settings import MethodSettings


class Settings(MethodSettings):
    """Where a default is None, `site` and the day's optimiser each have their own."""

    algorithm: Literal["elite", "plain"] = "elite"
    population: int | None = Field(default=None, ge=4, le=10_000)
    generations: int | None = Field(default=None, ge=1, le=100_000)
    outages: int | None = Field(default=None, ge=1)  # only this many, by weight
    samples: int | None = Field(default=None, ge=1, le=10**9)  # Monte Carlo draws; None: enumerate
    probabilities: dict[str, float] = Field(default_factory=dict)
    step_mvar: float | None = Field(default=None, ge=1e-6)  # of sizes; None: max_mvar / 100
    margin_weight: float = Field(default=1.0, ge=0, le=1e15)  # λ1 in operation

    def faults(self, system: System) -> list[tuple[str, str]]:
        causes = probability_faults(system.grid, self.probabilities)
        return [("probabilities", cause) for cause in causes]


def probability_faults(grid: Grid, probabilities: Mapping[str, float]) -> list[str]:
    """Return what is wrong with the probabilities that each branch is the one that is out."""
    labels, causes = grid.outage_labels, []
    for label, chance in probabilities.items():
        if label not in labels:
            causes.append(f"there is no branch {label!r}; {nearest(label, labels)}")
        if not 0 <= chance <= 1:
            causes.append(f"branch {label} has {chance:g}; a probability is from 0 to 1")
    if not causes and (total := sum(probabilities.values())) > 1 + 1e-6:
        causes.append(f"they add up to {total:g}; one branch is out at a time, so at most 1")
    return causes
