"""Reusing one hour's result for other hours with nearly the same injections and limits."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.margins import Margins
from rvsim.grid.moment import Moment
from rvsim.scheduling.protocol import Request

Entry = TypeVar("Entry")
Key = TypeVar("Key")


def drift(hour: Moment, other: Moment) -> float:
    """Return how far the injections differ, as a share of `hour`'s; inf if the outages differ."""
    return hour.injections.drift(other.injections) if hour.outages == other.outages else np.inf


def held_values(request: Request) -> Floats:
    """Return each held control's value, and inf for the others."""
    return np.where(request.held, request.setting, np.inf)


def margins_of(request: Request, hour: Moment | None = None) -> Margins:
    """Return the margins that a request asks for in one of its hours, by default the first."""
    if not request.margins:
        return Margins(request.vm_margin_pu)
    return request.margins[max(hour.step - request.hours[0].step, 0) if hour else 0]


def same_limits(
    request: Request, margins: Margins, held: Floats, hour: Moment | None = None
) -> bool:
    """Return whether an hour's result, with these margins and `held_values`, suits the request."""
    same_held = np.array_equal(held, held_values(request), equal_nan=True)
    return same_held and margins.close_to(margins_of(request, hour))


class HourCache(Generic[Entry]):
    """Results, each of which serves the hours within `tolerance` of its own, `key(entry)`."""

    def __init__(
        self,
        entries: Iterable[Entry],
        tolerance: float,
        key: Callable[[Entry], Any] = lambda entry: entry.hour,  # type: ignore[attr-defined]
        distance: Callable[[Any, Any], float] = drift,
    ) -> None:
        self.entries, self.tolerance = list(entries), tolerance
        self._key, self._distance = key, distance

    def nearest(self, hour: Any) -> Entry:
        return min(self.entries, key=lambda entry: self._distance(hour, self._key(entry)))

    def distance(self, hour: Any) -> float:
        """Return the distance to the nearest entry; inf if none can serve the hour."""
        return self._distance(hour, self._key(self.nearest(hour))) if self.entries else np.inf

    def missing(self, hours: Iterable[Key]) -> list[Key]:
        """Return the hours to solve so that all are served. Earlier ones are preferred."""
        served = [self._key(entry) for entry in self.entries]
        for hour in hours:
            if all(self._distance(hour, other) > self.tolerance for other in served):
                served.append(hour)
        return served[len(self.entries) :]
