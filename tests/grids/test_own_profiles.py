"""A SimBench net brings its own profiles, however it is passed."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from rvsim.api.arguments import study_of
from rvsim.errors import InputError
from tests.grids.cases import near, net_l


def with_profiles():
    net = net_l()
    pp.create_sgen(net, 1, 2, profile="PV1")
    pp.create_motor(net, 1, 0.5, 0.9)
    net.load["profile"] = "H0"
    time = pd.date_range("2016-07-01", periods=8, freq="15min").strftime("%d.%m.%Y %H:%M")
    rise = np.arange(8) / 10
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, "H0_pload": rise, "H0_qload": rise / 2}),
        "renewables": pd.DataFrame({"time": time, "PV1": 1 - rise}),
    }
    return net


@pytest.mark.parametrize("way", ["net", "tables", "file"])
def test_a_net_keeps_its_simbench_profiles(tmp_path, way):
    net, path = with_profiles(), str(tmp_path / "a.json")
    pp.to_json(net, path)
    given = net if way == "net" else {"grid": {"source": path if way == "file" else net}}
    profile = study_of(given).profile
    assert profile.times == ("2016-07-01T00:00:00+02:00", "2016-07-01T01:00:00+02:00")
    factors = np.append(profile.actual[1], 1)
    assert factors[profile.load_p_series] == near([0.55, 1])
    assert factors[profile.load_q_series] == near([0.275, 1])
    assert factors[profile.generator_series] == near([1, 0.45])


def test_broken_profiles_are_refused_unless_a_load_table_replaces_them():
    net = with_profiles()
    net.profiles["load"].loc[5, "time"] = "02.07.2016 00:00"
    with pytest.raises(InputError, match="even steps"):
        study_of(net)
    net.load["profile"] = "H9"
    with pytest.raises(InputError, match=r"load 0.*H9_pload"):
        study_of(net)
    assert study_of({"grid": {"source": net}, "load": {"factors": [1.0]}}).profile.repeats


def test_a_net_with_other_profiles_is_another_scenario():
    net = with_profiles()
    before = study_of(net).origin
    assert study_of(net).origin == before
    net.profiles["renewables"]["PV1"] *= 0.5
    assert study_of(net).origin != before
