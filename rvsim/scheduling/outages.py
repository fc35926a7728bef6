"""Spreading an N-1 analysis over the pool."""

from dataclasses import replace

import numpy as np

from rvsim.feedback import Progress, no_progress
from rvsim.flow.outage_results import Findings, OutageResult, Trial
from rvsim.flow.outages import try_outages
from rvsim.scheduling.pool import Pool

BUSES_A_TASK = 400_000  # buses times outages


def try_on(pool: Pool, trial: Trial, progress: Progress = no_progress) -> Findings:
    """Return `try_outages` of a trial, whose outages the pool's workers share out."""
    count, size = (
        len(trial.outages),
        max(4, BUSES_A_TASK // trial.moment.injections.load_mva.shape[1]),
    )
    tasks = [replace(trial, outages=trial.outages[k : k + size]) for k in range(0, count, size)]
    results: dict[int, OutageResult] = {}
    cut_off_mw: list[float] = []
    for first in range(0, len(tasks), 4 * pool.workers):
        for part in pool.map(try_outages, tasks[first : first + 4 * pool.workers]):
            results |= {len(cut_off_mw) + place: one for place, one in part.results.items()}
            cut_off_mw += part.cut_off_mw.tolist()
        progress(len(cut_off_mw), count)
    return Findings(results, np.array(cut_off_mw))
