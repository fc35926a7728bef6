"""Checking power flows, one or many at once, against the table of limits."""

from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import LIMITS, VOLTAGE_PRICE, Limit, Quantities, Violation
from rvsim.flow.margins import NO_MARGINS, Margins, Ranges, demand_pu
from rvsim.grid.network import Network


class Checker:
    """A network's limits as flat arrays, with one element for each limited quantity.

    An optimiser passes its margins and its controls' `ranges`. Without ranges, the limits are
    those that the plant scores.
    """

    def __init__(
        self,
        network: Network,
        limits: tuple[Limit, ...] = LIMITS,
        margins: Margins = NO_MARGINS,
        ranges: Ranges | None = None,
    ) -> None:
        found = {limit: limit.bands(network, margins, ranges) for limit in limits}
        rows = {limit: row for limit, row in found.items() if row.scored or ranges is not None}
        counts = [len(row.where) for row in rows.values()]

        def spread(by_row: list[Floats | float]) -> Floats:
            return np.concatenate([np.full(n, x) for x, n in zip(by_row, counts, strict=True)])

        self._network, self._kinds = network, tuple(rows)
        self._present = [k for k, row in rows.items() if len(row.where)] or self._kinds
        self._row = np.repeat(np.arange(len(rows)), counts)
        self._where = np.concatenate([row.where for row in rows.values()])
        self._limits = np.hstack([row.limits for row in rows.values()])
        self._aim = np.hstack([row.aim for row in rows.values()])
        self._price = spread([row.price for row in rows.values()])
        self._margin_price = spread([row.margin_price for row in rows.values()])
        self.tolerance = spread([row.tolerance for row in rows.values()])
        # An excess of this is 100 %: of nominal voltage, of a rating or of the demand.
        self.nominal = spread([demand_pu(network) if limit.is_power else 1.0 for limit in rows])
        self.places = {limit: np.flatnonzero(self._row == k) for k, limit in enumerate(rows)}

    def _values(self, flows: Quantities) -> Floats:
        return np.concatenate([limit.values(self._network, flows) for limit in self._present], -1)

    def excess(self, flows: Quantities) -> Floats:
        """Return how far each quantity is beyond its limits, in per unit; below 0 within them."""
        return _beyond(self._values(flows), self._limits)

    def penalty_pu(self, flows: Quantities) -> Floats:
        """Return the price of each flow's broken limits and missed margins.

        It is given as the excess of voltage that the optimal power flow prices the same.
        """
        values = self._values(flows)
        broken, missed = (_beyond(values, band) for band in (self._limits, self._aim))
        broken, missed = (np.where(x > self.tolerance, x, 0.0) for x in (broken, missed))
        penalty = broken * self._price + (missed - broken) * self._margin_price
        return penalty.sum(axis=-1) / VOLTAGE_PRICE

    def violations(self, flow: Quantities) -> list[Violation]:
        """Return what one flow breaks, in the table's order and worst first within each kind."""
        values, grid, found = self._values(flow), self._network.grid, list[Violation]()
        excess = _beyond(values, self._limits)
        if not len(over := (excess > self.tolerance).nonzero()[0]):
            return found
        over = over[np.lexsort((-excess[over], self._row[over]))]
        signed = np.where(values[over] > self._limits[1, over], excess[over], -excess[over])
        rows, places = self._row[over].tolist(), self._where[over].tolist()
        for row, place, pu in zip(rows, places, signed.tolist(), strict=True):
            limit = self._kinds[row]
            names = grid.branch_labels if limit.on_branches else grid.buses.number
            amount = pu * grid.base_mva if limit.is_power else pu
            found.append(Violation(limit.kind, "" if place < 0 else str(names[place]), amount))
        return found


def _beyond(values: Floats, band: Floats) -> Floats:
    return np.maximum(band[0] - values, values - band[1])


checker_of = lru_cache(8)(Checker)
