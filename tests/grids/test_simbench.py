import copy
import sys
from collections import Counter

import numpy as np
import pytest
import simbench

from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import own_profile, read_grid
from rvsim.inputs.grids.simbench import simbench_net
from tests.grids.cases import assert_agrees, near, pandapower_solved, refusal
from tests.grids.simbench_week import replay_and_verify

CODE = "1-MV-rural--2-sw"  # with switches, parallel transformers and storage


@pytest.fixture(scope="module")
def grid():
    return read_grid(f"simbench:{CODE}")


@pytest.fixture(scope="module")
def profile(grid):
    return own_profile(f"simbench:{CODE}", grid)


def test_the_grid_and_its_tap_changers(grid):
    net = copy.deepcopy(simbench_net(CODE))
    assert_agrees(grid, net)
    net.trafo[["tap_changer_type", "tap_pos"]] = "Ratio", 2
    assert_agrees(grid, net, [2, 2])


def test_the_year_has_both_clock_changes(profile):
    lengths = Counter(time[:10] for time in profile.times)
    assert {day: n for day, n in lengths.items() if n != 24} == {"2016-03-27": 23, "2016-10-30": 25}
    stamps = simbench_net(CODE).profiles["load"]["time"][::4]
    assert [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:16]}" for t in profile.times] == stamps.tolist()
    assert len(set(profile.times)) == 8784


def test_hours_are_the_means_of_simbenchs_own_values(grid, profile):
    net = copy.deepcopy(simbench_net(CODE))
    hours = [12, 4000, 7274]
    quarters = (4 * np.array(hours)[:, None] + np.arange(4)).ravel()
    net.profiles = {
        name: t.iloc[quarters].reset_index(drop=True) for name, t in net.profiles.items()
    }
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    system = System(grid)
    for k, hour in enumerate(hours):
        for (table, column), values in absolute.items():
            net[table][column] = values.iloc[4 * k : 4 * k + 4].mean()
        injections = profile.injections(grid, profile.actual[hour])
        flow = PowerFlow(Network(system)).solve(injections, system.initial)
        ours = flow.vm_pu[[grid.bus_index[number] for number in net.bus.index]]
        assert ours == near(pandapower_solved(net).res_bus.vm_pu.tolist(), 1e-8)


def test_the_quarter_hours_are_kept(grid, profile):
    net = simbench_net(CODE)
    theirs = net.profiles["load"][f"{net.load.profile.iloc[3]}_pload"]
    assert profile.within_hour[:, :, profile.load_p_series[3]].ravel().tolist() == theirs.tolist()


def test_a_day_is_replayed_and_verified(tmp_path):
    summary, schedule = replay_and_verify(tmp_path, CODE, start="2016-03-27", variant="paper")
    assert (summary["steps"], summary["failed_hours"]) == (23, 0)
    assert schedule.count(",tap,") == 2 * 23


def test_other_sources_and_codes(grid, monkeypatch):
    assert own_profile("matpower:case9", grid) is None
    assert "did you mean '1-MV-rural--0-sw'" in refusal("simbench:1-MV-rural-0-sw")
    monkeypatch.setitem(sys.modules, "simbench", None)
    assert "rvsim[simbench]" in refusal("simbench:1-MV-urban--0-sw")
