"""Prices, limits by level and the infeed band: their tables, and how a run is scored by them."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.grid.costs import money_per_hour, usage, weighted_mw
from rvsim.grid.injections import at_factor
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import study_from
from rvsim.results.summary import hourly_costs
from rvsim.results.verify import verify
from rvsim.scheduling.protocol import Plan
from rvsim.store.store import Store
from tests.studies import run, small_study

PRICES = {
    "loss_per_mwh": 60,
    "move": 2,
    "load_per_mwh": 30,
    "voltage_target_pu": 1.02,
    "voltage_per_pu2": 5000,
    "curtailment_per_mwh": 100,
}
FACTORS = [0.5, 1.0, 0.8]


def feeder():
    """110/20 kV with a tap changer, a constant-impedance load, and 6 MW of PV at the far end."""
    net = pp.create_empty_network()
    hv, mv, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV")
    pp.create_line_from_parameters(net, mv, end, 10, 0.4, 0.35, 10, 0.3)
    pp.create_load(net, mv, 8, 3, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_sgen(net, end, 6, type="PV")
    return net


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeder")
    pp.to_json(feeder(), str(folder / "feeder.json"))
    return read_grid("feeder.json", folder)


class Script:
    """Tap -1 from the first hour and +1 from the last, with the PV capped at 4.5 MW."""

    def __init__(self, context):
        self.system = context.system

    def plan(self, request):
        settings = self.system.placed(np.tile(request.setting, (3, 1)), [[-1], [-1], [1]])
        settings[:, self.system.index["p:2"]] = 4.5
        return Plan(settings)


@pytest.fixture(scope="module")
def scripted(tmp_path_factory, grid):
    tables = {"objective": PRICES, "load": {"factors": FACTORS}}
    tables["taps"] = [{"branches": "all", "move_price": 7}]
    tables["budget"] = {"count": "steps", "cyclic": True}
    folder = tmp_path_factory.mktemp("run")
    return folder, run(folder, study_from(tables, grid=grid), "plan", "script", Script)[0]


def test_the_cost_is_what_pandapower_and_the_prices_give(scripted):
    folder, summary = scripted
    net, expected = feeder(), dict.fromkeys(("loss", "load", "voltage", "curtailment"), 0.0)
    for factor, tap in zip(FACTORS, (-1, -1, 1), strict=True):
        net.load["scaling"], net.trafo["tap_pos"] = factor, tap
        net.sgen["p_mw"] = min(6 * factor, 4.5)
        pp.runpp(net, numba=False, max_iteration=50)
        expected["loss"] += 60 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
        expected["load"] += 30 * net.res_load.p_mw.sum()
        expected["voltage"] += 5000 * ((net.res_bus.vm_pu - 1.02) ** 2).sum()
        expected["curtailment"] += 100 * (6 * factor - net.sgen.p_mw.sum())
    expected["moves"] = 7 * 4  # two steps up, and two back to the start
    assert summary["cost_by_kind"] == pytest.approx(expected, rel=1e-6)
    assert summary["cost"] == pytest.approx(sum(expected.values()), rel=1e-6)
    assert summary["curtailed_mwh"] == pytest.approx(1.5 + 0.3)
    with Store.read(folder) as store:
        assert hourly_costs(store).sum() == pytest.approx(summary["cost"])


@pytest.mark.parametrize("key", ["cost", "curtailed_mwh", "voltage_violation_hours"])
def test_verify_checks_the_score(scripted, key):
    folder, path = scripted[0], scripted[0] / "summary.json"
    assert verify(folder).findings == ()
    text = path.read_text()
    path.write_text(json.dumps(json.loads(text) | {key: scripted[1][key] + 1}))
    findings = verify(folder).findings
    path.write_text(text)
    assert len(findings) == 1 and f"gives {key} as" in findings[0].cause


def test_verify_prices_the_hours_itself(scripted, monkeypatch):
    def too_little(*arguments):
        return usage(*arguments)._replace(curtailed_mw=0.0)

    monkeypatch.setattr("rvsim.plant.balanced.usage", too_little)
    folder, study = scripted[0] / "again", None
    with Store.read(scripted[0]) as store:
        study = store.study
    run(folder, study, "plan", "script", Script)
    assert any("curtailed_mw is 0, pandapower's is 1.5" in f.cause for f in verify(folder).findings)


def test_without_prices_there_is_no_cost_and_nothing_to_curtail(tmp_path, grid):
    study = study_from({"load": {"factors": [1]}}, grid=grid)
    summary, _ = run(tmp_path, study, method="fixed")
    assert "cost" not in summary and summary["curtailed_mwh"] == 0
    assert not len(study_from({"objective": {"loss_per_mwh": 1}}, grid=grid).system.p_units)


def test_the_solvers_weights_are_the_prices_in_another_unit(grid):
    random = np.random.default_rng(0)
    for _ in range(20):
        prices = {key: 10 ** random.uniform(-2, 5) for key in PRICES}
        system = study_from({"objective": prices | {"voltage_target_pu": 1}}, grid=grid).system
        setting = np.append(system.initial[:-1], random.uniform(0, 6))
        used = usage(system, at_factor(grid), setting, random.uniform(0.9, 1.1, 3), 0.3)
        weights = system.weights
        money = weights.money_per_mwh * weighted_mw(system, used)
        assert money == pytest.approx(sum(money_per_hour(system, used).values()))
        assert weights.move_mwh * weights.money_per_mwh == pytest.approx(prices["move"])
        assert max(weights.loss, weights.load, weights.curtailment) <= 1


@pytest.mark.parametrize("prices", [{}, {"loss_per_mwh": 0, "move": 3}])
def test_unpriced_loss_keeps_a_weight(prices):
    assert small_study(objective=prices).system.weights.loss > 0


def test_a_later_limit_wins(grid):
    limits = [{"base_kv": 20, "vm_pu": [0.96, 1.06]}, {"buses": [2], "vm_pu": [0.97, 1.04]}]
    buses = study_from(
        {"grid": {"vm_pu": [0.8, 1.2]}, "limits": limits}, grid=grid
    ).system.grid.buses
    assert buses.vm_min_pu.tolist() == [0.8, 0.96, 0.97]
    assert buses.vm_max_pu.tolist() == [1.2, 1.06, 1.04]


def test_each_kind_of_violation_is_counted_apart(tmp_path, grid):
    net, infeed_mvar, end_pu, loading = feeder(), [], [], []
    for factor in (factors := [0.2, 0.6, 1.0, 1.4, 2.2]):
        net.load["scaling"] = net.sgen["scaling"] = factor
        pp.runpp(net, numba=False, max_iteration=50)
        infeed_mvar.append(net.res_ext_grid.q_mvar[0])
        end_pu.append(net.res_bus.vm_pu[2])
        loading.append(net.res_line.loading_percent[0])
    tables = {"load": {"factors": factors}, "boundary": {"q_mvar": [1, 3]}}
    tables["limits"] = [{"buses": [2], "vm_pu": [0.9, 1.06]}]
    summary, hours = run(tmp_path, study_from(tables, grid=grid), method="fixed")
    assert summary["infeed_violation_hours"] == sum(not 1 <= q <= 3 for q in infeed_mvar) == 4
    assert summary["voltage_violation_hours"] == sum(vm > 1.06 for vm in end_pu) == 2
    assert summary["overload_hours"] == sum(share > 100 for share in loading) == 1
    assert hours[0].violations[0].amount == pytest.approx(infeed_mvar[0] - 1, abs=1e-6)
    assert [(o["branch"], o["hours"]) for o in summary["lasting_overloads"]] == [("1-2", 1)]
    assert verify(tmp_path).agrees


def test_an_overload_that_a_setting_removes_is_not_called_lasting(tmp_path, grid):
    """At 1.85 times its MW the PV overloads the line by about 1 %. A higher voltage cures that."""
    study = study_from({"load": {"factors": [1.85]}, "grid": {"vm_pu": [0.8, 1.2]}}, grid=grid)
    low_tap = replace(study.system.taps[0].steps, initial=3)
    system = replace(study.system, taps=(replace(study.system.taps[0], steps=low_tap),))
    summary, _ = run(tmp_path, replace(study, system=system), method="fixed")
    assert summary["overload_hours"] == 1 and summary["lasting_overloads"] == []


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"objective": {"move": -1}}, "objective.move: must be 0 or more, not -1"),
        ({"objective": {"curtailment_per_mwh": -0.5}}, "curtailment_per_mwh: must be 0 or more"),
        ({"taps": [{"branches": "all", "move_price": 1}]}, "taps[1].move_price: moves are weighed"),
        ({"controls": {"vm_ramp_pu": 0}}, "controls.vm_ramp_pu: must be more than 0"),
        ({"boundary": {"q_mvar": [5, -5]}}, "boundary.q_mvar: write [low, high]"),
        ({"limits": [{"base_kv": 21, "vm_pu": [0.9, 1.1]}]}, "of 21; the grid has 20, 110 kV"),
        ({"limits": [{"buses": [7], "vm_pu": [0.9, 1.1]}]}, "buses[1]: there is no bus 7"),
        ({"limits": [{"vm_pu": [0.9, 1.1]}]}, "limits[1].base_kv: this key is missing"),
        ({"limits": [{"base_kv": 20, "vm_pu": [1.1, 0.9]}]}, "limits[1].vm_pu: write [low, high]"),
        ({"limits": {"base_kv": 20}}, "write [[limits]], in double brackets"),
    ],
)
def test_refusals(grid, tables, message):
    with pytest.raises(InputError) as raised:
        study_from(tables, grid=grid)
    assert len(raised.value.faults) == 1 and message in str(raised.value)


def test_a_collapse_costs_more_than_any_hour_that_stands(tmp_path):
    def summary(factor):
        study = small_study(objective={"loss_per_mwh": 50}, load={"factors": [1.0, factor]})
        return run(tmp_path / str(factor), study, method="fixed")[0]

    strained, collapsed = summary(1.4), summary(5.0)
    assert (strained["failed_hours"], collapsed["failed_hours"]) == (0, 1)
    assert collapsed["cost_by_kind"]["collapse"] > 50 * 5 * 259  # case14 draws 259 MW
    assert collapsed["cost"] > strained["cost"] and "collapse" not in strained["cost_by_kind"]
    assert api.Run(tmp_path / "5.0").verify() == []


@pytest.mark.parametrize(
    ("prices", "loss_per_mwh"),
    [({"move": 2}, 60), ({"load_per_mwh": 80}, 80), ({"move": 2, "loss_per_mwh": 0}, 0)],
)
def test_loss_is_free_only_where_the_scenario_says_so(tmp_path, prices, loss_per_mwh):
    summary, _ = run(tmp_path, small_study(objective=prices), method="fixed")
    assert summary["cost_by_kind"]["loss"] == pytest.approx(loss_per_mwh * summary["loss_mwh"])
