from dataclasses import replace

import numpy as np
import pytest

from rvsim.grid.model import Outages
from rvsim.scheduling import hourly
from rvsim.scheduling.pool import LocalPool
from tests.studies import day_request, small_study


@pytest.mark.parametrize("seed", range(3))
def test_hours_solved_together_agree_with_each_solved_alone(seed):
    """Free and pinned hours, some with a start, among an outage, an overload and a collapse."""
    rng, study = np.random.default_rng(seed), small_study()
    system, pool = study.system, LocalPool(study.system)
    request = day_request(study, rng.permutation([*rng.uniform(0.5, 1.1, 30), 1.7, 6.0]))
    hours = list(request.hours)
    hours[:4] = [replace(hour, outages=Outages(frozenset({5}))) for hour in hours[:4]]
    pins = [None, system.positions(system.initial), system.positions(system.initial) + 1]
    pinned = [pins[k] for k in rng.integers(3, size=len(hours))]
    jobs = [hourly.hour_problem(system, request, *pair) for pair in zip(hours, pinned, strict=True)]
    alone = [hourly.solve_all(pool, [job])[0] for job in jobs]
    assert {(s.solved, s.feasible) for s in alone} == {(True, True), (True, False), (False, False)}

    start = next(solution.start for solution in alone[4:] if solution.feasible)
    jobs[18:] = [replace(problem, start=start) for problem in jobs[18:]]
    together = hourly.solve_all(pool, jobs, len(system.devices))
    assert [s.feasible for s in together] == [s.feasible for s in alone]
    assert [s.cost_mw for s in together] == pytest.approx([s.cost_mw for s in alone], rel=1e-5)
