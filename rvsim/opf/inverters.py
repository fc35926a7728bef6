"""Inverters in the model: the modes of those that are not dispatched, and the capability circle.

A Q(U) curve is a sum of ramps, and a ramp from a to b is (|V - a| - |V - b| + b - a) / 2. Its
corners are rounded, so that it has derivatives. A mode also depends on the inverter's MW. Where
those are a control, the mode is taken at `Dispatch.p_mw`, a power factor with its slope there, and
the solver solves again at the MW that it finds.
"""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HARD, HIGH, LOW
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.layout import Layout
from rvsim.opf.terms import NONE, Functions, Terms, joined, linear, terms

_ROUNDING_PU = 2e-4


class Inverters:
    """The model's terms and rows for inverters."""

    def __init__(self, network: Network, layout: Layout) -> None:
        system, self._table = network.system, network.system.inverter_table
        self._network, self._layout, units = network, layout, self._table.units
        self._bus = network.grid.generators.bus[units]
        self._p = _variables(system.p_units, layout.p_unit, network)[units]
        self._q = _variables(system.q_units, layout.q_unit, network)[units]
        self._q_control = _variables(
            system.q_units, np.arange(len(system.ids))[system.part["q"]], network
        )[units]
        self._ramps = np.nonzero(self._table.q_of_v[:, None] & (self._table.slopes != 0))

    def terms(self) -> Terms:
        """Return the terms: first the corners, constants and slopes that `set_hour` writes."""
        layout, rows = self._layout, self._layout.q_row[self._bus]
        owner = np.tile(self._ramps[0], 2)
        voltage: list = [(layout.vm[self._bus[owner]], 1)]
        knots = np.arange(len(owner), dtype=float)  # distinct, so that each has its own factor
        circled = layout.circled
        per_rating = (self._network.grid.base_mva / self._table.rating_mva[circled]) ** 2
        return joined(
            [
                terms(knots, (rows[owner], NONE), voltage, knot=knots, rounding=_ROUNDING_PU),
                terms(np.ones(len(rows)), (rows, NONE), []),
                linear(1.0, rows, self._p),
                terms(per_rating, (layout.circle_row, NONE), [(self._p[circled], 2)]),
                terms(per_rating, (layout.circle_row, NONE), [(self._q[circled], 2)]),
            ]
        )

    def set_hour(self, hour: Dispatch, functions: Functions, first: int, limits: Floats) -> None:
        """Write an hour's modes into the terms from `first` on, and its circles into `limits`."""
        if len(self._layout.circled):
            self._bound_circles(hour, limits)
        following = (self._q_control == NONE) | np.isnan(hour.setting[self._q_control])
        if following.any():
            self._set_modes(hour, following, functions, first)
        else:
            functions.table.coefficient[
                first : first + 2 * len(self._ramps[0]) + 2 * len(following)
            ] = 0

    def _set_modes(
        self, hour: Dispatch, following: Bools, functions: Functions, first: int
    ) -> None:
        table, base_mva, (owner, ramp) = self._table, self._network.grid.base_mva, self._ramps
        most_mvar = self._network.curve_capability_mvar(hour.p_mw, hour.setting)
        # The capability cuts each ramp short.
        rise_mvar = table.slopes * np.diff(table.knots)
        begins_mvar = (table.first[:, None] + np.cumsum(rise_mvar, axis=1) - rise_mvar)[owner, ramp]
        slope, begin, end = (
            table.slopes[owner, ramp],
            table.knots[owner, ramp],
            table.knots[owner, ramp + 1],
        )
        reach = (np.array([[-1], [1]]) * most_mvar[owner] - begins_mvar) / slope
        knots = np.clip(begin + np.sort(reach, axis=0), begin, end)
        constant_mvar = np.clip(table.first, -most_mvar, most_mvar)
        np.add.at(constant_mvar, owner, slope * (knots[1] - knots[0]) / 2)

        p_mw, per_mw = hour.p_mw[table.units], self._mvar_per_mw(hour, following)
        given = np.concatenate(
            [slope / 2, -slope / 2, constant_mvar - per_mw * p_mw, per_mw * base_mva]
        )
        functions.table.coefficient[first : first + len(given)] = -given / base_mva
        functions.table.factor_knot[functions.knots_of(first + np.arange(knots.size))] = (
            knots.ravel()
        )

    def _mvar_per_mw(self, hour: Dispatch, following: Bools) -> Floats:
        """Return the slope of each power factor mode's Mvar, as the MW fall."""
        table = self._table
        varies = (
            following & ~table.q_of_v & (self._p != NONE) & self._network.live_units[table.units]
        )
        if not varies.any():
            return np.zeros(len(table))
        change_mw = 1e-3 * table.rating_mva
        p_mw = np.maximum(hour.p_mw[table.units], change_mw)
        upper, lower = (
            np.clip(table.wanted_mvar(p, None), -table.capability_mvar(p), table.capability_mvar(p))
            for p in (p_mw, p_mw - change_mw)
        )
        return varies * (upper - lower) / change_mw

    def _bound_circles(self, hour: Dispatch, limits: Floats) -> None:
        """Impose P² + Q² ≤ S² where both may move. MW that exceed the rating leave no Mvar."""
        layout, circled = self._layout, self._layout.circled
        low, high = limits[LOW, HARD], limits[HIGH, HARD]
        p, q = self._p[circled], self._q[circled]
        rating_pu = self._table.rating_mva[circled] / self._network.grid.base_mva
        dispatched = ~np.isnan(hour.setting[self._q_control[circled]]) & (low[p] < high[p])
        beyond = q[dispatched & (high[p] > rating_pu * (1 + 1e-9))]
        low[beyond] = high[beyond] = 0.0
        active = dispatched & ((low[q] != 0) | (high[q] != 0))
        high[layout.quantity(layout.circle_row[active])] = 1.0


def _variables(units: Ints, index: Ints, network: Network) -> Ints:
    """Return `index` by generator, and NONE for those that are not among `units`."""
    found = np.full(len(network.grid.generators), NONE)
    found[units] = index
    return found
