"""The scenario's objective and limits in each method, against searches on the plant's own flow."""

import pandapower as pp
import pytest
from scipy.optimize import brentq, minimize_scalar

from rvsim import api
from rvsim.methods.registry import OPTIMISERS
from tests.methods.test_every_method import QUICK

PRICED = ("three-stage", "int-pso", "linear-lp")


def feeder(pv_mw=0.0, source_pu=1.0, controllable=False, impedance_percent=0):
    """Three 20 kV line sections with a load at each bus, and PV at the end."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 20, min_vm_pu=0.95, max_vm_pu=1.05) for _ in range(4)]
    pp.create_ext_grid(net, 0, source_pu, controllable=controllable)
    shares = {"const_z_p_percent": impedance_percent, "const_z_q_percent": impedance_percent}
    for bus in buses[1:]:
        pp.create_line_from_parameters(net, bus - 1, bus, 5, 0.4, 0.35, 0, 1)
        pp.create_load(net, bus, 0.8, 0.3, **shares)
    pp.create_sgen(net, 3, pv_mw, sn_mva=8)
    return net


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def planned(tmp_path, net, method, **tables):
    grid = {"source": net, "vm_pu": [0.95, 1.05]}
    tables = {"grid": grid, "load": {"factors": [1.0]}, "method": QUICK} | tables
    run = api.plan(tables, method, runtime="local", out=tmp_path / method)
    assert (run.summary["violation_hours"], run.summary["refusals"]) == (0, 0)
    return run


@pytest.mark.parametrize("method", PRICED)
def test_a_price_on_load_lowers_the_voltage_to_its_limit(tmp_path, method):
    net = feeder(controllable=True, impedance_percent=100)
    run = planned(tmp_path, net, method, objective={"loss_per_mwh": 60, "load_per_mwh": 60})
    assert run.hours["vm_min"].iloc[0] == pytest.approx(0.95, abs=5e-4)


@pytest.mark.parametrize("method", PRICED)
def test_a_voltage_target_is_traded_against_loss(tmp_path, method):
    def cost(source_pu):
        net = solved(feeder(source_pu=source_pu))
        return 60 * net.res_line.pl_mw.sum() + 200 * ((net.res_bus.vm_pu - 0.99) ** 2).sum()

    least = minimize_scalar(cost, bounds=(0.98, 1.05), options={"xatol": 1e-4})
    prices = {"loss_per_mwh": 60, "voltage_target_pu": 0.99, "voltage_per_pu2": 200}
    run = planned(tmp_path, feeder(source_pu=1.05, controllable=True), method, objective=prices)
    assert 1.0 < least.x < 1.02
    assert run.summary["cost"] == pytest.approx(least.fun, rel=1e-3)


@pytest.mark.parametrize("method", PRICED)
def test_no_more_is_curtailed_than_the_voltage_limit_needs(tmp_path, method):
    most_mw = brentq(lambda mw: solved(feeder(mw)).res_bus.vm_pu.max() - 1.05, 1, 7, xtol=1e-4)
    prices = {"loss_per_mwh": 60, "curtailment_per_mwh": 100}
    run = planned(tmp_path, feeder(7.0), method, objective=prices)
    assert run.summary["curtailed_mwh"] == pytest.approx(7 - most_mw, abs=0.02)


def test_linear_lp_does_not_curtail_for_an_overload_that_stays(tmp_path):
    """Less PV lowers the voltage, and with it the spur's current, but only by a few per cent."""
    net = feeder(3.0)
    spur = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, 3, spur, 1, 0.4, 0.35, 0, 0.002)
    pp.create_load(net, spur, 0.2, const_z_p_percent=100, const_z_q_percent=100)
    tables = {
        "grid": {"source": net, "vm_pu": [0.9, 1.1], "branch_limits": True},
        "load": {"factors": [1.0]},
        "objective": {"loss_per_mwh": 60, "curtailment_per_mwh": 100},
    }
    summary = api.plan(tables, "linear-lp", runtime="local", out=tmp_path / "run").summary
    assert summary["overload_hours"] == 1
    assert summary["curtailed_mwh"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_the_infeed_stays_in_its_band(tmp_path, method):
    """Least loss would draw a little, and the most margin would export far more."""
    banks = {"buses": [2, 3], "mvar": {"min": 0, "max": 1.2, "step": 0.15}}
    run = planned(tmp_path, feeder(), method, shunts=[banks], boundary={"q_mvar": [-0.5, -0.2]})
    assert -0.5 <= solved(run.to_pandapower(0)).res_ext_grid.q_mvar.sum() <= -0.2


@pytest.mark.parametrize("method", OPTIMISERS)
def test_an_inverter_that_is_held_keeps_to_its_curve_and_is_allowed_for(tmp_path, method):
    curve = [[0.98, 0], [1.0, 0], [1.05, -0.3]]
    tables = {
        "inverters": [{"generators": "all", "rating_mva": 8, "mode": "q_of_v", "curve": curve}],
        "generators": {"q_control": "all"},
        "controls": {"hold": ["q:*"]},
    }
    run = planned(tmp_path, feeder(7.0, 1.04, controllable=True), method, **tables)
    end_pu, net = run.vm_pu.iloc[0, 3], solved(run.to_pandapower(0))
    absorbed_mvar = net.res_ext_grid.q_mvar.sum() - net.res_line.ql_mvar.sum() - 0.9
    assert absorbed_mvar == pytest.approx(8 * 0.3 * (end_pu - 1) / 0.05, abs=1e-4)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_a_dispatched_inverter_absorbs_within_its_capability(tmp_path, method):
    tables = {
        "inverters": [{"generators": "all", "rating_mva": 7.2}],
        "generators": {"q_control": "all"},
    }
    assert solved(feeder(7.0)).res_bus.vm_pu.max() > 1.06
    q_mvar = planned(tmp_path, feeder(7.0), method, **tables).schedule["value"].iloc[-1]
    assert -((7.2**2 - 7**2) ** 0.5) - 1e-6 <= q_mvar < 0
