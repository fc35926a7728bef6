"""The refined variant's step limits.

Loss is quadratic in reactive flows, and nearly linear in the level of all voltages together. So
the tight limits are on reactive power and taps, each with its own, and voltages have room to rise.
"""

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.system import System
from rvsim.methods.linear_lp.iterate import SlpIterate

_TAP, _REACTIVE, _FOLLOWING_VOLTAGE = 0.7, 0.15, 1.5  # in steps
_ON_TURNING, _ON_PERSISTING, _NARROWEST, _WIDEST = 0.7, 1.5, 0.05, 4.0
_MOMENTUM = 0.3


class StepLimits:
    """How far each variable may move in one linear program."""

    def __init__(self, system: System, step_pu: float, decay: float) -> None:
        self._first_pu, self._decay = step_pu, decay
        self.step_pu, self._size = step_pu, len(system.grid.buses)
        reactive = max(_REACTIVE, 10 * _REACTIVE / np.sqrt(self._size))  # small grids are soft
        shares = {"tap": _TAP, "p": 1.0}
        self._share = np.array([shares.get(kind, reactive) for kind in system.kinds])
        self._own = np.ones(len(system.ids))
        self._last = self._trend = np.zeros(self._size + len(system.ids))

    def drift(self, point: SlpIterate) -> Floats:
        """Return the centre of the next step: a little further in the direction taken so far."""
        return np.clip(_MOMENTUM * self._trend, point.low - point.value, point.high - point.value)

    def box(self, point: SlpIterate, centre: Floats) -> Floats:
        """Return the least and the most change of each variable."""
        voltages = np.where(point.free[: self._size], 1.0, _FOLLOWING_VOLTAGE)
        reach = self.step_pu * point.stiffness * np.append(voltages, self._share * self._own)
        return np.array([centre - reach, centre + reach])

    def taken(self, change: Floats, delivered: float) -> None:
        """Adapt to an accepted step that `delivered` this share of its expected gain.

        A control that reverses has overshot, so its own limit narrows.
        """
        agreement = (change * self._last)[self._size :]
        factor = np.select([agreement < 0, agreement > 0], [_ON_TURNING, _ON_PERSISTING], 1.0)
        self._own = np.clip(self._own * factor, _NARROWEST, _WIDEST)
        self._last, self._trend = change, (self._trend + change) / 2
        if delivered < 0.5:
            self.step_pu *= self._decay
        elif delivered > 0.9:
            self.step_pu = min(self.step_pu / self._decay, self._first_pu)

    def refused(self) -> None:
        self.step_pu *= self._decay ** (1 if self._trend.any() else 2)
        self._trend = np.zeros(len(self._trend))
