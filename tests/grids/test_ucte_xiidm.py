"""UCTE and XIIDM files, compared with pypowsybl's load flow."""

import sys
import tomllib

import pypowsybl
import pytest

from rvsim import api
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario.starter import starter
from tests.grids.cases import near, noted, refusal, saved, solve

UCTE = """##C 2007.05.01
Invented
##N
##ZFR
FALDER11 Alder        0 3 400.00       0       0 -300.00       0       0 -900.00 500.000 -500.00
FBIRCH11 Birch        0 2 402.00 120.000 30.0000 -80.000       0       0 -200.00 20.0000 -20.000
FBIRCH12              0 0        40.0000               0       0
FBIRCH21              0 0        150.000 45.0000       0       0
FCEDAR11              0 0        90.0000 20.0000       0       0
FCEDAR12              0 0        10.0000 5.00000       0       0
##L
FALDER11 FBIRCH11 1 0 2.0000 21.000 150.0000   1500
FALDER11 FCEDAR11 1 1 3.0000 30.000 220.0000    900
FALDER11 FCEDAR11 2 8 3.0000 30.000 220.0000    900
FBIRCH11 FBIRCH12 1 2 0.0000 0.0000 0.000000   2000
FBIRCH11 FCEDAR12 1 0 2.5000 26.000 100.0000   1200
##T
FBIRCH21 FBIRCH11 1 0 225.0 400.0 300.0 0.3000 19.000 -9.00000 2.0000    800
FCEDAR11 FCEDAR12 1 0 400.0 400.0 600.0 0.2000 14.000 0.000000 0.0000    850
##R
FBIRCH21 FBIRCH11 1 1.250 10  -3 401.0
FCEDAR11 FCEDAR12 1                    1.000 60.00 12   4       ASYM
"""


def solved_by_powsybl(network, slack):
    """The voltages in kV and angles of the buses that are solved, by their ids."""
    chosen = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": network.get_bus_breaker_view_buses().bus_id[slack],
        "newtonRaphsonConvEpsPerEq": "1e-8",
    }
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False, read_slack_bus=False, provider_parameters=chosen
    )
    assert pypowsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    return network.get_bus_breaker_view_buses()


def voltages_kv(grid):
    return solve(grid, q_limits=True).vm_pu * grid.buses.base_kv


@pytest.mark.parametrize("shifter", ["60.00 12   4       ASYM", "90.00 12  -5       SYMM"])
def test_ucte_agrees_with_powsybl(tmp_path, shifter):
    path = saved(tmp_path, UCTE.replace("60.00 12   4       ASYM", shifter), "a.uct")
    grid, buses = read_grid(path), solved_by_powsybl(pypowsybl.network.load(path), "FALDER11")
    assert voltages_kv(grid) == near(buses.v_mag[list(grid.buses.name)].to_numpy(), 1e-3)


def test_ucte_keeps_limits_and_devices_however_it_is_saved(tmp_path):
    text = UCTE.replace("\n", "\r\n\r\n").replace("Alder", "Åldér")
    grid = read_grid(saved(tmp_path, text, "a.UCT", "utf-16"))
    amperes = (
        grid.branches.ratings_mva[1] * 1000 / 3**0.5 / grid.buses.base_kv[grid.branches.to_bus]
    )
    assert amperes == near([1500, 900, 900, 2000, 1200, 800, 850])
    assert grid.generators.q_max_mvar.tolist() == [500, 20] and grid.generators.p_max_mw[1] == 200
    (tap,) = grid.tap_changers
    assert (tap.id, tap.steps.first, tap.steps.initial) == ("tap:1-3", -10, -3)
    assert tap.regulator.low_pu == near(401 / 380) and noted(grid, "phase shifter")


def test_a_ucte_tap_table_gives_the_impedance_and_ratio(tmp_path):
    table = "##TT\nFBIRCH21 FBIRCH11 1    -3 0.4000 20.250 -4.00 0.000\n"
    branches = read_grid(saved(tmp_path, UCTE + table, "a.uct")).branches
    assert (branches.z_pu[5].imag, branches.ratio[5]) == near((0.04, 0.96 * 400 / 380))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("21.000", "21,000", "line 12: '21,000' is not a number"),
        ("21.000", "      ", "line 12: x must be a number"),
        ("FALDER11 FBIRCH11", "FALDER11 FNOONE11", "line 12: there is no node 'FNOONE11'"),
        ("FBIRCH11 1 1.250", "FBIRCH11 2 1.250", "line 21: there is no such transformer"),
        ("##N", "N", "no ##N block"),
    ],
)
def test_bad_ucte_files(tmp_path, old, new, message):
    assert message in refusal(saved(tmp_path, UCTE.replace(old, new), "a.uct"))


def xiidm(folder, name):
    text = getattr(pypowsybl.network, f"create_{name}")().save_to_string("XIIDM")
    return saved(folder, text, "a.xiidm")


@pytest.mark.parametrize(
    "name", ["ieee14", "micro_grid_be_network", "four_substations_node_breaker_network"]
)
def test_xiidm_agrees_with_powsybl(tmp_path, name):
    grid = read_grid(path := xiidm(tmp_path, name))
    network = pypowsybl.network.load(path)
    slack = grid.buses.number[grid.generators.bus[grid.generators.slack][0]]
    buses = solved_by_powsybl(network, network.get_bus_breaker_view_buses().index[slack])
    theirs_kv = buses.v_mag.reset_index(drop=True).dropna()
    ours_kv = voltages_kv(grid)[[grid.bus_index[k] for k in theirs_kv.index]]
    assert ours_kv == near(theirs_kv.to_numpy(), 1e-4)


def test_xiidm_keeps_limits_and_load_models(tmp_path):
    network = pypowsybl.network.load(saved(tmp_path, UCTE, "a.uct"))
    network.update_voltage_levels(id="FBIRCH2", low_voltage_limit=209, high_voltage_limit=242)
    head, load, tail = network.save_to_string("XIIDM").partition("<iidm:load ")
    model = '><iidm:zipModel c0p="0.5" c1p="0.2" c2p="0.3" c0q="1" c1q="0" c2q="0"/></iidm:load>'
    grid = read_grid(saved(tmp_path, head + load + tail.replace("/>", model, 1), "a.xiidm"))
    bus = grid.buses.name.index("FBIRCH21")
    assert (grid.buses.vm_min_pu[bus], grid.buses.vm_max_pu[bus]) == near((0.95, 1.1))
    assert grid.branches.ratings_mva.min() == near(3**0.5 * 220 * 0.8)
    assert grid.loads.impedance_share.sum() == 0.3 and len(grid.tap_changers) == 1


def test_an_xiidm_bank_behind_an_open_breaker_is_a_device_that_is_off(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.open_switch("S1VL2_SHUNT_BREAKER")
    grid = read_grid(saved(tmp_path, network.save_to_string("XIIDM"), "a.xiidm"))
    (bank,) = grid.banks
    assert bank.steps.initial == 0 and solve(grid).vm_pu[bank.bus] == near(1.0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pypowsybl")
def test_xiidm_refusals(tmp_path, monkeypatch):
    assert "a detailed DC grid" in refusal(path := xiidm(tmp_path, "ac_dc_monopolar_network"))
    assert "cannot read it as XIIDM" in refusal(saved(tmp_path, "<a/>", "b.xiidm"))
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "pip install 'rvsim[xiidm]'" in refusal(path)


@pytest.mark.parametrize("suffix", ["uct", "xiidm"])
def test_from_init_to_verify(tmp_path, suffix):
    path = saved(tmp_path, UCTE, "a.uct")
    if suffix == "xiidm":
        path = saved(tmp_path, pypowsybl.network.load(path).save_to_string("XIIDM"), "a.xiidm")
    scenario = tomllib.loads(starter(path).text) | {"load": {"factors": [0.8, 1.0]}}
    api.plan(scenario, out=tmp_path / "run", runtime="local")
    assert api.verify(tmp_path / "run")["agrees"]
