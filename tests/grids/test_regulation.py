"""Remote regulation, SVCs, STATCOMs and static generators' limits, from files and scenarios."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control.controller.station_control import BinarySearchControl
from scipy.optimize import brentq

from rvsim import api
from rvsim.errors import InputError
from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.scenario import study_from
from tests.grids.cases import near, net_l, noted, pandapower_solved, saved, solve
from tests.grids.raw_files import read_two_buses, two_buses

MACHINE = "{},'{}',15,0,100,-100,1.02,2,200,0,0.2,0,0,1,1,{}"
PLANTS = {
    "bus": "1,'A',110,3\n2,'B',110\n3,'C',110,2\n4,'D',110,2",
    "branch": "1,2,'1',0.02,0.15\n2,3,'1',0,0.1\n2,4,'1',0,0.2",
    "generator": "\n".join(
        ["1", *(MACHINE.format(*m) for m in ((3, 1, 75), (3, 2, 75), (4, 1, 25)))]
    ),
}
SVC = {"switched_shunt": "2,2,0,1,1.0,1.0,0,100,'',0,1,-50,1,{}"}
STATCOM = {"facts": "'ST',2,0,1,0,0,1.0,{}"}


def sized(sections, mvar):
    return {name: text.format(mvar) for name, text in sections.items()}


def bus_2_pu(given_mvar):
    """The two-bus case with `given_mvar(V)` at bus 2, from the line's voltage drop."""

    def excess(v):
        return abs(v + (0.02 + 0.15j) * complex(0.6, -(40 - given_mvar(v)) / 100) / v) - 1

    return brentq(excess, 0.8, 1.2)


def test_raw_plants_share_a_remote_bus_by_rmpct(tmp_path):
    flow = solve(read_two_buses(tmp_path, **PLANTS), q_limits=True)
    assert flow.vm_pu[1] == near(1.02)
    assert flow.gen_q_mvar[1:3].sum() == near(3 * flow.gen_q_mvar[3])


def test_a_raw_unit_that_names_the_swing_bus_holds_its_own(tmp_path):
    machines = "1\n2,'1',0,0,99,-99,1.01,1"
    grid = read_two_buses(tmp_path, bus="1,'A',110,3\n2,'B',110,2", generator=machines)
    assert solve(grid).vm_pu == near([1, 1.01]) and noted(grid, "it holds its own")


@pytest.mark.parametrize("sections, exponent", [(SVC, 2), (STATCOM, 1)], ids=["svc", "statcom"])
def test_compensators_from_raw_and_from_a_scenario(tmp_path, sections, exponent):
    for mvar, expected_pu in ((100, 1.0), (30, bus_2_pu(lambda v: 30 * v**exponent))):
        table = {"kind": ["statcom", "svc"][exponent - 1], "buses": [2], "mvar": [-50, mvar]}
        added = study_from({"compensators": [table]}, grid=read_two_buses(tmp_path)).system.grid
        for grid in (read_two_buses(tmp_path, **sized(sections, mvar)), added):
            assert solve(grid, q_limits=True).vm_pu[1] == near(expected_pu)


def test_remote_regulation_from_a_scenario(tmp_path):
    local = PLANTS | {"generator": PLANTS["generator"].replace("1.02,2", "1.0,0")}
    keys = {"regulated_bus": {"3": 2, "4": 2}, "q_share": {"3": 60, "4": 30}, "vm_pu": {"3": 1.01}}
    system = study_from({"generators": keys}, grid=read_two_buses(tmp_path, **local)).system
    flow = solve(system.grid, q_limits=True)
    assert system.ids == ("vm:1", "vm:2") and flow.vm_pu[1] == near(1.01)
    assert flow.gen_q_mvar[1:3].sum() == near(2 * flow.gen_q_mvar[3])


@pytest.mark.parametrize(
    "tables, message",
    [
        ({"generators": {"regulated_bus": {"3": 9}}}, "there is no bus 9"),
        ({"generators": {"regulated_bus": {"3": 1}}}, "bus 1 is a slack"),
        ({"generators": {"q_share": {"1": 5}}}, "generator 1 is a slack"),
        ({"compensators": [{"buses": [2]}]}, "mvar: this key is missing"),
        ({"compensators": [{"buses": [2, 2], "mvar": [-5, 5]}]}, "bus 2 is listed twice"),
        (
            {"compensators": [{"buses": [7], "mvar": [5, 1]}]},
            "(?s)no bus 7.*low below|low below.*no bus 7",
        ),
    ],
)
def test_bad_tables(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        study_from(tables, grid=read_two_buses(tmp_path, **PLANTS))


@pytest.mark.parametrize(
    "add",
    [
        lambda net: pp.create_svc(net, 1, 20, -40, 0.99, 135),
        lambda net: pp.create_svc(net, 1, 20, -40, 0.99, 140, controllable=False),
        lambda net: pp.create_ssc(net, 1, 0, 5, 0.99),
    ],
    ids=["svc", "fixed svc", "ssc"],
)
def test_pandapowers_compensators(add):
    net = net_l()
    add(net)
    flow, solved = solve(from_pandapower(net), q_limits=True), pandapower_solved(net)
    assert flow.vm_pu == near(solved.res_bus.vm_pu.tolist())
    assert flow.loss_mw == near(solved.res_line.pl_mw.sum(), 1e-5)


@pytest.mark.parametrize("as_file", [False, True])
def test_pandapowers_station_controller(tmp_path, as_file):
    net = net_l()
    for bus in pp.create_buses(net, 2, 20):
        pp.create_line_from_parameters(net, 1, bus, 1, 0.5, 1, 0, 1)
        pp.create_sgen(net, bus, 1)
    units = ("sgen", "q_mvar", [0, 1], [True, True], [0.7, 0.3])
    BinarySearchControl(net, True, *units, "res_bus", "vm_pu", 1, 0.99, "V_ctrl", tol=1e-9)
    pp.to_json(net, str(tmp_path / "a.json"))
    flow = solve(read_grid(str(tmp_path / "a.json")) if as_file else from_pandapower(net))
    solved = pandapower_solved(net, run_control=True)
    assert flow.vm_pu == near(solved.res_bus.vm_pu.tolist())
    assert flow.gen_q_mvar[1:] == near(solved.res_sgen.q_mvar.tolist(), 1e-4)


@pytest.mark.parametrize("q_mvar, scaling", [(3, 1), (-3, 0.5), (0.8, 2), (0.5, 1)])
def test_static_generators_limits_hold_as_in_pandapower(q_mvar, scaling):
    net = net_l()
    pp.create_sgen(net, 1, 1, q_mvar, min_q_mvar=-1, max_q_mvar=1, scaling=scaling)
    grid = from_pandapower(net)
    for limits in (True, False):
        expected_pu = pandapower_solved(net, enforce_q_lims=limits).res_bus.vm_pu.tolist()
        assert solve(grid, q_limits=limits).vm_pu == near(expected_pu)
    free = study_from({"generators": {"enforce_q_limits": False}}, grid=grid).system.grid
    assert solve(free, q_limits=True).vm_pu == near(expected_pu)


@pytest.mark.parametrize(
    "sections, table",
    [
        (PLANTS, "controller"),
        (sized(SVC, 100), "svc"),
        (sized(STATCOM, 100), "ssc"),
        (sized(SVC, 20), "gen"),
    ],
    ids=["remote", "svc", "statcom", "svc at its limit"],
)
def test_a_run_verifies_and_its_exports_solve_alike(tmp_path, sections, table):
    source, folder = saved(tmp_path, two_buses(**sections), "a.raw"), tmp_path / "run"
    scenario = {"grid": {"source": source, "vm_pu": [0.9, 1.1]}, "load": {"factors": [1.0]}}
    method = "fixed" if table == "gen" else "three-stage"
    loss_mw = api.plan(scenario, method, out=folder, runtime="local").summary["loss_mwh"]
    assert api.verify(folder)["agrees"]
    for name in ("a.json", "a.m"):
        api.export(folder, tmp_path / name, step=0)
        assert api.flow(str(tmp_path / name)).attrs["loss_mw"] == near(loss_mw, 1e-5)
    net = pandapower_solved(pp.from_json(str(tmp_path / "a.json")), run_control=True)
    assert len(net[table]) == 1 and np.sum(net.res_line.pl_mw) == near(loss_mw, 1e-5)


def test_a_statcom_is_exported_as_a_generator_if_pandapower_diverges(tmp_path, monkeypatch):
    solved = PandapowerNet.run

    def diverging(model, **start):  # as beside an SVC whose reactor is all but off
        return solved(model, **start) if start or model.net.ssc.empty else None

    monkeypatch.setattr(PandapowerNet, "run", diverging)
    source = saved(tmp_path, two_buses(**sized(STATCOM, 100)), "a.raw")
    scenario = {"grid": {"source": source}, "load": {"factors": [1.0]}}
    run = api.plan(scenario, "fixed", out=tmp_path / "run", runtime="local")
    net = pandapower_solved(run.to_pandapower(0))
    assert net.ssc.empty and net.res_bus.vm_pu.tolist() == near([1.0, 1.0])
