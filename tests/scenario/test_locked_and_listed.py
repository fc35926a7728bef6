"""Devices that the grid file locks, and devices given as a list of values."""

import tomllib

import pytest

from rvsim.errors import InputError
from rvsim.inputs.scenario import study_from
from rvsim.inputs.scenario.starter import starter
from tests.grids.cases import saved
from tests.grids.raw_files import two_buses
from tests.studies import run, small_study


@pytest.fixture
def locked_raw(tmp_path):
    shunt = "2,0,0,1,1.03,0.98,0,100,'',15,2,10,1,30"
    text = two_buses(branch="", transformer="1,2\n0.02,0.15\n1\n1", switched_shunt=shunt)
    return saved(tmp_path, text, "a.raw")


def test_init_lists_them_and_one_line_frees_them(tmp_path, locked_raw):
    written = starter(locked_raw)
    found = " ".join(written.found)
    assert "shunt:2" in found and "tap:1-2" in found and "no stepped" not in found
    assert not study_from(tomllib.loads(written.text)).system.devices
    study = study_from(tomllib.loads(written.text.replace("# release", "release")))
    assert [device.id for device in study.system.devices] == ["tap:1-2", "shunt:2"]
    assert any("shunt:2: the file has it off its steps" in notice for notice in study.notices)
    summary, hours = run(tmp_path / "run", study, "plan")
    assert summary["actions"] > 0 and hours[18].setting[1] in (20, 50)


def test_a_released_device_needs_no_table_but_may_have_one(locked_raw):
    tables = {"grid": {"source": locked_raw}, "controls": {"release": ["shunt:2"]}}
    for shunts, per_day in (([{"buses": []}], 4), ([{"buses": [2], "per_day": 1}], 1)):
        (bank,) = study_from(tables | {"shunts": shunts}).system.devices
        assert (bank.id, bank.per_day) == ("shunt:2", per_day)


def test_a_list_of_values():
    taps = [{"branches": ["4-7"], "ratio": {"values": [1.05, 1.0, 0.98, 0.9]}}]
    shunts = [{"buses": [9], "mvar": {"values": [0, 10, 20, 50], "initial": 20}}]
    system = small_study(taps=taps, shunts=shunts).system
    assert system.initial[:2].tolist() == [0.98, 20]
    assert system.values([0, 3]).tolist() == [1.05, 50]


@pytest.mark.parametrize(
    "mvar, message",
    [
        ({"values": [0, 20, 10]}, "values that rise or fall"),
        ({"values": []}, "values that rise or fall"),
        ({"values": [0, "a"]}, "mvar.values"),
        ({"values": [0, 10], "initial": 5}, "not among the values"),
        ({"values": [0, 10], "step": 5}, "not both"),
    ],
)
def test_bad_lists(mvar, message):
    with pytest.raises(InputError, match=message):
        small_study(shunts=[{"buses": [9], "mvar": mvar}])
