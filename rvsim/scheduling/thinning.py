"""Settings that do nearly what a wanted one does, with fewer orders to its set points."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.limits import LOADING
from rvsim.scheduling.nudging import improved, repaired
from rvsim.scheduling.ramp import Bounds, hour_bounds
from rvsim.scheduling.slopes import with_outputs
from rvsim.scheduling.stretch import SIDES, Held, Stretch

LEEWAY = 0.2  # of a margin: what a repair may leave missing
# How much worse a limit may get that the wanted setting breaks too, as a share of its nominal size.
_WORSE, _WORSE_LOADING = 5e-4, 0.01
_REPAIRS, _IMPROVEMENTS = 3, 6
_FINE_REPAIRS = 2  # with new slopes and orders of any size, before all the small ones are given
_KEPT_SHARES = (0.0, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # of each kind's orders, the largest first
_PRUNED_BUS_HOURS, _LEAST_PRUNED_HOURS = 250_000, 16


class Thinning:
    """Leaves set points as they stand, where a stretch's limits then hold as well as when `wanted`.

    It widens the stretch's limits to take in what `wanted` breaks.
    """

    def __init__(self, stretch: Stretch, wanted: Held) -> None:
        self.stretch, self._system = stretch, stretch.system
        self._standing = stretch.request.setting
        self.wanted = stretch.excusing(wanted, list(self._excused(wanted)))

    @cached_property
    def _from(self) -> Floats:
        """The standing setting, with the Mvar that a unit gives where it follows its own mode."""
        stretch, wanted = self.stretch, self.wanted.setting
        if not (modes := np.isnan(self._standing) & self.orders(wanted)).any():
            return self._standing
        outputs = with_outputs(stretch, stretch.at(np.where(modes, np.nan, wanted)))
        return np.where(modes, outputs, self._standing)

    def _excused(self, wanted: Held) -> Iterator[Floats]:
        for limits, values in zip(self.stretch.limits, wanted.values, strict=True):
            worse = _WORSE * limits.nominal
            worse[limits.places[LOADING]] = _WORSE_LOADING
            broken = limits.beyond(values)[1] > limits.tolerance
            yield values + worse * (SIDES * broken).sum(axis=0)

    def orders(self, setting: Floats) -> Bools:
        return self._system.orders(self._standing, setting)

    def keeps(self, held: Held, leeway: float = LEEWAY) -> Bools:
        """Return, by hour, whether the limits hold, and the margins but for the share `leeway`."""
        kept = [flow.converged for flow in held.flows]
        for k, limits in enumerate(self.stretch.limits):
            aim, limit = limits.beyond(held.values[k])
            missed = (1 - leeway) * aim + leeway * limit > limits.tolerance / 2
            kept[k] &= not (missed & limits.prices_mw.any(axis=0)).any()
        return np.array(kept)

    def holds(self, held: Held) -> bool:
        """Return whether it `keeps` the limits in every hour that has a solution when `wanted`."""
        return bool((self.keeps(held) | ~self.keeps(self.wanted)).all())

    def without_small(self, setting: Floats) -> Floats:
        """Return the setting without the changes that are below their dead bands."""
        return np.where(self._small(setting), self._standing, setting)

    def _small(self, setting: Floats) -> Bools:
        return np.abs(setting - self._from) < self._system.dead_bands

    def dead_banded(self) -> Held:
        """Return the wanted setting without its small orders, but for those that a limit needs."""
        setting = self.without_small(self.wanted.setting)
        held, any_size = self.mended(setting), np.zeros(len(setting))
        for _ in range(_FINE_REPAIRS):
            if not self.holds(held):
                bounds = self._bounds(held.setting)
                held = repaired(self.stretch, held, bounds, _REPAIRS, any_size, self.holds)
        return held if self.holds(held) else self.wanted

    def mended(self, setting: Floats) -> Held:
        """Return a setting's result after the few orders that its limits need."""
        if np.array_equal(setting, self.wanted.setting, equal_nan=True):
            return self.wanted
        held = self.stretch.at(setting)
        if held.penalty_mwh <= self.wanted.penalty_mwh:
            return held
        least, bounds = self._system.dead_bands, self._bounds(setting)
        return repaired(self.stretch, held, bounds, _REPAIRS, least, self.holds)

    def _bounds(self, setting: Floats) -> Bounds:
        """Return the set points' ranges. One that is ordered stays beyond its dead band."""
        system, stretch = self._system, self.stretch
        bands = system.dead_bands * (1 + 1e-9)  # so that rounding leaves no order short
        low, high = system.bounds_at(
            stretch.hours[0].injections, *hour_bounds(system, stretch.request, 0)
        )
        way = np.sign(setting - self._from) * self.orders(setting)
        low = np.where(way > 0, np.maximum(low, self._from + bands), low)
        high = np.where(way < 0, np.minimum(high, self._from - bands), high)
        ranges = np.array([np.fmin(low, setting), np.fmax(high, setting)])
        ranges = np.where(system.is_set_point & self._movable(setting), ranges, setting)
        return ranges[0], ranges[1]

    def _movable(self, setting: Floats) -> Bools:
        follows_mode = np.isnan(setting) & np.isnan(self.wanted.setting)
        return ~(self.stretch.request.held | follows_mode)

    def _by_size(self, setting: Floats, kind: str) -> list[int]:
        """Return the controls of a kind that are ordered, the largest change first."""
        ordered = np.arange(len(setting))[self._system.part[kind]]
        ordered = ordered[self.orders(setting)[ordered]]
        return ordered[np.argsort(-np.abs(setting - self._from)[ordered], kind="stable")].tolist()

    def sparser(self, setting: Floats) -> list[Held]:
        """Return settings that keep the limits with only the largest of these orders, or none."""
        kinds, settings = [self._by_size(setting, kind) for kind in ("vm", "q")], {}
        for share in _KEPT_SHARES:
            dropped = [k for own in kinds for k in own[int(np.ceil(share * len(own))) :]]
            settings[len(dropped)] = fewer = setting.copy()
            fewer[dropped] = self._standing[dropped]
        return self.options(settings.values())

    def options(self, settings: Iterable[Floats]) -> list[Held]:
        """Return those settings, as they are or mended, that keep the limits and the dead bands."""
        found = [way(setting) for setting in settings for way in (self.stretch.at, self.mended)]
        return [
            held
            for held in dict.fromkeys(found)
            if self.holds(held)
            and not (self._small(held.setting) & self.orders(held.setting)).any()
        ]

    def pruned(self, held: Held, price_mwh: float) -> Held:
        """Take back, one at a time, each order that saves less than its price over the stretch."""
        size = len(self._system.grid.buses) * max(len(self.stretch.hours), _LEAST_PRUNED_HOURS)
        ordered = [*self._by_size(held.setting, "vm"), *self._by_size(held.setting, "q")]
        for control in ordered[::-1][: _PRUNED_BUS_HOURS // size]:
            setting = held.setting.copy()
            setting[control] = self._standing[control]
            tried = self.stretch.at(setting)
            if tried.penalty_mwh <= held.penalty_mwh and self.holds(tried):
                held = tried if tried.objective_mwh < held.objective_mwh + price_mwh else held
        return held

    def retuned(self, held: Held) -> Held:
        """Return the setting with better values for the orders that it has, and no more orders."""
        bounds = np.where(self.orders(held.setting), self._bounds(held.setting), held.setting)
        better = improved(self.stretch, held, (bounds[0], bounds[1]), _IMPROVEMENTS)
        return better if self.holds(better) else held
