"""Siting on IEEE 118, with one worker and with two."""

import time

from benchmarks.harness import report
from rvsim.inputs.scenario import load_study
from rvsim.methods.elite_ga.settings import Settings
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.elite_ga import SitingRequest, site_compensation
from rvsim_actors.runtime import open_runtime


def siting() -> None:
    study, taken, results = load_study("ieee118-siting"), {}, {}
    table = SitingTable.model_validate(study.siting)
    for workers in (2, 1):
        with open_runtime("ray", workers=workers) as runtime:
            pool = runtime.pool(study.system)
            for generations in (1, 10):  # the first starts the workers
                context = Context(study.system, pool, Settings(generations=generations))
                began = time.perf_counter()
                results[workers] = site_compensation(context, table, SitingRequest())
                taken[workers] = time.perf_counter() - began
    if any(results[1][key] != results[2][key] for key in ("sites", "fitness", "evaluations")):
        raise SystemExit("one worker and two gave different plans")
    detail = f"{taken[2]:.1f} s against {taken[1]:.1f} s for {results[1]['evaluations']} plans"
    what = "Siting on IEEE 118, 10 generations: two workers, times faster than one"
    report(what, taken[1] / taken[2], f"{detail}; the same result", at_least=1.6)


if __name__ == "__main__":
    siting()
