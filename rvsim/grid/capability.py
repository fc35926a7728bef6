"""Generators' capability curves: Mvar limits that depend on a unit's MW."""

import numpy as np

from rvsim.arrays import Floats, Ints

# Points (MW, least Mvar, most Mvar), by rising MW. The curve is straight between them and flat
# beyond. The unit's own `q_min_mvar` and `q_max_mvar` hold too.
QCurve = tuple[tuple[float, float, float], ...]

_STEP_WIDTH = 1e-4  # of a curve's span of MW, for two points at the same MW


class Capability:
    """Each generator's lower and upper Mvar limit, shaped (2, generators), at given MW."""

    def __init__(self, fixed_mvar: Floats, curves: dict[int, QCurve]) -> None:
        self.units: Ints = np.array(sorted(curves), np.int64)  # those that have a curve
        points = [_within(curves[unit], fixed_mvar[:, unit]) for unit in self.units.tolist()]
        width = max((one.shape[1] for one in points), default=1)
        padded = [np.pad(one, ((0, 0), (0, width - one.shape[1])), "edge") for one in points]
        table = np.reshape(padded, (-1, 3, width)).transpose(1, 0, 2)
        self.knots_mw: Floats = table[0]  # (curves, points)
        self._knots_mvar, run_mw = table[1:], np.diff(table[0])
        self.slopes: Floats = np.diff(table[1:]) / np.where(run_mw > 0, run_mw, 1)
        self.widest_mvar: Floats = fixed_mvar.astype(float)
        self.widest_mvar[:, self.units] = table[1].min(axis=1), table[2].max(axis=1)

    def at(self, p_mw: Floats) -> Floats:
        limits_mvar, low, high = (
            self.widest_mvar.copy(),
            self.knots_mw[:, :-1],
            self.knots_mw[:, 1:],
        )
        run_mw = np.clip(p_mw[self.units, None], low, high) - low
        limits_mvar[:, self.units] = self._knots_mvar[..., 0] + (self.slopes * run_mw).sum(axis=2)
        return limits_mvar

    def over(self, low_mw: Floats, high_mw: Floats) -> Floats:
        """Return the widest limits that each unit has anywhere in a range of its MW."""
        p_mw, found = np.zeros(len(low_mw)), []
        for knot_mw in self.knots_mw.T:
            p_mw[self.units] = knot_mw
            found.append(self.at(np.clip(p_mw, low_mw, high_mw)))
        return np.array([np.min(found, axis=0)[0], np.max(found, axis=0)[1]])


def _within(curve: QCurve, fixed_mvar: Floats) -> Floats:
    """Return a curve's three rows, cut to the fixed limits, with a point at each new corner."""
    p_mw, *sides = np.array(curve, float).T
    for n in range(1, len(p_mw)):
        p_mw[n] = max(p_mw[n], p_mw[n - 1] + _STEP_WIDTH * (np.ptp(p_mw) or 1))
    gaps = [side - limit for side in sides for limit in fixed_mvar[np.isfinite(fixed_mvar)]]
    knots_mw = [p_mw]
    for gap in [*gaps, sides[1] - sides[0]]:
        k = np.flatnonzero(gap[:-1] * gap[1:] < 0)
        knots_mw.append(p_mw[k] + np.diff(p_mw)[k] * gap[k] / (gap[k] - gap[k + 1]))
    at_mw = np.unique(np.concatenate(knots_mw))
    low, high = (np.clip(np.interp(at_mw, p_mw, side), *fixed_mvar) for side in sides)
    middle = (low + high) / 2  # where the two sides have crossed
    return np.array([at_mw, np.minimum(low, middle), np.maximum(high, middle)])
