"""What only a large grid needs: notes on searches cut short, and a start for a distant setting."""

import numpy as np
import pytest

from rvsim.grid.injections import at_factor
from rvsim.inputs.scenario import load_study
from rvsim.scheduling.pool import SolverCache
from tests.studies import run, small_study


@pytest.mark.parametrize(
    ("method", "settings"), [("int-pso", {"max_flows": 50}), ("linear-lp", {"iterations": 1})]
)
def test_a_search_that_is_cut_short_names_its_setting(tmp_path, method, settings):
    study = small_study(load={"factors": [1.0]}, method={method: settings})
    (note,) = run(tmp_path, study, "plan", method)[0]["method_notes"]
    assert "cut short" in note and f"`{next(iter(settings))}` in [method.{method}]" in note


def test_a_setting_that_every_start_misses_is_reached_a_little_at_a_time(monkeypatch):
    system = load_study("pegase1354").system
    engine, injections = SolverCache(system).flow(), at_factor(system.grid)
    setting = system.placed(system.initial, system.positions(system.initial) + 1)
    direct, starts, misses = engine.solve(injections, setting), engine._starts, []

    def none_at_first(*arguments):
        misses.append(True)
        return starts(*arguments) if len(misses) > 1 else ()

    monkeypatch.setattr(engine, "_starts", none_at_first)
    flow = engine.solve(injections, setting)
    assert len(misses) > 3 and np.abs(flow.v_pu - direct.v_pu).max() < 1e-7
    assert not engine.solve(at_factor(system.grid, 10), setting).converged
