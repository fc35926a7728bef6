"""Spreading an N-1 analysis over the pool."""

from dataclasses import replace

from rvsim.feedback import Progress, no_progress
from rvsim.flow.outage_results import Findings, Trial
from rvsim.flow.outages import try_outages
from rvsim.scheduling.pool import Pool

BUSES_A_TASK = 400_000  # buses times outages
_LEAST_OUTAGES = 512  # of a task, which first factorises the base case


def try_on(pool: Pool, trial: Trial, progress: Progress = no_progress) -> Findings:
    """Return `try_outages` of a trial, whose outages the pool's workers share out."""
    count, buses = len(trial.outages), trial.moment.injections.load_mva.shape[1]
    size, batch = max(_LEAST_OUTAGES, BUSES_A_TASK // buses), 4 * pool.workers
    tasks = [replace(trial, outages=trial.outages[k : k + size]) for k in range(0, count, size)]
    parts: list[Findings] = []
    for first in range(0, len(tasks), batch):
        parts += pool.map(try_outages, tasks[first : first + batch])
        progress(min(count, size * len(parts)), count)
    return Findings.joined(parts)
