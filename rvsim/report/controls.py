"""Every control's value by hour, and what each device used of its budget."""

import zlib

import numpy as np

from rvsim.grid.system import UNITS
from rvsim.loop.records import HourRecord
from rvsim.report.charts import chart, series
from rvsim.report.markup import Html, counted, data, joined, note, tag, text
from rvsim.scenario.study import Study
from rvsim.scheduling.allowance import charge

MOST_PACKED_BYTES = 3_100_000  # a third more as text; with Plotly and the plans, under 10 MB
_MOST_BARS = 24


class ControlHistory:
    """The controls' values, packed hour by hour for `controls.js` to unpack.

    A row is an hour's setting, then its devices' relaxed values, as float32 rounded to 17 binary
    places (five digits). It is XORed with the row before, so that what stands still is zero, and
    its bytes are grouped by rank.
    """

    def __init__(self, study: Study) -> None:
        self._system, self._packer = study.system, zlib.compressobj(3)
        self._before = np.zeros(len(study.system.ids) + len(study.system.devices), "<u4")
        self._packed, self._rows = bytearray(), 0

    def add(self, hour: HourRecord) -> None:
        if len(self._packed) > MOST_PACKED_BYTES:
            return
        devices, relaxed = len(self._system.devices), hour.ideal
        if relaxed is None or np.shape(relaxed) != hour.setting.shape:
            relaxed = np.full(devices, np.nan)
        values = np.concatenate([hour.orders, relaxed[:devices]])
        row = ((np.clip(values, -1e30, 1e30).astype("<f4").view("<u4") + 32) >> 6).astype("<u4")
        self._packed += self._packer.compress(
            (row ^ self._before).view("u1").reshape(-1, 4).T.copy()
        )
        self._before, self._rows = row, self._rows + 1

    def finish(self) -> bytearray:
        self._packed += self._packer.flush()
        return self._packed

    def render(self, use: "BudgetUse", hours: int) -> Html:
        system = self._system
        if not (hours and system.ids):
            return Html()
        controls: list[dict[str, object]] = [
            {"id": text(name), "name": "", "unit": UNITS[kind], "moves": -1, "remark": ""}
            for name, kind in zip(system.ids, system.kinds, strict=True)
        ]
        for k, device in enumerate(system.devices):
            controls[k] |= {"name": text(device.name), "step": abs(device.steps.step)}
            controls[k] |= {"moves": int(use.total[k]), "remark": use.remark(k)}
        described = {"controls": controls, "devices": len(system.devices)}
        cut = f"Only the first {self._rows:,} hours fit on this page; schedule.csv has them all."
        return joined(
            _CHOOSER,
            tag("div", id="courses", class_="charts small"),
            data(described, id="controls"),
            note(cut * (self._rows < hours)),
        )


_CHOOSER = Html(
    '<div id="chooser"><input type="search" placeholder="Find: tap, shunt:12, vm, a name"'
    ' aria-label="Find a control"><select aria-label="Order"><option>Most moves first</option>'
    "<option>In the scenario’s order</option></select>"
    '<select aria-label="Day"><option>All days</option></select><button>Previous</button>'
    '<button>Next</button><span class="note" role="status"></span></div>'
)


class BudgetUse:
    """Each device's use of its budget, over calendar days."""

    def __init__(self, study: Study) -> None:
        self._system, self._budget, self._day = study.system, study.budget, ""
        self.total, self._most, self._days_spent, self._today = np.zeros(
            (4, len(study.system.devices)), np.int64
        )
        self._days = 0

    def add(self, hour: HourRecord) -> None:
        if hour.time[:10] != self._day:
            self._day, self._days, self._today = hour.time[:10], self._days + 1, 0 * self._today
        self._reach(hour.spent)

    def close_cycle(self, first: HourRecord, last: HourRecord) -> None:
        start, end = (self._system.positions(hour.setting) for hour in (first, last))
        self._reach(self._today + charge(self._budget.count, start - end))

    def _reach(self, spent: np.ndarray) -> None:
        per_day = self._budget.per_day
        self.total += spent - self._today
        self._days_spent += (spent >= per_day) & (self._today < per_day)
        self._most, self._today = np.maximum(self._most, spent), spent

    @property
    def _noun(self) -> str:
        return "step" if self._budget.count == "steps" else "move"

    def remark(self, device: int) -> str:
        total, per_day = int(self.total[device]), int(self._budget.per_day[device])
        if self._days == 1:
            return f"{total} of {counted(per_day, self._noun)}"
        spent = f"all {per_day} on {self._days_spent[device]} of {self._days} days"
        return counted(total, self._noun) + (f"; {spent}" if self._days_spent[device] else "")

    def render(self) -> Html:
        if not (self._days and len(self.total)):
            return Html()
        shown = np.argsort(-self.total, kind="stable")[:_MOST_BARS]
        ids = [self._system.ids[k] for k in shown]
        bars = [series("used", self._most[shown], "bar", ids)]
        if self._days > 1:
            bars = [
                series("mean day", self.total[shown] / self._days, "bar", ids),
                series("busiest day", self._most[shown], "bar", ids),
            ]
        bars.append(series("budget", self._budget.per_day[shown], "cap", ids))
        spent, devices = np.count_nonzero(self._days_spent), counted(len(self.total), "device")
        remark = f"{spent} of {devices} reached the day’s limit"
        remark += f"; the {len(shown)} busiest are shown" * (len(shown) < len(self.total))
        return chart("Budgets used", f"{self._noun}s a day", bars, remark=remark)
