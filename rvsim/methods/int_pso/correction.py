"""Variable correction: inside a segment, each device may step on towards its next position.

The paper goes forwards in time, where a good move in one hour can force a bad one on the hours
after. This goes backwards, so every hour can still keep the position that it has.
"""

from itertools import product
from math import prod

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.methods.int_pso.moves import moves
from rvsim.methods.int_pso.scoring import LOSS, VIOLATION, Scorer
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.horizon import Horizon, cost_mw


def correct(
    horizon: Horizon,
    scorer: Scorer,
    schedule: Ints,
    relaxed: Floats,
    most_tried: int,
    rng: np.random.Generator,
) -> Ints:
    """Return a schedule in which no device makes more steps and no hour costs more."""
    allowance, schedule = horizon.request.allowance, schedule.copy()
    scorer.hold(schedule)
    for k in reversed(range(len(schedule) - (not allowance.cyclic))):
        choices = intermediate_positions(allowance, schedule, k)
        if all(len(positions) == 1 for positions in choices):
            continue
        rows = _combinations(choices, most_tried, rng)
        (scores,) = scorer.score([([k], rows)])
        best = rows[np.lexsort((scores[:, LOSS], scores[:, VIOLATION]))[0]]
        # Set points solved for one row favour that row, so the finalists are solved again.
        finalists = [rows[0], best, _nearest(choices, relaxed[k])]
        costs_mw = [cost_mw(solution) for solution in horizon.solve_at([(k, r) for r in finalists])]
        schedule[k] = finalists[int(np.argmin(costs_mw))]
    return schedule


def intermediate_positions(allowance: Allowance, schedule: Ints, k: int) -> list[list[int]]:
    """Return each device's position in hour k, and those towards k + 1's that cost no more."""
    here, ahead = schedule[k], schedule[(k + 1) % len(schedule)]
    choices, charged = [[position] for position in here.tolist()], moves(allowance, schedule)
    distance, trial = np.abs(ahead - here), schedule.copy()
    for steps in range(1, distance.max(initial=0) + 1):
        trial[k] = here + np.sign(ahead - here) * np.minimum(steps, distance)
        allowed = (moves(allowance, trial) <= charged) & ~allowance.overspent(trial)
        for device in np.flatnonzero(allowed & (steps <= distance)):
            choices[device].append(int(trial[k, device]))
    return choices


def _nearest(choices: list[list[int]], relaxed: Floats) -> Ints:
    """Return each device's choice that is nearest to its relaxed position; its first if NaN."""
    pairs = zip(choices, relaxed.tolist(), strict=True)
    return np.array([c[np.abs(np.subtract(c, at)).argmin() if c[1:] else 0] for c, at in pairs])


def _combinations(choices: list[list[int]], most: int, rng: np.random.Generator) -> Ints:
    """Return all combinations, or a sample that moves few to all devices. The first moves none."""
    if prod(map(len, choices)) <= most:
        return np.array(list(product(*choices)), np.int64)
    drawn = np.column_stack([rng.choice(c[1:], most) if c[1:] else c * most for c in choices])
    moved = rng.random(drawn.shape) < np.linspace(0, 1, most)[:, None]
    return np.where(moved, drawn, [positions[0] for positions in choices])
