"""A history under every command and method."""

import gymnasium
import pandapower
import pandapower.networks
import pytest

import rvsim.gym  # noqa: F401
from rvsim import api
from rvsim.inputs.scenario import load_study
from rvsim.loop.runtime import LocalRuntime
from rvsim.methods.registry import OPTIMISERS
from rvsim.results.reproduction import reproduction
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.history.cases import history_study, snapshots
from tests.history.test_snapshots import HOURS, losses, operated

LOCAL = {"runtime": "local"}
TOML = """
[grid]
source = "matpower:case14"
vm_pu = [0.95, 1.1]
[generators]
q_min_mvar = { 1 = -100 }
[history]
snapshots = "day/*.m"
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    (folder / "s.toml").write_text(TOML)
    return folder / "s.toml", snapshots(folder, HOURS[:5], operated)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_every_optimiser_plans_with_the_schedule(tmp_path, made, method):
    run = api.plan(made[0], method=method, variant="paper", out=tmp_path, **LOCAL)
    assert run.summary["failed_hours"] == run.summary["refusals"] == 0
    with Store.read(tmp_path) as store:
        assert [len(hour.moment.outages.generators) for hour in store.hours()] == [0, 0, 1, 1, 0]


def test_recorded_is_resumed_played_again_exported_and_bounded(tmp_path, made):
    study, out = load_study(made[0]), tmp_path / "run"
    with Store.create(
        out, study, make_spec(study, "replay", RunOptions(method="recorded"))
    ) as store:
        loop = load_loop(store, LocalRuntime())
        loop.play_hour(), loop.play_hour()
    assert api.resume(out, **LOCAL).hours["loss_mw"].tolist() == pytest.approx(made[1])
    assert api.rerun(out, out=tmp_path / "again").summary["actions"] == 10
    api.export(out, tmp_path / "hour.m", step=4)
    assert api.flow(tmp_path / "hour.m").attrs["loss_mw"] == pytest.approx(made[1][4])
    table = api.compare(made[0], methods="recorded,local", bound=True, out=tmp_path / "c", **LOCAL)
    assert table.loc["recorded", "loss_mwh"] == pytest.approx(sum(made[1]))
    assert 0.9 * sum(made[1]) < table.attrs["bound_mwh"] < sum(made[1])


def test_an_episode_follows_the_schedule(made):
    env = gymnasium.make("rvsim/VoltVar-v0", scenario=made[0]).unwrapped
    env.reset(seed=0)
    steps = [env.step(env.present_action()) for _ in made[1]]
    assert steps[0][4]["loss_mwh"] == pytest.approx(made[1][0], rel=1e-5)
    assert steps[4][4]["loss_mwh"] > 1.1 * steps[3][4]["loss_mwh"] and steps[4][2]


def test_pandapower_snapshots_with_taps_banks_and_an_open_switch(tmp_path):
    net, expected = pandapower.networks.example_simple(), []
    net.gen[["min_q_mvar", "max_q_mvar"]], net.shunt["max_step"] = (-99.0, 99.0), 3
    net.trafo["tap_changer_type"] = "Ratio"
    (tmp_path / "day").mkdir()
    for k in range(4):
        net.load["p_mw"], net.sgen["q_mvar"], net.trafo["tap_pos"] = 2.0 + k, 0.1 * k, k - 1
        net.shunt["step"], net.ext_grid["vm_pu"] = k % 3, 1.02 - 0.005 * k
        net.switch.loc[5, "closed"] = k % 2 == 1
        pandapower.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10)
        pandapower.to_json(net, tmp_path / f"day/{k}.json")
        expected.append(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    study = history_study(tmp_path, "day/0.json", {"snapshots": "day"})
    assert losses(tmp_path, study) == pytest.approx(expected, rel=1e-6)
    found = reproduction(study, make_spec(study, "replay", RunOptions()))
    assert found.hours == 4 and found.vm_pu < 1e-6 and found.loss_mw < 1e-6


def test_a_model_that_differs_from_the_snapshots_is_said_to(tmp_path, made):
    tables = {"generators": {"q_max_mvar": {"2": 0, "3": 0}}}
    study = history_study(made[0].parent, **tables)
    losses(tmp_path, study)
    assert "differs from the snapshots’ own" in api.report(tmp_path / "run").read_text()
