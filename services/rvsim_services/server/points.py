"""A run's points as the API offers them: chosen by patterns, and described."""

from collections.abc import Sequence

import numpy as np

from rvsim.arrays import Bools, finite_or_none
from rvsim.grid.model import bus_numbers
from rvsim.grid.system import KINDS
from rvsim.plant.points import Points
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.rejections import exhausted, not_found, quoted

_MOST_WILDCARDS = 64
_PATTERN_LENGTH = 128


class ServedPoints(Points):
    """A run's points, with the patterns and descriptions that the API needs."""

    def chosen(self, patterns: Sequence[str], controls: bool = False) -> Bools:
        """Return a mask of the points, or controls, that match. No patterns means all."""
        size = len(self.study.system.ids) if controls else len(self.ids)
        mask, wildcards = np.full(size, not patterns), 0
        for pattern in patterns:
            if self.index.get(pattern, size) < size:
                mask[self.index[pattern]] = True
                continue
            if (wildcards := wildcards + 1) > _MOST_WILDCARDS:
                raise exhausted(f"a request may have {_MOST_WILDCARDS} patterns with * or ?")
            if len(pattern) > _PATTERN_LENGTH or not self.matching(pattern)[:size].any():
                noun = "control" if controls else "point"
                raise not_found(f"no {noun} fits {quoted(pattern)}; ListPoints gives their ids")
            mask |= self.matching(pattern)[:size]
        return mask

    def described(self, index: int) -> pb.Point:
        group, row = self.rows[index]
        system, budget = self.study.system, self.study.budget
        low, high = (x[row] if isinstance(x, np.ndarray) else x for x in (group.low, group.high))
        point = pb.Point(
            id=self.ids[index],
            kind=f"POINT_KIND_{group.kind.upper()}",
            unit=group.unit,
            name=group.table.names[row],
            buses=[] if system.grid.feeder else bus_numbers(group.table.labels[row]),
            control=group.kind in KINDS,
            low=finite_or_none(low),
            high=finite_or_none(high),
        )
        if index < len(system.devices):
            steps, device = system.devices[index].steps, point.device
            device.first_position, device.last_position = int(steps.first), int(steps.last)
            device.zero_value, device.step_value = steps.zero, steps.step
            device.values.extend(steps.values)
            device.per_day = min(int(budget.per_day[index]), 2**32 - 1)
            device.counts_steps = budget.count == "steps"
            device.min_interval_minutes = budget.min_interval_minutes[index]
        return point
