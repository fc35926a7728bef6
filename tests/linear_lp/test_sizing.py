"""Compensation for several modes, checked in PYPOWER and against a closed form."""

import json

import numpy as np
import pytest
from pypower.api import case14, case118, ppoption, runpf
from scipy.optimize import brentq

from rvsim.errors import InputError
from rvsim.grid.system import System
from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.methods.linear_lp.settings import Settings
from rvsim.methods.registry import settings_of
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling.pool import LocalPool
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.linear_lp import size_compensation
from tests.commands import rvsim
from tests.flow.odd_grid import small_case


def sized(system, table, settings=None, variant="refined"):
    context, told = Context(system, LocalPool(system), settings or Settings(), variant), []
    result = size_compensation(context, SitingTable(**table), lambda *pair: told.append(pair))
    json.dumps(result, allow_nan=False)
    assert told[-1][0] == told[-1][1]
    return result


def scenario_sized(tables, variant="refined"):
    study = study_from(tables)
    return sized(study.system, tables["siting"], settings_of(study, "linear-lp"), variant)


def check_in_pypower(case, tables, result):
    built = {site["bus"]: site["mvar"] for site in result["sites"]}
    low_pu, high_pu = tables["grid"]["vm_pu"]
    for mode, found in zip(tables["siting"]["modes"], result["modes"], strict=True):
        ppc = case()
        bus, gen, branch = (ppc[k] for k in ("bus", "gen", "branch"))
        bus[:, 2:4] *= mode["load_factor"]
        gen[:, 1] *= mode["load_factor"]
        gen[np.isin(gen[:, 0], mode.get("generator_outages", [])), 7] = 0
        labels = [f"{f:.0f}-{t:.0f}" for f, t in branch[:, :2]]
        branch[np.isin(labels, mode.get("branch_outages", [])), 10] = 0
        for name, value in found["setting"].items():
            kind, where = name.split(":")
            if kind == "tap":
                branch[labels.index(where), 8] = value
                assert round(value / 0.0125, 6).is_integer()
            elif kind == "vm":
                gen[gen[:, 0] == int(where), 5] = value
            else:
                assert 0 <= value <= built[int(where)] + 1e-6
                bus[int(where) - 1, 5] += value
        solved, converged = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged and found["within_limits"]
        assert (
            low_pu - 1e-4 < solved["bus"][:, 7].min() < solved["bus"][:, 7].max() < high_pu + 1e-4
        )
        q, most, least = solved["gen"][(gen[:, 7] > 0) & (gen[:, 0] != 1), 2:5].T
        assert (q < most + 0.01).all() and (q > least - 0.01).all()
        assert solved["branch"][:, [13, 15]].sum() == pytest.approx(found["loss_mw"], rel=1e-4)


def test_the_14_bus_example_from_the_command(tmp_path):
    words = ("site", "ieee14-outage", "--method", "linear-lp", "--runtime", "local")
    done = rvsim(*words, "--out", tmp_path / "out")
    result = json.loads((tmp_path / "out/siting.json").read_text())
    assert [site["bus"] for site in result["sites"]] == [14]
    assert result["fitness"] == -result["cost"] == -result["sites"][0]["mvar"]
    assert "within limits" in done.stdout
    check_in_pypower(case14, scenario_tables("ieee14-outage"), result)


def test_one_plan_serves_four_modes_of_the_118_bus_example():
    tables = scenario_tables("ieee118-modes")
    tables["siting"]["modes"] = [tables["siting"]["modes"][k] for k in (0, 7, 9, 11)]
    result = scenario_sized(tables)
    assert result["sites"] and result["unreachable"] == []
    check_in_pypower(case118, tables, result)


@pytest.fixture
def line(tmp_path):
    """One line of 0.05 + j0.4 pu to a load of 80 MW and 50 Mvar; voltages from 0.9 to 1.1."""
    buses, units = [(3, 0, 0), (1, 80, 50)], [(1, 0, -999, 999, 1.0)]
    return System(small_case(tmp_path, buses, units, [(1, 2, 0.05, 0.4, 1)]))


def least_mvar(factor):
    def source_pu(mvar):
        current = (factor * (0.8 - 0.5j)) / 0.9 + 0.9j * mvar / 100
        return abs(0.9 + (0.05 + 0.4j) * current)

    return brentq(lambda mvar: source_pu(mvar) - 1.1, 0, 200)


def modes(*factors):
    return {"max_mvar": 100, "investment": 99, "modes": [{"load_factor": f} for f in factors]}


# At 1.4 there is no power flow without a bank, and the paper's steps run past the nose.
@pytest.mark.parametrize(("variant", "factor"), [("refined", 1.4), ("paper", 1.0)])
def test_the_heaviest_mode_sets_the_size(line, variant, factor):
    result = sized(line, modes(0.5, factor, 0.9), variant=variant)
    assert result["sites"] == [{"bus": 2, "mvar": pytest.approx(least_mvar(factor), rel=0.005)}]
    assert result["cost"] == pytest.approx(9.3 + 0.31 * result["sites"][0]["mvar"])
    assert result["unreachable"] == []


def test_modes_beyond_reach_or_beyond_the_investment_are_named(line):
    result = sized(line, modes(1.0, 1.4, 9.0) | {"investment": 20})
    assert result["sites"] == [{"bus": 2, "mvar": pytest.approx(least_mvar(1.0), rel=0.005)}]
    assert result["unreachable"] == ["load 1.4", "load 9"]
    assert ["investment" in notice for notice in result["notices"]] == [False, True]
    assert [row[-1][:11] for row in result["tables"][0]["rows"][1:]] == ["unreachable"] * 2


def test_an_outage_that_cuts_off_load_is_unreachable(line):
    result = sized(line, {"modes": [{"name": "dark", "branch_outages": ["1-2"]}]})
    assert (result["sites"], result["unreachable"]) == ([], ["dark"])
    assert result["modes"][0]["violations"] == ["80.000 MW unserved"]


def test_with_no_modes_and_no_need_nothing_is_built():
    result = scenario_sized(scenario_tables("ieee14-siting"))
    assert (result["sites"], result["cost"]) == ([], 0)
    assert result["modes"][0]["name"] == "load 1" and "without" in result["reason"]


def test_the_three_objectives_build_more_as_loss_counts_for_more(line):
    results = [
        sized(line, modes(1.0), Settings(objective=objective, mw_per_mvar=0.02))
        for objective in ("compensation", "both", "loss")
    ]
    assert (np.diff([result["cost"] for result in results]) > 1).all()
    assert (np.diff([result["modes"][0]["loss_mw"] for result in results]) < 0).all()
    capped = sized(line, modes(1.0) | {"investment": 20}, Settings(objective="loss"))
    assert 19.9 < capped["cost"] <= 20
    assert capped["fitness"] == pytest.approx(-capped["modes"][0]["loss_mw"])


@pytest.mark.parametrize(
    ("mode", "cause"),
    [
        ({"branch_outages": ["9-15"]}, "no branch '9-15'; did you mean"),
        ({"generator_outages": [4]}, "no generator '4'"),
        ({"load_factor": 0}, "load_factor"),
    ],
)
def test_a_bad_mode_is_refused(mode, cause):
    with pytest.raises(InputError, match=cause):
        study_from(scenario_tables("ieee14-siting") | {"siting": {"modes": [mode]}})
