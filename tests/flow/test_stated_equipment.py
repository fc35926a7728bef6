"""Windings' currents, magnetising admittances and stations' units, from the file to `verify`."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import BinarySearchControl
from scipy.optimize import fsolve

from rvsim.flow.contingencies import BaseCase, list_outages
from rvsim.flow.engines import make_engine
from rvsim.flow.result import loading
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import study_from
from rvsim.results.verify import verify
from tests.studies import run

engines = pytest.mark.parametrize("engine", ["klu", "pandapower"])
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_step_percent": 1.5}
TAP |= {"tap_changer_type": "Ratio", "tap_step_degree": 0.0}


def fed(*kv):
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, len(kv), kv, min_vm_pu=0.8, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.03)
    return net


def solved(engine, source, positions=None):
    grid = read_grid(source)
    system = System(grid, grid.tap_changers)
    setting = system.initial if positions is None else system.placed(system.initial, positions)
    network = Network(system)
    return network, make_engine(engine, network).solve(at_factor(grid), setting)


def saved(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return str(folder / "net.json")


def test_a_second_windings_overload_is_seen(tmp_path):
    net = fed(110, 20)
    pp.create_transformer_from_parameters(
        net, 0, 1, 25, 110, 21.5, 0.3, 11, 15, 0.1, tap_pos=5, **TAP
    )
    pp.create_load(net, 1, 23, 7)
    pp.runpp(net, numba=False)
    assert 100 < net.res_trafo.loading_percent[0] < 107
    network, flow = solved("klu", source := saved(net, tmp_path))
    assert 100 * loading(network, flow) == pytest.approx(net.res_trafo.loading_percent)
    study = study_from({"grid": {"source": source}, "load": {"factors": [1.0]}})
    assert run(tmp_path / "fixed", study, "plan", "fixed")[0]["overload_hours"] == 1
    assert run(tmp_path / "moved", study, "plan")[0]["overload_hours"] == 0


@engines
@pytest.mark.parametrize(("side", "moved_to"), [("hv", 6), ("hv", -3), ("mv", 4)])
def test_iron_loss_at_the_star_point_does_not_follow_a_tap_there(tmp_path, engine, side, moved_to):
    net = fed(110, 20, 10)
    ratings, impedances = (50, 35, 20), (12, 7, 13, 0.3, 0.25, 0.35)
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 2, 115, 21, 10, *ratings, *impedances, 60, 0.8,
        **TAP | {"tap_side": side, "tap_pos": 6, "tap_at_star_point": True},
    )  # fmt: skip
    pp.create_loads(net, [1, 2], [21, 13], [8, 5])
    pp.set_user_pf_options(net, trafo3w_losses="star")
    network, flow = solved(engine, saved(net, tmp_path), [moved_to])
    net.trafo3w["tap_pos"] = moved_to
    pp.runpp(net, numba=False)
    assert flow.vm_pu[:3] == pytest.approx(net.res_bus.vm_pu, abs=1e-7)
    assert flow.loss_mw == pytest.approx(net.res_ext_grid.p_mw[0] - 34, abs=1e-6)
    assert 100 * loading(network, flow)[1:].max() <= net.res_trafo3w.loading_percent[0] + 1e-6


@engines
def test_a_raw_magnetising_admittance_does_not_follow_the_tap(tmp_path, engine):
    (tmp_path / "one.raw").write_text(
        "0,100,33\n\n\n1,'A',132,3,1,1,1,1.02\n2,'B',33,1\n0\n2,'1',1,1,1,40,15\n0\n0\n"
        "1,'1',0,0,999,-999,1.02\n0\n0\n1,2,0,'1',1,1,1,0.002,-0.02\n0.005,0.12,100\n"
        "1.0,0,0,90,90,90,1,2,1.1,0.9,1.03,1.01,21\n1.0,0\n0\nQ\n"
    )
    _, flow = solved(engine, str(tmp_path / "one.raw"), [2])
    v_pu = 1.0
    for _ in range(50):
        v_pu = 1.02 / 0.92 - (0.005 + 0.12j) * np.conj((0.4 + 0.15j) / v_pu)
    loss_mw = 100 * (0.002 * 1.02**2 + 0.005 * abs((0.4 + 0.15j) / v_pu) ** 2)
    assert (flow.vm_pu[1], flow.loss_mw) == pytest.approx((abs(v_pu), loss_mw), abs=1e-7)


def station(set_pu):
    net = fed(20, 20, 20)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 8, 0.15, 0.3, 0, 1)
    pp.create_loads(net, [1, 2], [9, 6], [4, 2])
    most_mvar = np.array([14, 0.8, 11])
    pp.create_sgens(net, [1, 2, 2], 1.0, min_q_mvar=-most_mvar, max_q_mvar=most_mvar)
    BinarySearchControl(
        net, True, "sgen", "q_mvar", [0, 1, 2], [True] * 3, [0.3, 0.5, 0.2], "res_bus", "vm_pu",
        [1], set_pu, control_modus="V_ctrl",
    )  # fmt: skip
    return net, most_mvar


@engines
@pytest.mark.parametrize("set_pu", [1.0, 0.94])
def test_a_stations_other_units_take_over_from_one_at_its_limit(tmp_path, engine, set_pu):
    net, most_mvar = station(set_pu)
    _, flow = solved(engine, saved(net, tmp_path))

    def error_pu(level):
        net.sgen["q_mvar"] = np.clip(level * [0.3, 0.5, 0.2], -most_mvar, most_mvar)
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu[1] - set_pu

    error_pu(fsolve(error_pu, 3.0, xtol=1e-7))
    assert abs(net.sgen.q_mvar[1]) == 0.8
    assert flow.vm_pu[:3] == pytest.approx(net.res_bus.vm_pu, abs=1e-6)
    assert flow.gen_q_mvar[1:] == pytest.approx(net.sgen.q_mvar, abs=1e-4)


def test_such_a_station_is_planned_and_verified(tmp_path):
    source = saved(station(1.0)[0], tmp_path)
    study = study_from({"grid": {"source": source}, "load": {"factors": [1.0]}})
    point = BaseCase(Moment(at_factor(study.system.grid)), study.system.initial)
    assert sorted(list_outages(study.system, point, {}).branches) == [0, 1]
    assert run(tmp_path / "run", study, "plan")[0]["violation_hours"] == 0
    assert verify(tmp_path / "run").findings == ()
