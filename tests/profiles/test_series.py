"""Profiles by bus, area and generator, checked in MW on MATPOWER's 30-bus case of three areas."""

import numpy as np
import pytest
from pydantic import ValidationError

from rvsim.errors import InputError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.profiles import LoadTable, read_load
from rvsim.inputs.scenario import study_from
from tests.profiles.files import load, loads, table

PEAK = max(loads(48))


@pytest.fixture(scope="module")
def grid():
    return read_grid("matpower:case30")


@pytest.fixture
def build(tmp_path, grid):
    def row(a, b, v):
        return f"{a:%F %R},{v},{v + 10},{a.hour},{40 - a.hour}"

    (tmp_path / "a.csv").write_text(table("time (UTC),load,forecast,wind,town", row))
    return lambda *series, **keys: (
        read_load(
            LoadTable(**{"file": "a.csv", "series": series} | keys), grid, tmp_path, "s.toml"
        ).profile
    )


def megawatts(profile, grid, hour):
    hourly = profile.injections(grid, profile.actual[hour])
    demand = dict(zip(grid.buses.number.tolist(), hourly.load_mva.sum(0).real, strict=True))
    return demand, dict(zip(grid.generator_labels, hourly.gen_p_mw, strict=True))


def test_both_columns_are_divided_by_the_peak(build):
    for keys, peak in (({}, PEAK), ({"peak": 2000}, 2000)):
        profile = build(**keys)
        assert profile.actual[:, 0] == pytest.approx(np.array(loads(48)) / peak)
        assert profile.forecast[:, 0] == pytest.approx((np.array(loads(48)) + 10) / peak)


def test_a_bus_or_generator_goes_before_its_area_and_the_rest_follow_the_load(build, grid):
    profile = build(
        {"column": "wind", "generators": [2], "peak": 46},
        {"column": "wind", "buses": [7]},
        {"column": "town", "areas": [1]},
    )
    demand, output = megawatts(profile, grid, 10)
    assert output["2"] == pytest.approx(60.97 * 10 / 46)
    assert demand[7] == pytest.approx(22.8 * 10 / 23)
    assert (demand[8], output["1"]) == pytest.approx((30 * 30 / 40, 23.54 * 30 / 40))
    assert (demand[12], output["13"]) == pytest.approx(np.array([11.2, 37]) * load(10) / PEAK)


def test_megawatts_are_shared_as_in_the_grid_file(build, grid):
    demand, _ = megawatts(build({"column": "town", "buses": [7, 8], "mw": True}), grid, 10)
    assert (demand[7], demand[8]) == pytest.approx((30 * 22.8 / 52.8, 30 * 30 / 52.8))


def test_a_column_for_each_bus(tmp_path, build, grid):
    text = table("time,bus 7,bus_8", lambda a, b, v: f"{a:%F %R},{v / 100},{v / 50}")
    (tmp_path / "b.csv").write_text(text)
    profile = build({"each": "bus", "mw": True}, file="b.csv")
    demand, _ = megawatts(profile, grid, 5)
    assert (demand[7], demand[8]) == pytest.approx((load(5) / 100, load(5) / 50))
    assert demand[12] == pytest.approx(11.2 * load(5) / PEAK)


def test_another_file_is_matched_by_its_instants(tmp_path, build):
    text = table(
        "time;pv",
        lambda a, b, v: f"{a.isoformat()};{v}",
        start="2024-03-12",
        hours=96,
        minutes=15,
        zone="Europe/Paris",
    )
    (tmp_path / "pv.csv").write_text(text)
    series = {"file": "pv.csv", "column": "pv", "generators": ["13"], "peak": 1}
    assert build(series).actual[:, 1] == pytest.approx(loads(96)[25:73])
    assert LoadTable(file="a.csv", series=[series]).files() == ["a.csv", "pv.csv"]


def test_a_series_without_a_forecast_takes_the_day_before(build):
    profile = build({"column": "town", "buses": [7]})
    assert profile.forecast[:24, 1].tolist() == profile.forecast[:24, 0].tolist()
    assert profile.forecast[24:, 1].tolist() == profile.actual[:24, 1].tolist()


def test_all_faults_come_at_once(tmp_path, build):
    text = table("t,mw", lambda a, b, v: f"{a:%F %R},{v}", start="2024-03-20", hours=24)
    (tmp_path / "short.csv").write_text(text)
    with pytest.raises(InputError) as caught:
        build(
            {"column": "town", "buses": [7, 99, 1], "areas": [4], "generators": ["3"]},
            {"column": "wind", "buses": [7]},
            {"column": "wnd", "buses": [8]},
            {"file": "short.csv", "buses": [10]},
        )
    expected = (
        *("series[1].areas: no load or generator is in area 4", "no bus 99", "bus 1 has no load"),
        *("no generator '3'", "series[2].buses: 7 follows an earlier", "did you mean 'wind'"),
        "series[4].file: it covers 2024-03-20 00:00 to 2024-03-21 00:00",
    )
    for fault, text in zip(caught.value.faults, expected, strict=True):
        assert text in str(fault)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"factors": [1], "file": "a"},
        {"factors": [1], "peak": 3},
        {"factors": [-1]},
        {"file": "a", "timezone": "Mars/Olympus"},
        {"file": "a", "series": [{"column": "x"}]},
        {"file": "a", "series": [{"buses": [1]}]},
        {"file": "a", "series": [{"column": "x", "buses": [1], "mw": True, "peak": 2}]},
    ],
)
def test_tables_that_make_no_sense(keys):
    with pytest.raises(ValidationError):
        LoadTable(**keys)


@pytest.mark.parametrize("main", [{"factors": [0.5] * 24}, {"file": "load.csv"}])
def test_a_series_can_be_a_day_curve_by_the_clock(tmp_path, main):
    rows = "".join(f"2024-06-{1 + h // 24:02} {h % 24:02}:00,{h}\n" for h in range(6, 40))
    (tmp_path / "load.csv").write_text("time,load\n" + rows)
    series = [{"generators": [2], "factors": [hour / 100 for hour in range(24)]}]
    tables = {"grid": {"source": "matpower:case9"}, "load": main | {"series": series}}
    study = study_from(tables, folder=tmp_path)
    for hour in range(24):
        given = study.profile.injections(study.system.grid, study.profile.actual[hour])
        clock = int(study.profile.time(hour)[11:13])
        assert given.gen_p_mw[1] == pytest.approx(163 * clock / 100)
