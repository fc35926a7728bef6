"""Load, loss and voltages tick by tick, for a run whose hours have ticks."""

from array import array

from rvsim.loop.records import HourRecord
from rvsim.report.charts import Series, Style, chart, series, side_by_side
from rvsim.report.markup import Html, counted, joined, note

MOST_TICKS = 36_000  # a year of quarter hours
_FIELDS = ("load_factor", "loss_mw", "vm_min_pu", "vm_max_pu")


class Ticks:
    """The report's figures for each tick, gathered hour by hour."""

    def __init__(self, tick_minutes: int) -> None:
        self._minutes, self._seen = tick_minutes, 0
        self._figures = {name: array("f") for name in _FIELDS}

    def add(self, hour: HourRecord) -> None:
        self._seen += len(hour.ticks)
        if self._seen <= MOST_TICKS:
            for name, values in self._figures.items():
                values.extend(getattr(tick, name) for tick in hour.ticks)

    def _series(self, name: str, field: str, style: Style = "line") -> Series:
        values = [float(f"{value:.5g}") for value in self._figures[field]]
        return series(name, values, style) | {"ticks": 60 // self._minutes}

    def render(self, limits: list[Series]) -> Html:
        if not self._seen:
            return Html()
        band = [self._series("highest bus", "vm_max_pu", "edge")]
        band += [self._series("lowest bus", "vm_min_pu", "edge"), *limits]
        charts = side_by_side(
            chart("Load by tick", "load factor", [self._series("load", "load_factor")]),
            chart("Loss by tick", "MW", [self._series("loss", "loss_mw")]),
            chart("Voltage band by tick", "pu", band),
        )
        shown = len(self._figures["loss_mw"])
        words = f"A tick is {counted(self._minutes, 'minute')}."
        words += f" The first {shown:,} fit on this page; ticks.csv has all." * (shown < self._seen)
        return joined(charts, note(words))
