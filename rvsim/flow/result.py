"""A power flow's result, and the limits that it violates."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Protocol

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.checker import checker_of
from rvsim.flow.limits import LIMITS, Limit, Quantities, Violation
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

Status = Literal["ok", "violation", "failed"]


@dataclass(frozen=True, eq=False)
class FlowStart:
    """A warm start. It travels with its task, so results do not depend on the worker."""

    v_pu: Complexes
    at_limit: Ints


@dataclass(frozen=True, eq=False)
class Flow:
    """A power flow's result. With no solution, every figure is NaN and `reason` says why."""

    converged: bool
    v_pu: Complexes  # NaN at a bus that is not supplied
    at_limit: Ints  # by bus: +1 at its upper reactive limit, -1 at its lower, else 0
    gen_p_mw: Floats
    gen_q_mvar: Floats
    s_from_mva: Complexes  # into the branch at each end
    s_to_mva: Complexes
    loss_mw: float
    unserved_mw: float
    reason: str = ""

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.v_pu)

    @property
    def start(self) -> FlowStart | None:
        return FlowStart(self.v_pu, self.at_limit) if self.converged else None


class Engine(Protocol):
    """A power flow for one network. The same arguments always give the same result."""

    network: Network

    def solve(
        self,
        injections: Injections,
        setting: Floats,
        start: FlowStart | None = None,
        q_limits: bool = True,
    ) -> Flow: ...


def unsolved(network: Network, injections: Injections, reason: str) -> Flow:
    grid = network.grid
    units, branches = (
        np.full(len(grid.generators), np.nan),
        np.full(len(grid.branches), np.nan + 0j),
    )
    return Flow(
        converged=False,
        v_pu=np.full(network.size, np.nan + 0j),
        at_limit=np.zeros(network.size, np.int64),
        gen_p_mw=units,
        gen_q_mvar=units,
        s_from_mva=branches,
        s_to_mva=branches,
        loss_mw=np.nan,
        unserved_mw=network.unserved_mw(injections),
        reason=reason,
    )


def vm_range_pu(network: Network, flow: Flow) -> tuple[float, float]:
    """Return the lowest and highest voltage at the user's supplied buses."""
    vm_pu = flow.vm_pu[network.watched]
    return (float(vm_pu.min()), float(vm_pu.max())) if len(vm_pu) else (np.nan, np.nan)


def loading(network: Network, flow: Flow) -> Floats:
    """Return each branch's larger end flow over its rating; 0 where no rating counts."""
    share = np.zeros(len(network.rated))
    share[network.rated] = _rated_loading(network, flow)
    return share


@lru_cache(8)
def _rated_ends(network: Network) -> tuple[Ints, Ints, Floats]:
    """Return the rated branches, and by end the bus whose voltage scales the rating (or -1) and
    the rating."""
    branches, (rated,) = network.grid.branches, network.rated.nonzero()
    buses = np.where(branches.rated_by_current, [branches.from_bus, branches.to_bus], -1)
    return rated, buses[:, rated], branches.ratings_mva[:, rated]


def _rated_loading(network: Network, flow: Flow) -> Floats:
    rated, buses, ratings_mva = _rated_ends(network)
    if not len(rated):
        return np.zeros(0)
    carried = np.abs((flow.s_from_mva[rated], flow.s_to_mva[rated]))
    carried /= np.concatenate((flow.vm_pu, (1.0,)))[buses]
    carried /= ratings_mva
    return np.maximum(carried[0], carried[1])


@lru_cache(8)
def _at_slacks(network: Network) -> tuple[Floats, Floats]:
    """Return the matrices that sum each slack bus's regulating units, and its slack units."""
    here = (network.grid.generators.bus == network.infeed[:, None]).astype(float)
    return here * network.regulating, here * network.slack_units


def quantities(network: Network, flow: Flow) -> Quantities:
    """Return what the limits bound. With no solution, only the unserved load is a number."""
    regulating, balancing = _at_slacks(network)
    slack_mvar, slack_mw = regulating.dot(flow.gen_q_mvar), balancing.dot(flow.gen_p_mw)
    unserved_mw = np.array([flow.unserved_mw])
    return Quantities(flow.vm_pu, _rated_loading(network, flow), slack_mvar, slack_mw, unserved_mw)


def violations(network: Network, flow: Flow, limits: tuple[Limit, ...] = LIMITS) -> list[Violation]:
    """Return every limit that a flow violates, the most serious first."""
    return checker_of(network, limits).violations(quantities(network, flow))
