"""Devices whose values are a list: from each format, through every method, to verify and export."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from rvsim import api
from rvsim.grid.devices import Steps
from rvsim.grid.step_tables import StepTables
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.scenario import study_from
from rvsim.methods.registry import OPTIMISERS
from tests.grids.cases import assert_agrees, near, net_t, pandapower_solved, solve
from tests.grids.raw_files import read_two_buses
from tests.studies import run

RATIOS, MVAR = [0.93, 0.96, 1.0, 1.01, 1.06], [1, 2, 7, 15]


def tabled_net():
    net = net_t(tap_min=-2, tap_max=2, tap_dependency_table=True, id_characteristic_table=0)
    rows = {"id_characteristic": 0, "step": range(-2, 3), "voltage_ratio": RATIOS, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | {"vk_percent": 12, "vkr_percent": 0.4})
    pp.create_shunt(
        net, 1, 0, step=1, max_step=4, step_dependency_table=True, id_characteristic_table=0
    )
    rows = {"id_characteristic": 0, "step": range(1, 5), "q_mvar": -np.array(MVAR), "p_mw": 0.0}
    net["shunt_characteristic_table"] = pd.DataFrame(rows)
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.95, 1.05]
    return net


@pytest.mark.parametrize(
    "any_order, blocks, values",
    [
        (0, "2,10,1,30", [0, 10, 20, 50]),
        (0, "1,-25,1,-5,2,10", [-30, -25, 0, 10, 20]),
        (1, "1,-25,1,10,1,30", [-25, -15, 0, 5, 10, 15, 30, 40]),
    ],
)
def test_raw_blocks(tmp_path, any_order, blocks, values):
    grid = read_two_buses(
        tmp_path, switched_shunt=f"2,1,{any_order},1,1.03,0.98,0,100,'',10,{blocks}"
    )
    steps = grid.banks[0].steps
    assert steps.values.tolist() == values and steps.values[steps.initial - steps.first] == 10
    assert steps.position(0) == 0
    assert values[-1] != 50 or solve(grid, [3]).vm_pu[1] == near(0.99853, 1e-5)


def test_pandapowers_tables():
    net = tabled_net()
    grid = from_pandapower(net)
    for tap, step in ((-1, 3), (1, 2), (2, 4)):
        net.trafo["tap_pos"], net.shunt["step"] = tap, step
        assert_agrees(grid, net, [tap, step])


def test_positions_and_values_are_inverse():
    rng = np.random.default_rng(0)
    steps = [
        Steps.of_values(int(rng.integers(-5, 5)), sign * np.cumsum(rng.uniform(0.1, 3, count)))
        for count, sign in itertools.product((2, 3, 9), (-1, 1))
    ]
    tables, positions = StepTables(steps), rng.uniform(-8, 15, (50, len(steps)))
    values = tables.values(positions)
    assert tables.positions(values) == near(positions, 1e-9)
    for k, s in enumerate(steps):
        inside = (s.first <= positions[:, k]) & (positions[:, k] <= s.last)
        expected = np.interp(positions[inside, k], np.arange(s.first, s.last + 1), s.values)
        assert values[inside, k] == near(expected, 1e-12)


@pytest.fixture(scope="module")
def least_loss_mw():
    """By brute force, in pandapower."""
    net, losses = tabled_net(), []
    for net.trafo["tap_pos"], net.shunt["step"] in itertools.product(range(-2, 1), range(2, 5)):
        solved = pandapower_solved(net)
        if solved.res_bus.vm_pu.between(0.95, 1.05).all():
            losses.append(solved.res_trafo.pl_mw.sum())
    return min(losses)


@pytest.mark.parametrize("method", [*OPTIMISERS, "local"])
def test_every_method_sets_listed_values(tmp_path, method, least_loss_mw):
    study = study_from({"load": {"factors": [1.0, 1.0]}}, grid=from_pandapower(tabled_net()))
    summary, hours = run(tmp_path, study, "plan", method)
    ratio, mvar = hours[-1].setting[:2]
    assert ratio in RATIOS and mvar in [0, *MVAR] and summary["refusals"] == 0
    if method in ("three-stage", "int-pso", "linear-lp"):
        assert hours[-1].loss_mw == near(least_loss_mw)


def test_verify_and_export(tmp_path):
    result = api.plan(
        {"load": {"factors": [1.0]}, "grid": {"source": tabled_net()}},
        out=tmp_path / "run",
        runtime="local",
    )
    assert api.verify(tmp_path / "run")["agrees"]
    api.export(tmp_path / "run", tmp_path / "a.json", step=0)
    grid, net = read_grid(str(tmp_path / "a.json")), pp.from_json(str(tmp_path / "a.json"))
    assert grid.banks[0].steps.values.tolist() == [0, *MVAR]
    ratios = grid.tap_changers[0].steps.values
    assert ratios / ratios[2] == near(RATIOS)
    assert pandapower_solved(net).res_trafo.pl_mw.sum() == near(result.summary["loss_mwh"])
