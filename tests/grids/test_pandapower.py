import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from rvsim.flow.result import loading
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.grids.pandapower.named import named_net
from tests.grids.cases import (
    TAP,
    assert_agrees,
    fed,
    near,
    net_l,
    net_t,
    noted,
    pandapower_solved,
    refusal,
    solve,
)


@pytest.mark.parametrize("name", ["create_cigre_network_mv", "case89pegase"])
def test_named_networks(name):
    net = named_net(name)
    before = copy.deepcopy(net)
    assert_agrees(from_pandapower(net), net)
    assert pp.toolbox.nets_equal(net, before)


def test_a_name_means_one_grid():
    first, second = (read_grid("pandapower:kerber_landnetz_kabel_1") for _ in range(2))
    assert first.branches.z_pu.tolist() == second.branches.z_pu.tolist()


@pytest.mark.parametrize("name", ["runpp", "create_empty_network", "sorted_from_json", "os.getcwd"])
def test_a_name_reaches_only_networks(name):
    assert "no such network" in refusal(f"pandapower:{name}")


@pytest.fixture(scope="module")
def everything():
    net = fed(110, 110, 20, 20, 20, 10, 20, 20, 20)
    pp.create_ext_grid(net, 1, 1.01, 0.5)
    ends = [0, 2, 3, 4, 2, 7, 2], [1, 3, 4, 6, 6, 8, 8]
    pp.create_lines_from_parameters(net, *ends, 3, 0.2, 0.35, 210, 0.4, g_us_per_km=2, df=0.9)
    net.line["parallel"] = [1, 2, 1, 1, 1, 1, 1]
    ratings = (40, 115, 21, 0.4, 12, 30, 0.4, 30)
    pp.create_transformer_from_parameters(net, 0, 2, *ratings, parallel=2, **TAP)
    pp.create_transformer_from_parameters(net, 1, 3, *ratings, **TAP)
    net.trafo["leakage_reactance_ratio_hv"] = 0.3
    ratings = (112, 20.5, 10.5, 40, 25, 15, 10, 7, 11, 0.3, 0.2, 0.4, 35, 0.8, 30, 150)
    pp.create_transformer3w_from_parameters(net, 1, 4, 5, *ratings, tap_step_degree=0, **TAP)
    pp.create_impedance(net, 3, 6, 0.02, 0.1, 20, 0.03, 0.12, gf_pu=0.001, bt_pu=0.01)
    for at, element, kind in [(6, 7, "b"), (3, 2, "l"), (6, 4, "l"), (3, 1, "t"), (5, 0, "t3")]:
        pp.create_switch(net, at, element, kind)
    pp.create_switch(net, 4, 8, "b", z_ohm=0.5)
    pp.create_loads(net, [3, 5, 7], [9, 4, 3], [3, 1, 1], scaling=0.8)
    pp.create_load(net, 8, 2, 1, const_z_p_percent=30, const_i_p_percent=20, const_i_q_percent=60)
    pp.create_sgen(net, 4, 3, -0.5, scaling=0.5)
    pp.create_gen(net, 6, 2, 1.0, scaling=1.5)
    pp.create_storage(net, 3, -1, 4, 0.2)
    pp.create_motor(net, 5, 0.5, 0.9, efficiency_percent=95, loading_percent=80)
    pp.create_shunt(net, 3, -0.8, 0.01, vn_kv=21, step=1, max_step=4)
    pp.create_shunt(net, 4, 0.3)
    pp.create_ward(net, 2, 1, 0.3, 0.2, 0.1)
    pp.create_xward(net, 4, 1, 0.3, 0.2, 0.1, 0, 30, 1.01)
    pp.create_asymmetric_load(net, 2, 0.1, 0.2, 0.3, 0.1)
    pp.create_asymmetric_sgen(net, 2, 0.1, 0.2)
    pp.create_dcline(net, 1, 7, 1.5, 2, 0.01, 1.01, 1.0)
    return net


@pytest.mark.parametrize("seed", range(10))
def test_every_kind_of_equipment_in_random_states(everything, seed):
    net, random = copy.deepcopy(everything), np.random.default_rng(seed)
    net.switch["closed"] = [True, *(random.random(5) < 0.6)]
    for table in ("line", "sgen", "storage", "motor", "ward", "xward", "impedance", "dcline"):
        net[table]["in_service"] = random.random(len(net[table])) < 0.85
    net.bus.loc[[5, 8], "in_service"] = random.random(2) < 0.7
    net.trafo["tap_side"] = random.choice(["hv", "lv"], 2)
    net.trafo3w["tap_side"] = random.choice(["hv", "mv", "lv"])
    net.trafo3w["tap_at_star_point"] = seed % 2 == 0
    net.user_pf_options = [
        {},
        {"trafo_model": "pi", "trafo3w_losses": "mv"},
        {"neglect_open_switch_branches": True},
        {"switch_rx_ratio": 1, "voltage_depend_loads": False},
        {"trafo3w_losses": "lv"},
    ][seed % 5]
    net.trafo["tap_pos"], net.trafo3w["tap_pos"] = random.integers(-3, 4, 2), random.integers(-3, 4)
    grid = from_pandapower(net)
    assert_agrees(grid, net)
    *taps, bank = (int(k) for k in random.integers(0, 4, len(grid.tap_changers) + 1))
    rows = {"tap:0-2": ("trafo", 0), "tap:1-3": ("trafo", 1), "tap:1-4-5": ("trafo3w", 0)}
    for tap, position in zip(grid.tap_changers, taps, strict=True):
        table, row = rows[tap.id]
        net[table].loc[row, "tap_pos"] = position
    net.shunt.loc[0, "step"] = bank
    assert_agrees(grid, net, [*taps, bank])


def test_loadings_are_pandapowers(everything):
    grid = from_pandapower(everything)
    flow, net = assert_agrees(grid, everything)
    percent = 100 * loading(Network(System(grid)), flow)
    assert percent[:7] == near(net.res_line.loading_percent.tolist(), 1e-4)
    assert percent[7:9] == pytest.approx(net.res_trafo.loading_percent.tolist(), rel=0.01)


def test_the_users_numbers_and_names_stay():
    net = net_l()
    pp.create_bus(net, 20, "Süd", index=40, min_vm_pu=0.97, max_vm_pu=1.2, zone=3)
    pp.create_bus(net, 20, "Far", index=30)
    pp.create_switch(net, 40, 1, "b")
    pp.create_line_from_parameters(net, 40, 30, 1, 1, 1, 100, 1, name="Spur")
    pp.create_switch(net, 30, 1, "l", closed=False)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    grid = from_pandapower(net)
    assert grid.bus_index == {0: 0, 1: 1, 40: 1, 30: 2} and grid.aliases == {40: 1}
    assert grid.buses.auxiliary.tolist() == [False, False, False, True]
    assert (grid.buses.name[2], grid.branches.name[1]) == ("Far", "Spur")
    assert (grid.buses.vm_min_pu[1], grid.buses.vm_max_pu[1]) == (0.97, 1.05)
    assert noted(grid, "2 of 3 buses: no usable voltage limits") and noted(grid, "bus 30: cut off")


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    "kind, percent, degree",
    [("Ideal", np.nan, 2), ("Ideal", 2, np.nan), ("Symmetrical", 2, 90), ("Ratio", 2, 60)],
)
def test_phase_shifters_are_held(side, kind, percent, degree):
    net = net_t(2)
    columns = ["tap_side", "tap_changer_type", "tap_step_percent", "tap_step_degree", "tap_pos"]
    net.trafo.loc[1, columns] = side, kind, percent, degree, 3
    grid = from_pandapower(net)
    assert_agrees(grid, net)
    assert len(grid.tap_changers) == 1 and noted(grid, "trafo 1: its tap shifts the phase")


def test_a_second_tap_changer_is_held():
    net = net_t(**{key.replace("tap", "tap2"): value for key, value in TAP.items()})
    net.trafo[["tap2_pos", "tap2_step_degree"]] = 3, 0
    grid = from_pandapower(net)
    net.trafo["tap_pos"] = -2
    assert_agrees(grid, net, [-2])
    assert noted(grid, "second tap changer is held")


@pytest.mark.parametrize("ratios, moves", [([0.98, 1, 1.02], True), ([1.01, 1, 1.02], False)])
def test_tables_of_characteristics(ratios, moves):
    net = net_t(
        tap_dependency_table=True, id_characteristic_table=4, tap_min=-1, tap_max=1, tap_pos=1
    )
    table = {"step": [-1, 0, 1], "voltage_ratio": ratios, "vk_percent": [11.0, 12, 13]}
    net["trafo_characteristic_table"] = pd.DataFrame(table).assign(
        id_characteristic=4, angle_deg=0.0, vkr_percent=0.5
    )
    pp.create_shunt(
        net, 1, 0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-2, -4 if moves else -1], "p_mw": 0.0}
    )
    grid = from_pandapower(net)
    assert_agrees(grid, net)
    assert len(grid.tap_changers) == len(grid.banks) == moves
    assert_agrees(grid, net, [1, 2] if moves else None)


def test_a_capability_curve_sets_the_limits():
    net = net_l()
    pp.create_gen(net, 1, 5, id_q_capability_characteristic=0, curve_style="straightLineYValues")
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 10], "q_min_mvar": -1, "q_max_mvar": [3, 1]}
    )
    pp.control.create_q_capability_characteristics_object(net)
    theirs = pandapower_solved(net, enforce_q_lims=True).res_bus.vm_pu.tolist()
    flow = solve(from_pandapower(net), q_limits=True)
    assert flow.vm_pu == near(theirs) and flow.gen_q_mvar[1] == near(2)


def test_what_cannot_be_modelled_is_refused_by_name():
    net = net_l()
    pp.create_ssc(net, 1, 0, 5, controllable=False, name="Dynamo")
    pp.create_tcsc(net, 0, 1, 1, -10, 1, 140)
    net.user_pf_options["tdpf"] = True
    assert all(w in refusal(net) for w in ("ssc 0 ('Dynamo')", "tcsc 0", "tdpf"))
    net.ssc["in_service"] = net.tcsc["in_service"] = False
    net.user_pf_options.clear()
    assert solve(from_pandapower(net)).vm_pu[1] == near(0.921550)


@pytest.mark.parametrize(
    "table, column, value, message",
    [
        ("load", "bus", 9, "load 0: its bus is not in the bus table"),
        ("load", "p_mw", np.nan, "load 0: p_mw must be a number"),
        ("load", "scaling", "1,5", "load 0: scaling must be a number"),
        ("load", "in_service", "perhaps", "load 0: in_service must be true or false"),
        ("load", "const_z_p_percent", 120, "pass 100 %"),
        ("bus", "vn_kv", 0, "bus 0, bus 1: vn_kv must be above 0"),
        ("trafo", "vkr_percent", 20, "trafo 0: vk_percent must not be less"),
        ("trafo", "tap_pos", -100, "leaves the winding no voltage"),
        ("trafo", "tap_changer_type", "Linear", "must be one of Ratio"),
        ("trafo", "tap_dependency_table", True, "has no row"),
        ("ext_grid", "in_service", False, "slack"),
    ],
)
def test_bad_values_are_refused_by_element(table, column, value, message):
    net = net_t()
    net[table][column] = value
    assert message in refusal(net)
