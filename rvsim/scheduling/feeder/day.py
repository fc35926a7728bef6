"""A feeder's hours linearised at one schedule: what others would cost, and a descent from any."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.opf.feeder.linearised import Linearised
from rvsim.scheduling import staircase
from rvsim.scheduling.prices import move_prices_mwh
from rvsim.scheduling.protocol import Request

_SWEEPS = 6
_ENOUGH = 2e-5  # of the objective; penalties are known less well, and count a hundredfold
_LEAST_MOVE_MWH = 1e-7  # so that a free move still needs a reason
# A long feeder's margins cannot all be kept at its peak. At their usual price, on so many nodes,
# each new forecast would be worth more moves, until none was left for a true violation. So a zone
# pays for the square of the share of its margin that it uses, and for all of it the more of these.
_RISK_OF_DEMAND, _RISK_IN_MOVES = 0.1, 10
_BEYOND = 4  # times the margin's mean price


class LinearDay:
    """Prices schedules on `hours`, which were taken at the schedule `origin`.

    If it is `steady`, devices move only before the first hour.
    """

    def __init__(
        self, system: System, request: Request, hours: Linearised, origin: Ints, steady: bool
    ) -> None:
        self.steady = steady
        self.system, self.request, self.hours, self.origin = system, request, hours, origin
        self._origin_values = system.values(origin)
        self.move_mwh = np.maximum(move_prices_mwh(system, request), _LEAST_MOVE_MWH)
        demand_mw = float(np.abs(system.grid.loads.s_mva.real).sum())
        self.risk_mw = max(_RISK_OF_DEMAND * demand_mw, _RISK_IN_MOVES * self.move_mwh.max())
        self._risk_mw_per_pu2 = np.divide(
            np.minimum(self.risk_mw * hours.share, hours.price_mw * hours.margin / 2),  # convex
            hours.margin**2,
            out=np.zeros_like(hours.margin),
            where=hours.margin > 1e-6,
        )
        # A later hour will have a new forecast first, so its limits are no cliff but a steep slope.
        slope_mw = _BEYOND * self._risk_mw_per_pu2 * hours.margin
        later = (slope_mw > 0) & (np.arange(len(origin)) > 0)[:, None]
        self.price_mw = np.where(later, np.minimum(slope_mw, hours.price_mw), hours.price_mw)

    def _state(self, schedule: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the devices' distances from the origin, and the slopes and excesses there."""
        hours, away = self.hours, self.system.values(schedule) - self._origin_values
        slope_mw = hours.slope_mw + np.einsum("hij,hj->hi", hours.curvature_mw, away)
        return away, slope_mw, hours.excess + np.einsum("hdr,hd->hr", hours.by_device, away)

    def _penalty_mw(self, excess: Floats) -> Floats:
        """Return the price of these excesses, whose last axes are hours and limits, by hour."""
        beyond = np.maximum(excess, 0)
        missed = np.minimum(beyond, self.hours.margin)
        broken_mw = (beyond - missed) * self.price_mw
        return (broken_mw + missed * missed * self._risk_mw_per_pu2).sum(axis=-1)

    def penalty_mw(self, schedule: Ints) -> Floats:
        return self._penalty_mw(self._state(schedule)[2])

    def cost_mwh(self, schedule: Ints) -> float:
        """Return the objective, with the penalties and the price of the moves."""
        away, slope_mw, excess = self._state(schedule)
        change_mwh = np.vdot(away, self.hours.slope_mw + slope_mw) / 2
        moves_mwh = self.request.allowance.charges(schedule).sum(axis=0) @ self.move_mwh
        hourly_mw = self.hours.objective_mw[:, 0] + self._penalty_mw(excess)
        return float(hourly_mw.sum() + change_mwh + moves_mwh)

    def is_worth(self, schedule: Ints) -> bool:
        """Return whether a schedule promises enough, against the origin, to be solved in full."""
        gain_mwh = self.cost_mwh(self.origin) - self.cost_mwh(schedule)
        size_mwh = np.abs(self.hours.objective_mw).sum() + 100 * self.penalty_mw(self.origin).sum()
        return bool(gain_mwh > _ENOUGH * size_mwh)

    def descended(self, schedule: Ints) -> Ints:
        """Give one device after another its cheapest staircase, until none changes."""
        schedule, count, unchanged = schedule.copy(), schedule.shape[1], 0
        for turn in range(_SWEEPS * count):
            found = self._cheapest(schedule, device := turn % count)
            unchanged = unchanged + 1 if (found == schedule[:, device]).all() else 1
            schedule[:, device] = found
            if unchanged >= count:
                break
        return schedule

    def _cheapest(self, schedule: Ints, device: int) -> Ints:
        hours, steps = self.hours, self.system.devices[device].steps
        away, slope_mw, excess = self._state(schedule)
        moves = steps.values[:, None] - self._origin_values[:, device] - away[:, device]
        cost = self._penalty_mw(excess + moves[:, :, None] * hours.by_device[:, device])
        cost += moves * (slope_mw[:, device] + moves * hours.curvature_mw[:, device, device] / 2)
        allowance, price = self.request.allowance, self.move_mwh[device]
        by_hour = cost.sum(axis=1)[None] if self.steady else cost.T
        return staircase.cheapest(by_hour, steps.first, allowance, device, price)
