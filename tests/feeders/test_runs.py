"""Runs on a feeder, against OpenDSS's own time series and against brute force."""

import itertools
import shutil

import numpy as np
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.flow.engines import make_engine
from rvsim.flow.result import violations
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.inputs.scenario import study_from
from rvsim.opf.problem import Problem
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.prices import objective_mw
from tests.feeders.feeders import (
    PV,
    SHAPES,
    VOLT_VAR,
    loss_mw,
    opendss,
    scenario,
    voltages,
    written,
)

FREE = {"budget": {"per_day": 1000}}
PRICES = {"objective": {"loss_per_mwh": 60, "move": 2}}
REVERSIBLE = """\
PVSystem.Field.pmpp=4000 kva=4200
BatchEdit RegControl..* reversible=yes revneutral=yes revthreshold=1
"""


def replay(tables, method, folder, **options):
    return api.replay(tables, method=method, out=folder, runtime="local", **options)


@pytest.mark.parametrize("more", ["", PV, PV + REVERSIBLE])
def test_local_with_no_budget_is_opendss_own_day(tmp_path, more):
    path = written(tmp_path, SHAPES + more)
    run, dss = replay(scenario(path, **FREE), "local", tmp_path / "run"), opendss(path)
    dss("set mode=daily stepsize=1h number=1 controlmode=static")
    for step in range(24):
        dss.Solution.Solve()
        assert run.vm_pu.loc[step].to_dict() == pytest.approx(voltages(dss), abs=1e-6), step
        assert run.hours.loss_mw.iloc[step] == pytest.approx(loss_mw(dss), rel=1e-5)
    assert run.summary["actions"] > 8


@pytest.mark.parametrize("count", ["operations", "steps"])
def test_the_feeders_own_controls_keep_their_budgets(tmp_path, count):
    tables = scenario(written(tmp_path, SHAPES), budget={"per_day": 2, "count": count})
    run = replay(tables | {"time": {"tick_minutes": 30}}, "local", tmp_path / "run")
    assert 6 <= run.summary["actions"] <= 8
    assert run.summary["refusals"] == 0
    assert run.verify() == []


def test_a_solution_does_not_depend_on_earlier_ones(tmp_path):
    system = study_from(scenario(written(tmp_path, PV + VOLT_VAR))).system
    used, random = make_engine("klu", Network(system)), np.random.default_rng(1)
    for factor in (0.4, 1.1, 400, 0.7, 0.0, 0.9):
        setting = system.placed(system.initial, random.uniform(system.first, system.last) / 2)
        injections = at_factor(system.grid, factor)
        fresh = make_engine("klu", Network(system)).solve(injections, setting)
        assert fresh.converged or factor > 2
        assert used.solve(injections, setting).v_pu.tobytes() == fresh.v_pu.tobytes()


@pytest.mark.parametrize("prices", [{"loss_per_mwh": 60}, {"load_per_mwh": 60}])
def test_an_hours_optimum_is_no_worse_than_brute_force(tmp_path, prices):
    system = study_from(scenario(written(tmp_path), objective=prices)).system
    solvers, moment = SolverCache(system), Moment(at_factor(system.grid, 0.8))
    engine, costs_mw = solvers.flow(), []
    for positions in itertools.product(*[range(-4, 16, 2)] * 3, (1, 2)):
        flow = engine.solve(moment.injections, setting := system.placed(system.initial, positions))
        if not violations(engine.network, flow):
            costs_mw.append(objective_mw(system, moment, setting, flow))
    best = solvers.opf().solve(Problem(moment, *system.bounds(system.initial)))
    flow = engine.solve(moment.injections, best.setting)
    assert best.feasible and not violations(engine.network, flow)
    assert 0.97 * min(costs_mw) < objective_mw(system, moment, best.setting, flow) <= min(costs_mw)


def test_constant_and_an_open_plan_against_brute_force_in_opendss(tmp_path):
    path, factors = written(tmp_path, "Set ControlMode=off\n"), [0.5, 1.0]
    tables = scenario(path, load={"factors": factors}, controls={"hold": ["tap:regb"]})
    tables["limits"] = [{"buses": ["barn", "green.2"], "vm_pu": [0.9, 1.1]}]
    dss, losses_mw = opendss(path), []
    for a, c, states in itertools.product(range(-2, 17), range(-2, 17), ("1 0", "1 1")):
        dss(f"transformer.rega.taps=[1 {1 + a / 160}]\ntransformer.regc.taps=[1 {1 + c / 160}]")
        losses_mw.append([])
        for factor in factors:
            dss(f"capacitor.bank.states=[{states}]\nset loadmult={factor}\nsolve")
            vm_pu = [voltages(dss)[n] for n in ("green.1", "green.3", "mill.1", "mill.2", "mill.3")]
            losses_mw[-1].append(loss_mw(dss) if 0.95 < min(vm_pu) < max(vm_pu) < 1.05 else np.inf)
    best_mwh = {"constant": np.sum(losses_mw, 1).min(), "three-stage": np.min(losses_mw, 0).sum()}
    for method, mwh in best_mwh.items():
        summary = api.plan(tables, method, out=tmp_path / method, runtime="local").summary
        assert summary["violation_hours"] == 0
        assert summary["loss_mwh"] == pytest.approx(mwh, rel=2e-3), method


def test_load_per_mwh_lowers_the_voltage_and_the_energy_drawn(tmp_path):
    path, prices = written(tmp_path, "BatchEdit Load..* model=2\n"), ("loss", "load")
    objective = {f"{name}_per_mwh": 1000 for name in prices}
    tables = scenario(path, load={"factors": [0.7]}, objective=objective)
    run = api.plan(tables, out=tmp_path / "run", runtime="local")
    api.export(tmp_path / "run", tmp_path / "hour.dss", step=0)
    ours_kw, own_kw = (
        -dss.Circuit.TotalPower()[0]
        for dss in (opendss(tmp_path / "hour.dss"), opendss(path, "set loadmult=0.7"))
    )
    assert run.summary["cost"] == pytest.approx(ours_kw, rel=2e-3) and ours_kw < 0.97 * own_kw
    assert 0.95 <= run.hours.vm_min.item() < 0.957


def test_three_stage_beats_local_and_its_folder_stands_alone(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    monkeypatch.chdir(tmp_path / "model")
    api.init(written(tmp_path / "model", SHAPES + PV + VOLT_VAR).name)
    local, ours = (replay("scenario.toml", m, tmp_path / m) for m in ("local", "three-stage"))
    assert ours.summary["cost"] < local.summary["cost"]
    assert ours.summary["violation_hours"] <= local.summary["violation_hours"]
    assert ours.summary["optimiser_failures"] == 0
    assert 0 < ours.summary["unbalance_percent"] == ours.hours.unbalance_percent.max()
    hours = {
        step: (ours.vm_pu.loc[step].to_dict(), ours.hours.loss_mw.iloc[step]) for step in (2, 12)
    }

    monkeypatch.chdir(tmp_path)
    shutil.rmtree("model")
    shutil.move("three-stage", "moved")
    checked = api.verify("moved")
    assert (checked["findings"], checked["engine"]) == ((), "OpenDSS")
    assert "Unbalance" in api.report("moved").read_text()
    for step, (vm_pu, mw) in hours.items():
        api.export("moved", f"{step}.dss", step=step)
        dss = opendss(tmp_path / f"{step}.dss")
        assert voltages(dss) == pytest.approx(vm_pu, abs=1e-6)
        assert loss_mw(dss) == pytest.approx(mw, rel=1e-5)
        assert api.flow(f"{step}.dss").attrs["loss_mw"] == pytest.approx(mw, rel=1e-5)


def test_curtailment_keeps_the_limits(tmp_path):
    path = written(tmp_path, SHAPES + PV + "~ pmpp=11000 kva=11000\n")
    tables = scenario(path, grid={"branch_limits": False}, controls={"hold": ["tap:*", "shunt:*"]})
    tables["objective"] = {"loss_per_mwh": 60, "curtailment_per_mwh": 100}
    fixed, ours = (
        api.plan(tables, method=m, out=tmp_path / m, runtime="local")
        for m in ("fixed", "three-stage")
    )
    sunny = slice(9, 16)
    assert fixed.hours.vm_max.iloc[sunny].max() > 1.06
    assert ours.hours.vm_max.iloc[sunny].max() == pytest.approx(1.05, abs=3e-4)
    assert ours.summary["curtailed_mwh"] > 0
    assert ours.verify() == []


def test_events_act_on_the_circuit(tmp_path):
    events = [
        {"kind": "branch_outage", "branch": "line.spur", "step": 1, "hours": 1},
        {"kind": "load_step", "bus": "mill", "factor": 2, "step": 2},
    ]
    path = written(tmp_path, "Set ControlMode=off\n")
    run = api.plan(
        scenario(path, load={"factors": [1] * 3}, events=events),
        method="fixed",
        out=tmp_path / "run",
        runtime="local",
    )
    changes = ([], ["open line.spur 1"], ["load.mill.kw=1200 kvar=600"])
    expected_mw = [loss_mw(opendss(path, *commands)) for commands in changes]
    assert run.hours.loss_mw.tolist() == pytest.approx(expected_mw, rel=1e-4)
    assert run.hours.unserved_mw.tolist() == pytest.approx([0, 0.04, 0])
    assert run.verify() == []


def test_what_needs_the_balanced_model_says_so(tmp_path):
    tables, out = scenario(path := written(tmp_path)), tmp_path / "run"
    for call in (
        lambda: replay(tables, "int-pso", out),
        lambda: replay(tables, "fixed", out, engine="pandapower"),
        lambda: replay(tables, "fixed", out, stability=True),
        lambda: api.compare(tables, methods="fixed", bound=True, out=out, runtime="local"),
        lambda: api.bound(tables, runtime="local"),
        lambda: api.margin(str(path)),
        lambda: api.contingencies(str(path)),
    ):
        with pytest.raises(InputError, match="balanced model"):
            call()
    assert not out.exists()
