"""The subproblem: a discrete direct search over the devices, with the units' limits off."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.checker import Checker
from rvsim.flow.continuation import NoMargin
from rvsim.flow.limits import NETWORK_LIMITS
from rvsim.flow.participation import participation
from rvsim.flow.result import FlowStart
from rvsim.flow.stability import reserves_of
from rvsim.methods.benders_reserve.scoring import (
    Candidate,
    ReserveCase,
    collapse_of,
    regulated_mvar,
    weighted_violation,
)
from rvsim.scheduling.batching import Search
from rvsim.scheduling.pool import SolverCache

_CANDIDATES = 200  # a search ends with the poll that takes it past this
_BATCH = 16  # candidates to a task
_NO_GAIN_MVAR = 1e-6


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Q_RS at fixed set points, with Q_cr from the master and factors that ignore the limits."""

    case: ReserveCase
    setting: Floats
    start: FlowStart
    participation: Floats
    critical_mvar: Floats


def subproblem(solvers: SolverCache, case: ReserveCase, point: Candidate) -> Subproblem | None:
    engine, hour, setting = solvers.flow(case.hour.outages), case.hour, point.setting
    flows = [engine.solve(hour.injections, setting, point.flow_start, on) for on in (True, False)]
    try:
        limited = collapse_of(engine.network, case, setting, flows[0])
        unlimited = collapse_of(engine.network, case, setting, flows[1], q_limits=False)
    except NoMargin:
        return None
    critical_mvar = reserves_of(limited).critical_mvar
    start = FlowStart(flows[1].v_pu, flows[1].at_limit)
    return Subproblem(case, setting, start, participation(unlimited), critical_mvar)


def scores(solvers: SolverCache, sub: Subproblem, candidates: Ints) -> list[tuple[float, float]]:
    """Return, for each row of positions, its violation of the grid's limits and minus its Q_RS."""
    engine, found = solvers.flow(sub.case.hour.outages), []
    checker = Checker(
        engine.network, NETWORK_LIMITS, sub.case.margins, (sub.case.low, sub.case.high)
    )
    for positions in candidates:
        setting = solvers.system.placed(sub.setting, positions)
        flow = engine.solve(sub.case.hour.injections, setting, sub.start, q_limits=False)
        spare_mvar = sub.critical_mvar - regulated_mvar(engine.network, flow)
        outside = weighted_violation(engine.network, flow, setting, checker)
        found.append((outside, -float(sub.participation @ spare_mvar) if flow.converged else 0.0))
    return found


class DirectSearch:
    """A pattern search: poll each device a stride up and down, and combine the improving moves.

    When none improves, halve the stride. At one step, pair each move that a limit blocks with a
    move that may make room for it.
    """

    def __init__(self, sub: Subproblem, first: Ints, last: Ints) -> None:
        self._sub, self._first, self._last = sub, first, last
        self.scored: dict[tuple[int, ...], tuple[float, float]] = {}

    def reserve_mvar(self, positions: Ints) -> float:
        return -self.scored[tuple(positions.tolist())][1]

    def violation(self, positions: Ints) -> float:
        return self.scored[tuple(positions.tolist())][0]

    def _rank(self, positions: Ints) -> tuple[float, float]:
        outside, minus_mvar = self.scored[tuple(positions.tolist())]
        return round(outside, 5), minus_mvar

    def _beats(self, positions: Ints, other: Ints) -> bool:
        outside, minus_mvar = self._rank(other)
        return self._rank(positions) < (outside, minus_mvar - _NO_GAIN_MVAR)

    def _poll(self, candidates: Iterable[Ints]) -> Search[list[Ints]]:
        """Score the candidates, clipped to their ranges, and return them best first."""
        rows = {tuple(np.clip(c, self._first, self._last).tolist()): None for c in candidates}
        new = [row for row in rows if row not in self.scored]
        batches = [np.array(new[k : k + _BATCH]) for k in range(0, len(new), _BATCH)]
        results = yield [(scores, self._sub, batch) for batch in batches]
        self.scored.update(zip(new, (score for batch in results for score in batch), strict=True))
        return sorted((np.array(row) for row in rows), key=self._rank)

    def run(self, at: Ints) -> Search[Ints]:
        free = np.eye(len(at), dtype=np.int64)[self._first < self._last]
        moves = np.concatenate([free, -free])
        # With many devices, long strides would use up the candidates before any short one.
        stride = max(1, int((self._last - self._first).max()) // 2)
        stride = min(stride, 2 ** (_CANDIDATES // (4 * len(moves))))
        yield from self._poll([at])
        while len(self.scored) < _CANDIDATES:
            polled = yield from self._poll(at + stride * moves)
            if improving := [row for row in polled if self._beats(row, at)]:
                joined = at + np.cumsum(np.array(improving) - at, axis=0)
                counts = np.unique(np.geomspace(1, len(improving), 8).round().astype(int))
                at = (yield from self._poll(joined[counts - 1]))[0]
            elif stride > 1:
                stride //= 2
            else:
                pairs = islice(
                    self._pairs(at, polled, moves), max(_CANDIDATES - len(self.scored), 0)
                )
                best = (yield from self._poll([at, *pairs]))[0]
                if not self._beats(best, at):
                    break
                at = best
        return at

    def _pairs(self, at: Ints, polled: list[Ints], moves: Ints) -> Iterable[Ints]:
        blocked = [row - at for row in polled if self.reserve_mvar(row) > self.reserve_mvar(at)]
        blocked.sort(key=lambda move: -self.reserve_mvar(at + move))
        for ahead, back in ((1, 1), (2, 1), (1, 2), (3, 1), (1, 3)):
            for move in blocked:
                yield from at + ahead * move + back * moves[moves @ move == 0]
