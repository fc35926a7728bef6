"""A map of voltage by bus and hour, with each bus against its own limits."""

import math

import numpy as np

from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.loop.records import HourRecord
from rvsim.report.charts import figure
from rvsim.report.markup import Html
from rvsim.scenario.study import Study

_MOST_COLUMNS, _MOST_BUSES = 366, 150
_HIGHEST_LIMIT_PU, _LEAST_HALF_BAND_PU = 2.0, 1e-3


class VoltageMap:
    """A cell is a voltage's place in its bus's band: -1 at the lower limit, and 1 at the upper.

    A cell that covers several states or hours shows the one that is furthest from the middle.
    """

    def __init__(self, study: Study, steps: int) -> None:
        buses = study.system.grid.buses
        self._buses = np.flatnonzero(buses.in_service & study.system.grid.limited)
        self._numbers = buses.number[self._buses]
        limits = (buses.vm_min_pu[self._buses], buses.vm_max_pu[self._buses])
        self._low_pu, self._high_pu = np.clip(limits, 0, _HIGHEST_LIMIT_PU)
        self._middle_pu = (self._low_pu + self._high_pu) / 2
        self._half_pu = np.maximum(self._high_pu - self._middle_pu, _LEAST_HALF_BAND_PU)
        widths = (1, 2, 3, 4, 6, 8, 12, 24 * math.ceil(steps / (24 * _MOST_COLUMNS)))
        self._hours = next(hours for hours in widths if steps <= hours * _MOST_COLUMNS)
        shape = (math.ceil(steps / self._hours), len(self._buses))
        self._places = np.full(shape, np.nan, np.float32)

    def add(self, hour: HourRecord) -> None:
        column = self._places[hour.step // self._hours]
        for vm_pu in [np.abs(hour.v_pu)] if hour.vm_range_pu is None else hour.vm_range_pu:
            vm_pu = vm_pu[self._buses]
            places = (vm_pu - self._middle_pu) / self._half_pu
            excess_pu = np.maximum(vm_pu - self._high_pu, self._low_pu - vm_pu)
            # Rounding must neither make a violation of a bus at its limit, nor hide one.
            size = np.abs(places)
            size = np.where(excess_pu > VM_TOLERANCE_PU, size.clip(1.002), size.clip(max=1))
            np.copyto(
                column, np.copysign(size, places), where=np.isnan(column) | (size > abs(column))
            )

    def render(self) -> Html:
        if np.isnan(self._places).all():
            return Html()
        furthest = np.fmax.reduce(np.abs(self._places), axis=0, initial=-1)
        shown = np.argsort(-furthest, kind="stable")[:_MOST_BUSES]
        shown = shown[np.argsort(self._numbers[shown])]
        permille = np.round(1000 * self._places[:, shown].T).tolist()
        described = {
            "buses": self._numbers[shown].tolist(),
            "middle_pu": self._middle_pu[shown].round(6).tolist(),
            "half_pu": self._half_pu[shown].round(6).tolist(),
            "hours": self._hours,
            "permille": [[int(z) if z == z else None for z in row] for row in permille],
        }
        remarks = ["each bus against its own limits"]
        remarks += [f"the worst of each {self._hours} hours"] * (self._hours > 1)
        if len(shown) < len(self._buses):
            remarks.append(f"the {len(shown)} of {len(self._buses):,} buses nearest to a limit")
        return figure("Voltage by bus and hour", "; ".join(remarks), {"map": described}, "map")
