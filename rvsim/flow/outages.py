"""N-1: the power flow after each of a list of outages, and the limits that it breaks.

Set points hold within the reactive limits, no device moves, and the slack is the system's. Each
outage is estimated from the base case's factors, and Newton's method goes on from there. One that
this does not solve gets a network of its own, and every start of the plant's power flow.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import isnan
from typing import Protocol

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.batch import Base, Flows
from rvsim.flow.checker import Checker
from rvsim.flow.limits import LIMITS, LOADING, UNSERVED, VM_TOLERANCE_PU, VOLTAGE
from rvsim.flow.opening import bridges, opened, variant
from rvsim.flow.outage_batch import OutageBatch
from rvsim.flow.outage_changes import Losses, changes_roles, losses_of
from rvsim.flow.outage_estimates import LANES, Estimator, Starts
from rvsim.flow.outage_results import Findings, OutageResult, Trial, vm_limits_pu
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow, FlowStart, quantities, vm_range_pu
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.numerics.outage_flows import Changes
from rvsim.numerics.power_flow import Results

_BUSES_A_BATCH = 200_000  # buses times outages
_bridges = lru_cache(8)(bridges)


class PowerFlows(Protocol):
    """A system with a power flow solver for each set of outages."""

    system: System

    def flow(self, outages: Outages = INTACT) -> PowerFlow: ...


def takes_effect(network: Network, out: Outages) -> bool:
    """Return whether any of these elements is still live."""
    branches, units = network.live_branches, network.live_units
    return any(branches[k] for k in out.branches) or any(units[k] for k in out.generators)


def power_flow_after(solvers: PowerFlows, before: Outages, out: Outages) -> PowerFlow:
    """Return the power flow solver with `out` out too."""
    whole, added = solvers.flow(before), list(out.branches - before.branches)
    if len(added) == 1 and not out.generators and not _bridges(whole.network)[added[0]]:
        return opened(whole, added[0])
    return solvers.flow(before | out)


def with_added_mvar(
    power: PowerFlow, injections: Injections, added_mvar: Floats | None
) -> tuple[PowerFlow, Injections]:
    """Add Mvar by bus: a susceptance, or at a regulated bus a rise in its upper limit."""
    if added_mvar is None or not added_mvar.any():
        return power, injections
    regulated, load_mva = power.network.regulated, injections.load_mva.copy()
    load_mva[2] -= 1j * added_mvar * ~regulated
    power = variant(power)
    power.network.q_max_mvar = power.network.q_max_mvar + added_mvar * regulated
    return power, replace(injections, load_mva=load_mva)


def try_outages(solvers: PowerFlows, trial: Trial) -> Findings:
    """Screen and solve a trial's outages. A screen leaves out those that are out already."""
    return Findings.joined(map(_Analysis(solvers, trial).findings, _batches(solvers, trial)))


def voltages_after(solvers: PowerFlows, trial: Trial, error_pu: float = 0.0) -> Floats:
    """Return the voltages, shaped (outages, buses); NaN without supply or without a solution.

    An estimate stands in for the solution wherever it is sure to be within `error_pu` of it.
    """
    if not trial.outages:
        return np.zeros((0, len(solvers.system.grid.buses)))
    analysis = _Analysis(solvers, trial)
    return np.vstack([analysis.voltages(some, error_pu) for some in _batches(solvers, trial)])


def _batches(solvers: PowerFlows, trial: Trial) -> list[tuple[Outages, ...]]:
    count = LANES * max(1, _BUSES_A_BATCH // len(solvers.system.grid.buses) // LANES)
    return [trial.outages[k : k + count] for k in range(0, len(trial.outages), count)]


def checker_after(network: Network, trial: Trial) -> Checker:
    """Return the checker of a trial's limits, on a network before or after an outage."""
    return _checker(network, trial.kinds, trial.vm_pu, trial.rating_percent)


@lru_cache(32)
def _checker(
    network: Network, kinds: tuple[str, ...], vm_pu: tuple[float, float] | None, percent: float
) -> Checker:
    bands = {
        VOLTAGE: vm_limits_pu(network.grid, vm_pu)[:, network.watched],
        LOADING: np.array([[-np.inf], [percent / 100]]),
    }
    return Checker(network, tuple(one for one in LIMITS if one.kind in kinds)).with_limits(bands)


class _Analysis:
    """One trial's base case, with what all its outages share."""

    def __init__(self, solvers: PowerFlows, trial: Trial) -> None:
        self._solvers, self._trial, moment = solvers, trial, trial.moment
        self._network = network = solvers.flow(moment.outages).network
        self._screened, self._unserved_mw = (
            trial.near_pu is not None,
            network.unserved_mw(moment.injections),
        )
        near_pu = np.array(0.0 if trial.near_pu is None else trial.near_pu)
        self._near_pu = vm_limits_pu(network.grid, trial.vm_pu) + [[1], [-1]] * near_pu
        self._batch: OutageBatch | None = None
        # A batch keeps the base case's Mvar limits, which a shared slack may move along a curve.
        if trial.start is not None and not (network.balance and network.balance.curved):
            power, injections = with_added_mvar(
                solvers.flow(moment.outages), moment.injections, trial.added_mvar
            )
            base = Base(injections, trial.setting, trial.start)
            if (batch := OutageBatch(power.network, base, trial.q_limits)).base_is_solved:
                with_loading = self._screened and LOADING.kind in trial.kinds
                self._batch = batch
                self._estimator = Estimator(
                    batch.base_solver, trial.setting, trial.q_limits, with_loading
                )

    def findings(self, outages: Sequence[Outages]) -> Findings:
        network, trial = self._network, self._trial
        losses = losses_of(network, outages)
        demand_mw = np.maximum(trial.moment.injections.load_mva.real.sum(axis=0), 0)
        cut_off_mw, left = losses.dead @ demand_mw, losses.any | (not self._screened)
        results: dict[int, OutageResult] = {}
        if self._batch is not None:
            plain, changes, starts = self._estimated(self._batch, losses, left)
            if self._screened:
                watched = network.watched & ~losses.dead
                left &= ~plain | starts.near(watched, self._near_pu, trial.rating_percent / 100)
            chosen = np.flatnonzero(left & plain)
            lost = Losses(*(one[chosen] for one in losses))
            solved = self._results(
                *self._batch.solve_outages(changes, starts, chosen), lost, cut_off_mw[chosen]
            )
            for place, (result, kept) in zip(chosen.tolist(), solved, strict=True):
                left[place] = result is None
                if result is not None and kept:
                    results[place] = result
        for place in np.flatnonzero(left).tolist():
            result, kept = self._alone(outages[place])
            cut_off_mw[place] = result.unserved_mw - self._unserved_mw
            if kept:
                results[place] = result
        return Findings(dict(sorted(results.items())), cut_off_mw)

    def voltages(self, outages: Sequence[Outages], error_pu: float) -> Floats:
        losses = losses_of(self._network, outages)
        vm_pu = np.full(losses.dead.shape, np.nan)
        if self._batch is not None:
            plain, changes, starts = self._estimated(self._batch, losses, np.ones(len(vm_pu), bool))
            sure = starts.error_pu < error_pu
            vm_pu[sure], chosen = starts.vm_pu[sure], np.flatnonzero(plain & ~sure)
            vm_pu[chosen] = self._batch.solve_outages(changes, starts, chosen)[0].vm_pu.T
            vm_pu[losses.dead | ~self._network.live] = np.nan
        for place in np.flatnonzero(np.isnan(vm_pu).all(axis=1)).tolist():
            vm_pu[place] = self._solved_alone(outages[place])[1].vm_pu
        return vm_pu

    def _estimated(
        self, batch: OutageBatch, losses: Losses, wanted: Bools
    ) -> tuple[Bools, Changes, Starts]:
        """Return which of the wanted outages the batch can take, and what it needs for them."""
        plain = wanted & ~changes_roles(self._network, losses)
        if self._trial.added_mvar is not None:  # it turns into a susceptance where a plant is lost
            plain &= ~losses.tripped.any(axis=1)
        changes = batch.changes(losses)
        return plain, changes, self._estimator.starts(changes, plain)

    def _results(
        self, flows: Flows, raw: Results, losses: Losses, cut_off_mw: Floats
    ) -> list[tuple[OutageResult | None, bool]]:
        """Return a batch's results, with None where it found no solution, as `_alone` does."""
        network, trial, unserved_mw = self._network, self._trial, self._unserved_mw + cut_off_mw
        unsupplied = losses.dead | ~network.live
        raw.v_pu[unsupplied] = flows.vm_pu.T[unsupplied] = np.nan
        limited = flows.quantities(network, unserved_mw)
        broken = checker_after(network, trial).violations_of_each(limited)
        vm_pu = flows.vm_pu.T[:, network.watched]
        figures = np.column_stack(
            [
                flows.loss_mw,
                unserved_mw,
                np.fmin.reduce(vm_pu, axis=1, initial=np.nan),
                np.fmax.reduce(vm_pu, axis=1, initial=np.nan),
                flows.loading.max(axis=0, initial=0),
            ]
        )
        cut_off, numbers = losses.dead & network.watched, network.grid.buses.number
        cuts, near = np.asarray(cut_off.any(axis=1)), self._is_near(network, flows.vm_pu.T)
        found: list[tuple[OutageResult | None, bool]] = []
        rows = zip(figures.tolist(), cuts.tolist(), near.tolist(), strict=True)
        for k, (row, is_cutting, is_near) in enumerate(rows):
            state = None
            if trial.keep_states:
                state = FlowStart(raw.v_pu[k].copy(), raw.at_limit[k].copy())
            buses = numbers[cut_off[k]].tolist() if is_cutting else []
            result = OutageResult._make((True, "", *row, buses, broken[k], state))
            found.append((None if isnan(row[0]) else result, is_near or _breaks_a_limit(result)))
        return found

    def _solved_alone(self, out: Outages) -> tuple[Network, Flow]:
        trial, moment = self._trial, self._trial.moment
        after = power_flow_after(self._solvers, moment.outages, out)
        power, injections = with_added_mvar(after, moment.injections, trial.added_mvar)
        flow = power.solve(injections, trial.setting, trial.start, trial.q_limits, not self._batch)
        return after.network, flow

    def _alone(self, out: Outages) -> tuple[OutageResult, bool]:
        """Solve an outage on a network of its own. Also return whether the trial asks for it."""
        network, flow = self._solved_alone(out)
        limited = quantities(network, flow)
        result = OutageResult(
            flow.converged,
            flow.reason,
            flow.loss_mw,
            flow.unserved_mw,
            *vm_range_pu(network, flow),
            float(limited.loading.max(initial=0)) if flow.converged else np.nan,
            network.grid.buses.number[self._network.watched & ~network.live].tolist(),
            checker_after(network, self._trial).violations(limited),
            flow.start if self._trial.keep_states else None,
        )
        return result, bool(self._is_near(network, flow.vm_pu)) or _breaks_a_limit(result)

    def _is_near(self, network: Network, vm_pu: Floats) -> Bools:
        """By state: whether a voltage is near its limit. Without a screen, every state is."""
        if not self._screened:
            return np.ones(vm_pu.shape[:-1], bool)
        low_pu, high_pu = self._near_pu + np.array([[-VM_TOLERANCE_PU], [VM_TOLERANCE_PU]])
        near = network.watched & ((vm_pu < low_pu) | (vm_pu > high_pu))
        return np.asarray(near.any(axis=-1))


def _breaks_a_limit(result: OutageResult) -> bool:
    return not result.converged or any(one.kind != UNSERVED.kind for one in result.violations)
