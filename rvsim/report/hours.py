"""A run's figures, hour by hour."""

import math
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from rvsim.loop.records import HourRecord
from rvsim.report.charts import Series, Style, chart, series
from rvsim.report.markup import Html
from rvsim.scenario.study import Study

_FIELDS = (
    *("load_factor", "loss_mw", "relaxed_mw", "vm_min_pu", "vm_max_pu"),
    *("unserved_mw", "actions", "refusals", "load_margin", "reserve_mvar"),
)


class HourlyFigures:
    """A few numbers of each hour, kept without the hour's record so that memory stays flat."""

    def __init__(self, study: Study) -> None:
        buses = study.system.grid.buses
        self._watched = buses.in_service & study.system.grid.limited
        self._low_pu, self._high_pu = buses.vm_min_pu[self._watched], buses.vm_max_pu[self._watched]
        self._figures = defaultdict[str, array](lambda: array("d"))
        self.times, self.statuses = list[str](), list[str]()
        self.has_several_states = False

    def add(self, hour: HourRecord) -> None:
        self.times.append(hour.time)
        self.statuses.append(hour.status)
        self.has_several_states |= hour.states > 1
        for name in _FIELDS:
            value = getattr(hour, name)
            self._figures[name].append(math.nan if value is None else value)
        self._figures["unbalance"].append(hour.means.get("unbalance_percent", math.nan))
        forecast, seen_pu = hour.forecast_factors, hour.vm_range_pu
        low_pu, high_pu = np.abs([hour.v_pu] * 2 if seen_pu is None else seen_pu)[:, self._watched]
        self._figures["forecast"].append(math.nan if forecast is None else float(forecast[0]))
        for name, room_pu in (("below", self._high_pu - high_pu), ("above", low_pu - self._low_pu)):
            self._figures[name].append(float(np.fmin.reduce(room_pu, initial=np.inf)))

    def _series(self, name: str, field: str, style: Style = "line") -> Series:
        return series(name, self._figures[field], style)

    def _known(self, field: str) -> list[float]:
        return [x for x in self._figures[field] if math.isfinite(x)]

    def vm_range(self) -> str:
        low, high = self._known("vm_min_pu"), self._known("vm_max_pu")
        return f"{min(low):.3f} – {max(high):.3f}" if low and high else "–"

    def load(self, error: float | None) -> Html:
        lines = [self._series("load", "load_factor")]
        lines.append(self._series("forecast, an hour ahead", "forecast", "guide"))
        if error is None:
            return chart("Load", "load factor", lines)
        return chart("Load and forecast", "load factor", lines, remark=f"mean error {error:.4f}")

    def loss(self, baselines_mw: Mapping[str, Sequence[float]]) -> Html:
        lines = [self._series("loss", "loss_mw"), self._series("relaxed", "relaxed_mw", "guide")]
        lines += [series(name, loss_mw) for name, loss_mw in baselines_mw.items()]
        gaps = "an hour with no solution is a gap" * ("failed" in self.statuses)
        return chart("Loss", "MW", lines, remark=gaps)

    @property
    def _limits_are_alike(self) -> bool:
        return len(set(self._low_pu)) == len(set(self._high_pu)) == 1

    def voltage_limits(self) -> list[Series]:
        name = "limits" if self._limits_are_alike else "widest limits"
        return [series(name, [pu], "limit") for pu in (self._high_pu.max(), self._low_pu.min())]

    def voltage(self) -> list[Html]:
        """Chart the voltage band and, where buses have different limits, the room to them."""
        if not self._known("vm_min_pu"):
            return []
        band = [
            self._series("highest bus", "vm_max_pu", "edge"),
            self._series("lowest bus", "vm_min_pu", "edge"),
            *self.voltage_limits(),
        ]
        if self._limits_are_alike:
            return [chart("Voltage band", "pu", band)]
        room = [self._series("to an upper limit", "below"), self._series("to a lower one", "above")]
        room.append(series("limit", [0], "limit"))
        return [
            chart("Voltage band", "pu", band, remark="the limits differ from bus to bus"),
            chart("Least room at any bus", "pu", room, remark="below 0 is a violation"),
        ]

    def others(self) -> list[Html]:
        """Return the charts of margin, reserve and unserved load, where the run has these."""
        charts = [
            chart("Load margin", "share of the load", [self._series("margin", "load_margin")]),
            chart("Reactive reserve", "Mvar", [self._series("reserve", "reserve_mvar")]),
            chart("Unbalance", "%", [self._series("worst bus", "unbalance")]),
        ]
        if any(self._known("unserved_mw")):
            charts.append(chart("Unserved load", "MW", [self._series("unserved", "unserved_mw")]))
        return charts

    def moves(self) -> Html:
        named = {"moves": "actions", "refused commands": "refusals"}
        bars = [
            self._series(k, field, "bar") for k, field in named.items() if any(self._known(field))
        ]
        return chart("Moves by hour", "count", bars if len(self.times) > 1 else [])
