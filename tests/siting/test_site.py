import json
import tomllib
from itertools import pairwise

import pandapower as pp
import pytest
import tomli_w

from rvsim.errors import InputError
from rvsim.inputs.scenario import load_study, scenario_tables
from rvsim.loop.runtime import LocalRuntime
from rvsim.studies.siting.site import SiteOptions, Siting
from tests.commands import rvsim
from tests.studies import SMALL_TOML, run

QUICK = {"elite-ga": {"population": 10, "generations": 4}}


def scenario(folder, tables=None, **siting):
    tables = (tables or scenario_tables("ieee14-siting")) | {"method": QUICK}
    tables["siting"] = tables.get("siting", {}) | siting
    (folder / "in.toml").write_text(tomli_w.dumps(tables))
    return folder / "in.toml"


def sited(folder, path="ieee14-siting", **options):
    siting = Siting(path, SiteOptions(out=folder / "out", **options))
    return siting.run(LocalRuntime()) | {"folder": siting.folder}


def test_the_command_gives_the_same_result_on_ray_and_keeps_it(tmp_path):
    words = ("site", scenario(tmp_path), "--sweep", "5, 40", "--front", "--out", tmp_path / "ray")
    done = rvsim(*words, "--workers", 2)
    written = (tmp_path / "ray" / "siting.json").read_text()
    result, local = json.loads(written), sited(tmp_path, words[1], sweep=[5, 40], front=True)
    assert written == (local["folder"] / "siting.json").read_text()
    assert all(f"bus {one['bus']}" in done.stdout for one in result["sites"])
    assert result["cost"] == pytest.approx(sum(9.3 + 0.31 * one["mvar"] for one in result["sites"]))
    assert [plan["investment"] for plan in result["sweep"]] == [5, 40, 60]
    assert all(plan["cost"] <= plan["investment"] for plan in result["sweep"])
    assert len(result["front"]) > 3
    for cheap, dear in pairwise(result["front"]):
        assert cheap["cost"] < dear["cost"] <= 60 and cheap["fitness"] < dear["fitness"]
    first = next(row for row in result["outages"] if row["branch"] == "1-2")
    assert (first["before"]["converged"], first["after"]["converged"]) == (False, True)
    assert len(result["outages"]) == 21

    assert "--overwrite" in rvsim(*words, status=2).stderr
    assert (tmp_path / "ray" / "siting.json").read_text() == written


def test_the_written_scenarios_show_a_day_with_and_without_the_banks(tmp_path):
    folder = sited(tmp_path, plan={3: 6, 5: 15.5, 14: 2})["folder"]
    built, bare = (load_study(folder / name) for name in ("scenario.toml", "baseline.toml"))
    system, banks = built.system, built.system.part["shunt"]
    assert system.ids[banks] == ("shunt:3", "shunt:5", "shunt:14")
    assert system.high[banks] == pytest.approx([6, 15.5, 2])
    assert system.initial[banks] == pytest.approx([0, 15.5, 2])
    (after, hours), (before, _) = (
        run(tmp_path / study.name, study, variant="paper") for study in (built, bare)
    )
    assert len(hours) == 24 and after["violation_hours"] == 0
    assert after["loss_mwh"] < before["loss_mwh"]


def test_a_new_bank_joins_one_that_the_scenario_has(tmp_path):
    tables = tomllib.loads(SMALL_TOML)
    tables["shunts"][0]["per_day"] = 7
    folder = sited(tmp_path, scenario(tmp_path, tables), plan={9: 4, 10: 3})["folder"]
    study = load_study(folder / "scenario.toml")
    system, names = study.system, ("shunt:9", "shunt:10", "shunt:14")
    assert [system.high[system.index[name]] for name in names] == pytest.approx([34, 3, 30])
    assert [study.budget.per_day[system.index[name]] for name in names] == [7, 2, 7]
    assert len(study.profile.times) == 6


def test_the_grids_own_banks_stay_and_its_file_is_found_from_anywhere(tmp_path):
    net = pp.create_empty_network()
    a, b, c = (pp.create_bus(net, 20) for _ in range(3))
    pp.create_ext_grid(net, a)
    for ends in ((a, b), (b, c), (c, a)):
        pp.create_line_from_parameters(net, *ends, 1, 1, 2, 0, 1)
    for bus in (b, c):
        pp.create_load(net, bus, 4, 3)
        pp.create_shunt(net, bus, -0.5, step=1, max_step=2)
    pp.to_json(net, str(tmp_path / 'a "net".json'))
    path = scenario(tmp_path, {"grid": {"source": 'a "net".json'}})
    system = load_study(sited(tmp_path, path, plan={int(b): 1})["folder"] / "scenario.toml").system
    ranges = {
        bank.id: [limit[k] - bank.included_mvar for limit in (system.low, system.high)]
        for k, bank in enumerate(system.banks)
    }
    assert ranges == {"shunt:1": [-0.5, 1.5], "shunt:2": [-0.5, 0.5]}


def test_too_little_money_gives_the_empty_plan_and_says_why(tmp_path):
    words = ("site", "ieee14-siting", "--investment", 9, "--runtime", "local")
    assert "below the cost of one site: 9.3" in rvsim(*words, cwd=tmp_path).stdout
    (written,) = tmp_path.glob("runs/*/siting.json")
    result = json.loads(written.read_text())
    assert (result["sites"], result["cost"], result["unsolved"]) == ([], 0, 1)
    assert load_study(written.with_name("scenario.toml")).system.banks == ()


@pytest.mark.parametrize(
    "tables",
    [
        {
            "grid": {"source": "matpower:case33bw"},
            "siting": {"max_mvar": 1},
        },  # every outage islands
        {"grid": {"source": "matpower:case9"}, "siting": {"modes": [{"load_factor": 9}]}},
        {"grid": {"source": "matpower:case9"}, "siting": {"modes": [{"generator_outages": [1]}]}},
        {"grid": {"source": "matpower:case9"}, "siting": {"candidates": [5], "site_cost": 0}},
    ],
)
def test_awkward_studies_end_in_a_result(tmp_path, tables):
    path = scenario(tmp_path, tables)
    path.write_text(path.read_text().replace("population = 10", "population = 4\noutages = 4"))
    result = sited(tmp_path, path)
    assert result["fitness"] >= result["before"]["fitness"]
    assert bool(result["sites"]) != bool(result.get("reason"))
    assert any("the fitness counts 4 of" in notice for notice in result["notices"])


@pytest.mark.parametrize(
    ("siting", "options", "cause"),
    [
        ({"candidates": [4, 99]}, {}, "candidates.*no bus 99"),
        ({"candidates": [4, 4]}, {}, "bus 4 is already"),
        ({"candidates": []}, {}, "empty"),
        ({"site_cost": -1}, {}, "site_cost"),
        ({"cost_per_mvar": -0.1}, {}, "cost_per_mvar"),
        ({"modes": [{"branch_outages": ["1-9"]}]}, {}, "no branch '1-9'"),
        ({}, {"investment": -1}, "investment"),
        ({}, {"sweep": [float("nan")]}, "sweep"),
        ({}, {"method": "elite"}, "did you mean 'elite-ga'"),
        ({}, {"method": "linear-lp", "front": True}, "front: only"),
        ({}, {"plan": {77: 1}}, "plan: there is no bus 77"),
        ({}, {"plan": {4: -1}}, "plan: bus 4 has -1"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, siting, options, cause):
    with pytest.raises(InputError, match=cause):
        sited(tmp_path, scenario(tmp_path, **siting), **options)
    assert not (tmp_path / "out").exists()


def test_not_even_overwrite_replaces_the_scenario_that_is_read(tmp_path):
    path = scenario(tmp_path).rename(tmp_path / "scenario.toml")
    with pytest.raises(InputError, match="this file is an input"):
        Siting(path, SiteOptions(out=tmp_path, overwrite=True))


def test_linear_lp_writes_the_same_files(tmp_path):
    tables = scenario_tables("ieee14-siting") | {"generators": {"vm_pu": 1.03}}
    path = scenario(tmp_path, tables, modes=[{"load_factor": 1.5}], investment=100)
    result = sited(tmp_path, path, method="linear-lp")
    system = load_study(result["folder"] / "scenario.toml").system
    sizes = [one["mvar"] for one in result["sites"]]
    assert sizes and system.high[system.part["shunt"]] == pytest.approx(sizes)
    assert (result["folder"] / "report.html").is_file()
