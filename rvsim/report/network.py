"""The network diagram's data, hour by hour. `diagram/` draws it, here and in the control room."""

import math
import zlib
from base64 import b64encode
from collections.abc import Iterable

import msgspec
import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.model import Outages
from rvsim.grid.system import System
from rvsim.grid.topology import Table, Topology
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
        self._system, self._topology, grid = system, Topology(system), system.grid
        index = self._topology.index
        self._buses = np.array([k for k in index["bus"] if not grid.buses.auxiliary[k]], np.int64)
        self._branches = np.array(list(index["branch"]), np.int64)
        self._devices = np.array(list(index["device"]), np.int64)
        self._rated = grid.branches.has_rating[self._branches] & system.branch_limits
        tables = (grid.branches, grid.generators)
        self._off = Outages(*(frozenset(np.flatnonzero(~t.in_service).tolist()) for t in tables))
        numbers = len(self._buses) + 2 * len(self._branches) + len(self._devices)
        self._hours = max(1, math.ceil(steps / max(_FEWEST_FRAMES, _MOST_NUMBERS // numbers)))
        demand_mva = float(np.abs(grid.loads.s_mva).sum()) or grid.base_mva
        self._unit_mw = min(10.0 ** (math.floor(math.log10(demand_mva)) - 5), 0.1)
        self._frames: dict[int, tuple[tuple[float, ...], msgspec.Raw]] = {}

    def _owners(self, table: Table, rows: Iterable[int]) -> list[int]:
        index = self._topology.index[table]
        return [index[row] for row in rows if row in index]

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
        out = self._owners("branch", {k for one in outages for k in one.branches})
        out += self._owners("generator", {k for one in outages for k in one.generators})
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
            "out": sorted(out),
        }
        self._frames[hour.step // self._hours] = severity, msgspec.Raw(msgspec.json.encode(frame))

    def render(self) -> Html:
        if not self._frames:
            return Html()
        buses = self._system.grid.buses
        whole = {
            "elements": self._topology.elements,
            "buses": self._owners("bus", self._buses.tolist()),
            "branches": self._owners("branch", self._branches.tolist()),
            "devices": self._owners("device", self._devices.tolist()),
            "low_pu": buses.vm_min_pu[self._buses].tolist(),
            "high_pu": buses.vm_max_pu[self._buses].tolist(),
            "frames": [frame for _, frame in self._frames.values()],
            "unit_mw": self._unit_mw,
            "rated": bool(self._rated.any()),
        }
        packed = b64encode(zlib.compress(msgspec.json.encode(whole), 1)).decode()
        thinned = f"The slider has the worst of each {self._hours} hours." * (self._hours > 1)
        return tag("div", note(thinned), data(packed, id="diagram"), id="network")


def _whole(values: Floats) -> list[int | None]:
    known = np.isfinite(values)
    numbers = np.rint(np.where(known, values, 0)).astype(np.int64)
    return np.ma.masked_array(numbers, ~known).tolist()
