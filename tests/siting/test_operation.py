from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from rvsim.grid.model import Outages
from rvsim.inputs.scenario import study_from
from rvsim.methods.elite_ga.optimiser import Optimiser
from rvsim.methods.elite_ga.positions import HourSearch
from rvsim.methods.elite_ga.settings import Settings
from rvsim.scheduling.pool import LocalPool
from rvsim.scheduling.protocol import Context
from tests.grids.cases import net_t
from tests.studies import day_request, run, small_study

QUICK = {"population": 10, "generations": 5}


def context(study, **settings):
    return Context(study.system, LocalPool(study.system), Settings(**QUICK | settings))


@pytest.mark.parametrize(("kind", "variant"), [("plan", "paper"), ("replay", "refined")])
def test_a_day_is_within_budget_and_limits_and_near_the_least_loss(tmp_path, kind, variant):
    study = small_study(method={"elite-ga": QUICK})
    ours, _ = run(tmp_path / "ours", study, kind, "elite-ga", variant=variant)
    least, _ = run(tmp_path / "least", study, kind, variant="paper")
    assert (ours["violation_hours"], ours["refusals"], ours["optimiser_failures"]) == (0, 0, 0)
    assert ours["loss_mwh"] == pytest.approx(least["loss_mwh"], rel=0.01)


def test_weight_on_the_margin_buys_margin_with_loss():
    study = small_study()
    request = day_request(study, [0.9])
    lean, safe = (
        Optimiser(context(study, margin_weight=weight, generations=12)).plan(request).settings[0]
        for weight in (0, 100)
    )
    search = HourSearch(context(study), request.hours[0], lean)
    assert search.terms_at(safe).margin > search.terms_at(lean).margin + 0.01
    assert search.terms_at(safe).loss > 0


def test_held_controls_outages_and_a_collapsed_hour():
    study = small_study()
    system, request = study.system, day_request(study, [0.8, 30.0, 0.8])
    held = np.isin(system.ids, ["tap:4-7", "vm:3"])
    allowance = replace(request.allowance, wait_hours=3 * held[system.part["devices"]])
    hours = (*request.hours[:2], replace(request.hours[2], outages=Outages(frozenset([2]))))
    plan = Optimiser(context(study)).plan(
        replace(request, hours=hours, held=held, allowance=allowance)
    )
    assert (plan.settings[:, held] == system.initial[held]).all()
    assert not allowance.overspent(system.positions(plan.settings)).any()
    assert [row[0] for row in plan.story["tables"][0]["rows"]] == [0, 2]


def test_a_grid_without_devices_gets_its_set_points():
    study = small_study(taps=[], shunts=[])
    plan = Optimiser(context(study)).plan(day_request(study, [0.8]))
    assert plan.settings.shape == (1, 5) and plan.settings.max() <= 1.06 + 1e-6


def test_the_next_hour_reuses_the_searches_through_memory_alone():
    study = small_study()
    day = replace(day_request(study, [0.6, 0.62, 0.8, 1.0, 0.98]), rolling=True)
    optimiser = Optimiser(context(study))
    first = optimiser.plan(day)
    then = replace(day, hours=day.hours[1:], memory=first.memory)
    second, restarted = optimiser.plan(then), Optimiser(context(study)).plan(then)
    assert (first.story["searches"], second.story["searches"]) == (3, 0)
    assert second.story["ipopt_solves"] <= 2
    assert (second.settings == restarted.settings).all() and second.memory == restarted.memory


@pytest.mark.parametrize("kind", ["plan", "replay"])
def test_a_limit_that_rounding_breaks_is_mended(tmp_path, kind):
    """Least loss lies on the upper limit, and the nearest step of the tap is beyond it."""
    net = net_t(tap_step_percent=2.5)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.95], [1.0, 1.04]
    pp.create_line(net, 1, pp.create_bus(net, 20), 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, 2, 3, 1)
    pp.to_json(net, str(tmp_path / "net.json"))
    tables = {"grid": {"source": str(tmp_path / "net.json")}, "load": {"factors": [1.0]}}
    own = {"elite-ga": QUICK | {"vm_margin_pu": 0.0}, "three-stage": {"vm_margin_pu": 0.0}}
    study = study_from(tables | {"forecast": {"kind": "perfect"}, "method": own})
    assert run(tmp_path / "rounded", study, kind, variant="paper")[0]["violation_hours"] > 0
    assert run(tmp_path / "ours", study, kind, "elite-ga")[0]["violation_hours"] == 0
