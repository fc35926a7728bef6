"""A feeder's load shapes, as a profile."""

import math
from datetime import datetime, timedelta
from functools import cache

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.feeder.circuit import Circuit
from rvsim.grid.model import Grid
from rvsim.inputs.grids.opendss.units import pv_mw
from rvsim.scenario.profile import CONSTANT, Profile

_MOST_HOURS, _MOST_VALUES = 8784, 20_000_000


def feeder_profile(grid: Grid) -> Profile | None:
    """Return the shapes that the loads and units follow, or None if none has one.

    As in OpenDSS, a shape repeats, and what has none stays constant. A shape's first point, which
    OpenDSS plays at the end of its first interval, holds through that interval.
    """
    if (feeder := grid.feeder) is None or "loadshape." not in feeder.script:
        return None
    circuit = Circuit()
    circuit.run(feeder.script)
    loads = [f"load.{name}" for name in grid.loads.name]
    units = [unit.element for unit in feeder.units]
    followers = [
        e for e in dict.fromkeys(loads + units) if not e.startswith(("vsource", "storage"))
    ]
    followers = [e for e in followers if e.startswith("pv") or circuit.text(e, "status") != "fixed"]
    for key in ("yearly", "duty") if feeder.yearly else ("daily", "yearly", "duty"):
        named = {element: circuit.text(element, key) for element in followers}
        if key == "yearly":
            named = {e: name or circuit.text(e, "daily") for e, name in named.items()}
        if named := {element: name for element, name in named.items() if name}:
            return _Shapes(circuit, named, key).profile(grid, loads, units)
    return None


class _Shapes:
    """Samples the shapes that are `named`, by element, on one clock."""

    def __init__(self, circuit: Circuit, named: dict[str, str], key: str) -> None:
        self._circuit, self._named, self._key = circuit, named, key
        self._sampled, self._series = cache(self._sample), dict[bytes, int]()
        spans = [self._span(f"loadshape.{name}") for name in set(named.values())]
        days = math.ceil(min(max(hours for hours, _ in spans), _MOST_HOURS) / 24 - 1e-6)
        self._hours = 24 * max(days, 1)
        minutes = math.gcd(60, *(max(round(60 * interval), 1) for _, interval in spans))
        parts = (n for n in range(60 // minutes, 0, -1) if 60 % n == 0)
        self._parts = next((n for n in parts if n * self._hours * len(spans) <= _MOST_VALUES), 1)

    def _span(self, shape: str) -> tuple[float, float]:
        """Return a shape's length and interval in hours. Uneven points get quarter hours."""
        if interval := self._circuit.number(shape, "interval"):
            return interval * self._circuit.number(shape, "npts"), interval
        return float(self._circuit.numbers(shape, "hour").max(initial=1)), 0.25

    def _sample(self, shape: str, key: str) -> Floats | None:
        """Return a shape's mean in each part of each hour."""
        if not len(values := self._circuit.numbers(shape, key)):
            return None
        edges = np.arange(self._hours * self._parts + 1) / self._parts
        length, interval = self._span(shape)
        if not self._circuit.number(shape, "interval"):
            return np.interp(edges[:-1] % length, self._circuit.numbers(shape, "hour"), values)
        if interval > 1:  # OpenDSS takes the point that is nearest to each hour's end
            nearest = np.rint(np.arange(1, self._hours + 1) / interval).astype(np.int64) - 1
            return values[nearest % len(values)].repeat(self._parts)
        energy, (laps, within) = (
            np.append(0, np.cumsum(values) * interval),
            np.divmod(edges, length),
        )
        reached = laps * energy[-1] + np.interp(within, np.arange(len(energy)) * interval, energy)
        return (np.diff(reached) * self._parts).round(9)

    def _factors(self, element: str, p_mw: float) -> tuple[Floats, Floats] | None:
        """Return the factors on an element's kW and on its kvar."""
        circuit, shape = self._circuit, f"loadshape.{self._named.get(element)}"
        if element not in self._named or (p := self._sampled(shape, "mult")) is None:
            return None
        if element.startswith("pvsystem"):
            heat = circuit.text(element, f"t{self._key}")
            temperature = self._sampled(f"tshape.{heat}", "temp") if heat else None
            return (pv_mw(circuit, element, p, temperature) / (p_mw or np.inf),) * 2
        q = self._sampled(shape, "qmult")
        if circuit.text(shape, "useactual") == "yes":
            p = p / (circuit.number(element, "kw") or np.inf)
            q = None if q is None else q / (circuit.number(element, "kvar") or np.inf)
        return p, p if q is None else q

    def _series_of(self, elements: list[str], p_mw: Floats) -> Ints:
        """Return (P or Q, elements): the number of each one's series. Equal ones are one."""
        found: dict[str, list[int]] = {}
        for element, mw in zip(elements, p_mw.tolist(), strict=True):
            if element not in found:
                factors = self._factors(element, mw) or ()
                numbers = [self._series.setdefault(x.tobytes(), len(self._series)) for x in factors]
                found[element] = numbers or [CONSTANT] * 2
        return np.array([found[element] for element in elements], np.int64).T

    def profile(self, grid: Grid, loads: list[str], units: list[str]) -> Profile | None:
        load_p, load_q = self._series_of(loads, grid.loads.s_mva.real).copy()
        generation = self._series_of(units, grid.generators.p_mw)[0].copy()
        if not self._series:
            return None
        # With one series alone, a profile takes it for the loads'.
        columns = [*map(np.frombuffer, self._series), np.ones(self._hours * self._parts)]
        fine = np.transpose(columns).reshape(self._hours, self._parts, -1)
        start = datetime(2024, 1, 1)
        times = tuple((start + timedelta(hours=k)).isoformat() for k in range(self._hours))
        within_hour = fine if self._parts > 1 else None
        return Profile(
            times, fine.mean(axis=1), None, load_p, load_q, generation, True, within_hour
        )
