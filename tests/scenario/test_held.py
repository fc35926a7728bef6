"""No method moves the upstream grid's voltage, or anything else that is held."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import study_from
from rvsim.inputs.scenario.operation import DAY_CURVE
from rvsim.inputs.scenario.starter import starter
from rvsim.methods.registry import METHODS
from rvsim.scheduling.protocol import Plan
from tests.studies import rows, run, small_study

CIGRE = {"source": "pandapower:create_cigre_network_mv", "vm_pu": [0.9, 1.1]}
TWO_HOURS = {"factors": [0.6, 0.9]}


def held_ids(study):
    return np.array(study.system.ids)[study.system.held].tolist()


def pandapower_loss_mwh(factors):
    net, total = pandapower.networks.create_cigre_network_mv(), 0.0
    for factor in factors:
        net.load["scaling"] = factor
        pp.runpp(net, numba=False)
        total += net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    return total


@pytest.fixture(scope="module")
def two_hours_mwh():
    return pandapower_loss_mwh(TWO_HOURS["factors"])


@pytest.mark.parametrize("method", METHODS)
def test_with_only_an_infeed_there_is_nothing_to_save(tmp_path, method, two_hours_mwh):
    summary, _ = run(tmp_path, study_from({"grid": CIGRE, "load": TWO_HOURS}), "plan", method)
    assert summary["loss_mwh"] == pytest.approx(two_hours_mwh, rel=1e-6)
    assert summary["relaxed_mwh"] == pytest.approx(two_hours_mwh, rel=1e-5)
    assert {(r["device"], float(r["value"])) for r in rows(tmp_path / "schedule.csv")} == {
        ("vm:0", 1.03)
    }


def test_the_cigre_day(tmp_path):
    summary, _ = run(tmp_path, study_from({"grid": CIGRE}))
    assert summary["loss_mwh"] == pytest.approx(pandapower_loss_mwh(DAY_CURVE), rel=1e-6)
    assert summary["loss_mwh"] == pytest.approx(5.140, abs=5e-4)


def test_the_oberrhein_day(tmp_path):
    grid = {"source": "pandapower:mv_oberrhein", "vm_pu": [0.9, 1.1]}
    summary, hours = run(tmp_path, study := study_from({"grid": grid}))
    assert summary["loss_mwh"] == pytest.approx(16.13, abs=0.02)
    assert {v for hour in hours for v in hour.setting[study.system.part["vm"]]} == {1.0}


def test_a_comparison_holds_it_in_the_relaxed_loss(tmp_path, two_hours_mwh):
    scenario = {"grid": CIGRE, "load": TWO_HOURS}
    result = api.compare(scenario, methods=["fixed"], out=tmp_path, runtime="local")
    assert result.attrs["relaxed_mwh"] == pytest.approx(two_hours_mwh, rel=1e-5)


def test_release_frees_it(tmp_path):
    study = study_from({"grid": CIGRE, "load": TWO_HOURS, "controls": {"release": ["vm:0"]}})
    _, hours = run(tmp_path, study, "plan")
    assert hours[0].setting[0] == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize(
    ("infeed", "generator", "held"),
    [(None, None, ["vm:0"]), (True, True, []), (False, False, ["vm:0", "vm:5"])],
)
def test_the_controllable_column_is_read_as_pandapower_reads_it(tmp_path, infeed, generator, held):
    net = pandapower.networks.example_simple()
    net.ext_grid["controllable"], net.gen["controllable"] = infeed, generator
    pp.to_json(net, str(tmp_path / "net.json"))
    assert held_ids(study_from({}, grid=read_grid("net.json", tmp_path))) == held


@pytest.mark.parametrize("method", METHODS)
def test_held_controls_stand_still_and_the_others_move(tmp_path, method):
    controls = {"hold": ["vm:*", "tap:4-7", "shunt:9"], "release": ["vm:2"]}
    study = small_study(controls=controls, load=TWO_HOURS)
    assert held_ids(study) == ["tap:4-7", "shunt:9", "vm:1", "vm:3", "vm:6", "vm:8"]
    summary, hours = run(tmp_path, study, method=method)
    moved = np.array([hour.setting != study.system.initial for hour in hours])
    assert not moved[:, study.system.held].any() and not summary["optimiser_failures"]
    assert moved.any() or method in ("fixed", "local")


def test_a_users_optimiser_cannot_move_them(tmp_path):
    class Highest:
        def __init__(self, context):
            self.high = context.system.high

        def plan(self, request):
            return Plan(self.high)

    study = small_study(controls={"hold": ["vm:2", "tap:*"]}, load=TWO_HOURS)
    _, hours = run(tmp_path, study, method="highest", own=Highest)
    system = study.system
    assert (hours[-1].setting == np.where(system.held, system.initial, system.high)).all()


def test_siting_cannot_lean_on_the_infeed(tmp_path):
    """At 1.03 pu the feeder's end is below 0.95 pu. A higher infeed would mend that for nothing."""
    text = f'[grid]\nsource = "{CIGRE["source"]}"\nvm_pu = [0.95, 1.1]\nbranch_limits = false\n'
    sites = []
    for name, controls in (("held", ""), ("free", '[controls]\nrelease = ["vm:0"]\n')):
        (tmp_path / "s.toml").write_text(text + controls)
        out = tmp_path / name
        sites.append(api.site(tmp_path / "s.toml", method="linear-lp", out=out, runtime="local"))
    assert len(sites[0]) and not len(sites[1])


def test_a_pattern_that_matches_nothing_is_refused():
    with pytest.raises(InputError, match=r"controls.hold\[2\]: 'vm:4' matches no control"):
        small_study(controls={"hold": ["vm:*", "vm:4"]})


def test_init_says_which_set_points_move():
    assumed = " ".join(starter("pandapower:example_simple").assumed)
    assert "may move 1 voltage set point within the bus limits: vm:5" in assumed
    assert "no method moves vm:0" in assumed


def test_init_leaves_out_set_points_with_equal_limits():
    assumed = " ".join(starter("pandapower:example_multivoltage").assumed)
    assert "may move 1 voltage set point within the bus limits: vm:35;" in assumed
