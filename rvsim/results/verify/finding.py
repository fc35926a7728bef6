from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One disagreement. `step` is None if it concerns the whole run."""

    step: int | None
    time: str
    cause: str

    def __str__(self) -> str:
        return self.cause if self.step is None else f"step {self.step} ({self.time}): {self.cause}"
