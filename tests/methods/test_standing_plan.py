"""Between its searches, `three-stage` keeps the last plan only while that keeps the limits."""

from dataclasses import replace

from rvsim.grid.model import Outages
from tests.methods.test_every_method import plan
from tests.studies import day_request, small_study


def test_the_last_plan_stands_until_a_search_is_due_or_a_limit_needs_one(monkeypatch):
    monkeypatch.setattr("rvsim.methods.three_stage.optimiser._SELDOM_BUSES", 14)
    study = small_study(grid={"source": "matpower:case14", "vm_pu": [0.94, 1.1]})
    system, request = study.system, replace(day_request(study, [0.6] * 2), rolling=True)
    first = plan("three-stage", study, request)
    allowance = replace(request.allowance, positions=system.positions(first.settings[0]))
    request = replace(request, setting=first.settings[0], allowance=allowance, memory=first.memory)

    def searches(step, factor=0.6, **changes):
        hours = day_request(study, [factor] * (step + 2)).hours[step:]
        hours = tuple(replace(hour, **changes) for hour in hours)
        story = plan("three-stage", study, replace(request, hours=hours)).story
        return "staircase" in [row[0] for row in story["tables"][0]["rows"]]

    assert not searches(1) and not searches(5)
    assert searches(6)
    assert searches(1, factor=1.7)
    assert searches(1, outages=Outages(frozenset({3})))
