"""What a file states is kept, or refused. Values are pandapower's, PYPOWER's or worked by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import BinarySearchControl

from rvsim.flow.result import loading
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.scenario import study_from
from tests.grids.cases import (
    branch,
    bus,
    case_text,
    gen,
    near,
    net_l,
    noted,
    pandapower_solved,
    pypower_vm_pu,
    refusal,
    saved,
    solve,
)
from tests.grids.raw_files import read_two_buses

BUSES, LINE = [bus(1, 3), bus(2, 1, 60, 40)], [branch(1, 2, 0.02, 0.15)]


def two_bus_case(folder, after, gens=(), buses=BUSES):
    return saved(folder, case_text(buses, gens or [gen(1)], LINE, after))


def loading_percent(net):
    grid = from_pandapower(net)
    return 100 * loading(Network(System(grid)), solve(grid))


@pytest.mark.parametrize(
    "own, on, limits_pu",
    [
        ((0.97, 1.02), True, (0.97, 1.02)),
        ((0, 1.2), True, (0.95, 1.05)),
        ((1, 1), False, (0.95, 1.05)),
    ],
)
def test_a_generators_voltage_limits_narrow_its_buss(own, on, limits_pu):
    net = net_l()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    pp.create_gen(net, 1, 1, min_vm_pu=own[0], max_vm_pu=own[1], in_service=on)
    buses = from_pandapower(net).buses
    assert (buses.vm_min_pu[1], buses.vm_max_pu[1]) == limits_pu
    net.gen[["min_vm_pu", "max_vm_pu", "in_service"]] = 1.06, 1.08, True
    assert "leave no voltage" in refusal(net)


def substation():
    net = pp.create_empty_network()
    high, middle, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    pp.create_load(net, middle, 21, 9)
    pp.create_load(net, low, 6, 2)
    return net


@pytest.mark.parametrize("rule", ["current", "power"])
@pytest.mark.parametrize("position", [-5, 5])
def test_each_winding_has_its_own_rated_current(rule, position):
    two, three = substation(), substation()
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": position}
    tap |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(two, 0, 1, 25, 110, 21, 0.4, 12, 0, 0, **tap)
    pp.create_transformer3w_from_parameters(
        three, 0, 1, 2, 115, 21, 10.5, 40, 25, 15, 10, 8, 12, 0.3, 0.3, 0.3, 0, 0, **tap
    )
    for net, table in ((two, "res_trafo"), (three, "res_trafo3w")):
        pp.set_user_pf_options(net, trafo_loading=rule)
        theirs = pandapower_solved(net)[table].loading_percent[0]
        assert loading_percent(net).max() == near(theirs, 1e-4)


@pytest.mark.parametrize("z_ohm", [0, 0.1])
def test_a_switchs_rated_current_is_kept(z_ohm):
    net = net_l()
    far = pp.create_bus(net, 20)
    pp.create_load(net, far, 2, 1)
    pp.create_switch(net, 1, 0, "l", in_ka=0.05)
    pp.create_switch(net, 1, far, "b", in_ka=0.04, z_ohm=z_ohm)
    solved = pandapower_solved(net)
    coupler_ka = abs(2 + 1j) / (3**0.5 * 20 * solved.res_bus.vm_pu[far])
    expected = [solved.res_switch.loading_percent[0], 100 * coupler_ka / 0.04]
    assert loading_percent(net) == near(expected, 1e-2)


def test_a_store_of_limited_energy_keeps_its_schedule():
    net = net_l()
    pp.create_storage(net, 1, 0.5, 2, min_p_mw=-1, max_p_mw=1)
    pp.create_sgen(net, 1, 0.5, min_p_mw=0, max_p_mw=1)
    study = study_from({"grid": {"active_power": "free"}}, grid=from_pandapower(net))
    assert study.system.p_units.tolist() == [1]


@pytest.mark.parametrize("scaling", [1, 0.5])
def test_a_static_generators_capability_curve(scaling):
    net = net_l()
    curve = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    pp.create_sgen(net, 1, 3, 2.5, scaling=scaling, reactive_capability_curve=True, **curve)
    points = {"p_mw": [0, 4], "q_min_mvar": [-3, -1], "q_max_mvar": [3, 1]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0} | points)
    assert solve(from_pandapower(net), q_limits=True).gen_q_mvar[1] == near(1.5 * scaling)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("afterwards", [False, True])
def test_a_unit_that_is_out_of_its_station_controller(tmp_path, as_file, afterwards):
    net = net_l()
    for at in pp.create_buses(net, 2, 20):
        pp.create_line_from_parameters(net, 1, at, 1, 0.5, 1, 0, 1)
        pp.create_sgen(net, at, 1, 0.4)
    units = ("sgen", "q_mvar", [0, 1], [True, afterwards], [0.7, 0.3])
    control = BinarySearchControl(
        net, True, *units, "res_bus", "vm_pu", 1, 0.99, "V_ctrl", tol=1e-9
    )
    control.output_element_in_service = [True, False]
    pp.to_json(net, str(tmp_path / "a.json"))
    flow = solve(read_grid(str(tmp_path / "a.json")) if as_file else from_pandapower(net))
    if afterwards:  # pandapower overwrites the flag; the unit keeps its own Mvar
        assert (flow.vm_pu[1], flow.gen_q_mvar[2]) == near((0.99, 0.4))
    else:
        theirs = pandapower_solved(net, run_control=True).res_sgen.q_mvar.tolist()
        assert flow.gen_q_mvar[1:] == near(theirs, 1e-4)


@pytest.mark.parametrize("p_mw, most_mvar", [(10, 40), (45, 23), (70, 8)])
def test_matpowers_capability_curve(tmp_path, p_mw, most_mvar):
    """From 50 Mvar at 0 MW to 20 at 50 MW and on, below a Qmax of 40."""
    gens = [[*gen(1), *[0] * 6], [*gen(2, p_mw, -40, 40, 1.1), 0, 50, -50, 50, -20, 20]]
    grid = read_grid(two_bus_case(tmp_path, "", gens, [bus(1, 3), bus(2, 2, 60, 40)]))
    expected_pu = pypower_vm_pu(BUSES, [gen(1), gen(2, p_mw, q_mvar=most_mvar)], LINE)
    assert solve(grid, q_limits=True).vm_pu == near(list(expected_pu))


DC_LINE = "mpc.dcline = [1 2 1 30 0 0 0 1 0.98 0 50 -90 90 -90 90 1 0.02];\n"
TURN = "mpc = toggle_dcline(mpc, '{}');\n".format


def test_matpowers_dc_line_is_a_scheduled_transfer(tmp_path):
    grid = read_grid(two_bus_case(tmp_path, DC_LINE + TURN("on")))
    flow = solve(grid)
    assert (flow.vm_pu[1], *flow.gen_p_mw[1:]) == near((0.98, -30, 30 - 1 - 0.6))
    assert grid.unit_kinds == {1: "dc_link", 2: "dc_link"}
    assert flow.gen_p_mw[0] - flow.loss_mw == near(61.6)


@pytest.mark.parametrize(
    "after",
    [
        "",
        TURN("on") + TURN("off"),
        TURN("on") + "c = idx_dcline;\nmpc.dcline(1, c.BR_STATUS) = 0;",
    ],
)
def test_matpowers_dc_line_that_is_off(tmp_path, after):
    grid = read_grid(two_bus_case(tmp_path, DC_LINE + after))
    assert solve(grid).vm_pu == near(list(pypower_vm_pu(BUSES, [gen(1)], LINE)))


@pytest.mark.parametrize(
    "after, cause",
    [
        ("mpc.branch(1, 12:13) = [-4 4];", "angmin and angmax"),
        ("mpc.A = [1 0 0 0];", "mpc.A"),
        ("mpc.switch = [1 2 0 0 1 100 1];", "a switch"),
        ("mpc.storage = [2 5 0 zeros(1, 13) 1];", "a storage unit"),
        (DC_LINE.replace("[1 2", "[1 7") + TURN("on"), "mpc.dcline row 1: mpc.bus has no such"),
    ],
)
def test_what_a_case_states_and_no_model_keeps_is_refused(tmp_path, after, cause):
    assert cause in refusal(two_bus_case(tmp_path, after))


@pytest.mark.parametrize("rating_mva, note", [(90, False), (900, True)])
def test_wide_angle_limits_are_noted_if_they_could_bind(tmp_path, rating_mva, note):
    after = f"mpc.branch(1, [6 12 13]) = [{rating_mva} -30 30];"
    assert noted(read_grid(two_bus_case(tmp_path, after)), "angle limits") == note


def test_pandapowers_further_branch_columns(tmp_path):
    after = "mpc.branch_g = 0.04;\nmpc.branch_b_asym = 0.2;"
    far = bus(2, 1, 60, 40)
    far[4:6] = 2, 10
    expected_pu = pypower_vm_pu([bus(1, 3), far], [gen(1)], LINE)
    assert solve(read_grid(two_bus_case(tmp_path, after))).vm_pu == near(list(expected_pu))


def test_a_raw_machine_at_a_load_bus_is_left_out(tmp_path):
    grid = read_two_buses(tmp_path, generator="1,'1',0,0,999,-999,1.0\n2,'1',20,10")
    assert solve(grid).vm_pu == near(list(pypower_vm_pu(BUSES, [gen(1)], LINE)))
    assert noted(grid, "generator at bus 2: left out")


@pytest.mark.parametrize("comma", [",", " , ", " "])
@pytest.mark.parametrize("name", ["ST JAMES' PK", "DOCKS' 2", "QUEENS'", "O'HARE", "A/B, 1"])
def test_a_raw_name_may_hold_apostrophes(tmp_path, name, comma):
    record = comma.join(["2", f"'{name:14}'", "66", "1"])
    buses = read_two_buses(tmp_path, bus=f"1,'A',110,3\n{record}").buses
    assert (buses.name[1], buses.base_kv[1]) == (name, 66)


@pytest.mark.parametrize("base_kv", [0.4, 33, 220])
@pytest.mark.parametrize("in_kv", [False, True])
def test_a_raw_tap_range_in_pu_beside_voltages_in_kv(tmp_path, base_kv, in_kv):
    high, low = np.array([1.1, 0.9]) * (base_kv if in_kv else 1)
    record = f"2,1,0,'1',2\n0.01,0.2\n{base_kv},0,0,0,0,0,0,0,{high},{low},1.1,0.9,17\n110"
    buses = f"1,'A',110,3\n2,'B',{base_kv}"
    (tap,) = read_two_buses(tmp_path, bus=buses, branch="", transformer=record).locked_taps
    assert tap.steps.values[[0, tap.steps.initial, -1]] == near([0.9, 1, 1.1])
