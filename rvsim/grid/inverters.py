"""Inverters: static generators whose Mvar follows a grid code's rule, within their rating."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Bools, Floats, Ints

InverterMode = Literal["power_factor", "power_factor_of_p", "q_of_v"]


@dataclass(frozen=True)
class Inverter:
    """An inverter follows its mode unless a `q` control that is not NaN dispatches it.

    A positive power factor gives Mvar, and a negative one absorbs. A `curve` is straight between
    its points, whose first values must rise, and flat beyond them. It maps MW over the rating to
    the power factor (`power_factor_of_p`), or the voltage in pu to Mvar over the rating (`q_of_v`).
    """

    unit: int  # the index of a generator that does not regulate
    rating_mva: float
    mode: InverterMode = "power_factor"
    power_factor: float = 1.0
    curve: tuple[tuple[float, float], ...] = ()
    clips_mw: bool = False  # at its rating. Every scenario sets it; some stored runs lack it.
    # Only a feeder's InvControl gives these two.
    of_capability: bool = False  # Q(U) is a share of the Mvar that the MW leave, not of the rating
    mw_curve: tuple[tuple[float, float], ...] = ()  # volt-watt: pu to the most MW over the rating


class InverterTable:
    """Inverters as arrays. Every argument and result is by inverter.

    A curve is y(x) = `first` + Σ_k `slopes`[k] (clip(x, `knots`[k], `knots`[k + 1]) - `knots`[k]).
    For Q(U), y is in Mvar. For a power factor it is ±(1 - cos φ), which passes through unity.
    """

    def __init__(self, inverters: Sequence[Inverter]) -> None:
        self.units: Ints = np.array([inverter.unit for inverter in inverters], np.int64)
        self.rating_mva: Floats = np.array([inverter.rating_mva for inverter in inverters], float)
        self.q_of_v: Bools = np.array([inverter.mode == "q_of_v" for inverter in inverters], bool)
        self._of_capability = np.flatnonzero([inverter.of_capability for inverter in inverters])
        self.mw_curves = {
            k: np.transpose(i.mw_curve) for k, i in enumerate(inverters) if i.mw_curve
        }
        curves = [_points(inverter) for inverter in inverters]
        width = max(map(len, curves), default=1)
        padded = [curve + curve[-1:] * (width - len(curve)) for curve in curves]
        x, y = np.array(padded, float).reshape(-1, width, 2).transpose(2, 0, 1)
        self.knots: Floats = x.copy()
        self.first: Floats = y[:, 0].copy()
        self.slopes: Floats = np.diff(y) / np.where(np.diff(x) > 0, np.diff(x), 1)

    def __len__(self) -> int:
        return len(self.units)

    def capability_mvar(self, p_mw: Floats) -> Floats:
        """Return √(S² - P²): the most Mvar that each can give or absorb."""
        return np.sqrt(np.maximum(self.rating_mva**2 - p_mw**2, 0.0))

    def wanted_mvar(self, p_mw: Floats, vm_pu: Floats | None) -> Floats:
        """Return what each mode asks for, whatever the capability. With no voltages, Q(U) is 0."""
        y = self._curves(np.abs(p_mw) / self.rating_mva)
        cosine = 1 - np.abs(np.where(self.q_of_v, 0.0, y))
        q_mvar = np.sign(y) * np.abs(p_mw) * np.sqrt(1 - cosine**2) / cosine
        if vm_pu is None:
            return q_mvar
        q_mvar = np.where(self.q_of_v, self._curves(vm_pu), q_mvar)
        if len(shared := self._of_capability):
            q_mvar[shared] *= (self.capability_mvar(p_mw) / self.rating_mva)[shared]
        return q_mvar

    def most_mw(self, vm_pu: Floats) -> Floats:
        """Return what each volt-watt curve lets through; inf where there is none."""
        shares = np.full(len(self), np.inf)
        for k, (knots_pu, values) in self.mw_curves.items():
            shares[k] = max(np.interp(vm_pu[k], knots_pu, values), 0)
        return shares * self.rating_mva

    def _curves(self, x: Floats) -> Floats:
        low, high = self.knots[:, :-1], self.knots[:, 1:]
        return self.first + (self.slopes * (np.clip(x[:, None], low, high) - low)).sum(axis=1)


def _points(inverter: Inverter) -> list[tuple[float, float]]:
    if inverter.mode == "q_of_v":
        return [(vm_pu, share * inverter.rating_mva) for vm_pu, share in inverter.curve]
    curve = ((0.0, inverter.power_factor),) if inverter.mode == "power_factor" else inverter.curve
    return [(share, float(np.sign(factor)) - factor) for share, factor in curve]
