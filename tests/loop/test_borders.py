"""What crosses between the loop's components, and how often."""

import pickle
from collections import Counter

import numpy as np
import pytest

from rvsim.loop.runtime import LocalRuntime
from tests.studies import run, small_study


class Watching(LocalRuntime):
    """Counts the calls to each component, and keeps what each was built from."""

    def __init__(self):
        self.calls, self.built_from = Counter(), {}

    def host(self, role, build, *arguments):
        held, calls = build(*arguments), self.calls
        self.built_from[role] = arguments

        class Proxy:
            def __getattr__(self, method):
                calls[role] += 1
                return getattr(held, method)

        return Proxy()


@pytest.mark.parametrize(
    ("method", "called"),
    [("three-stage", ("three-stage", "forecaster", "budget", "grid")), ("local", ("grid",))],
)
def test_an_hour_takes_one_call_to_each_component_whatever_its_ticks(tmp_path, method, called):
    step = {"kind": "load_step", "bus": 14, "factor": 4, "step": 1, "minute": 12}
    study, runtime = small_study(time={"tick_minutes": 5}, events=[step]), Watching()
    summary, _ = run(tmp_path, study, method=method, variant="paper", runtime=runtime)
    assert summary["actions"] > 0
    assert runtime.calls == dict.fromkeys(called, 6)


def test_the_controller_is_built_without_the_true_load_and_the_events(tmp_path):
    step = {"kind": "load_step", "factor": 1.0123, "step": 1}
    study, runtime = small_study(load={"factors": [0.7123, 0.9]}, events=[step]), Watching()
    run(tmp_path, study, variant="paper", runtime=runtime)
    for role, knows in (("grid", True), ("three-stage", False)):
        given = pickle.dumps(runtime.built_from[role][:2])
        assert (np.float64(0.7123).tobytes() in given) == knows
        assert (b"load_step" in given) == knows
