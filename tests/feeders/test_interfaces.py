"""The commands and interfaces that play a feeder through the shared loop."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest

import rvsim.gym  # noqa: F401
from rvsim import api
from rvsim.inputs.scenario import study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.feeders.feeders import PV, VOLT_VAR, loss_mw, opendss, scenario, voltages, written

LOCAL = {"runtime": "local"}
LOAD = {"load": {"factors": [0.4, 0.7, 1.0, 0.6]}}
FROZEN = "Set ControlMode=off\n"


@pytest.mark.parametrize("method", ["local", "three-stage"])
def test_a_moved_run_resumes_as_those_played_in_threads(tmp_path, method):
    tables = scenario(path := written(tmp_path, PV + VOLT_VAR), **LOAD)
    study = study_from(tables)
    spec = make_spec(study, "replay", RunOptions(method=method))

    def played(name, hours):
        with Store.create(tmp_path / name, study, spec) as store:
            loop = load_loop(store, LocalRuntime())
            return [loop.play_hour().loss_mw for _ in range(hours)]

    with ThreadPoolExecutor() as threads:
        whole, _ = threads.map(played, ("whole", "half"), (4, 2))
    path.unlink()
    resumed = api.resume(shutil.move(tmp_path / "half", tmp_path / "moved"), **LOCAL)
    assert resumed.hours.loss_mw.tolist() == pytest.approx(whole, rel=1e-10)
    assert resumed.summary["actions"] > 0


def test_an_agent_moves_the_circuit_and_is_ranked_with_the_methods(tmp_path):
    tables = scenario(path := written(tmp_path, FROZEN), **LOAD)
    env = gymnasium.make("rvsim/VoltVar-v0", scenario=tables).unwrapped
    env.reset(seed=0, options={"out": tmp_path / "agent"})
    seen, *_ = env.step(action := env.present_action() + np.array([4, 0, 2, 2]))
    moves = "transformer.rega.taps=[1 1.025]", "transformer.regc.taps=[1 1.0125]"
    dss = opendss(path, *moves, "capacitor.bank.states=[1 1]", "set loadmult=0.7")
    seen = dict(zip(env.observation_ids, seen, strict=True))
    assert {n: seen[f"voltage:{n}"] for n in voltages(dss)} == pytest.approx(voltages(dss), 1e-6)
    assert [env.step(action)[2] for _ in range(3)] == [False, False, True]
    env.close()

    table = api.compare(tables, with_=tmp_path / "agent", out=tmp_path / "all", **LOCAL)
    assert {*table.index} == {"agent", "three-stage", "local", "fixed"}
    fixed_mwh = sum(loss_mw(opendss(path, f"set loadmult={x}")) for x in LOAD["load"]["factors"])
    assert table.loss_mwh["fixed"] == pytest.approx(fixed_mwh, rel=1e-5)
    assert table.violation_hours["three-stage"] == 0 < table.violation_hours["fixed"]


def test_hosting_capacity_is_where_opendss_passes_the_limit(tmp_path):
    pv = "New PVSystem.Roof phases=1 bus1=Farm.2 kv=7.2 pmpp={0} kva={0}\n"
    path = written(tmp_path, FROZEN + pv.format(300))
    tables = scenario(path, load={"factors": [0.3]}, grid={"branch_limits": False})
    table = api.hosting(tables, "fixed", out=tmp_path / "out", **LOCAL)

    def within_limits(kw):
        more = f"{FROZEN}{pv.format(kw * 0.3)}Set LoadMult=0.3\n"  # the factor is on both
        found = voltages(opendss(written(tmp_path, more, "grown.dss")))
        loaded = [pu for node, pu in found.items() if node.startswith(("mill", "green", "barn"))]
        return min(loaded) >= 0.95 and max(loaded) <= 1.05

    kw = 1000 * table.mw.item()
    assert within_limits(kw) and not within_limits(1.011 * kw)


def test_faulty_sensors_and_a_stuck_regulator(tmp_path):
    events = [
        {"kind": "sensor_noise", "points": "load_p:*", "deviation": 0.005, "step": 0},
        {"kind": "stuck_device", "device": "tap:rega", "step": 0},
    ]
    tables = scenario(written(tmp_path), **LOAD, events=events)
    for method in ("local", "three-stage"):
        run = api.replay(tables, method, out=tmp_path / method, **LOCAL)
        assert run.schedule.query("device == 'tap:rega'").position.nunique() == 1
        assert run.summary["optimiser_failures"] == 0 and run.verify() == []


def test_a_new_thread_may_solve_after_the_environment_has_grown():
    program = """
import os, threading
from rvsim.flow.feeder.circuit import Circuit
os.environ["RVSIM_TEST"] = "1"
circuit = Circuit()
os.environ.update({f"RVSIM_TEST_{k}": "1" for k in range(2000)})
threading.Thread(target=circuit.run, args=["clear"]).start()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
