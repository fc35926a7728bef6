"""`[method.elite-ga]`."""

from typing import Annotated, Literal

from pydantic import Field

from rvsim.errors import nearest
from rvsim.grid.system import System
from rvsim.methods.settings import MethodSettings


class Settings(MethodSettings):
    """Where a default is None, `site` and the day's optimiser each have their own."""

    algorithm: Literal["elite", "plain"] = "elite"
    population: int | None = Field(default=None, ge=4, le=10_000)
    generations: int | None = Field(default=None, ge=1, le=100_000)
    outages: int | None = Field(default=None, ge=1)  # only this many, by weight
    samples: int | None = Field(default=None, ge=1, le=10**9)  # Monte Carlo draws; None: enumerate
    probabilities: dict[str, Annotated[float, Field(ge=0, le=1e9)]] = Field(default_factory=dict)
    step_mvar: float | None = Field(default=None, ge=1e-6)  # of sizes; None: max_mvar / 100

    def faults(self, system: System) -> list[tuple[str, str]]:
        labels = system.grid.branch_labels
        return [
            ("probabilities", f"there is no branch {label!r}; {nearest(label, labels)}")
            for label in self.probabilities
            if label not in labels
        ]
