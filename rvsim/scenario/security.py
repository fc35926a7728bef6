"""The outages that a run must survive, and the limits that hold after one."""

from dataclasses import dataclass

from rvsim.grid.model import Outages


@dataclass(frozen=True)
class Security:
    """The checked `[security]`."""

    labels: tuple[str, ...]  # `branch:6-9`, `generator:2`, or the name in a list file
    outages: tuple[Outages, ...]  # by label: the elements that go out together
    vm_pu: tuple[float, float] | None = None  # after an outage; None: each bus's own limits
    rating_percent: float = 100.0  # after an outage
    enforce: bool = True  # whether methods keep it; the plant counts either way
