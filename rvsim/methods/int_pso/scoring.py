"""Scoring device positions by AC power flows, at fixed optimal set points."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.batch import Base, BatchFlow, Flows
from rvsim.flow.checker import Checker
from rvsim.flow.limits import LIMITS, Quantities
from rvsim.flow.margins import Margins
from rvsim.flow.result import FlowStart
from rvsim.grid.costs import usage, weighted_mw
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.scheduling.batching import even_slices
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.hour_cache import margins_of
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.prices import move_prices_mwh

# A score is (penalty of the limits, objective in MW), and the lower penalty wins. An hour that
# diverges outweighs any broken limit.
VIOLATION, LOSS = 0, 1
DIVERGED = 1e4
_BATCH_BUSES, _LEAST_BATCH = 10_000, 24  # larger batches fall out of the processor's cache
_WORTH_SHARING_BUSES = 2_000


@dataclass(frozen=True, eq=False)
class ParticleBatch:
    """A worker's task: positions to score by power flows on one network."""

    outages: Outages
    margins: list[Margins]  # by base
    bounds: tuple[Floats, Floats]
    bases: list[Base]
    base_of: Ints
    positions: Ints


_batch_flow = lru_cache(8)(BatchFlow)


def score_batches(solvers: SolverCache, batches: Sequence[ParticleBatch]) -> Floats:
    found = []
    for batch in batches:
        network = solvers.flow(batch.outages).network
        flows = _batch_flow(network).solve(batch.bases, batch.base_of, batch.positions)
        violation = _penalty_pu(network, flows.quantities(network), batch)
        scores = np.column_stack([violation, _objective_mw(network, flows, batch)])
        scores[np.isnan(flows.loss_mw)] = DIVERGED, 0.0
        found.append(scores)
    return np.concatenate(found)


def _penalty_pu(network: Network, flows: Quantities, batch: ParticleBatch) -> Floats:
    found, bounds = np.zeros(len(batch.base_of)), np.array(batch.bounds).tobytes()
    kinds = {margins: k for k, margins in enumerate(batch.margins)}
    kind = np.array([kinds[margins] for margins in batch.margins])[batch.base_of]
    for margins, k in kinds.items():
        own = Quantities(*(values[kind == k] for values in flows))
        settings = _settings(network, batch)[kind == k] if margins.cuts else None
        found[kind == k] = _checker(network, margins, bounds).penalty_pu(own, settings)
    return found


def _settings(network: Network, batch: ParticleBatch) -> Floats:
    settings = np.array([base.setting for base in batch.bases])[batch.base_of]
    return network.system.placed(settings, batch.positions)


@lru_cache(32)
def _checker(network: Network, margins: Margins, bounds: bytes) -> Checker:
    low, high = np.frombuffer(bounds).reshape(2, -1)
    return Checker(network, LIMITS, margins, (low, high))


def _objective_mw(network: Network, flows: Flows, batch: ParticleBatch) -> Floats:
    system, found = network.system, flows.loss_mw.copy()
    if system.objective is not None:
        vm_pu = np.where(network.live, flows.vm_pu.T, np.nan)
        for k, base in enumerate(batch.bases):
            own = batch.base_of == k
            state = (base.injections, base.setting, vm_pu[own], found[own], batch.outages)
            found[own] = weighted_mw(system, usage(system, *state))
    return found


def _start(
    solvers: SolverCache, task: tuple[Moment, list[Floats]]
) -> tuple[Floats, FlowStart] | None:
    """Return the first of the settings that has a power flow, and that flow."""
    hour, settings = task
    for setting in settings:
        if start := solvers.flow(hour.outages).solve(hour.injections, setting).start:
            return setting, start
    return None


@dataclass(frozen=True, eq=False)
class _HourScores:
    """One hour at one set of continuous controls, and every score found there."""

    base: Base | None  # None: it has no solution even with continuous devices, and is ignored
    scores: dict[bytes, tuple[float, float]] = field(default_factory=dict)


class Scorer:
    """A scorer of device positions hour by hour, which remembers those that it has solved."""

    def __init__(self, pool: Pool, horizon: Horizon) -> None:
        self._pool, self._horizon, self._hours = pool, horizon, horizon.request.hours
        self._seen: dict[tuple[int, bytes], _HourScores] = {}
        self._held: list[_HourScores] = []
        self.flows, self.move_mwh = 0, move_prices_mwh(horizon.system, horizon.request)
        self.load_mw: Floats = np.array([hour.demand_mw for hour in self._hours])

    def hold(self, schedule: Ints) -> None:
        """Hold the continuous controls at their optimum for this schedule in all later scores."""
        horizon, keys, new = self._horizon, [], {}
        pinned, relaxed = horizon.solve(schedule), horizon.solve(horizon.free)
        for k, solutions in enumerate(zip(pinned, relaxed, strict=True)):
            settings = [solution.setting for solution in solutions if solution.solved]
            continuous = settings[0][schedule.shape[1] :].tobytes() if settings else b""
            keys.append((k, continuous))
            if keys[k] not in self._seen:
                new[keys[k]] = (self._hours[k], settings)
        for key, found in zip(new, self._pool.map(_start, list(new.values())), strict=True):
            self._seen[key] = _HourScores(found and Base(self._hours[key[0]].injections, *found))
        self._held = [self._seen[key] for key in keys]

    def score(self, wanted: Sequence[tuple[Sequence[int], Ints]]) -> list[Floats]:
        """Return the summed scores of each (hours' indices, rows of positions), by row."""
        keyed = [
            ([k for k in hours if self._held[k].base], [row.tobytes() for row in rows])
            for hours, rows in wanted
        ]
        new = {
            (k, key): None
            for hours, keys in keyed
            for k in hours
            for key in keys
            if key not in self._held[k].scores
        }
        self._solve(list(new))
        return [
            np.array([[self._held[k].scores[key] for key in keys] for k in hours])
            .reshape(len(hours), len(keys), 2)
            .sum(axis=0)
            for hours, keys in keyed
        ]

    def _solve(self, cases: list[tuple[int, bytes]]) -> None:
        by_outages: dict[Outages, list[tuple[int, bytes]]] = {}
        for case in cases:
            by_outages.setdefault(self._hours[case[0]].outages, []).append(case)
        parts = [part for group in by_outages.values() for part in self._cut(group)]
        if not parts:
            return
        # A task holds whole batches, so the number of workers changes no batch and no result.
        batches = [self._batch(part) for part in parts]
        tasks = [batches[part] for part in even_slices(len(batches), self._pool.workers)]
        scores = np.concatenate(self._pool.map(score_batches, tasks)).tolist()
        for (k, key), score in zip((case for part in parts for case in part), scores, strict=True):
            self._held[k].scores[key] = tuple(score)
        self.flows += len(cases)

    def _cut(self, cases: list[tuple[int, bytes]]) -> list[list[tuple[int, bytes]]]:
        buses = len(self._horizon.system.grid.buses)
        count = -(-len(cases) // max(_BATCH_BUSES // buses, _LEAST_BATCH))
        if len(cases) * buses > _WORTH_SHARING_BUSES:
            count += count % 2
        return [cases[part] for part in even_slices(len(cases), count)]

    def _batch(self, cases: list[tuple[int, bytes]]) -> ParticleBatch:
        hours, base_of = np.unique([k for k, _ in cases], return_inverse=True)
        positions = np.frombuffer(b"".join(key for _, key in cases), np.int64)
        return ParticleBatch(
            self._hours[hours[0]].outages,
            [margins_of(self._horizon.request, self._hours[k]) for k in hours],
            self._horizon.request.bounds(self._horizon.system),
            [base for k in hours if (base := self._held[k].base)],
            base_of,
            positions.reshape(len(cases), -1),
        )
