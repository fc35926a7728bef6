"""The options of a run, as the commands, the Python API and `CreateRun` take them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from rvsim.flow.engines import EngineName
from rvsim.opf.problem import SolverName

Variant = Literal["paper", "refined"]
RunKind = Literal["replay", "plan", "serve"]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What a user chooses for a run of a study. `rvsim.api.replay` describes each option."""

    method: str = "fixed"
    # Two runs have the same span if their hours are the same, however these were asked for.
    days: int = field(default=1, compare=False)
    start: str | None = field(default=None, compare=False)
    variant: Variant = "refined"
    seed: int = 0
    engine: EngineName = "klu"
    solver: SolverName = "auto"
    stability: bool = False

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> "RunOptions":
        """Pick the options out of a function's arguments or a message's fields."""
        names = (option.name for option in fields(RunOptions))
        return RunOptions(**{name: arguments[name] for name in names if name in arguments})


@dataclass(frozen=True, kw_only=True)
class RunSpec(RunOptions):
    """A run's checked options, with the hours of the profile that they stand for."""

    kind: RunKind
    first_hour: int
    steps: int
    # So many first hours count their last state for all 60 minutes. Only a migration sets it.
    unweighted_steps: int = field(default=0, compare=False)

    def counts(self, step: int, end_minute: float) -> bool:
        """Return whether a state that ends at this minute has a weight of its own in its hour."""
        return end_minute >= 60 or step >= self.unweighted_steps
