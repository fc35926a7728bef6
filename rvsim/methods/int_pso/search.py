"""The paper's two stages, search and correction, and the loop that repeats them.

We depart from the paper as follows.

- A segment may start from its rounded relaxed solution, and the optimal power flow scores the
  swarm's result. At fixed set points most moves break a limit: from the present positions alone,
  the first three splits on `ieee9` moved no bank.
- A violating particle is ranked, and a unit at a reactive limit leaves its set point. The paper
  scores both as infinite, which gives a swarm with no feasible particle no direction.
- A particle keeps its best for each segment apart.
- Splitting also stops after three cuts in a row that gain nothing, or at `max_flows`. Where the
  band is wider than the gains, no budget ever breaks.
- Correction runs backwards in time. Where operations are counted it only brings a move forward,
  as each step would cost an operation.

The paper's text gives (8, 6, 2) steps for the corrected row of its table 2, which counts (8, 6, 0).
We read its banks of "0.05 Mvar" as per unit, so 5 Mvar.
"""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Ints, stream
from rvsim.methods.int_pso import segments
from rvsim.methods.int_pso.correction import correct
from rvsim.methods.int_pso.moves import reach
from rvsim.methods.int_pso.pso import Particles, SearchSpace, Swarm, SwarmSize
from rvsim.methods.int_pso.scoring import DIVERGED, Scorer
from rvsim.methods.int_pso.settings import Settings
from rvsim.scheduling.diagnostics import cut_short
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.protocol import Context

_ALTERNATIONS = 3
_FRUITLESS_SPLITS = 3
_SEARCHES_WITHOUT_BAND = 4
_SWARMS = 10  # one swarm may solve this share of a plan's flows
_LEAST_ITERATIONS = 5  # where fewer would fit in that share, the swarm is made smaller


@dataclass(frozen=True, eq=False)
class Stage:
    """The schedule after one stage of the search, and its segments."""

    name: str
    starts: Ints  # each segment's first hour
    schedule: Ints


def _small(size: SwarmSize) -> SwarmSize:
    particles, iterations = -(-size.particles // 4), -(-size.iterations // 5)
    return SwarmSize(particles, iterations, size.flows // 6, size.band, alternations=1)


class SegmentSearch:
    """One request's search. `stages` gains an entry at each step; the last is the plan so far."""

    def __init__(self, context: Context, horizon: Horizon) -> None:
        self._settings: Settings = context.settings
        self._system, self._horizon = context.system, horizon
        self._allowance, self._hours = horizon.request.allowance, len(horizon.request.hours)
        self._rng = stream(context.seed, "int-pso", horizon.request.hours[0].step)
        self.scorer = Scorer(context.pool, horizon)
        self.stages: list[Stage] = []
        self.stopped = ""
        self._relaxed = self._system.relaxed_positions(horizon.relaxed()[0])
        # A flow takes longer than in proportion to the buses, as more units meet their limits.
        settings, buses = self._settings, len(self._system.grid.buses)
        self._most_flows = settings.max_flows or int(1e8 / buses ** (4 / 3))
        flows = self._most_flows // _SWARMS
        particles = min(settings.particles, max(flows // (_LEAST_ITERATIONS * self._hours), 2))
        band = settings.band if settings.fewest_moves else None
        self._size = SwarmSize(particles, settings.iterations, flows, band, _ALTERNATIONS)

    @property
    def schedule(self) -> Ints:
        return self.stages[-1].schedule

    @property
    def notes(self) -> list[str]:
        """What the limit on power flows has cost this search."""
        particles, limits = self._size.particles, []
        if particles < self._settings.particles:
            limits.append(f"each swarm had {particles} particles, not {self._settings.particles}")
        if self._spent:
            limits.append(f"it stopped after {self._most_flows:,} power flows")
        return [cut_short("int-pso", " and ".join(limits), "max_flows")] if limits else []

    def plan(self, carried: Ints | None = None) -> None:
        """Search from one segment, correct, and repeat both until they agree."""
        size, starts = self._size, np.zeros(1, np.int64)
        unmoved = np.tile(self._allowance.positions, (self._hours, 1))
        self.stages.append(Stage("search", starts, self._alternate(starts, unmoved, size)))
        self.stopped = self._split_until_stopped()
        if carried is not None and self._gains(carried):
            self.keep("last plan", carried)
        while self._correct(size) and not self._spent:
            if not self._search_again("search", size):
                break

    def replan(self, carried: Ints) -> None:
        """Run one small swarm around the last plan with one more cut, and then a correction."""
        self.keep("last plan", carried)
        self._search_again("search", _small(self._size))
        self._correct(_small(self._size))

    def search_without_band(self) -> None:
        """Take the gains that the fewest-moves rule passed over, as far as the budgets go."""
        for _ in range(_SEARCHES_WITHOUT_BAND):
            if not self._search_again("no band", replace(_small(self._size), band=None)):
                break

    def keep(self, name: str, schedule: Ints) -> None:
        self.stages.append(Stage(name, segments.constant_runs(schedule), schedule))

    @property
    def _spent(self) -> bool:
        return self.scorer.flows >= self._most_flows

    def _space(self, starts: Ints) -> SearchSpace:
        known = ~np.isnan(self._relaxed)
        total = np.add.reduceat(np.where(known, self._relaxed, 0), starts)
        count = np.add.reduceat(known.astype(np.int64), starts)
        mean = np.where(count > 0, total / np.maximum(count, 1), self._allowance.positions)
        low, high = reach(self._system, self._allowance, starts)
        if self._allowance.cyclic and self.stages:  # with no round trip to spend, a device stays
            stays = self._allowance.remaining < 2
            low[:, stays] = high[:, stays] = self.schedule[0, stays]
        return SearchSpace(segments.hours_of(starts, self._hours), low, high, mean)

    def _scored_by_opf(self, starts: Ints, rows: Ints) -> Particles:
        """Score one particle with its set points optimised. Its violation is a count of hours."""
        solutions = self._horizon.solve(segments.spread(rows, starts, self._hours))
        by_hour = [(not s.feasible, s.cost_mw) if s.solved else (DIVERGED, 0) for s in solutions]
        return Particles(rows[None], np.add.reduceat(np.array(by_hour, float), starts)[None])

    def _alternate(self, starts: Ints, known: Ints, size: SwarmSize) -> Ints:
        """Alternate the optimal power flow and the swarm on these segments while the cost falls.

        The swarm cannot stray far from the positions that the continuous controls were solved for.
        So each segment starts from the better of `known` and its own rounded relaxed solution.
        """
        space = self._space(starts)
        swarm = Swarm(self.scorer, self._allowance, space, size)
        rounded = np.clip(np.rint(space.relaxed).astype(np.int64), space.low, space.high)
        seeds = [known[starts], rounded]
        tried = Particles.joined(*(self._scored_by_opf(starts, rows) for rows in seeds))
        for _ in range(size.alternations):
            best = tried.best().rows[0]
            self.scorer.hold(segments.spread(best, starts, self._hours))
            tried = tried.joined(self._scored_by_opf(starts, swarm.run([best, *seeds], self._rng)))
            if self._spent or np.array_equal(tried.best().rows[0], best):
                break
        return segments.spread(swarm.leader(tried, tried.best()).rows[0], starts, self._hours)

    def _split(self, starts: Ints) -> Ints:
        if self._settings.segments == "load-curve":
            return segments.split_by_load(starts, self.scorer.load_mw)
        solutions = self._horizon.solve(self.schedule)
        return segments.split_by_loss(
            starts, np.array([s.loss_mw + s.penalty_mw for s in solutions])
        )

    def _split_until_stopped(self) -> str:
        """Add cuts and search again until a stop rule holds, and return that rule."""
        fruitless = 0
        while fruitless < _FRUITLESS_SPLITS:
            if len(self.stages[-1].starts) == self._hours:
                return "every hour is a segment"
            if self._spent:
                return "max_flows is spent"
            starts = self._split(self.stages[-1].starts)
            found = self._alternate(starts, self.schedule, self._size)
            if self._allowance.overspent(found).any():
                return "the next split would break a budget"
            fruitless = 0 if self._gains(found) else fruitless + 1
            self.stages.append(Stage("search", starts, self.schedule if fruitless else found))
        return f"{fruitless} splits in a row gained nothing"

    def _gains(self, schedule: Ints) -> bool:
        return self._horizon.cost_mwh(schedule) < self._horizon.cost_mwh(self.schedule)

    def _search_again(self, name: str, size: SwarmSize) -> bool:
        """Search the plan's own segments with one more cut, and return whether that improved it.

        A device whose budget would break keeps the positions that it had.
        """
        starts = self._split(segments.constant_runs(self.schedule))
        found = self._alternate(starts, self.schedule, size)
        found = np.where(self._allowance.overspent(found), self.schedule, found)
        if gains := self._gains(found):
            self.stages.append(Stage(name, starts, found))
        return gains

    def _correct(self, size: SwarmSize) -> bool:
        """Run the correction stage, and return whether it changed the schedule."""
        if not self._settings.correction:
            return False
        before = self.stages[-1]
        tried = max(min(size.flows // self._hours, size.particles * size.iterations // 10), 2)
        schedule = correct(
            self._horizon, self.scorer, before.schedule, self._relaxed, tried, self._rng
        )
        starts = np.union1d(before.starts, segments.constant_runs(schedule))
        self.stages.append(Stage("correction", starts, schedule))
        return not np.array_equal(schedule, before.schedule)
