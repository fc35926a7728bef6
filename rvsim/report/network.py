"""The network diagram's data, hour by hour. `diagram/` draws it, here and in the control room."""

import math
import zlib
from base64 import b64encode

import msgspec
import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.model import Outages
from rvsim.grid.system import System
from rvsim.grid.topology import Table, topology
from rvsim.loop.records import HourRecord
from rvsim.report.flows import BranchFlows
from rvsim.report.markup import Html, data, note, tag
from rvsim.results.states import HourState

_MOST_NUMBERS, _FEWEST_FRAMES = 100_000, 24
_SEVERITY = {"ok": 0, "violation": 1, "failed": 2}


class NetworkDiagram:
    """Keeps a frame for each hour or, if those would be too many, for the worst of every few.

    A frame has whole numbers, which pack well: 1e-5 pu from 1, 0.01 % of a rating, and `unit_mw`.
    """

    def __init__(self, system: System, steps: int) -> None:
        self._system, self._elements, grid = system, topology(system), system.grid
        self._index = {key: k for k, key in enumerate(self._elements)}
        self._buses, self._branches, self._devices = map(self._rows, ("bus", "branch", "device"))
        self._rated = grid.branches.has_rating[self._branches] & system.branch_limits
        tables = (grid.branches, grid.generators)
        self._off = Outages(*(frozenset(np.flatnonzero(~t.in_service).tolist()) for t in tables))
        numbers = len(self._buses) + 2 * len(self._branches) + len(self._devices)
        self._hours = max(1, math.ceil(steps / max(_FEWEST_FRAMES, _MOST_NUMBERS // numbers)))
        demand_mva = float(np.abs(grid.loads.s_mva).sum()) or grid.base_mva
        self._unit_mw = min(10.0 ** (math.floor(math.log10(demand_mva)) - 5), 0.1)
        self._frames: dict[int, tuple[tuple[float, ...], msgspec.Raw]] = {}

    def _rows(self, table: Table) -> Ints:
        drawn = (key for key, element in self._elements.items() if element.kind != "junction")
        return np.array([row for kind, row in drawn if kind == table], np.int64)

    def add(self, hour: HourRecord, states: list[HourState], flows: BranchFlows | None) -> None:
        severity = (_SEVERITY[hour.status], len(hour.violations), hour.load_factor)
        if (kept := self._frames.get(hour.step // self._hours)) and kept[0] >= severity:
            return
        buses, vm_pu = self._system.grid.buses, np.abs(hour.v_pu)
        if hour.vm_range_pu is not None:
            low_pu, high_pu = hour.vm_range_pu
            nearer_high = buses.vm_max_pu - high_pu < low_pu - buses.vm_min_pu
            vm_pu = np.where(nearer_high, high_pu, low_pu)
        outages = {moment.outages for _, moment, _ in states} | {hour.moment.outages, self._off}
        out: set[tuple[Table, int]] = {("branch", k) for one in outages for k in one.branches}
        out |= {("generator", k) for one in outages for k in one.generators}
        loading, from_mw = [], []
        if flows is not None:
            from_mw = _whole(flows.from_mw[self._branches] / self._unit_mw)
            if self._rated.any():
                loading = _whole(np.where(self._rated, 1e4 * flows.loading[self._branches], np.nan))
        frame = {
            "step": hour.step,
            "failed": hour.status == "failed",
            "voltages": _whole(1e5 * (vm_pu[self._buses] - 1)),
            "loadings": loading,
            "flows": from_mw,
            "positions": self._system.positions(hour.setting)[self._devices].tolist(),
            "out": sorted(self._index[key] for key in out if key in self._index),
        }
        self._frames[hour.step // self._hours] = severity, msgspec.Raw(msgspec.json.encode(frame))

    def render(self) -> Html:
        if not self._frames:
            return Html()
        buses, elements = self._system.grid.buses, []
        for (_, row), element in self._elements.items():
            elements.append(dict(vars(element)))
            if element.kind == "bus":
                limits = {"low": buses.vm_min_pu[row], "high": buses.vm_max_pu[row]}
                elements[-1] |= {
                    side: float(pu) for side, pu in limits.items() if math.isfinite(pu)
                }
        whole = {
            "elements": elements,
            "frames": [frame for _, frame in self._frames.values()],
            "unit_mw": self._unit_mw,
            "rated": bool(self._rated.any()),
        }
        packed = b64encode(zlib.compress(msgspec.json.encode(whole), 1)).decode()
        thinned = f"The slider has the worst of each {self._hours} hours." * (self._hours > 1)
        return tag("div", note(thinned), data(packed), id="network")


def _whole(values: Floats) -> list[int | None]:
    known = np.isfinite(values)
    numbers = np.rint(np.where(known, values, 0)).astype(np.int64)
    return np.ma.masked_array(numbers, ~known).tolist()
