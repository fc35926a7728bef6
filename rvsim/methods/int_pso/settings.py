"""`[method.int-pso]`."""

from typing import Literal

from pydantic import Field

from rvsim.scenario.settings import MethodSettings


class Settings(MethodSettings):
    """The keys of `[method.int-pso]`."""

    particles: int = Field(default=100, ge=1, le=10_000)
    iterations: int = Field(default=100, ge=1, le=10_000)
    # Losses within this share of the least count as equal, and the fewest moves decide.
    band: float = Field(default=0.001, ge=0, le=1)
    fewest_moves: bool = True
    segments: Literal["adaptive", "load-curve"] = "adaptive"
    correction: bool = True
    max_flows: int | None = Field(default=None, ge=1)  # in one plan; None: by the grid's size
