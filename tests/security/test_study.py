"""`contingencies` of a scenario's hour and of a run's, against pandapower."""

import json
import tomllib

import pandapower as pp
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.inputs.scenario import study_from
from tests.commands import rvsim
from tests.studies import SMALL_TOML, run

TABLES = tomllib.loads(SMALL_TOML)


def test_a_scenario_is_studied_at_its_peak_with_generator_outages(tmp_path):
    (tmp_path / "day.toml").write_text(SMALL_TOML)
    figures = json.loads(rvsim("contingencies", tmp_path / "day.toml", "--json").stdout)
    rows = {row["outage"]: row for row in figures["outages"]}
    assert (figures["step"], figures["time"], len(rows)) == (2, "2024-01-01T02:00:00", 24)
    assert rows["generator:6"]["branch"] is None and rows["branch:1-2"]["branch"] == "1-2"
    flags = [row["insecure"] for row in figures["outages"]]
    assert flags == sorted(flags, reverse=True) and sum(flags) == figures["insecure_outages"]
    assert "leaves out generator:1" in figures["notices"][-1]


def test_a_runs_hour_has_its_own_setting_limits_and_list(tmp_path):
    security = {"outages": ["generator:6", "branch:9-14"], "vm_pu": [0.9, 1.2], "enforce": False}
    run(tmp_path, study_from(TABLES | {"security": security}), method="local")
    table = api.contingencies(api.Run(tmp_path), step=4, q_limits=False, voltages=True)
    assert sorted(table.outage) == ["branch:9-14", "generator:6"] and not table.insecure.any()
    found = api.contingencies(tmp_path, step=4, outages="generator:6", voltages=True).vm[0]
    net = api.Run(tmp_path).to_pandapower(4)
    net.gen["vm_pu"] = [1.045, 1.01, 1.07, 1.09]  # an export moves those of units at a limit
    net.gen.loc[net.gen.bus == 6, "in_service"] = False
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert list(found.values()) == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    for options, cause in (({}, "name the hour"), ({"step": 6}, "there is no step 6")):
        with pytest.raises(InputError, match=cause):
            api.contingencies(tmp_path, **options)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("matpower:case9", {"step": 1}, "a grid has no hours"),
        ("matpower:case9", {"outages": "branch:4-55"}, "did you mean '4-5'"),
        ("matpower:case9", {"outages": "none.con"}, "no such file"),
        ("ieee9", {"step": 24}, "from 0 to 23"),
        ("ieee9", {"minute": 60}, "below 60"),
    ],
)
def test_bad_questions_are_refused(source, options, cause):
    with pytest.raises(InputError, match=cause):
        api.contingencies(source, **options)
