"""The least reactive power that a grid lacks, or has in excess, to keep its voltage limits.

It is the optimal power flow with each bus's power balance made elastic. A bus may also be short of
MW, at a far higher price, so that a load beyond what the grid can carry has an answer too.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Complexes, Ints
from rvsim.flow.margins import demand_pu
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.system import System
from rvsim.numerics.barrier import HARD, PRICE
from rvsim.opf.bounds import LIMIT, MARGIN
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.model import Instance, Model, Shape
from rvsim.opf.problem import Problem, Solution, SolverName
from rvsim.opf.solver import Opf
from rvsim.opf.starts import flow_start

# Prices, with a Mvar at 1. The last two only choose among the settings that need none.
_MW_PRICE, _LOSS_PRICE, _OFF_CENTRE_PRICE = 30.0, 1e-3, 1e-2
_UNBOUNDED = np.array([[-np.inf], [np.inf]])


class Compensation(NamedTuple):
    """The least that must be injected for the voltage limits, and the setting that goes with it."""

    added_mva: Complexes  # by bus
    v_pu: Complexes  # with it. One that is held beyond its limits stays there.
    solution: Solution


def voltage_limits_only(system: System) -> System:
    """Return the system without its prices, ratings and the infeed's band."""
    return replace(
        system, objective=None, branch_limits=False, infeed_q_mvar=None, free_power=False
    )


class _ElasticModel(Model):
    """The model with a price on each bus's mismatch, and with no range on the slacks' Mvar."""

    def load(self, problem: Problem, hour: Dispatch, at_limit: Ints | None = None) -> Instance:
        instance, network, layout = super().load(problem, hour, at_limit), self.network, self.layout
        limits, buses, watched = instance.limits, network.grid.buses, layout.watched
        self.rows = layout.quantity(np.array([layout.p_row, layout.q_row])[:, network.live])
        self.scheduled_pu = limits[0, HARD, self.rows]
        for rows, price in zip(self.rows, (_MW_PRICE, 1.0), strict=True):
            limits[:2, LIMIT, rows] = limits[:2, HARD, rows]
            limits[:2, HARD, rows], limits[PRICE, LIMIT, rows] = _UNBOUNDED, price * self.scale
        limits[:2, LIMIT, self.plants.output[:, self.plants.of_slack].ravel()] = _UNBOUNDED
        # A setting in the middle of the limits is likely to keep those of other hours too.
        free = watched[limits[0, HARD, layout.vm[watched]] < limits[1, HARD, layout.vm[watched]]]
        low, high = np.clip([buses.vm_min_pu[free], buses.vm_max_pu[free]], 0.5, 1.5)
        limits[:2, MARGIN, layout.vm[free]] = (2 * low + high) / 3, (low + 2 * high) / 3
        price = _OFF_CENTRE_PRICE * demand_pu(network) / max(len(free), 1)
        limits[PRICE, MARGIN, layout.vm[free]] = price * self.scale
        return instance._replace(weights=_LOSS_PRICE * instance.weights)


class ShortfallOpf(Opf):
    """Finds the least compensation on one network of a `voltage_limits_only` system."""

    def __init__(self, flow: PowerFlow, solver: SolverName = "auto") -> None:
        super().__init__(flow, solver)
        self._elastic = lru_cache(2)(lambda shape: _ElasticModel(flow.network, shape))

    def least(self, problem: Problem) -> Compensation | None:
        """Return a local optimum, or None if the solvers prove none."""
        network, model = self.network, self._elastic(Shape.of(problem))
        if (found := self._with_switching(problem, model)) is None:
            return None
        sign = np.sign(found.quantities[model.rows] - model.scheduled_pu)
        added_mva = np.zeros(network.size, complex)
        added_mva[network.live] = [1, 1j] @ (sign * found.excess[LIMIT, model.rows])
        v_pu = flow_start(model.layout, found.quantities).v_pu
        added_mva *= network.grid.base_mva
        return Compensation(added_mva, v_pu, found.solution)
