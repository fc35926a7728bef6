"""`[method.three-stage]`."""

from pydantic import Field

from rvsim.scenario.settings import MethodSettings


class Settings(MethodSettings):
    """The keys of `[method.three-stage]`."""

    # In closed loop, a later hour is solved again once its injections drift by more than this.
    resolve_tolerance: float = Field(default=0.01, ge=0, le=1)
    dive_groups: int = Field(default=4, ge=1, le=1000)
    polish_solves: int | None = Field(default=None, ge=0)  # None: by the grid's size
