"""A power flow's result, and the limits that it violates."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

VM_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE = 1e-4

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


def vm_excess_pu(network: Network, flow: Flow, margin_pu: float = 0.0) -> Floats:
    """Return how far each bus is above (+) or below (-) its limits, narrowed by a margin."""
    buses, vm_pu = network.grid.buses, flow.vm_pu
    inside = np.minimum(np.maximum(vm_pu, buses.vm_min_pu + margin_pu), buses.vm_max_pu - margin_pu)
    return np.where(network.watched, vm_pu - inside, 0.0)


def loading(network: Network, flow: Flow) -> Floats:
    """Return each branch's larger end flow over its rating; 0 where no rating counts."""
    share = np.zeros(len(network.rated))
    share[network.rated] = _rated_loading(network, flow)
    return share


def _rated_loading(network: Network, flow: Flow) -> Floats:
    branches, (rated,) = network.grid.branches, network.rated.nonzero()
    if not len(rated):
        return np.zeros(0)
    vm_pu, by_current = flow.vm_pu, branches.rated_by_current[rated]
    ends = ((flow.s_from_mva, branches.from_bus), (flow.s_to_mva, branches.to_bus))
    carried = [np.abs(s[rated]) / np.where(by_current, vm_pu[bus[rated]], 1) for s, bus in ends]
    return np.maximum(*carried / branches.ratings_mva[:, rated])


def infeed_excess_mvar(network: Network, flow: Flow, vm_margin_pu: float = 0.0) -> Floats:
    """By bus: how far a slack bus's regulating units are above (+) or below (-) the infeed band."""
    given_mvar = network.by_bus(np.where(network.regulating, flow.gen_q_mvar, 0.0))
    excess_mvar = given_mvar - np.clip(given_mvar, *network.system.infeed_band_mvar(vm_margin_pu))
    return np.where(np.isin(np.arange(network.size), network.slack), excess_mvar, 0.0)


def infeed_tolerance_mvar(network: Network) -> float:
    return 1e-4 * max(network.grid.base_mva, *map(abs, network.system.infeed_q_mvar or (0,)))


@dataclass(frozen=True)
class Violation:
    kind: Literal["voltage", "loading", "unserved", "infeed"]
    where: str  # a bus number or a branch label
    amount: float  # pu beyond the limit (signed), share over the rating, MW, or Mvar (signed)

    def __str__(self) -> str:
        if self.kind == "voltage":
            side = "high" if self.amount > 0 else "low"
            return f"bus {self.where} {abs(self.amount):.4f} pu {side}"
        if self.kind == "loading":
            return f"branch {self.where} {100 * self.amount:.2f} % over its rating"
        if self.kind == "infeed":
            side = "above" if self.amount > 0 else "below"
            return f"the infeed at bus {self.where} {abs(self.amount):.4g} Mvar {side} its band"
        return f"{self.amount:.3f} MW unserved"


def violations(network: Network, flow: Flow) -> list[Violation]:
    """Return every limit that a flow violates, worst first within each kind."""
    found = [Violation("unserved", "", flow.unserved_mw)] if flow.unserved_mw > 0 else []
    if not flow.converged:
        return found
    found += limit_violations(network, flow.vm_pu, _rated_loading(network, flow))
    if network.system.infeed_q_mvar is not None:
        excess_mvar, numbers = infeed_excess_mvar(network, flow), network.grid.buses.number
        for bus in _worst_first(np.abs(excess_mvar), infeed_tolerance_mvar(network)):
            found.append(Violation("infeed", str(numbers[bus]), float(excess_mvar[bus])))
    return found


def limit_violations(network: Network, vm_pu: Floats, rated_loading: Floats) -> list[Violation]:
    """Return the violations of voltage limits, and of ratings given each rated branch's loading."""
    grid, found = network.grid, []
    above_pu, below_pu = vm_pu - grid.buses.vm_max_pu, grid.buses.vm_min_pu - vm_pu
    for bus in _worst_first(np.maximum(above_pu, below_pu) * network.watched, VM_TOLERANCE_PU):
        amount = above_pu[bus] if above_pu[bus] > 0 else -below_pu[bus]
        found.append(Violation("voltage", str(grid.buses.number[bus]), float(amount)))
    if len(overloaded := _worst_first(rated_loading - 1, LOADING_TOLERANCE)):
        branches, over = np.flatnonzero(network.rated)[overloaded], rated_loading[overloaded] - 1
        for branch, share in zip(branches.tolist(), over.tolist(), strict=True):
            found.append(Violation("loading", grid.branch_labels[branch], share))
    return found


def _worst_first(amounts: Floats, tolerance: float) -> Ints:
    (over,) = (amounts > tolerance).nonzero()
    return over[np.argsort(-amounts[over], kind="stable")] if len(over) > 1 else over
