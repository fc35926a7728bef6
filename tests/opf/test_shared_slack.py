"""Optimising under a shared slack: against the power flow, a search through it, and `verify`."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

from rvsim import api
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import violations
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.methods.registry import METHODS
from rvsim.opf.convex.hour import state_bound
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from tests.studies import run, small_study

GRID = {"source": "matpower:case14", "slack": "shared"}
WIDE = {"q_min_mvar": {"1": -99}, "q_max_mvar": {"1": 99}}


def optimum(system, short_mw=60.0, out=()):
    injections, outages = at_factor(system.grid), Outages(generators=frozenset(out))
    injections.gen_p_mw[0] -= short_mw
    engine = PowerFlow(Network(system, outages))
    best = Opf(engine).solve(Problem(Moment(injections, outages), *system.bounds(system.initial)))
    return engine, injections, best


# The unit at bus 3 is far into its limit, near it, and free of it.
@pytest.mark.parametrize(
    ("p_max_mw", "power", "curved", "out"),
    [
        *((most, "scheduled", False, ()) for most in (4, 8.3, 99)),
        (4, "free", False, ()),
        (4, "scheduled", True, ()),
        (99, "scheduled", False, (0,)),
    ],
)
def test_the_optimum_is_a_power_flow_and_the_bound_is_just_below(p_max_mw, power, curved, out):
    units = WIDE | {"p_max_mw": {"3": p_max_mw}, "participation": {"1": 2, "2": 3, "3": 1, "6": 1}}
    system = small_study(grid=GRID | {"active_power": power}, generators=units).system
    if curved:
        system = replace(
            system, grid=replace(system.grid, q_curves={1: ((0, -9, 40), (99, -9, 0))})
        )
    engine, injections, best = optimum(system, out=out)
    flow = engine.solve(injections, best.setting)
    assert best.feasible and not violations(engine.network, flow)
    assert flow.loss_mw == pytest.approx(best.loss_mw, abs=1e-4)
    bound_mw = state_bound(engine.network, injections, best).loss_mw
    assert bound_mw <= flow.loss_mw
    if not curved:  # it is as tight as with a single slack, and the shares in the schedules
        units = replace(system.grid.generators, slack=engine.network.slack_units)
        single = replace(system, grid=replace(system.grid, generators=units), participation={})
        scheduled = replace(injections, gen_p_mw=flow.gen_p_mw)
        alone = state_bound(Network(single, engine.network.outages), scheduled, best)
        assert bound_mw > alone.loss_mw - 1e-3


def test_a_search_through_the_power_flow_finds_the_same_optimum():
    units = {"q_min_mvar": -999, "q_max_mvar": 999, "p_max_mw": {"3": 4}}
    system = small_study(grid=GRID, generators=units, taps=[], shunts=[]).system
    engine, injections, best = optimum(system)
    found = minimize(
        lambda setting: engine.solve(injections, setting).loss_mw,
        np.clip(system.initial, system.low, system.high),
        method="SLSQP",
        bounds=np.array([system.low, system.high]).T,
        constraints={"type": "ineq", "fun": lambda s: 1.06 - engine.solve(injections, s).vm_pu},
        options={"ftol": 1e-9, "eps": 1e-6},
    )
    assert found.success and best.loss_mw == pytest.approx(found.fun, abs=1e-4)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"recorded"}))
def test_every_method_replays_and_verifies(tmp_path, method):
    trip = {"kind": "generator_outage", "generator": 2, "step": 1, "hours": 1}
    quick = {"int-pso": {"particles": 6, "iterations": 4}, "elite-ga": {"generations": 3}}
    study = small_study(
        grid=GRID, generators=WIDE, events=[trip], load={"factors": [0.7, 0.8]}, method=quick
    )
    summary, _ = run(tmp_path, study, method=method)
    assert not summary["optimiser_failures"] and not summary["failed_hours"]
    assert api.verify(tmp_path, runtime="local")["agrees"]


def test_an_exported_hour_has_the_shares_in_its_schedules(tmp_path):
    study = small_study(grid=GRID, events=[{"kind": "generator_outage", "generator": 1, "step": 0}])
    hour = run(tmp_path / "run", study, method="fixed")[1][0]
    api.export(tmp_path / "run", tmp_path / "hour.json", step=0)
    pp.runpp(net := pp.from_json(tmp_path / "hour.json"), numba=False, lightsim2grid=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(np.abs(hour.v_pu), abs=1e-6)
    assert net.res_line.pl_mw.sum() == pytest.approx(hour.loss_mw, abs=1e-5)
