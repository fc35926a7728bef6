"""The integer swarm. A particle is a position for every device in every segment.

With the continuous controls held, a segment's score depends on that segment alone. So a particle
remembers its best for each segment apart, and only the count of moves joins the segments.

With a particle's own best p, the leader g, and r₁ and r₂ uniform in [0, 1):

    v ← round(w·v + 1.5·r₁·(p − x) + 1.5·r₂·(g − x)),  |v| <= half the range,  x ← x + v

The coefficients are ours, as the paper gives none. Its wear is l = Σ moves / daily limit.
"""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.methods.int_pso.moves import moves, wear
from rvsim.methods.int_pso.scoring import LOSS, VIOLATION, Scorer
from rvsim.scheduling.allowance import Allowance

_INERTIA = (0.7, 0.3)  # in the first iteration and the last
_ACCELERATION = 1.5  # towards a particle's own best, and towards the leader
_SAME_VIOLATION = 1 + 1e-9


@dataclass(frozen=True)
class SwarmSize:
    """The limits on one swarm's work."""

    particles: int
    iterations: int
    flows: int  # no iteration starts once the swarm has solved this many
    band: float | None  # None: the leader is simply the particle of least loss
    alternations: int  # the most turns of Ipopt and the swarm for one set of segments


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The positions that particles may take. Arrays are (segments, devices)."""

    segments: list[range]
    low: Ints
    high: Ints
    relaxed: Floats  # the mean of the segment's hours with continuous devices


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles with their scores."""

    rows: Ints  # (particles, segments, devices)
    scores: Floats  # (particles, segments, 2)

    def joined(self, *others: "Particles") -> "Particles":
        parts = (self, *others)
        rows = np.concatenate([part.rows for part in parts])
        return Particles(rows, np.concatenate([part.scores for part in parts]))

    def where(self, taken: Bools, other: "Particles") -> "Particles":
        """Return these with `other`'s segments wherever `taken`, (particles, segments)."""
        taken = taken[..., None]
        rows = np.where(taken, other.rows, self.rows)
        return Particles(rows, np.where(taken, other.scores, self.scores))

    def improved_by(self, other: "Particles") -> "Particles":
        change = other.scores - self.scores
        lower = np.where(change[..., VIOLATION] == 0, change[..., LOSS], change[..., VIOLATION])
        return self.where(lower < 0, other)

    def best(self) -> "Particles":
        """Return one particle made of the best of each segment."""
        first = np.lexsort((self.scores[..., LOSS], self.scores[..., VIOLATION]), axis=0)[:1]
        at = (first, np.arange(first.shape[1]))
        return Particles(self.rows[at], self.scores[at])


def initial_positions(
    space: SearchSpace, seeds: list[Ints], particles: int, rng: np.random.Generator
) -> Ints:
    """Return the seeds and new particles: half next to the relaxed solution, half anywhere."""
    shape = space.low.shape
    near = np.floor(space.relaxed + rng.random(((particles + 1) // 2, *shape))).astype(np.int64)
    anywhere = rng.integers(space.low, space.high + 1, (particles // 2, *shape))
    return np.clip(np.concatenate([seeds, near, anywhere]), space.low, space.high)


def fewest_moves(
    allowance: Allowance, found: Particles, band: float, move_mwh: Floats | float = 0.0
) -> Particles:
    """Return the particle of lowest l among those within `band` of the least loss.

    Particles that make more moves than the whole horizon allows rank last. Where moves have a
    price, it is added to the loss, and takes the place of the band.
    """
    violation, loss_mw = found.scores.sum(axis=1).T
    if np.any(move_mwh):
        loss_mw, band = loss_mw + (moves(allowance, found.rows) * move_mwh).sum(axis=1), 0.0
    least_violating = violation <= violation.min() * _SAME_VIOLATION
    least_mw = loss_mw[least_violating].min()
    near = np.flatnonzero(least_violating & (loss_mw <= least_mw + band * abs(least_mw)))
    counted = moves(allowance, found.rows[near])
    over = (counted > allowance.remaining + allowance.new_day.sum() * allowance.per_day).any(axis=1)
    chosen = near[np.lexsort((loss_mw[near], wear(allowance, counted).round(9), over))[:1]]
    return Particles(found.rows[chosen], found.scores[chosen])


class Swarm:
    """A particle swarm over whole device positions."""

    def __init__(
        self, scorer: Scorer, allowance: Allowance, space: SearchSpace, size: SwarmSize
    ) -> None:
        self._scorer, self._allowance, self._space, self._size = scorer, allowance, space, size
        by_load = [sorted(hours, key=lambda k: scorer.load_mw[k]) for hours in space.segments]
        self._extremes = [sorted({hours[0], hours[-1]}) for hours in by_load]
        self._between = [hours[1:-1] for hours in by_load]

    def run(self, seeds: list[Ints], rng: np.random.Generator) -> Ints:
        """Iterate the swarm, and return its final leader, (segments, devices)."""
        space, size = self._space, self._size
        most_flows = self._scorer.flows + size.flows
        rows = initial_positions(space, seeds, size.particles, rng)
        own = self._scored(rows, np.full(rows.shape[:2], np.inf))
        leader, velocity = self.leader(own, own.best()), np.zeros_like(rows)
        max_velocity = (space.high - space.low + 1) // 2
        for inertia in np.linspace(*_INERTIA, size.iterations):
            if self._scorer.flows >= most_flows:
                break
            to_own, to_leader = _ACCELERATION * rng.random((2, *rows.shape))
            drawn = (
                inertia * velocity + to_own * (own.rows - rows) + to_leader * (leader.rows - rows)
            )
            velocity = np.clip(np.rint(drawn).astype(np.int64), -max_velocity, max_velocity)
            rows = np.clip(rows + velocity, space.low, space.high)
            if not velocity.any() and (rows == own.rows).all() and (rows == leader.rows).all():
                break  # every particle is at rest on the leader, and would stay there
            now = self._scored(rows, own.scores[..., VIOLATION])
            own = own.improved_by(now)
            leader = self.leader(leader.joined(now, own), own.best())
        return leader.rows[0]

    def leader(self, found: Particles, best: Particles) -> Particles:
        """Return the new leader. `found` starts with the last, which is mixed with `best`."""
        band, move_mwh = self._size.band, self._scorer.move_mwh
        if band is None and not move_mwh.any():
            return best
        last = Particles(found.rows[:1], found.scores[:1])
        mixed = last.where(np.eye(found.rows.shape[1], dtype=bool), best)
        return fewest_moves(self._allowance, found.joined(best, mixed), band or 0.0, move_mwh)

    def _scored(self, rows: Ints, to_beat: Floats) -> Particles:
        """Score particles, starting with each segment's heaviest and lightest hours.

        Where those already violate more than `to_beat`, the segment's other hours are skipped.
        """
        score, by_segment = self._scorer.score, rows.swapaxes(0, 1)
        scores = np.stack(score(list(zip(self._extremes, by_segment, strict=True))), axis=1)
        promising = scores[..., VIOLATION] <= to_beat
        rest = score([(hours, rows[promising[:, s], s]) for s, hours in enumerate(self._between)])
        for s, more in enumerate(rest):
            scores[promising[:, s], s] += more
        scores[~promising] = np.inf
        return Particles(rows, scores)
