"""`OutageCuts` in the model: a linear row for each, with the table's prices for passing it."""

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.limits import SECURITY
from rvsim.flow.margins import Margins
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.network import Network
from rvsim.numerics.barrier import PRICE
from rvsim.opf.bounds import LIMIT, MARGIN
from rvsim.opf.layout import Layout
from rvsim.opf.terms import Terms, linear


def pattern_of(cuts: OutageCuts | None) -> bytes:
    """Return the row and the column of each of the cuts' terms."""
    if not cuts:
        return b""
    return np.array(
        [np.nonzero(cuts.slopes)[0], cuts.columns[cuts.slopes != 0]], np.int64
    ).tobytes()


def rows_in(pattern: bytes) -> int:
    return int(_entries(pattern)[0].max(initial=-1)) + 1


def _entries(pattern: bytes) -> Ints:
    return np.frombuffer(pattern, np.int64).reshape(2, -1)


class SecurityRows:
    """The terms and bounds of cuts with one pattern."""

    def __init__(self, network: Network, layout: Layout, pattern: bytes) -> None:
        self._network, self._layout = network, layout
        self._cut, column = _entries(pattern)
        self._variable = np.append(layout.vm, layout.control)[column]
        self._scale = np.append(np.ones(network.size), layout.scale)[column]
        self._shift = np.append(np.zeros(network.size), layout.shift)[column]

    def terms(self) -> Terms:
        return linear(1.0, self._layout.security_row[self._cut], self._variable)

    def set_hour(self, margins: Margins, coefficient: Complexes, limits: Floats) -> None:
        """Write the slopes into the last terms, and the rows' bounds into `limits`."""
        cuts = margins.cuts
        assert cuts
        used = cuts.slopes != 0
        coefficient[-len(self._cut) :] = slopes = cuts.slopes[used].astype(float) / self._scale
        at_anchors = slopes * (cuts.anchors[used] * self._scale + self._shift)
        offset_pu = np.bincount(self._cut, at_anchors) - cuts.vm_pu
        bands = SECURITY.bands(self._network, margins, None)
        rows = self._layout.quantity(self._layout.security_row)
        limits[:2, LIMIT, rows] = bands.limits + offset_pu
        limits[:2, MARGIN, rows] = bands.aim + offset_pu
        limits[PRICE, LIMIT, rows] = 100 * (bands.price - bands.margin_price)  # tiers add up
        limits[PRICE, MARGIN, rows] = 100 * bands.margin_price


def carried_duals(cuts: OutageCuts, earlier: Floats | None) -> Floats:
    """Return the cuts' multipliers from `OpfStart.security_duals`, which may be of others."""
    if earlier is None:
        return np.zeros(len(cuts))
    pairs, duals = earlier
    if np.array_equal(pairs, cuts.pairs):
        return duals
    same = cuts.pairs[:, None] == pairs
    return same / np.maximum(same.sum(axis=0), 1) @ duals
