"""What a file states is kept, or refused. Values are pandapower's, PYPOWER's or worked by hand."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import BinarySearchControl

from rvsim.inputs.grids import from_pandapower, read_grid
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
