"""Parts go by the buses that the file gives them, whatever its switches join or open."""

import copy

import pandapower as pp
import pytest

from rvsim import api
from rvsim.grid.model import bus_numbers
from rvsim.inputs.scenario import load_study
from rvsim.runs.resuming import match
from rvsim.scheduling.pool import LocalPool
from rvsim.studies.contingencies import ContingencyOptions, contingency_figures
from rvsim.studies.outage_cases import as_in_file
from tests.grids.cases import fed, near, pandapower_solved
from tests.runs.test_resuming import stored
from tests.studies import run

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def net():
    """Busbars 1 and 2 are coupled. Bus 3 has a line from each, and an open one from bus 4."""
    net = fed(110, 20, 20, 20, 20, 10)
    pp.create_switch(net, 1, 2, "b")
    pp.create_line(net, 2, 3, 3, CABLE)
    pp.create_line(net, 1, 3, 15, CABLE)
    pp.create_switch(net, 3, pp.create_line(net, 4, 3, 2, CABLE), "l", closed=False)
    pp.create_line(net, 2, 4, 2, CABLE)
    for _ in range(2):
        pp.create_transformer3w(net, 0, 2, 5, "63/25/38 MVA 110/20/10 kV")
    for bus, p_mw in ((1, 2), (2, 3), (3, 6), (5, 4)):
        pp.create_load(net, bus, p_mw, p_mw / 3)
    pp.create_sgen(net, 2, 2.5, min_q_mvar=-1, max_q_mvar=1)
    pp.create_sgen(net, 1, 0.5, min_q_mvar=-1, max_q_mvar=1)
    for bus in (2, 1):
        pp.create_shunt(net, bus, -1, step=1, max_step=4)
    return net


def study_of(net, folder, text=""):
    pp.to_json(net, str(folder / "net.json"))
    load = "" if "[load]" in text else "[load]\nfactors = [1.0]\n"
    (folder / "s.toml").write_text(f'[grid]\nsource = "net.json"\n{load}{text}')
    return load_study(str(folder / "s.toml"))


def without(net, table, row):
    net = copy.deepcopy(net)
    net[table].loc[row, "in_service"] = False
    return pandapower_solved(net)


def branch_loss_mw(net):
    return net.res_line.pl_mw.sum() + net.res_trafo3w.pl_mw.sum()


@pytest.mark.parametrize(
    ("kind", "label", "table", "row"),
    [
        ("branch", "2-3", "line", 0),
        ("branch", "1-3", "line", 1),
        ("branch", "4-3", "line", 2),
        ("branch", "0-2-5:2", "trafo3w", 1),
        ("generator", "2", "sgen", 0),
        ("generator", "1", "sgen", 1),
    ],
)
def test_an_outage_takes_out_the_part_that_the_file_has_there(
    net, tmp_path, kind, label, table, row
):
    event = f'[[events]]\nkind = "{kind}_outage"\n{kind} = "{label}"\nstep = 0\n'
    _, (hour,) = run(tmp_path / "run", study_of(net, tmp_path, event), "plan", "fixed")
    assert hour.loss_mw == near(branch_loss_mw(without(net, table, row)), 1e-7)


def test_controls_are_named_and_chosen_by_their_own_bus(net, tmp_path):
    chosen = "[[shunts]]\nbuses = [2]\n[generators]\nq_control = [2]\n"
    system = study_of(net, tmp_path, chosen).system
    assert system.ids == ("tap:0-2-5", "tap:0-2-5:2", "shunt:2", "vm:0", "q:2")
    assert system.grid.generators.p_mw[system.q_units].tolist() == [2.5]


def test_coupled_busbars_follow_series_of_their_own(net, tmp_path):
    lines = (f"2024-01-01 {hour:02}:00,1,7,11" for hour in range(24))
    (tmp_path / "l.csv").write_text("\n".join(["time,load,a,b", *lines]))
    text = '[load]\nfile = "l.csv"\ncolumn = "load"\n'
    for column, bus in (("a", 1), ("b", 2)):
        text += f'[[load.series]]\ncolumn = "{column}"\nbuses = [{bus}]\nmw = true\n'
    study = study_of(net, tmp_path, text)
    grid = study.system.grid
    load_mva = study.profile.injections(grid, study.profile.actual[0]).load_mva
    assert load_mva[:, grid.bus_index[1]].real.sum() == near(7 + 11)


def test_n_minus_1_loses_a_transformer_whole_and_names_no_bus_of_ours(net, tmp_path):
    system = study_of(net, tmp_path).system
    found = contingency_figures(as_in_file(system), LocalPool(system), ContingencyOptions())
    loss_mw = {outage["branch"]: outage["loss_mw"] for outage in found["outages"]}
    assert sorted(loss_mw) == ["0-2-5", "0-2-5:2", "1-3", "2-3", "2-4", "4-3"]
    assert loss_mw["0-2-5"] == near(branch_loss_mw(without(net, "trafo3w", 0)), 1e-7)
    assert found["left_out"] == []


def test_a_study_is_the_same_as_its_stored_copy_and_no_other(net, tmp_path):
    study = study_of(net, tmp_path)
    with stored(tmp_path / "run", study) as store:
        assert match(store, study).differences == ""
        assert match(store, study_of(net, tmp_path, "[budget]\nper_day = 9\n")).study is None


@pytest.mark.parametrize(
    ("label", "numbers"),
    [
        ("tap:6-9:2", [6, 9]),
        ("3-40-12/40", [3, 40, 12]),
        ("vm:12-xward", [12]),
        ("-1--20", [-1, -20]),
        ("", []),
    ],
)
def test_the_buses_in_a_name(label, numbers):
    assert bus_numbers(label) == numbers


def test_a_tap_has_the_name_of_its_own_transformer(net, tmp_path):
    net = copy.deepcopy(net)
    net.trafo3w.loc[0, ["tap_side", "tap_pos"]] = None
    assert [tap.id for tap in study_of(net, tmp_path).system.taps] == ["tap:0-2-5:2"]


@pytest.mark.parametrize("bus", [1, 2])
def test_a_set_point_holds_whichever_coupled_busbar_is_named(net, tmp_path, bus):
    net = copy.deepcopy(net)
    pp.create_gens(net, [2, 1], p_mw=0.0, vm_pu=1.0)
    system = study_of(net, tmp_path, f"[generators]\nvm_pu = {{ {bus} = 1.02 }}\n").system
    assert system.initial[system.index["vm:2"]] == 1.02


@pytest.mark.parametrize("method", ["elite-ga", "linear-lp"])
def test_a_site_has_the_candidates_number_and_its_scenario_loads(net, tmp_path, method):
    net = copy.deepcopy(net)
    net.load["q_mvar"] *= 3
    net.bus.loc[[0, 1, 2], ["min_vm_pu", "max_vm_pu"]] = [[1, 1], [0.995, 1.1], [0.995, 1.1]]
    net.trafo3w[["tap_side", "tap_pos"]] = None
    text = (
        '[[shunts]]\nbuses = [2]\n[[events]]\nkind = "stuck_device"\ndevice = "shunt:2"\nstep = 0\n'
    )
    study_of(net, tmp_path, text + "[siting]\ncandidates = [2]\n")
    sites = api.site(tmp_path / "s.toml", method, out=tmp_path / "site", runtime="local")
    assert sites.bus.tolist() == [2]
    assert "shunt:2" in load_study(str(tmp_path / "site/scenario.toml")).system.ids
