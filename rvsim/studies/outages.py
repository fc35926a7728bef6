"""Spreading the power flows of an outage list over the pool."""

import numpy as np

from rvsim.arrays import Ints
from rvsim.feedback import Progress, no_progress
from rvsim.flow.contingencies import NO_BRANCH, OutageResult, OutageStudy, solve_outages
from rvsim.scheduling.pool import Pool

_BUSES_A_TASK = 200_000


def outcomes(
    pool: Pool, study: OutageStudy, branches: Ints, progress: Progress = no_progress
) -> list[OutageResult]:
    """Return the results of the base case, then of each of `branches` out."""
    cases, size = np.append(NO_BRANCH, branches), max(4, _BUSES_A_TASK // len(study.added_mvar))
    tasks = [(study, cases[first : first + size]) for first in range(0, len(cases), size)]
    found: list[OutageResult] = []
    for first in range(0, len(tasks), 4 * pool.workers):
        for part in pool.map(solve_outages, tasks[first : first + 4 * pool.workers]):
            found += part
        progress(len(found), len(cases))
    return found
