"""Checking power flows, one or many at once, against the table of limits."""

from copy import copy
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import LIMITS, SECURITY, VOLTAGE_PRICE, Limit, Quantities, Violation
from rvsim.flow.margins import NO_MARGINS, Margins, Ranges, demand_pu
from rvsim.grid.network import Network


class Checker:
    """A network's limits as flat arrays, with one element for each limited quantity.

    An optimiser passes its margins and its controls' `ranges`. Without ranges, the limits are
    those that the plant scores. If the margins have cuts, each flow needs its `setting` too.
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
        self.cuts = margins.cuts if SECURITY in rows else None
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

    def with_limits(self, bands: dict[Limit, Floats]) -> "Checker":
        """Return a copy with other limits for these kinds, each shaped (2, elements)."""
        other = copy(self)
        other._limits = other._aim = self._limits.copy()
        for limit in bands.keys() & self.places.keys():
            other._limits[:, self.places[limit]] = bands[limit]
        return other

    def _values(self, flows: Quantities, setting: Floats | None = None) -> Floats:
        values = [limit.values(self._network, flows) for limit in self._present]
        if self.cuts:  # theirs is the table's last row
            assert setting is not None
            values.append(self.cuts.at(flows.vm_pu, setting))
        return np.concatenate(values, -1)

    def excess(self, flows: Quantities) -> Floats:
        """Return how far each quantity is beyond its limits, in per unit; below 0 within them."""
        return _beyond(self._values(flows), self._limits)

    def penalty_pu(self, flows: Quantities, setting: Floats | None = None) -> Floats:
        """Return the price of each flow's broken limits and missed margins.

        It is given as the excess of voltage that the optimal power flow prices the same.
        """
        values = self._values(flows, setting)
        broken, missed = (_beyond(values, band) for band in (self._limits, self._aim))
        broken, missed = (np.where(x > self.tolerance, x, 0.0) for x in (broken, missed))
        penalty = broken * self._price + (missed - broken) * self._margin_price
        return penalty.sum(axis=-1) / VOLTAGE_PRICE

    def violations(self, flow: Quantities) -> list[Violation]:
        """Return what one flow breaks, in the table's order and worst first within each kind."""
        values = self._values(flow)
        excess = _beyond(values, self._limits)
        if not len(over := (excess > self.tolerance).nonzero()[0]):
            return []
        over = over[np.lexsort((-excess[over], self._row[over]))]
        return self._described(over, values[over], excess[over])

    def violations_of_each(self, flows: Quantities) -> list[list[Violation]]:
        """Return the `violations` of many flows, which run along the first axis."""
        values = self._values(flows)
        excess = _beyond(values, self._limits)
        flow, over = (excess > self.tolerance).nonzero()
        over = over[np.lexsort((-excess[flow, over], self._row[over], flow))]
        found = self._described(over, values[flow, over], excess[flow, over]) if len(over) else []
        ends = np.searchsorted(flow, np.arange(len(values) + 1)).tolist()
        return [found[first:stop] for first, stop in pairwise(ends)]

    def _described(self, places: Ints, values: Floats, excess: Floats) -> list[Violation]:
        signed = np.where(values > self._limits[1, places], excess, -excess)
        kinds, names, units = self._labels
        return list(map(Violation, kinds[places], names[places], (signed * units[places]).tolist()))

    @cached_property
    def _labels(self) -> tuple[np.ndarray, np.ndarray, Floats]:
        """By quantity: a violation's kind and place, and its amount for an excess of 1 pu."""
        grid, limits = self._network.grid, [self._kinds[row] for row in self._row.tolist()]
        names = [
            ""
            if k < 0
            else grid.branch_labels[k]
            if limit.on_branches
            else str(grid.buses.number[k])
            for limit, k in zip(limits, self._where.tolist(), strict=True)
        ]
        units = np.array([grid.base_mva if limit.is_power else 1.0 for limit in limits])
        return np.array([limit.kind for limit in limits], object), np.array(names, object), units


def _beyond(values: Floats, band: Floats) -> Floats:
    return np.maximum(band[0] - values, values - band[1])


checker_of = lru_cache(8)(Checker)
