"""Planning with whole positions solved only in the hour that a closed loop applies."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.network import Network
from rvsim.methods.three_stage import optimiser
from rvsim.methods.three_stage.diving import dive_first_hour
from rvsim.scheduling import horizon as horizons
from rvsim.scheduling.first_hour import improve_first_hour
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.pool import LocalPool
from tests.flow.odd_grid import small_case
from tests.studies import day_request, run, small_study

PRICES = {"loss_per_mwh": 60, "move": 2}


@pytest.mark.parametrize("spent", [(), (0, 1)])
def test_a_broken_limit_is_mended_by_the_devices_that_may_still_move(spent):
    study = small_study(objective=PRICES)
    system, request = study.system, replace(day_request(study, [1.0, 0.9]), rolling=True)
    remaining = request.allowance.remaining.copy()
    remaining[list(spent)] = 0
    standing = np.array([1, 1, 6, 6]) + system.first  # low taps, full banks: voltages too high
    allowance = replace(request.allowance, positions=standing, remaining=remaining)
    horizon = Horizon(LocalPool(system), system, replace(request, allowance=allowance))
    schedule = np.tile(standing, (2, 1))
    assert not horizon.solve(schedule)[0].feasible
    mended = improve_first_hour(horizon, schedule)
    assert horizon.solves < 16 and horizon.solve(mended)[0].feasible
    assert not allowance.overspent(mended).any()


def test_a_large_grids_search_comes_near_the_full_one_in_far_fewer_solves(tmp_path, monkeypatch):
    study, measured, step_costs = small_study(objective=PRICES), [], horizons.step_costs
    full = run(tmp_path / "full", study)[0]
    monkeypatch.setattr(optimiser, "SMALL_BUSES", 0)
    monkeypatch.setattr(horizons, "_HOURLY_BUS_DEVICES", 0)
    monkeypatch.setattr(horizons, "step_costs", lambda *a: measured.append(1) or step_costs(*a))
    short = run(tmp_path / "short", study)[0]
    assert short["cost"] == pytest.approx(full["cost"], rel=5e-3)
    assert short["violation_hours"] == short["refusals"] == short["optimiser_failures"] == 0
    assert short["opf_solves"] < full["opf_solves"] / 3 and len(measured) == 1
    assert "`polish_solves`" in short["method_notes"][0]


def test_a_passive_grids_staircase_keeps_to_the_positions_that_are_safe(tmp_path):
    loads, lines = [(3, 0, 0), (1, 0, 0), (1, 30, 10)], [(1, 2, 0, 0.1, 1), (2, 3, 0.2, 0.2, 1)]
    small_case(tmp_path, loads, [(1, 0, -999, 999, 1)], lines)
    study = small_study(
        grid={"source": str(tmp_path / "small.m")},
        taps=[{"branches": ["1-2"], "ratio": {"min": 0.8, "max": 1.2, "step": 0.02, "initial": 1}}],
        shunts=[],
        controls={"hold": ["vm:*"]},
        budget={"per_day": 1},
        objective={"loss_per_mwh": 600, "move": 2},
    )
    system, factors = study.system, [1.6, 1.5, 1.4, 1.4, 0.2]
    request = replace(day_request(study, factors), rolling=True, held=system.held)
    horizon = Horizon(LocalPool(system), system, request)
    engine, positions = PowerFlow(Network(system)), np.arange(system.first[0], system.last[0] + 1)
    schedule = dive_first_hour(horizon, 1)
    for hour, (low, high), (at,) in zip(
        horizon.request.hours, horizon.safe_positions, schedule, strict=True
    ):
        flows = (
            engine.solve(hour.injections, system.placed(system.initial, [k])) for k in positions
        )
        safe = positions[[np.abs(flow.vm_pu - 1).max() <= 0.1 for flow in flows]]
        assert np.ceil(low) == safe.min() and np.floor(high) in safe
        assert at in safe
    plain = horizon.staircases(system.relaxed_positions(horizon.relaxed()[0]))
    assert all(horizon.infeasible_hours(fit) for fit in plain)
