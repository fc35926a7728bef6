"""Power flows that show how far a change of the injections moves voltages, Mvar and loadings."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.result import Flow, FlowStart, loading
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.scheduling.pool import SolverCache


def parts(buses: int) -> tuple[slice, slice, slice]:
    """Return where the quantities are: voltages in pu and plants' Mvar by bus, then loadings."""
    return slice(buses), slice(buses, 2 * buses), slice(2 * buses, None)


@dataclass(frozen=True, eq=False)
class Trial:
    """A state, and changes to its injections that are each to be solved."""

    moment: Moment
    setting: Floats
    changes: list[Injections]
    q_limits: bool
    start: FlowStart | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial's result. It is NaN where a power flow has no solution."""

    base: Floats  # by quantity; 0 at a bus that is not supplied or not watched
    moved: Floats  # (changes, quantities)

    @property
    def solved(self) -> bool:
        return not np.isnan(self.base).any()


def tried(solvers: SolverCache, trials: list[Trial]) -> list[Outcome]:
    return [_tried(solvers, trial) for trial in trials]


def _tried(solvers: SolverCache, trial: Trial) -> Outcome:
    engine, given = solvers.flow(trial.moment.outages), trial.moment.injections
    flow = engine.solve(given, trial.setting, trial.start, trial.q_limits)
    base = _quantities(engine.network, flow)
    found = np.full((len(trial.changes), *base.shape), np.nan)
    for k, change in enumerate(trial.changes if flow.converged else ()):
        other = engine.solve(given.plus(change), trial.setting, flow.start, trial.q_limits)
        found[k] = _quantities(engine.network, other)
    return Outcome(base, found - base)


def _quantities(network: Network, flow: Flow) -> Floats:
    if not flow.converged:
        return np.full(2 * network.size + len(network.rated), np.nan)
    q_mvar = network.by_bus(flow.gen_q_mvar * network.regulating)
    vm_pu = np.where(network.watched, flow.vm_pu, 0.0)
    return np.concatenate([vm_pu, q_mvar, loading(network, flow)])


def drop_and_rise(moved: Floats) -> Floats:
    """Return the most that the changes along the first axis lower and raise each quantity."""
    return np.array([np.fmax.reduce(side, axis=0, initial=0.0) for side in (-moved, moved)])
