"""Branch ratings in the model: which of them it holds, and the overloads that it does not chase."""

from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.limits import LOADING_TOLERANCE
from rvsim.flow.margins import Margins
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import loading
from rvsim.grid.injections import at_factor
from rvsim.opf.layout import OBJECTIVE_ROWS, Layout
from rvsim.opf.problem import SMALL_BUSES, LastingOverloads, OpfStart

_NEAR, _NEAR_IN_FILE = 0.85, 0.6  # loadings: in a solution, and in the grid as its file has it
# Lasting overloads are priced so that removing all their excess would be worth this share of the
# loss. The excess is of loading², and counts as no less than `_LEAST_EXCESS`.
_LOSS_SHARE, _LEAST_EXCESS = 0.02, 0.5


class NearRatings:
    """Chooses the ratings that a model holds. With all of them, a solve takes twice as long.

    Masks are by rated branch. A start tells which ratings its own model held, by their multipliers,
    so the choice depends on the problem alone.
    """

    def __init__(self, flow: PowerFlow, layout: Layout) -> None:
        self._flow, self._network, self._layout = flow, flow.network, layout
        # A tie's current cannot be told from its voltages.
        self._always = np.isin(layout.rated, layout.ties) | (flow.network.size <= SMALL_BUSES)

    def held_by(self, start: OpfStart | None) -> Bools:
        if start is None or self._always.all():
            return self._always
        return self._always | start.row_duals[self._layout.loading_row - OBJECTIVE_ROWS].any(axis=0)

    def widened(self, held: Bools, x: Floats, setting: Floats, margins: Margins) -> Bools | None:
        """Return the ratings to hold if one that is not `held` lacks its margin, or else None."""
        if held.all():
            return None
        share = np.where(held, 0.0, self._loading(x, setting))
        beyond = share > margins.loading_aim(self._layout.rated)
        # With those that are likely to come near, most hours can share one model.
        return held | (share > _NEAR) | self._likely if beyond.any() else None

    @cached_property
    def _likely(self) -> Bools:
        network = self._network
        flow = self._flow.solve(at_factor(network.grid), network.system.initial)
        return loading(network, flow)[network.rated] > _NEAR_IN_FILE

    def _loading(self, x: Floats, setting: Floats) -> Floats:
        network, layout, k = self._network, self._layout, self._layout.rated
        branches, v_pu = network.grid.branches, x[layout.vm] * np.exp(1j * x[layout.va])
        ends_pu = v_pu[[branches.from_bus[k], branches.to_bus[k]]]
        y_pu = network.admittances(setting).branch_pu[:, k]
        y_pu[::3] += network.outer_pu[:, k]
        carried_pu = np.abs((y_pu.reshape(2, 2, -1) * ends_pu).sum(axis=1))
        carried_pu *= np.where(branches.rated_by_current[k], 1.0, np.abs(ends_pu))
        return (carried_pu * network.grid.base_mva / branches.ratings_mva[:, k]).max(axis=0)


def left_overloaded(
    layout: Layout, values: Floats, known: LastingOverloads | None, loss_cost_mw: float
) -> LastingOverloads | None:
    """Return `known` with the other overloads in these rows' `values`, or None if there is none."""
    squared = (values[layout.loading_row] / layout.loading_scale).max(axis=0)
    new = squared > (1 + LOADING_TOLERANCE) ** 2
    if known is not None:
        new &= ~np.isin(layout.rated, known.branches)
    if not new.any():
        return None
    branches, least = layout.rated[new], np.sqrt(squared[new])
    if known is not None:
        branches, least = np.append(known.branches, branches), np.append(known.loading, least)
    excess = float(np.maximum(least**2 - 1, _LEAST_EXCESS).sum())
    return LastingOverloads(branches, least, _LOSS_SHARE * abs(loss_cost_mw) / excess)
