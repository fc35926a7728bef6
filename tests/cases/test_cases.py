"""An exported hour solves, in the other program, to the voltages that it had."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pypower.api import ppoption, runpf
from scipy.io import loadmat

from rvsim.errors import InputError
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.model import INTACT, Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import load_study
from rvsim.results.export import OperatingPoint, write_case
from rvsim.results.export.pandapower import to_pandapower
from tests.flow.odd_grid import odd_hour, odd_system


def solved(system, injections, setting, outages=INTACT):
    network = Network(system, outages)
    flow = PowerFlow(network).solve(injections, setting)
    return OperatingPoint(network, injections, setting, flow)


def odd(seed):
    system = odd_system(seed)
    outages = Outages(frozenset({1}), frozenset({0, 3})) if seed % 2 else INTACT
    return solved(system, *odd_hour(system, seed), outages)


def ieee(name, factor=1.0):
    system = load_study(name).system
    setting = system.placed(system.initial, system.first + 2 + np.arange(len(system.first)) % 4)
    return solved(system, at_factor(system.grid, factor), setting)


POINTS = {"odd": lambda: odd(0), "odd with outages": lambda: odd(1), "118": lambda: ieee("ieee118")}


@pytest.fixture(params=POINTS)
def point(request):
    made = POINTS[request.param]()
    assert made.flow.converged
    return made


def test_pandapower_finds_the_same_voltages_with_limits_or_without(point):
    net, _ = to_pandapower(point)
    for q_limits in (False, True):
        pp.runpp(net, numba=False, enforce_q_lims=q_limits)
        results = net.res_bus.loc[point.network.grid.buses.number]
        v_pu = results.vm_pu * np.exp(1j * np.deg2rad(results.va_degree))
        assert_allclose(v_pu, point.flow.v_pu, atol=1e-7)


def test_the_net_is_one_that_its_owner_would_know(tmp_path):
    point = odd(0)
    notices = write_case(point, tmp_path / "hour.json")
    net = pp.from_json(tmp_path / "hour.json")
    assert net.bus.name[[0, 20]].tolist() == ["Nord", "Süd"]
    assert net.res_bus.vm_pu[77] == net.res_bus.vm_pu[31]
    assert net.line.loc[0, ["name", "from_bus", "to_bus"]].tolist() == ["Kabel 1", 0, 10]
    assert (len(net.line), len(net.trafo), len(net.impedance)) == (5, 6, 5)
    turned = net.trafo.set_index("name").loc["41-20"]
    assert turned[["hv_bus", "tap_side", "tap_min", "tap_max"]].tolist() == [20, "hv", -3, 3]
    assert turned.tap_pos == point.network.system.positions(point.setting)[1]
    assert net.load.set_index("name").const_z_p_percent["Werk"] == pytest.approx(30)
    assert any("voltage-dependent load at bus 0, 31, 51" in notice for notice in notices)


def test_pypower_finds_the_same_voltages_from_another_start(point, tmp_path):
    write_case(point, tmp_path / "hour.mat")
    mpc = loadmat(tmp_path / "hour.mat", simplify_cells=True)["mpc"]
    case = {name: mpc[name] for name in ("version", "baseMVA", "bus", "gen", "branch")}
    case["gen"] = np.clip(case["gen"], -1e6, 1e6)  # PYPOWER, unlike MATPOWER, takes no Inf
    case["bus"][:, 7] = 1.0
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    live, units = (
        point.network.live,
        point.network.live_units & ~point.network.grid.generators.slack,
    )
    v_pu = result["bus"][:, 7] * np.exp(1j * np.deg2rad(result["bus"][:, 8]))
    assert converged and (result["bus"][~live, 1] == 4).all()
    assert_allclose(v_pu[live], point.flow.v_pu[live], atol=1e-7)
    assert_allclose(result["gen"][units, 2], point.flow.gen_q_mvar[units], atol=1e-4)


@pytest.mark.parametrize("name", ["7 am.m", "hour.mat", "hour.json"])
def test_rvsim_reads_its_own_exports(name, tmp_path):
    point = odd(1)
    write_case(point, tmp_path / name)
    grid = read_grid(name, tmp_path)
    again = solved(System(grid), at_factor(grid), System(grid).initial).flow
    before = point.network.grid.bus_index
    kept = sorted(before.keys() & grid.bus_index.keys())
    assert len(kept) >= len(before) - 2  # MATPOWER has no bus 0 and no switches
    assert_allclose(
        again.v_pu[[grid.bus_index[number] for number in kept]],
        point.flow.v_pu[[before[number] for number in kept]],
        atol=1e-7,
    )


def test_a_case_file_says_what_was_folded_in_and_keeps_names_as_text(tmp_path):
    notices = "\n".join(write_case(odd(0), tmp_path / "7 am.m"))
    for words in ("bus 0 is written as bus 901", "77 in 31", "branch 20-0, 51-80 has another"):
        assert words in notices
    assert (tmp_path / "7 am.m").read_text("utf-8").startswith("function mpc = case_7_am\n")
    assert read_grid("7 am.m", tmp_path).buses.name[:3] == ("Nord", "it's ]; x = 1; %", "Süd")


def test_a_failed_hour_gives_its_inputs(tmp_path):
    point = ieee("ieee14", 5.0)
    assert "no solution" in write_case(point, tmp_path / "hour.m")[0]
    assert read_grid("hour.m", tmp_path).loads.s_mva.real.sum() == pytest.approx(5 * 259)
    net, _ = to_pandapower(point)
    assert net.load.p_mw.sum() == pytest.approx(5 * 259) and net.res_bus.empty


def test_what_cannot_be_folded_in_is_refused_by_name(tmp_path):
    system = odd_system(0)
    with pytest.raises(InputError, match="branch 20-0, 51-80"):
        write_case(solved(system, at_factor(system.grid, 500), system.initial), tmp_path / "a.m")
    assert not list(tmp_path.iterdir())


def test_no_file_is_replaced_unasked(tmp_path):
    (tmp_path / "mine.m").write_text("mine")
    for name, cause in (("mine.m", "overwrite=True"), ("hour.p", r"\.json")):
        with pytest.raises(InputError, match=cause):
            write_case(odd(0), tmp_path / name)
    assert (tmp_path / "mine.m").read_text() == "mine"
