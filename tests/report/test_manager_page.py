"""Savings, flows, the voltage map and ticks, against separate runs and against pandapower."""

import tomllib

import numpy as np
import pandapower as pp
import pytest

from rvsim import api
from rvsim.results.savings import savings
from rvsim.store.store import Store
from tests.limits import WIDE_SLACK
from tests.report.pages import Report
from tests.studies import SMALL_TOML, rows

TABLES = tomllib.loads(SMALL_TOML) | {"objective": {"loss_per_mwh": 60, "move": 2}}


def played(folder, method, tables=TABLES):
    return api.replay(tables, method, out=folder, runtime="local")


def setting(values):
    class Constant:
        def __init__(self, context):
            self.places = [context.system.index[name] for name in values]

        def plan(self, request):
            planned = request.setting.copy()
            planned[self.places] = list(values.values())
            return api.Plan(planned[None])

    return Constant


def test_the_saving_is_split_as_separate_runs_of_each_group_say(tmp_path):
    bank, voltage = {"shunt:14": 5}, {"vm:3": 1.02, "vm:2": 1.04}
    methods = {"bank": setting(bank), "voltage": setting(voltage), "both": setting(bank | voltage)}
    total = {}
    for name, method in (methods | {"fixed": "fixed", "local": "local"}).items():
        summary = played(tmp_path / name, method).summary
        total[name] = np.array([summary["loss_mwh"], summary["cost"]])
    with Store.read(tmp_path / "both") as store:
        local, fixed, _ = savings(store)
    assert local.totals == pytest.approx(total["local"] - total["both"])
    assert fixed.baseline_totals == pytest.approx(total["fixed"])
    for source, first, second in (
        ("devices", "bank", "voltage"),
        ("set points", "voltage", "bank"),
    ):
        either_order = total["fixed"] - total[first] + total[second] - total["both"]
        assert fixed.by_source[source] == pytest.approx(either_order / 2, abs=1e-5)
    assert not fixed.by_source["inverters"].any()

    report, (mwh, money) = Report(tmp_path / "both"), total["fixed"] - total["both"]
    assert report.answer.startswith("Against local, Constant ")
    assert (
        f"Against fixed, it lost {-mwh:.3f} MWh (0.1 %) more and cost {-money:.2f}" in report.answer
    )
    assert f"saved {total['local'][0] - total['both'][0]:.3f} MWh" in report.answer
    assert "grid case14" in report.text


def test_generation_the_infeed_loadings_and_the_map_agree_with_pandapower(tmp_path):
    tables = {"grid": {"source": "matpower:case9"}, "load": {"factors": [0.6, 1.0]}}
    tables["limits"] = [{"buses": [9], "vm_pu": [1.0, 1.04]}]
    net = played(tmp_path, "fixed", tables).to_pandapower(1)
    pp.runpp(net, enforce_q_lims=True)
    report = Report(tmp_path)
    assert report.y("Generation", "infeed")[1] == pytest.approx(71.641, abs=1e-3)  # MATPOWER's
    assert report.y("Generation", "generators")[1] == pytest.approx(163 + 85)
    assert report.y("Mvar at the infeed", "bus 1")[1] == pytest.approx(27.046, abs=1e-3)
    branch, peak, time, _ = report.rows("branch")[0]
    assert (branch, time) == ("8-2", "2024-01-01 01:00")
    assert float(peak) == pytest.approx(100 * np.hypot(163, 9.18) / 250, abs=0.06)

    drawn = report.charts["Voltage by bus and hour"]["map"]
    vm_pu = net.res_bus.vm_pu.to_numpy()
    places = [*(vm_pu[:8] - 1) / 0.1, (vm_pu[8] - 1.02) / 0.02]
    assert [row[1] / 1000 for row in drawn["permille"]] == pytest.approx(places, abs=1e-3)
    assert drawn["permille"][8][1] < -1000


def test_ticks_are_drawn_and_a_short_dip_shows_in_its_hour(tmp_path):
    dip = {"kind": "load_step", "bus": 14, "factor": 4, "step": 2, "minute": 15, "minutes": 15}
    tables = TABLES | WIDE_SLACK | {"time": {"tick_minutes": 15}, "events": [dip]}
    played(tmp_path, "fixed", tables | {"grid": TABLES["grid"] | {"vm_pu": [0.94, 1.1]}})
    report, ticks = Report(tmp_path), rows(tmp_path / "ticks.csv")
    losses_mw = [float(tick["loss_mw"]) for tick in ticks]
    assert report.y("Loss by tick", "loss") == pytest.approx(losses_mw, rel=1e-4)
    assert report.y("Loss", "loss")[2] == pytest.approx(np.mean(losses_mw[8:12]))
    assert "1 hour broke a limit, for 15 minutes in all" in report.answer
    bus_14 = report.charts["Voltage by bus and hour"]["map"]["permille"][13]
    assert [place < -1000 for place in bus_14] == [step == 2 for step in range(6)]
