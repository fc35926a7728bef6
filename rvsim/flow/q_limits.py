"""Generators' reactive limits: sharing a bus's output among its units."""

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.grid.network import Network


class Sharing:
    """Splits a bus's output among its regulating units.

    Each gives the same fraction of its Mvar range, as in MATPOWER. Where a range is unbounded,
    the bounded units stay nearest to zero and the others share the rest. The slack units of a
    bus share its MW evenly, unless the slack is shared.
    """

    def __init__(self, network: Network) -> None:
        units = network.grid.generators
        self._bus, self._network = units.bus, network
        self._limits_move = bool(network.q_limit_terms_mvar.any() or network.grid.q_curves)
        self._q_split = self._split(units.q_min_mvar, units.q_max_mvar)
        self._p_share = self._shares(network.slack_units.astype(float))

    def _split(self, low_mvar: Floats, high_mvar: Floats) -> tuple[Floats, Floats]:
        """Return a and b, by unit, such that it gives a + b times its bus's Mvar."""
        network, on, bus = self._network, self._network.regulating, self._bus
        unbounded = on & ~(np.isfinite(low_mvar) & np.isfinite(high_mvar))
        beside_unbounded = network.by_bus(unbounded)[bus] > 0
        floor_mvar = np.where(beside_unbounded, np.clip(0, low_mvar, high_mvar), low_mvar)
        floor_mvar = np.where(on, floor_mvar, 0.0)
        span = np.where(on & ~beside_unbounded, high_mvar - floor_mvar, unbounded)
        share = self._shares(np.where(network.by_bus(span)[bus] > 0, span, on))
        return floor_mvar - share * network.by_bus(floor_mvar)[bus], share

    def _shares(self, weight: Floats) -> Floats:
        total = self._network.by_bus(weight)[self._bus]
        return weight / np.where(total > 0, total, 1)

    def by_unit(
        self, p_mw: Floats, q_mvar: Floats, output_mva: Complexes, v_pu: Complexes
    ) -> tuple[Floats, Floats]:
        """Add `output_mva`, what each bus gave beyond its dispatch, to the units' dispatch."""
        (offset_mvar, share), own_mva = self._q_split, output_mva[self._bus]
        if balance := self._network.balance:
            p_mw = balance.given_mw(p_mw, output_mva.real)
        else:
            p_mw = p_mw + self._p_share * own_mva.real
        if self._limits_move:
            grid = self._network.grid
            scale = np.nan_to_num(np.abs(v_pu[self._bus]), nan=1.0) ** grid.limit_exponent
            offset_mvar, share = self._split(*grid.capability.at(p_mw) * scale)
        return p_mw, q_mvar + offset_mvar + share * own_mva.imag
